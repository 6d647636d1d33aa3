"""Limit order books: forecast the mid price, and the direction in which it moves."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torchmetrics.functional.classification import multiclass_f1_score

from lightning_njode.core import Batch, Schema, SeriesSet, Targets, require, require_positive
from lightning_njode.datamodules.base import SeriesDataModule, Splits, fit_schema
from lightning_njode.datamodules.order_book.files import read_order_book

log = logging.getLogger(__name__)

_CONTEXT, _AHEAD = 100, 10


class OrderBookDataModule(SeriesDataModule):
    """Windows of 110 book updates that do not overlap: 100 of history, and the mid price 10 further on.

    The label is 0 (down), 1 (flat) or 2 (up): the mean of the next 10 mid prices over that of the last
    10, against a threshold that is the 2/3 quantile before the test period. The last fifth of the
    windows is the test set, and validation comes just before it.

    Args:
        path: LOBSTER's zip file or folder, or a CSV file in the Kaggle crypto format.
        levels: How deep into the book to look.
        volumes: Feed in the volumes too.
        score_book: Train to forecast the whole book, as the paper does, and not just the mid price.
        val_fraction: The share of the non-test windows that is used for validation.
    """

    def __init__(
        self,
        path: str | None = None,
        *,
        levels: int = 10,
        volumes: bool = False,
        score_book: bool = False,
        val_fraction: float = 0.15,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require(path, "Name the order book with --data.path.")
        require_positive(levels=levels)
        self.path, self.levels, self.volumes = Path(str(path)), levels, volumes
        self.score_book, self.val_fraction = score_book, val_fraction

    def prepare_data(self) -> None:
        if self._loaded is None:
            read_order_book(self.path)

    def load(self) -> tuple[Schema, Splits]:
        stamps, table, names = self.updates()
        count, size = len(stamps) // (_CONTEXT + _AHEAD), _CONTEXT + _AHEAD
        require(
            count >= 10, f"{self.path} has {len(stamps)} distinct books; it takes {10 * size} to split them."
        )
        stamps, table = (
            stamps[: count * size].reshape(count, size),
            table[: count * size].reshape(count, size, -1),
        )
        self._mids, self._tested = table[..., 0], int(0.8 * count)
        moves = self._mids[:, _CONTEXT:].mean(1) / self._recent_mean() - 1
        self._threshold = np.quantile(moves[: self._tested], 2 / 3)
        self._labels = self._label(moves)

        first = np.take_along_axis(table, np.isfinite(table).argmax(1)[:, None], 1)
        times, values = torch.tensor(stamps - stamps[:, :1]), torch.tensor(table - first, dtype=torch.float32)
        mid_only = torch.arange(len(names)).expand(count, 1, -1) == 0
        past = values[:, :_CONTEXT]
        targets = Targets(times[:, -1:], values[:, -1:].nan_to_num(), mid_only)
        batch = Batch(
            times[:, :_CONTEXT], past.nan_to_num(), past.isfinite(), label=self._labels, targets=targets
        )
        windows, trained = SeriesSet.from_batch(batch), round(self._tested * (1 - self.val_fraction))
        parts = np.split(np.arange(count), [trained, self._tested])
        splits = dict(zip(("train", "val", "test"), map(windows.take, parts), strict=True))
        schema = fit_schema(splits["train"], names)
        channels = tuple(replace(v, scored=self.score_book or v.name == "mid") for v in schema.channels)
        return replace(schema, channels=channels), splits

    def updates(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The times, channels and channel names of the rows in which the visible book changed."""
        book = read_order_book(self.path)
        times, prices, volumes = (
            book["times"],
            book["prices"][..., : self.levels],
            book["volumes"][..., : self.levels],
        )
        backwards = np.diff(times) < 0
        require(
            not backwards.any(),
            f"{self.path}, data row {backwards.argmax() + 2}: time runs backwards. Sort the rows.",
        )
        whole = np.nan_to_num(np.concatenate([prices, volumes], 1))
        changed, mid = np.r_[True, (whole[1:] != whole[:-1]).any((1, 2))], prices[..., 0].mean(1)
        if one_sided := int((changed & np.isnan(mid)).sum()):
            log.warning(
                f"{self.path}: {one_sided:,} books have an empty side and no mid price, and are left out."
            )
        sides = [f"{side}_{level + 1}" for side in ("bid", "ask") for level in range(prices.shape[-1])]
        columns = [
            mid[:, None],
            *(part.reshape(len(mid), -1) for part in (prices, *[volumes] * self.volumes)),
        ]
        kept = changed & ~np.isnan(mid)
        return (
            times[kept],
            np.concatenate(columns, 1)[kept],
            ["mid", *sides, *(f"{s}_volume" for s in sides * self.volumes)],
        )

    def baseline_scores(self, split: str) -> dict[str, float]:
        """Linear regression on the last mid price, and the label that the last mid price alone suggests."""
        tested, shifted = self._tested, self._mids - self._mids[:, :1]
        last, future = shifted[:, _CONTEXT - 1], shifted[:, -1]
        line = np.polynomial.Polynomial.fit(last[:tested], future[:tested], 1)
        guesses = self._label(self._mids[:, _CONTEXT - 1] / self._recent_mean() - 1)
        return {
            "linear_mse": float(np.mean((line(last) - future)[tested:] ** 2)),
            "rule_f1": float(
                multiclass_f1_score(guesses[tested:], self._labels[tested:], 3, average="weighted")
            ),
        }

    def _recent_mean(self) -> np.ndarray:
        return self._mids[:, _CONTEXT - _AHEAD : _CONTEXT].mean(1)

    def _label(self, moves: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(1 + (moves > self._threshold).astype(np.int64) - (moves < -self._threshold))
