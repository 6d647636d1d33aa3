"""What a model remembers of each series' settled rows, and forecasts that resume from there."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from lightning_njode.core import Batch, Forecast, InputError, just_before, padded_rows, require
from lightning_njode.inference.requests import in_batches
from lightning_njode.inference.streaming.history import (
    Finding,
    History,
    Rows,
    padded_to,
    without_coded_covariates,
)
from lightning_njode.models.base import Filter, Forecaster

SERIES_AT_ONCE = 2048
_MOST_REPLAYED = 32  # unsettled rows that each forecast goes through again, before a past is kept after them
_LARGEST = float(np.finfo(np.float32).max)  # in model units
_GROUPS = {
    "values": "channels",
    "control": "controls",
    "dose": "doses",
    "context": "context",
    "known": "known",
}


class Store:
    """The pasts of some of S series, as one nest of tensors whose first dimension is theirs.

    Attributes:
        places: [S], along that dimension, or -1.
        until: [S], the time before which a past has taken in the rows, or minus infinity if there is none.
    """

    def __init__(self) -> None:
        self.nest: Any = None
        self.places, self.until = np.zeros(0, np.int64), np.zeros(0)

    def grow(self, count: int) -> None:
        if (
            len(self.places) == 1 < count
        ):  # a lone series keeps the model's own tensors, which must not be written to
            self.nest = tree_map_only(Tensor, _compact, self.nest)
        self.places, self.until = padded_to(self.places, count, -1), padded_to(self.until, count, -np.inf)

    def take(self, series: np.ndarray) -> Any:
        if len(self.places) == 1:
            return self.nest
        return _of_series(self.nest, self.places[series])

    def put(self, parts: list[tuple[np.ndarray, Any]], until: np.ndarray) -> None:
        """Each part is some series and their past."""
        if len(self.places) == 1 and parts:
            self.nest, self.places[0], self.until[0] = parts[0][1], 0, until[0]
            return
        added = [] if self.nest is None else [self.nest]
        size = int(self.places.max(initial=-1)) + 1
        for series, past in parts:
            new = self.places[series] < 0
            if new.any():
                added.append(past if new.all() else _of_series(past, np.flatnonzero(new)))
                self.places[series[new]] = size + np.arange(new.sum())
                size += new.sum()
        if len(added) > (self.nest is not None):
            self.nest = tree_map(
                lambda *own: torch.cat(own) if isinstance(own[0], Tensor) else own[0], *added
            )
        for series, past in parts:
            self._overwrite(torch.from_numpy(self.places[series]), past)
            self.until[series] = until[series]

    def _overwrite(self, places: Tensor, past: Any) -> None:
        def write(stored: Any, given: Any) -> None:
            if isinstance(stored, Tensor):
                stored[places] = given

        tree_map(write, self.nest, past)


class Pasts:
    """A `History` and the model's past before its unsettled rows. A model that is no `Filter` keeps every row.

    Args:
        rows_at_once: The model takes in the settled rows once so many have come, and before each forecast.
    """

    def __init__(self, model: Forecaster, rows_at_once: int = 1) -> None:
        require(
            not (model.schema.outcome and model.schema.outcome.recurring),
            "Streams cannot follow events that recur. Call risk with the history.",
        )
        self.model, self.history, self.settled = model, History.empty(model.schema), Store()
        self._rows_at_once, self._waiting = rows_at_once, 0
        # A verdict can stay open for long, as on a channel's only value. These pasts include such rows.
        self._ahead = Store()
        self._longest_gap = model.schema.longest_gap
        self._largest = {
            column: np.array([np.inf if own.log else _LARGEST * own.scale for own in variables])
            for column, group in _GROUPS.items()
            if (variables := getattr(model.schema, group))
        }

    def update(
        self, new: Rows, since: np.ndarray, final: np.ndarray, look: Callable[[History], None] | None = None
    ) -> list[Finding]:
        """As `History.extended`. Returns the new codes and doubted values. If it fails, nothing has changed.

        `look` is shown the extended history, before any of its rows is taken in.
        """
        new, codes = without_coded_covariates(self.model.schema, new)
        before, history = self.history, self.history.extended(new, since, final)
        were, are = before.findings(before.settled), history.findings(before.settled)
        self._require_usable(history)
        self._grow(len(final))
        if look is not None:
            look(history)
        if isinstance(self.model, Filter):
            waiting = self._waiting + len(new["times"])
            if waiting >= self._rows_at_once:
                history, waiting = self._taken_in(history), 0
            self._waiting = waiting
            for verdict in were ^ are:
                if verdict.time < self._ahead.until[verdict.series]:
                    self._ahead.until[verdict.series] = -np.inf
        self.history = history
        return sorted([*_unreported(codes, before), *(are - were)])

    def predict(self, batch: Batch, series: np.ndarray, times: Tensor) -> Forecast:
        """`batch` holds the kept rows of `series` [B], and any later ones. A series that is -1 has no past."""
        if not isinstance(self.model, Filter):
            return self.model.predict(batch, times)
        parts, order = [], []
        for places, rows, past in self.resumable(batch, series):
            parts.append(self.model.resume(rows, times[places], past)[0])
            order.append(places)
        return parts[0] if len(parts) == 1 else Forecast.joined(parts)[torch.cat(order).argsort()]

    def resumable(
        self, batch: Batch, series: np.ndarray, ahead: bool = True
    ) -> Iterator[tuple[Tensor, Batch, Any]]:
        """Groups of the batch's series: their places in it, the rows after their latest past, and that past.

        Unless `ahead`, it is the past before the unsettled rows.
        """
        for store, own in self._by_store(series, ahead):
            places = torch.from_numpy(own)
            rows, past = batch[places], None
            if store is not None:
                start = just_before(torch.from_numpy(store.until[series[own]])).to(batch.times.device)
                rows, past = rows.between(start, torch.full_like(start, torch.inf)), store.take(series[own])
            yield places, rows, past

    def catch_up(self) -> None:
        """Before a forecast, so that its cost does not grow while a verdict stays open."""
        if not isinstance(self.model, Filter) or not self.history.rows:
            return
        self._grow(len(self.history.final))
        if self._waiting:
            self.history, self._waiting = self._taken_in(self.history), 0
        history = self.history
        lengths = _between(history, np.maximum(self.settled.until, self._ahead.until), history.final)[1]
        if (lagging := lengths > _MOST_REPLAYED).any():
            self._ahead.put(list(self._fed(history, lagging, history.final)), history.final)

    def _taken_in(self, history: History) -> History:
        """Moves the settled pasts on. Returns what is still needed of `history`."""
        parts = list(self._fed(history, None, history.settled))
        history = history.without_needless()
        self.settled.put(parts, history.settled)
        return history

    def _grow(self, count: int) -> None:
        self.settled.grow(count)
        self._ahead.grow(count)

    def _fed(
        self, history: History, lagging: np.ndarray | None, until: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Groups of series, and their past before `until` [S]. Only the `lagging` may go on from unsettled rows."""
        assert isinstance(self.model, Filter)
        ahead = lagging is not None
        done = np.maximum(self.settled.until, self._ahead.until) if ahead else self.settled.until
        starts, lengths = _between(history, done, until)
        moving = (lengths if lagging is None else lagging).nonzero()[0]
        for store, own in self._by_store(moving, ahead):
            for places in in_batches(lengths[moving[own]], SERIES_AT_ONCE) if len(own) > 1 else [slice(1)]:
                series = moving[own[places]]
                batch = self._batch(history, starts[series], lengths[series])
                with self.model.evaluating():
                    past = self.model.resume(
                        batch, batch.times[:, :0], store.take(series) if store else None
                    )[1]
                # A past may be a view of tensors that span all the rows, and would keep those alive.
                yield (
                    series,
                    tree_map_only(Tensor, _compact, past) if batch.times.numel() > len(batch) else past,
                )

    def _by_store(self, series: np.ndarray, ahead: bool) -> Iterator[tuple[Store | None, np.ndarray]]:
        """Each store, and the positions of those of the `series` whose latest past it has."""
        source = np.zeros(len(series), np.int64)
        if self.settled.nest is not None:
            source = self.settled.until[series] > -np.inf
        if ahead:
            if self._ahead.nest is not None:
                source = np.where(self._ahead.until[series] > self.settled.until[series], 2, source)
            source = source * (series >= 0)
        for number in set(source.tolist()):
            yield (None, self.settled, self._ahead)[number], (source == number).nonzero()[0]

    def _batch(self, history: History, starts: np.ndarray, lengths: np.ndarray) -> Batch:
        columns = padded_rows(history.believed, starts, lengths)
        if "context" in columns and not history.context_changes:
            columns["context"] = columns["context"][:, 0]
        batch, device = Batch(**columns), self.model.device  # type: ignore[arg-type]
        return batch if device == batch.times.device else batch.to(device)

    def _require_usable(self, history: History) -> None:
        """The model only meets a row once it has settled, when a refusal would block the series for good."""
        columns, schema = history.believed, self.model.schema
        for column, largest in self._largest.items():
            if np.count_nonzero(huge := np.abs(columns[column]) > largest):
                name = schema.names[_GROUPS[column]][huge.any(0).argmax()]
                raise InputError(f"{name} is {columns[column][huge][0]:g}, which is too large. Correct it.")
        series, times = history.rows["series"], columns["times"]
        gaps = times[1:] - times[:-1]
        if np.count_nonzero(long := gaps > self._longest_gap):  # and not one that dropped rows have left
            unsettled = times[1:] >= padded_to(self.history.settled, len(history.final), -np.inf)[series[1:]]
            longest = gaps[long & unsettled & (series[1:] == series[:-1])].max(initial=self._longest_gap)
            self.model.check_data(replace(schema, longest_gap=float(longest)))
            self._longest_gap = longest


def _unreported(codes: list[Finding], before: History) -> list[Finding]:
    """Rows that can still be replaced are given again with each update."""
    if not (codes and before.rows):
        return codes
    seen = set(zip(before.rows["series"].tolist(), before.rows["times"].tolist(), strict=True))
    return [code for code in codes if (code.series, code.time) not in seen]


def _between(history: History, first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each series' rows from the time `first` [S] up to before `end` [S] start, and how many they are."""
    series, times = history.rows["series"], history.rows["times"]
    chosen = ((times >= first[series]) & (times < end[series])).nonzero()[0]
    lengths = np.bincount(series[chosen], minlength=len(first))
    return chosen.take(lengths.cumsum() - lengths, mode="clip") if len(chosen) else lengths, lengths


def _of_series(nest: Any, chosen: np.ndarray) -> Any:
    places = torch.from_numpy(chosen)
    return tree_map_only(Tensor, lambda tensor: tensor.index_select(0, places.to(tensor.device)), nest)


def _compact(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
