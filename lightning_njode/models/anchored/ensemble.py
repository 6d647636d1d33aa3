"""Several anchored models in one, some of which hold data out so that the others need not."""

from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet, require, spoken_span
from lightning_njode.features import usual_horizon
from lightning_njode.models.anchored.model import AnchoredPDNJODE
from lightning_njode.models.anchored.training.fit import FitState
from lightning_njode.models.stacking.folds import is_by_time


class AnchoredEnsemble(AnchoredPDNJODE):
    """Members that train side by side. Forecasts are their average, which has learnt from every row.

    Of seven, five hold out a fold each in a split by series, and three in a split by time. None of those sees the test
    set. Their held-out errors choose the epoch, weigh the components and shape the distribution, and they alone are
    scored on the training table. If the data names no horizon, the model picks one.

    Args:
        members: How many there are. A large table of many channels gets three at most.
    """

    holding_out: Tensor  # how many members held out a fold

    def __init__(self, *, members: int = 7, **options: Any) -> None:
        super().__init__(**options)
        require(members >= 2, f"members must be at least 2; got {members}. One alone is table/pdnjode.")
        self.members = members

    def bind(self, schema: Schema) -> Self:
        return super().bind(replace(schema, horizon=schema.horizon or usual_horizon(schema)))

    def build(self, schema: Schema) -> None:
        super().build(schema)
        self.register_buffer("holding_out", torch.tensor(0))

    @property
    def _holding_out(self) -> int:
        return int(self.holding_out)

    @property
    def _learns_from_every_row(self) -> bool:
        return True

    def _start_fit(self, splits: dict[str, SeriesSet]) -> FitState:
        if self._scored_horizon is None:
            span = spoken_span(self._horizon, self.schema.dates)
            rank_zero_only(print)(
                f"No horizon was given, so the model learns to forecast up to {span} ahead."
            )
        folds, members = self.config.folds, self.stack.structure.members
        share = folds.held_out_by_time if is_by_time(splits) else folds.held_out_by_series
        self.holding_out.fill_(min(max(round(members * share), 1), members - 1))
        return super()._start_fit(splits)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        outputs = super().validation_step(batch, batch_idx, dataloader_idx)
        if outputs and self._held_out_members():
            return outputs | {"learnt_from": self._learnt_before}
        return outputs
