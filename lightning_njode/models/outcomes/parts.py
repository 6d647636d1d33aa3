"""All that an outcome model holds, and how a series at a time becomes its inputs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import UNKNOWN, Batch, Schema, Tensors
from lightning_njode.models.outcomes.inputs import Standardiser
from lightning_njode.models.outcomes.likelihood import Hazards, likelihood_of
from lightning_njode.models.outcomes.network import Networks
from lightning_njode.models.outcomes.paths import Paths
from lightning_njode.models.outcomes.recurrence import next_outcomes
from lightning_njode.models.outcomes.shapes import Shapes
from lightning_njode.models.outcomes.summaries import Scales, Summaries

SCORED_AGES = 4


@dataclass
class Inputs(Tensors):
    """All that the paths are given of N landmarks."""

    columns: Tensor  # [N, columns], standardised
    rows: Tensor  # [N, rows, 1 + D], as `Shapes` takes them. There are none if it is unused
    ages: Tensor  # [N]


@dataclass
class ScoredLandmarks(Tensors):
    """The landmarks at which series with an outcome are scored: the last row for classes, a few ages for events."""

    inputs: Inputs
    ids: Tensor  # [N]
    times: Tensor  # [N]
    landmark: Tensor  # [N], which of the ages it is
    label: Tensor  # [N]
    remaining: Tensor  # [N], until follow-up ended. Zero for classes


class Parts(nn.Module):
    scored_ages: Tensor  # [SCORED_AGES]

    def __init__(self, schema: Schema, members: int, hidden_size: int, dropout: float) -> None:
        super().__init__()
        assert schema.outcome is not None
        self.scales, self.standardiser = Scales(schema), Standardiser(schema)
        self.likelihood, columns = likelihood_of(schema.outcome), len(self.standardiser.mean)
        layout = len(schema.channels), columns, self.likelihood.output_shape, hidden_size, dropout
        self.paths = Paths(Networks(members, *layout), columns)
        self.shapes = Shapes(self.paths.checked + 1, len(schema.channels), self.likelihood.output_shape)
        self.register_buffer("scored_ages", torch.zeros(SCORED_AGES))

    def scan(self, schema: Schema, batch: Batch, memory: dict[str, Any] | None = None) -> Summaries:
        return Summaries(schema, self.scales, batch, memory, int(self.shapes.rows))

    def inputs(self, scanned: Summaries, times: Tensor, wanted: Tensor) -> Inputs:
        """A class is judged as of the last row, since training sees no time after a record's end."""
        if not isinstance(self.likelihood, Hazards):
            times = scanned.latest_rows(times)
        columns, at = self.standardiser(scanned.at(times, wanted)), scanned.slots_at(times, wanted)
        rows = columns[:, :0, None] if scanned.rows is None else scanned.rows.at(at)
        return Inputs(columns, rows, (times[wanted] - scanned.start[at]).nan_to_num().to(columns))

    def forward(self, inputs: Inputs, members: Sequence[slice | None]) -> Tensor:
        """The outputs [choices, N, K, R], for each choice of `members` that are checked or, for None, of all."""
        outputs = [self.paths(inputs.columns, own) for own in members]
        if not self.shapes.rows:
            return torch.stack(outputs)
        shapes = self.shapes(inputs.rows)
        of_shapes = [shapes[:, own or slice(-1, None)].mean(1) for own in members]
        return torch.stack(
            [self.shapes.mixed(*pair, inputs.ages) for pair in zip(outputs, of_shapes, strict=True)]
        )

    def swapped(
        self, inputs: Inputs, donors: Inputs, variables: Collection[str | None], schema: Schema
    ) -> Inputs:
        """With the history of the `variables` taken from the `donors`. None stands for the clock."""
        names = self.standardiser.variables
        columns = torch.tensor([name in variables for name in names], device=inputs.columns.device)
        swapped = replace(inputs, columns=donors.columns.where(columns, inputs.columns))
        if not self.shapes.rows:
            return swapped
        channels = torch.tensor([False, *(name in variables for name in schema.names["channels"])])
        return replace(swapped, rows=donors.rows.where(channels.to(columns.device), inputs.rows))

    def scored_landmarks(self, schema: Schema, batch: Batch) -> ScoredLandmarks:
        """If the batch has no outcomes, nothing is."""
        batch = batch.to(self.scored_ages.device)
        positions = torch.arange(len(batch), device=batch.times.device)
        assert schema.outcome is not None
        events = schema.outcome.events and batch.event_time is not None
        times = batch.times[:, :1] + self.scored_ages.unique() if events else batch.times[:, -1:]
        label, ends = next_outcomes(schema.outcome, batch, times)
        wanted = (label != UNKNOWN) & ((ends > times) | (not events))
        series, landmark = wanted.nonzero().T
        inputs = self.inputs(self.scan(schema, batch), times, wanted)
        ids = positions if batch.ids is None else batch.ids
        return ScoredLandmarks(
            inputs, ids[series], times[wanted], landmark, label[wanted], (ends - times)[wanted]
        )
