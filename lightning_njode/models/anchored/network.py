"""The neural path to the output: a jump at the origin, an ODE up to the later time, and a head."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from lightning_njode.core import Tensors
from lightning_njode.models.anchored.pairs import Pairs, softly
from lightning_njode.models.base import MLP
from lightning_njode.models.njode import fast
from lightning_njode.models.njode.cell import Arrivals, Cell
from lightning_njode.numerics import Schedule, laws

_LEAST_SCALE = 0.3  # so that an input that hardly varies in training is not blown up
_TERM_GAIN = 0.1
_LARGE_ERROR = 6.0  # in usual errors; beyond it the loss grows linearly
OUTPUTS = 3 + len(laws.LEVELS)  # for each channel, besides the coefficients
MIXTURES = 16  # of all channels' terms, through which one channel moves another


@dataclass
class Inputs(Tensors):
    """N pairs as a network is given them."""

    origin: Tensor  # [N, features], beginning with each channel's level, its size and its unit
    later: Tensor  # [N, features]
    terms: Tensor  # [N, D, terms], beginning with the level
    usual_errors: Tensor  # [N, D], at this lead, in the pair's own unit
    recent: Tensor  # [N, rows, D], NaN where not measured
    gaps: Tensor  # [N, rows + 1], before each recent row and then up to the later time


class Standardiser(nn.Module):
    """Makes `Inputs` that are standardised, and kept within the range that training saw."""

    timed: Tensor  # whether the age and the time are inputs
    ranges: Tensor  # [4, features]: the centre, the scale, the lowest and the highest
    term_scales: Tensor  # [D, terms]
    growth: Tensor  # [2, D]: the usual error at the horizon, and the power of the lead that it grows with

    def __init__(self, example: Pairs, dates: bool, rows: int) -> None:
        super().__init__()
        self.dates, self.rows = dates, rows
        self.register_buffer("timed", torch.tensor(False))
        origin, later, terms = self._raw(example)
        self.sizes = origin.shape[-1], later.shape[-1]
        self.register_buffer("ranges", torch.tensor([0.0, 1, -10, 10])[:, None].repeat(1, sum(self.sizes)))
        self.register_buffer("term_scales", torch.ones(terms.shape[1:]))
        self.register_buffer("growth", torch.tensor([[1.0], [0.0]]).repeat(1, terms.shape[1]))

    def fit(self, pairs: Pairs, errors: Tensor, mask: Tensor, timed: bool) -> None:
        """`errors` and `mask` are those of the first of `pairs`."""
        self.timed.fill_(timed)
        *features, terms = self._raw(pairs)
        x = torch.cat(features, 1)
        least = torch.full_like(x[0], _LEAST_SCALE)
        least[-4:] = 1e-12  # ages and times are in the data's unit
        self.ranges[:] = torch.stack([x.mean(0), x.std(0, correction=0).maximum(least), x.amin(0), x.amax(0)])
        self.term_scales[:] = terms.square().mean(0).sqrt().clamp(min=_LEAST_SCALE)
        leads, counts = _log_leads(pairs)[: len(errors)], mask.sum(0).clamp(min=1)
        sizes = (errors.abs() + 0.1 * (errors.abs() * mask).sum(0) / counts + 1e-6).log()
        spread = (leads - (leads * mask).sum(0) / counts) * mask
        power = ((spread * sizes).sum(0) / (spread.square().sum(0) + 1)).clamp(0, 1)
        usual = 1.25 * (errors.abs() * mask / (power * leads).exp()).sum(0) / counts
        self.growth[:] = torch.stack([usual.clamp(min=1e-3), power])

    def forward(self, pairs: Pairs) -> Inputs:
        *features, terms = self._raw(pairs)
        centre, scale, lowest, highest = self.ranges
        x = ((torch.cat(features, 1).clamp(lowest, highest) - centre) / scale).to(terms)
        origin, later = x.split(self.sizes, 1)
        times = torch.cat([-pairs.recent_ago[:, -self.rows :], pairs.lead[:, None]], 1)
        gaps = times.diff(prepend=times[:, :1]).clamp(0, 1)
        usual = self.growth[0] * (self.growth[1] * _log_leads(pairs)).exp()
        return Inputs(
            origin, later, terms / self.term_scales, usual, softly(pairs.recent[:, -self.rows :], 3), gaps
        )

    def _raw(self, pairs: Pairs) -> tuple[Tensor, Tensor, Tensor]:
        lead = pairs.lead.clamp(max=1)[:, None]
        origin = [
            softly(pairs.last, 2),
            (pairs.size + 0.05).log(),
            pairs.shared_unit.log(),
            pairs.past_terms.asinh(),
        ]
        origin += [pairs.volatility, pairs.sampling, pairs.path, pairs.waves[:, 0], pairs.context]
        later = [
            pairs.ahead_terms.asinh(),
            pairs.waves[:, 1],
            softly(pairs.drivers, 3),
            lead,
            lead.sqrt(),
            (-6 * lead).exp(),
        ]
        later += [pairs.ages * self.timed, pairs.times * self.timed * (not self.dates)]
        first, second = (
            torch.cat([part.flatten(1).to(pairs.ages) for part in parts], 1) for parts in (origin, later)
        )
        level = softly(pairs.last.to(lead) * pairs.shared_unit, 8)[..., None]
        return first, second, torch.cat([level, pairs.past_terms, pairs.ahead_terms], -1)


def _log_leads(pairs: Pairs) -> Tensor:
    return pairs.own_lead.clamp(0.005, 1).log()


class Branch(nn.Module):
    """One member's network. The head gives a change, coefficients on the terms, and the spread of its errors.

    Args:
        levels: Whether it is told the series' levels. Those that are not cannot be misled when a trend leaves
            the training range.
        noise: The standard deviation of the noise that training adds to the inputs.
    """

    levels: Tensor

    def __init__(
        self, cell: Cell, head: MLP, terms: int, levels: bool, noise: float, step_size: float, compiled: bool
    ) -> None:
        super().__init__()
        self.cell, self.head, self.noise = cell, head, noise
        self.register_buffer("levels", torch.tensor(levels))
        self.step_size, self.compiled = step_size, compiled
        self.row = nn.Linear(cell.wiring.channels + 1, cell.jump.drive_size, bias=False)
        self.mix = nn.Linear(cell.wiring.channels * terms, MIXTURES, bias=False)
        self.unmix = nn.Linear(MIXTURES, cell.wiring.channels, bias=False)

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """In usual errors: the change [N, D], its errors' log reaches [N, D, 2] and their quantiles [N, D, levels]."""
        cell, (count, channels, _) = self.cell, inputs.terms.shape
        origin, later, terms = inputs.origin, inputs.later, inputs.terms
        if self.training and self.noise:
            origin, later = (x + self.noise * torch.randn_like(x) for x in (origin, later))
        origin = torch.cat([origin[:, : 3 * channels] * self.levels, origin[:, 3 * channels :]], 1)
        terms = torch.cat([terms[..., :1] * self.levels, terms[..., 1:]], -1)
        # Each pair is a series of its own: an event for each recent row, and a query.
        rows, length = torch.arange(inputs.gaps.numel(), device=origin.device), inputs.gaps.shape[1]
        schedule = Schedule.of(
            count, rows // length, rows % length < length - 1, inputs.gaps.flatten().double(), self.step_size
        )
        values, measured = inputs.recent.nan_to_num().flatten(0, 1), ~inputs.recent.isnan()
        drive = cell.jump.prepare(origin)[:, None] + self.row(
            torch.cat([measured, inputs.gaps[:, :-1, None].sqrt()], -1)
        )
        arrivals = Arrivals(
            values, torch.zeros_like(values), drive.flatten(0, 1), cell.field.prepare(values[:, :0])
        )
        run = partial(fast.run, cell) if self.compiled and fast.applies(cell, arrivals) else cell
        state = run(schedule, arrivals).before[length - 1 :: length]
        said, gates = self.head(state, self.head.prepare(torch.cat([origin, later], 1))).split(
            [channels * (OUTPUTS + terms.shape[-1]), MIXTURES], 1
        )
        said, mixed = said.unflatten(1, (channels, -1)), self.unmix(gates * self.mix(terms.flatten(1)))
        change, reaches, bends, coefficients = said.tensor_split([1, 3, OUTPUTS], -1)
        quantiles = reaches.detach().mean(-1, keepdim=True).exp() * laws.bent(bends)
        return change[..., 0] + _TERM_GAIN * (coefficients * terms).sum(-1) + mixed, reaches, quantiles


def cost(errors: Tensor, reaches: Tensor, quantiles: Tensor) -> Tensor:
    """The squared error, and pinball losses. Those make 1.6 reaches the 5 % and 95 % quantiles of the error."""
    ends, outward = 1.6 * reaches.exp(), torch.stack([-errors, errors], -1).detach()
    squared = nn.functional.huber_loss(errors, torch.zeros_like(errors), reduction="none", delta=_LARGE_ERROR)
    return (
        squared
        + (0.05 * ends + (outward - ends).relu()).sum(-1)
        + laws.quantile_loss(quantiles, errors.detach())
    )
