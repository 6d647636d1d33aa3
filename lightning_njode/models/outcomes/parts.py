"""All that an outcome model holds, and how a series at a time becomes its inputs."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_njode.core import UNKNOWN, Batch, Schema, Tensors
from lightning_njode.models.outcomes.inputs import Standardiser
from lightning_njode.models.outcomes.likelihood import Hazards, likelihood_of
from lightning_njode.models.outcomes.network import Networks
from lightning_njode.models.outcomes.paths import Paths
from lightning_njode.models.outcomes.summaries import Scales, Summaries

SCORED_AGES = 4


@dataclass
class ScoredLandmarks(Tensors):
    """The landmarks at which series with an outcome are scored: the last row for classes, a few ages for events."""

    inputs: Tensor  # [N, columns]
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
        self.register_buffer("scored_ages", torch.zeros(SCORED_AGES))

    def inputs(self, scanned: Summaries, times: Tensor, wanted: Tensor) -> Tensor:
        """[N, columns]. A class is judged as of the last row, since training sees no time after a record's end."""
        if not isinstance(self.likelihood, Hazards):
            times = scanned.latest_rows(times)
        return self.standardiser(scanned.at(times, wanted))

    def scored_landmarks(self, schema: Schema, batch: Batch) -> ScoredLandmarks:
        """If the batch has no outcomes, nothing is."""
        batch = batch.to(self.scored_ages.device)
        positions = torch.arange(len(batch), device=batch.times.device)
        label = torch.full_like(positions, UNKNOWN) if batch.label is None else batch.label
        times, wanted = batch.times[:, -1:], (label != UNKNOWN)[:, None]
        remaining = torch.zeros_like(times)
        if isinstance(self.likelihood, Hazards) and batch.event_time is not None:
            times = batch.times[:, :1] + self.scored_ages.unique()
            remaining = batch.event_time[:, None] - times
            wanted = wanted & (remaining > 0)
        series, landmark = wanted.nonzero().T
        inputs = self.inputs(Summaries(schema, self.scales, batch), times, wanted)
        ids = positions if batch.ids is None else batch.ids
        return ScoredLandmarks(inputs, ids[series], times[wanted], landmark, label[series], remaining[wanted])
