"""Feedback: a series' latest one-step errors correct its forecast's level, its weights and its width.

With z an error over the absolute error `s` that its forecast expected, and means over the latest n rows:

    surprise  = mean(|z|) / its usual value
    t         = sqrt(n) * mean(z) / min(surprise, 1)
    corrected = change + gain * t^4 / (t^4 + clear^4) * mean(z * s) * (s at this lead / mean(s))^a
    odds      = exp(-handicap) * surprise^b * (the model's mean(|z|) / a simple forecast's)^c * (1 + novelty)^d
    width     = surprise^e

The odds are those of each simple forecast against the corrected one, and the result is the mean with such weights.
The errors are those of the forecasts before feedback, so there is no loop that could swing. A row that is missing,
as in a short series, counts as an ordinary one.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from lightning_njode.core import just_before
from lightning_njode.features import Pairs, Running, Summaries
from lightning_njode.models.anchored.config import FeedbackConfig
from lightning_njode.models.anchored.inputs.preparation import Prepared
from lightning_njode.numerics import distributions

_TERMS = 8  # that are kept for each row and channel
_EDGES = np.array([0, *np.convolve(distributions.LEVELS, [0.5, 0.5], "valid"), 1])
_MASSES = torch.tensor(np.diff(_EDGES), dtype=torch.float32, device="cpu")  # that each quantile stands for


class Feedback:
    """For one request. Its `question` has the one-step forecasts that it needs as further columns.

    Args:
        times: [B, Q], like `origins` and `wanted`, as `Summaries.pairs` takes them.
        memory: What `kept` was after the rows before.
        to_the_end: Whether the errors of the last rows are to be `kept`.
    """

    def __init__(
        self,
        config: FeedbackConfig,
        summaries: Summaries,
        times: Tensor,
        origins: Tensor,
        wanted: Tensor,
        memory: dict[str, Any] | None,
        to_the_end: bool,
    ) -> None:
        self.config, self.summaries, self._running = config, summaries, Running(memory)
        row_times, measured = summaries.batch.times.numpy(), summaries.fed.any(-1).numpy()
        slots = torch.searchsorted(summaries.batch.times.contiguous(), origins.contiguous(), right=True)
        ends = np.append(
            (slots * wanted).numpy(), np.full((len(slots), int(to_the_end)), measured.shape[1]), 1
        )
        needed = _within(measured, ends, config.rows)
        passed = _passed(needed)
        self._ends = wanted.nonzero()[:, 0], torch.from_numpy(passed).gather(1, slots)[wanted]

        series, rows = needed.nonzero()
        checked = np.zeros((len(needed), passed[:, -1].max(initial=0)), bool)
        checked[series, passed[series, rows]] = True
        earlier = np.zeros(checked.shape)
        earlier[checked] = row_times[needed]
        self._rows, self._checked = (series, rows), torch.from_numpy(checked)
        one_step = just_before(torch.from_numpy(earlier))
        every = torch.cat([wanted, self._checked], 1)
        self.question = torch.cat([times, one_step], 1), torch.cat([origins, one_step], 1), every
        self.one_step = every.nonzero()[:, 1] >= times.shape[1]  # which of its pairs are those
        self.asked = (~self.one_step).nonzero()[:, 0]

    @property
    def kept(self) -> dict[str, Any]:
        return self._running.kept or self._running.carried or {"errors": self._no_errors()}

    def _no_errors(self) -> Tensor:
        values = self.summaries.batch.values
        return values.new_full((len(values), self.config.rows, values.shape[-1] * _TERMS), torch.nan)

    def __call__(self, prepared: Prepared, change: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """From the `change` [N, D] and its `errors` [N, D, levels] for all `wanted` pairs, those of the `asked`."""
        pairs, by_lead = prepared.pairs, prepared.inputs.usual_errors  # which depend on the lead alone
        config, asked = self.config, self.asked
        spread = (errors.abs() @ _MASSES) * pairs.lead.clamp(min=1).sqrt()[:, None] + 1e-9
        forecasts = torch.stack([change, pairs.naive, self._seasonal_naive(pairs)], -1)
        z, bias, usual_spread, at_one_step, count, sizes = self._means(pairs, forecasts, spread, by_lead)
        forecasts, spread, usual = forecasts[asked], spread[asked], _usual_z(config.largest_z)
        sizes = sizes + usual * (1 - count[..., None])

        surprise, growth = sizes[..., :1] / usual, (spread * count / usual_spread).where(count > 0, 1)
        t = z * config.rows**0.5 / surprise[..., 0].clamp(max=1)
        gate = 1 - 1 / (1 + (t / config.clear_bias) ** 4)
        odds = config.error_power * (sizes[..., :1] / sizes).log()
        odds[..., 1:] += config.surprise_power * surprise.log() - config.handicap
        odds[..., 1:] += config.novelty_power * prepared.novelty[asked, :, None].log1p()
        if self.summaries.settings.schema.seasons:
            # The seasonal naive forecast's error does not grow within a cycle, as the model's does.
            odds[..., 2] += (
                config.error_power * (by_lead[asked] * count / at_one_step).where(count > 0, 1).log()
            )
        else:
            odds[..., 2] = -torch.inf
        forecasts[..., 0] += config.gain * gate * bias * growth**config.lead_power
        width = surprise ** torch.where(surprise > 1, config.widening_power, config.narrowing_power)
        return (odds.softmax(-1) * forecasts).sum(-1), errors[asked] * width

    def _means(self, pairs: Pairs, forecasts: Tensor, spread: Tensor, by_lead: Tensor) -> list[Tensor]:
        """Over the latest rows before each asked pair, [asked, D] each: z, z s, s, `by_lead` and 1; and each |z|."""
        config, summaries, own = self.config, self.summaries, self.one_step.nonzero()[:, 0]
        happened = (summaries.batch.values[self._rows] - pairs.last[own]) / pairs.unit[own]
        spread = spread[own, :, None].double()
        z = (happened[..., None] - forecasts[own]) / spread
        z = z / (1 + (z / config.largest_z) ** 2).sqrt()
        scales = spread, by_lead[own, :, None], torch.ones_like(spread)
        terms = torch.cat([z[..., :1], z[..., :1] * spread, *scales, z.abs() + 1e-3], -1)
        counted = summaries.fed[self._rows] & (pairs.count[own] > 0)

        by_row = terms.new_zeros(*self._checked.shape, terms.shape[1] * terms.shape[2])
        by_row[self._checked] = terms.where(counted[..., None], 0).flatten(1).nan_to_num(0, 0, 0)
        rows, _ = self._running.recent("errors", by_row, self._checked, config.rows)
        totals = torch.nn.functional.pad(rows.nan_to_num().cumsum(1), (0, 0, 1, 0))
        series, starts = self._ends
        means = (totals[series, starts + config.rows] - totals[series, starts]) / config.rows
        means = means.view(-1, *terms.shape[1:]).float()
        return [*means[..., :5].unbind(-1), means[..., 5:]]

    def _seasonal_naive(self, pairs: Pairs) -> Tensor:
        """The shortest season's, without the terms' compression."""
        places = pairs.ahead_terms.positions("seasonal simple")  # each season's mean comes first
        limit = self.summaries.settings.config.ahead_limit
        return limit * (pairs.ahead_terms.values[..., places[1]] / limit).sinh() if places else pairs.naive


@cache
def _usual_z(limit: float) -> float:
    """The mean size of a limited z, for a normal error that is as large as expected."""
    z = np.abs(ndtri((np.arange(1000) + 0.5) / 1000))
    z /= z.mean()
    return float(np.mean(z / np.sqrt(1 + (z / limit) ** 2)))


def _passed(marked: np.ndarray) -> np.ndarray:
    """How many of the `marked` [B, L] rows lie before each slot, [B, 1 + L]."""
    passed = np.zeros((len(marked), 1 + marked.shape[1]), np.int64)
    np.cumsum(marked, 1, out=passed[:, 1:])
    return passed


def _within(measured: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    """The `measured` [B, L] rows that are among the last `count` before any of the `slots` [B, Q]."""
    passed = _passed(measured)
    ends = np.zeros((len(passed), passed.shape[1] + count), bool)
    np.put_along_axis(ends, np.take_along_axis(passed, slots, 1), True, 1)
    before, ranks = _passed(ends), passed[:, 1:]
    return measured & (np.take_along_axis(before, ranks + count, 1) > np.take_along_axis(before, ranks, 1))
