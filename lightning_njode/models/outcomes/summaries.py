"""Running summaries of a series, read off at any landmark.

They are those of the default model in kind, but of normal scores, and they keep the spikes and shifts that a forecast
sets aside: a patient's worst value is what tells most.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, Tensors
from lightning_njode.features import At, Covariates, Running, planned_size, usual_gap
from lightning_njode.models.outcomes.normal_scores import NormalScores
from lightning_njode.models.outcomes.shapes import Rows

CHANNEL_SUMMARIES = (
    *("last", "first", "measured", "count", "recent count", "wait"),
    *("mean", "deviation", "highest", "lowest", "step size"),
    *("slow mean", "slow highest", "slow lowest", "fast mean"),
    *("size of last", "size of mean", "size of slow mean"),  # for risks that rise at both ends
)
CLOCK_SUMMARIES = ("age", "log age", "wait")
_SLOW, _FAST = 0.75, 0.4  # the times over which sums fade, in logs from the usual gap to the usual duration
_SHARPNESS = 4.0  # of the soft extremes, log(mean(exp(s * score))) / s, which a linear recurrence can carry
_LAST_VALUE_WEIGHT = 0.1  # in a fading average, which so tends to the last value while nothing is measured
_LONGEST_RESERVOIR = 4  # usual durations


@dataclass
class Summary(Tensors):
    channels: Tensor  # [N, D, CHANNEL_SUMMARIES], zero for a channel that has had no value
    covariates: Tensor  # [N, covariates] in model units, and NaN where not given
    clock: Tensor  # [N, CLOCK_SUMMARIES], after the time itself if that is an input


def covariate_names(schema: Schema) -> list[str]:
    """The variable behind each of `Summary.covariates`."""
    names = schema.names
    inputs = names["controls"] + names["doses"]
    rates = (planned_size(schema) - len(names["controls"] + names["known"])) // max(len(inputs), 1)
    reservoirs = [name for name in inputs for _ in range(rates)]
    return reservoirs + names["controls"] + names["known"] + names["context"]


class Scales(nn.Module):
    """What the summaries take from the training set."""

    duration: Tensor  # of a usual series, in the data's unit

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.scores = NormalScores(len(schema.channels))
        self.register_buffer("duration", torch.tensor(schema.time_unit))


class Summaries:
    """Scans `batch` once, from `memory` or else from each series' start. `at` then reads off any landmarks.

    Attributes:
        last: [B, 1 + L, D], the normal score of each channel's last value.
        measured_at: [B, 1 + L, D], the time of that value, or NaN.
        rows: So many of the latest as they were, for their shape.
        memory: What a later batch of the same series starts from.
    """

    def __init__(
        self,
        schema: Schema,
        scales: Scales,
        batch: Batch,
        memory: dict[str, Any] | None = None,
        rows: int = 0,
    ) -> None:
        self.batch = batch = schema.scale(batch.to(scales.duration.device), torch.float64)
        self.gap, self.duration = usual_gap(schema), float(scales.duration)
        self._time_axis = schema.outcome.time_axis if schema.outcome else None
        running, times = Running(memory), batch.times
        fed = batch.mask & schema.per_channel("fed", batch.mask)
        scores, every_row = scales.scores(batch.values, fed), torch.ones_like(times, dtype=torch.bool)

        self.time = running.latest("time", times, every_row, math.nan)
        self.start = running.latest("start", times, self.time[:, :-1].isnan(), math.nan)
        self.measured_at = running.latest("measured at", times[..., None].expand_as(fed), fed, math.nan)
        first = fed & self.measured_at[:, :-1].isnan()
        self.first, self.last = running.latest("first", scores, first), running.latest("last", scores, fed)

        terms = _terms(scores) * fed[..., None]  # [B, L, D, 4]
        steps = (scores - self.last[:, :-1]).abs() * (fed & ~first)
        self.sums = running.total("sums", torch.cat([terms, torch.stack([scores**2, steps], -1)], -1))
        elapsed = (times - self.time[:, :-1]).nan_to_num()[..., None, None]
        self.slow = running.total("slow", terms, self._fading(elapsed, _SLOW))
        self.fast = running.total("fast", terms[..., :2], self._fading(elapsed, _FAST))

        reach = self.gap / 2, _LONGEST_RESERVOIR * self.duration
        self.covariates = Covariates(running, replace(batch, known=None), reach)
        facts = (
            []
            if batch.known is None
            else [running.latest("known", batch.known, ~batch.known.isnan(), math.nan)]
        )
        facts += [] if self.covariates.context is None else [self.covariates.context]
        self.facts = torch.cat([self.time[..., None][..., :0], *facts], -1)  # [B, 1 + L, known + context]
        self.rows = Rows(running, batch, fed, rows) if rows else None
        self.memory = running.kept

    def slots_at(self, times: Tensor, wanted: Tensor) -> At:
        """Where the summaries stand after the rows up to the `wanted` [B, Q] of `times` [B, Q]."""
        return wanted.nonzero()[:, 0], self._slots(times)[wanted]

    def latest_rows(self, times: Tensor) -> Tensor:
        """The time of the last row up to each of `times` [B, Q], which stay as they are before the first."""
        rows = self.time.gather(1, self._slots(times))
        return rows.where(~rows.isnan(), times)

    def at(self, times: Tensor, wanted: Tensor) -> Summary:
        at, now = self.slots_at(times, wanted), times[wanted]
        waits = now[:, None] - self.measured_at[at]
        age = (now - self.start[at]).nan_to_num()
        wait = waits.where(~waits.isnan(), age[:, None]).amin(1)
        clock = torch.stack([age / self.duration, (age / self.gap).log1p(), (wait / self.gap).log1p()], -1)
        if self._time_axis is not None:
            centre, spread = self._time_axis
            clock = torch.cat([(now[:, None] - centre) / spread, clock], -1)
        covariates = torch.cat([self.covariates.planned_at(times)[wanted], self.facts[at]], -1)
        channels = self._channels(at, (now - self.time[at]).nan_to_num(), waits)
        return Summary(channels, covariates.to(channels), clock.to(channels))

    def _channels(self, at: At, since_row: Tensor, waits: Tensor) -> Tensor:
        last, count = self.last[at], self.sums[at][..., 0]
        _, mean, high, low, square, step = (self.sums[at] / count.clamp(min=1)[..., None]).unbind(-1)
        prior, since_row = _LAST_VALUE_WEIGHT * _terms(last), since_row[:, None, None]
        slow = self.slow[at] * self._fading(since_row, _SLOW) + prior
        fast = self.fast[at] * self._fading(since_row, _FAST) + prior[..., :2]
        _, slow_mean, slow_high, slow_low = (slow / slow[..., :1]).unbind(-1)
        columns = {
            "last": last,
            "first": self.first[at],
            "measured": torch.ones_like(last),
            "count": count.log1p(),
            "recent count": fast[..., 0].log1p(),
            "wait": (waits / self.gap).log1p().to(last),
            "mean": mean,
            # Under the root, the constant keeps rounding from being magnified where all values are equal.
            "deviation": (square - mean**2 + 0.01).sqrt(),
            "highest": high.log() / _SHARPNESS,
            "lowest": -low.log() / _SHARPNESS,
            "step size": step,
            "slow mean": slow_mean,
            "slow highest": slow_high.log() / _SHARPNESS,
            "slow lowest": -slow_low.log() / _SHARPNESS,
            "fast mean": fast[..., 1] / fast[..., 0],
            "size of last": last.abs(),
            "size of mean": mean.abs(),
            "size of slow mean": slow_mean.abs(),
        }
        return torch.stack([columns[name] for name in CHANNEL_SUMMARIES], -1).where(count[..., None] > 0, 0)

    def _fading(self, elapsed: Tensor, place: float) -> Tensor:
        span = self.gap ** (1 - place) * self.duration**place
        return (-elapsed / span).exp().to(self.last)

    def _slots(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self.batch.times.contiguous(), times.contiguous(), right=True)


def _terms(scores: Tensor) -> Tensor:
    """What a value adds to the sums for the count, the mean, the highest and the lowest: [..., 4]."""
    high = (_SHARPNESS * scores).exp()
    return torch.stack([torch.ones_like(scores), scores, high, 1 / high], -1)
