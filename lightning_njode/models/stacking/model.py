"""The base of a model whose members hold out folds, so that others can learn from every row."""

import copy
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from lightning_njode.core import Schema, SeriesSet, fingerprint, fingerprints
from lightning_njode.models.base import Filter, Withholding, seeking_lr
from lightning_njode.models.stacking.folds import everything


class StackedModel(Filter):
    """It solves what it can when a fit starts, and calibrates on held-out errors after each epoch.

    The members that hold out a fold come first, and none of them sees the test set. The first has not seen the
    validation set either. So they alone are scored on the training table.
    """

    training_set: Tensor  # a checksum, which is zero before the first fit
    withholding = Withholding()
    _held_out_score: str  # the name under which `_calibrate`'s result is logged

    def __init__(self, **options: Any) -> None:
        # The option of `Filter` is for models that step through each row.
        super(Filter, self).__init__(**options)
        self._fit: Any = None
        self._fit_splits: dict[str, SeriesSet] | None = None
        self._answering: slice | None = None  # the members, if not all
        self._learnt_before = ""  # a fingerprint of the rows of earlier fits, which no member has held out

    def build(self, schema: Schema) -> None:
        self.register_buffer("training_set", torch.tensor(0))

    def _start_fit(self, splits: dict[str, SeriesSet]) -> Any:
        """Fit all that needs no gradient steps. Returns what to keep until the fit ends."""
        raise NotImplementedError

    def _calibrate(self) -> Tensor:
        """Weigh and calibrate on the held-out errors of the present networks. Returns their score."""
        raise NotImplementedError

    @property
    def _holding_out(self) -> int:
        """How many members hold out a fold."""
        raise NotImplementedError

    @property
    def _learns_from_every_row(self) -> bool:
        return True

    @property
    def fitted(self) -> bool:
        return bool(self.training_set)

    def _fit_to(self, splits: dict[str, SeriesSet]) -> Any:
        if self._fit_splits is not splits:  # which may be asked outside a fit too
            self._fit, self._fit_splits = self._start_fit(splits), splits
            training_set = _checksum(fingerprint(splits["train"]))
            if self.fitted and self.training_set != training_set:  # so not resuming
                self._learnt_before = self.schema.learnt_from
            self.training_set.fill_(training_set)
            if self._learns_from_every_row:
                learnt_from = fingerprints.union(self.schema.learnt_from, fingerprint(everything(splits)))
                self._schema = replace(self.schema, learnt_from=learnt_from)
        return self._fit

    def configure_optimizers(self) -> Any:
        self.on_fit_start()  # a schedule counts the training batches, and Lightning asks for it first
        return super().configure_optimizers()

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and self._fit is not None and not seeking_lr(self._trainer):
            self.log(self._held_out_score, self._calibrate(), prog_bar=True, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation and self._fit is not None:
            self._calibrate()

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._fit = self._fit_splits = None

    def members_for(self, data: Schema | None) -> slice | None:
        """For the training table, split as it was, those that have not seen its test set. Otherwise None: all."""
        own = data is not None and _checksum(data.learnt_from) == int(self.training_set)
        return slice(self._holding_out) if own else None

    def with_members(self, members: slice | None) -> Self:
        """The same model, for which only these answer."""
        view = copy.copy(self)
        view._answering = members
        return view

    def _held_out_members(self) -> slice | None:
        """Those that have not seen the set that the Trainer is going through."""
        members = self.members_for(getattr(self.trainer.datamodule, "schema", None))  # type: ignore[attr-defined]
        if members and not (self.trainer.testing or self.trainer.predicting):
            return slice(1)
        return members

    @contextmanager
    def _held_out(self) -> Iterator[None]:
        self._answering = self._held_out_members()
        try:
            yield
        finally:
            self._answering = None

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"learnt_before": self._learnt_before}

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        super()._load_metadata(metadata)
        self._learnt_before = metadata["learnt_before"]


def _checksum(fingerprint: str) -> int:
    return zlib.crc32(fingerprint.encode()) + 1
