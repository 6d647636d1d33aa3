"""Several anchored models in one, some of which hold data out so that the others need not."""

from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet, fingerprint, fingerprints, require, spoken_span
from lightning_njode.models.anchored.horizon import usual_horizon
from lightning_njode.models.anchored.model import AnchoredPDNJODE
from lightning_njode.models.anchored.training.fit import FitState
from lightning_njode.models.anchored.training.folds import checksum, everything, is_by_time

_CHECKED_BY_TIME, _CHECKED_BY_SERIES = 0.45, 0.7  # the share of the members that hold out a fold


class AnchoredEnsemble(AnchoredPDNJODE):
    """Members that train side by side. Forecasts are their average, which has learnt from every row.

    Most members hold out a fold each, and none of those sees the test set. Their held-out errors choose the epoch,
    blend the components and shape the distribution. The validation and test sets of the training table are scored by
    members that have not seen them. If the data names no horizon, the model picks one.

    Args:
        members: How many there are. A large table of many channels gets three at most.
    """

    checked: Tensor  # how many members held out a fold

    def __init__(self, *, members: int = 7, **options: Any) -> None:
        super().__init__(**options)
        require(members >= 2, f"members must be at least 2; got {members}. One alone is table/pdnjode.")
        self.members = members
        self._learnt_before = ""  # a fingerprint of the rows of earlier fits, which no member has held out

    def bind(self, schema: Schema) -> Self:
        return super().bind(replace(schema, horizon=schema.horizon or usual_horizon(schema)))

    def build(self, schema: Schema) -> None:
        super().build(schema)
        self.register_buffer("checked", torch.tensor(0))

    def _fit_directly(self, splits: dict[str, SeriesSet]) -> FitState:
        if self._scored_horizon is None:
            span = spoken_span(self._horizon, self.schema.dates)
            rank_zero_only(print)(
                f"No horizon was given, so the model learns to forecast up to {span} ahead."
            )
        checked, _ = self._member_counts(is_by_time(splits))
        self.checked.fill_(checked)
        if self.fitted and self.training_set != checksum(fingerprint(splits["train"])):  # so not resuming
            self._learnt_before = self.schema.learnt_from
        learnt_from = fingerprints.union(self.schema.learnt_from, fingerprint(everything(splits)))
        self._schema = replace(self.schema, learnt_from=learnt_from)
        return super()._fit_directly(splits)

    def _member_counts(self, by_time: bool) -> tuple[int, int]:
        """A member that is checked by time misses the latest rows, so fewer do."""
        members = len(self.components.networks)
        checked = max(round(members * (_CHECKED_BY_TIME if by_time else _CHECKED_BY_SERIES)), 1)
        return checked, members - checked

    def _active_members(self) -> list[int]:
        if not self._scoring_held_out:
            # So few heads gain less from one more member than they lose by the rows that it has missed.
            first = int(self.checked) if self.components.standardiser.by_channel else 0
            return super()._active_members()[first:]
        tested = self.trainer.testing or self.trainer.predicting
        return list(range(int(self.checked) if tested else 1))

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        outputs = super().validation_step(batch, batch_idx, dataloader_idx)
        if outputs and self._has_training_table():
            return outputs | {"learnt_from": self._learnt_before}
        return outputs

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"learnt_before": self._learnt_before}

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        super()._load_metadata(metadata)
        self._learnt_before = metadata.get("learnt_before", "")
