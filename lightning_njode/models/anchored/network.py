"""The neural path to the output: a jump at the origin, an ODE up to the later time, and a head."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_njode.core import Tensors
from lightning_njode.models.anchored.pairs import Pairs, softly
from lightning_njode.models.base import MLP
from lightning_njode.models.njode.cell import Arrivals, Cell, Outputs
from lightning_njode.numerics import Schedule

_LEAST_SCALE = 0.3  # so that an input that hardly varies in training is not blown up
_TERM_GAIN = 0.1
MIXTURES = 16  # of all channels' terms, through which one channel moves another


@dataclass
class Inputs(Tensors):
    """N pairs as a network is given them."""

    origin: Tensor  # [N, features], beginning with each channel's level, its size and its unit
    later: Tensor  # [N, features]
    terms: Tensor  # [N, D, terms], beginning with the level
    recent: Tensor  # [N, rows, D], NaN where not measured
    gaps: Tensor  # [N, rows + 1], before each recent row and then up to the later time


class Standardiser(nn.Module):
    """Makes `Inputs` that are standardised, and kept within the range that training saw."""

    timed: Tensor  # whether the age and the time are inputs
    ranges: Tensor  # [4, features]: the centre, the scale, the lowest and the highest
    term_scales: Tensor  # [D, terms]
    error_scales: Tensor  # [D], the usual error in a pair's own unit

    def __init__(self, example: Pairs, dates: bool) -> None:
        super().__init__()
        self.dates = dates
        self.register_buffer("timed", torch.tensor(False))
        origin, later, terms = self._raw(example)
        self.sizes = origin.shape[-1], later.shape[-1]
        self.register_buffer("ranges", torch.tensor([0.0, 1, -10, 10])[:, None].repeat(1, sum(self.sizes)))
        self.register_buffer("term_scales", torch.ones(terms.shape[1:]))
        self.register_buffer("error_scales", torch.ones(terms.shape[1]))

    def fit(self, pairs: Pairs, errors: Tensor, mask: Tensor, timed: bool) -> None:
        self.timed.fill_(timed)
        *features, terms = self._raw(pairs)
        x = torch.cat(features, 1)
        least = torch.full_like(x[0], _LEAST_SCALE)
        least[-4:] = 1e-12  # ages and times are in the data's unit
        self.ranges[:] = torch.stack([x.mean(0), x.std(0, correction=0).maximum(least), x.amin(0), x.amax(0)])
        self.term_scales[:] = terms.square().mean(0).sqrt().clamp(min=_LEAST_SCALE)
        self.error_scales[:] = (1.25 * (errors.abs() * mask).sum(0) / mask.sum(0).clamp(min=1)).clamp(
            min=1e-3
        )

    def forward(self, pairs: Pairs) -> Inputs:
        *features, terms = self._raw(pairs)
        centre, scale, lowest, highest = self.ranges
        x = ((torch.cat(features, 1).clamp(lowest, highest) - centre) / scale).to(terms)
        origin, later = x.split(self.sizes, 1)
        gaps = torch.cat([pairs.recent_gaps, pairs.lead[:, None]], 1).clamp(max=1)
        return Inputs(origin, later, terms / self.term_scales, pairs.recent_values, gaps)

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


class Branch(nn.Module):
    """One member's network. The head gives a change, coefficients on the terms, and how far errors reach each way.

    Args:
        levels: Whether it is told the series' levels. Those that are not cannot be misled when a trend leaves
            the training range.
        noise: The standard deviation of the noise that training adds to the inputs.
    """

    def __init__(self, cell: Cell, head: MLP, terms: int, levels: bool, noise: float) -> None:
        super().__init__()
        self.cell, self.head, self.levels, self.noise = cell, head, levels, noise
        self.row = nn.Linear(cell.wiring.channels + 1, cell.jump.drive_size, bias=False)
        self.mix = nn.Linear(cell.wiring.channels * terms, MIXTURES, bias=False)
        self.unmix = nn.Linear(MIXTURES, cell.wiring.channels, bias=False)

    def forward(
        self, inputs: Inputs, step_size: float, run: Callable[[Cell, Schedule, Arrivals], Outputs]
    ) -> tuple[Tensor, Tensor]:
        """The change [N, D] in usual errors, and the logarithms of the reaches [N, D, 2]."""
        cell, (count, channels, _) = self.cell, inputs.terms.shape
        origin, later, terms = inputs.origin, inputs.later, inputs.terms
        if self.training and self.noise:
            origin, later = (x + self.noise * torch.randn_like(x) for x in (origin, later))
        if not self.levels:
            origin = nn.functional.pad(origin[:, 3 * channels :], (3 * channels, 0))
            terms = nn.functional.pad(terms[..., 1:], (1, 0))
        # Each pair is a series of its own: an event for each recent row, and a query.
        rows, length = torch.arange(inputs.gaps.numel(), device=origin.device), inputs.gaps.shape[1]
        schedule = Schedule.of(
            count, rows // length, rows % length < length - 1, inputs.gaps.flatten().double(), step_size
        )
        values, measured = inputs.recent.nan_to_num().flatten(0, 1), ~inputs.recent.isnan()
        drive = cell.jump.prepare(origin)[:, None] + self.row(
            torch.cat([measured, inputs.gaps[:, :-1, None].sqrt()], -1)
        )
        arrivals = Arrivals(
            values, torch.zeros_like(values), drive.flatten(0, 1), cell.field.prepare(values[:, :0])
        )
        state = run(cell, schedule, arrivals).before[length - 1 :: length]
        said, gates = self.head(state, self.head.prepare(later)).split(
            [channels * (3 + terms.shape[-1]), MIXTURES], 1
        )
        said, mixed = said.unflatten(1, (channels, -1)), self.unmix(gates * self.mix(terms.flatten(1)))
        return said[..., 0] + _TERM_GAIN * (said[..., 3:] * terms).sum(-1) + mixed, said[..., 1:3]
