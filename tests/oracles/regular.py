"""A series without its spikes and shifts, which is what the summaries are of.

    value = zero + gain * (regular + offset - zero)

The gain holds shifts by a factor, in a channel whose steps are in proportion to its size. The offset holds the rest.
"""

import torch
from torch import Tensor, nn

from lightning_njode.features import Settings, model_zero
from tests.oracles.jumps import Jumps
from tests.oracles.running import At, Running

GAP_SPAN = 10
COVARIATE_ALLOWANCE = 5  # thresholds for each standard deviation by which a planned covariate has moved
FIRST_VALUES = 3  # a wrong one, the jump from it, and the value that confirms the jump
LARGEST_SHIFT = 10  # large steps, or a huge one would never fade
SHIFT_SPAN = 10  # values, over which a shift counts as recent


class Regular:
    """Scans the values `x` [B, L, D] where they are `fed`. `planned` [B, L, covariates] may explain a step.

    Attributes:
        believed: [B, L, D], like the next three: fed, and no pending jump.
        values: The regular series, where it is believed.
        scaled: The same with the offset, so that it says how far the series is from zero.
        gain: [B, 1 + L, D], like the rest.
        offset: The believed one.
        raw: The last value, believed or not, and `filled` the regular value that it stands for.
        own_jumps: The size of each jump, after the row where it begins.
        pending: The jump that the last value has made, if no value has confirmed it.
        recent_shift: The shifts, fading.
    """

    def __init__(
        self, running: Running, settings: Settings, times: Tensor, x: Tensor, fed: Tensor, planned: Tensor
    ) -> None:
        scale, seasons = settings.step_scale, settings.schema.seasons
        self.zero = zero = model_zero(settings.schema, x)
        leniency = _leniency(running, times, fed, planned)
        self.raw = running.latest("raw", x, fed)

        self.gain, self.believed, jumped, scaled = torch.ones_like(self.raw), fed, torch.zeros_like(fed), x
        ordinary = True
        if scale.proportional.any():
            positive = fed & (x > zero) & scale.proportional
            size = running.latest("positive", x - zero, positive, 1.0)
            prior = scale.large_step * scale.at_size(size) / size
            ratios = Jumps(
                running.part("ratios"), seasons, times, size[:, 1:].log(), positive, prior, leniency
            )
            fall = ratios.total.clamp(max=0)
            ordinary = ~ratios.beside_jump
            moved = fall.diff(dim=1).abs() > 1e-9
            self.gain, self.believed = ratios.shift.clamp(max=0).exp(), fed & (ratios.believed | ~moved)
            jumped, scaled = ratios.jumped & moved, x + (x - zero) * (-fall[:, 1:]).expm1()
            # A gain that is taken back moves the scaled series, which must not count as a jump of the offset too.
            leniency = leniency.masked_fill(moved, torch.inf)

        early = fed & (running.total("values", fed.double())[:, 1:] <= FIRST_VALUES)
        self._scale, self.first_gain = scale, running.latest("first gain", self.gain[:, 1:], early, 1.0)
        size = running.latest("scaled", scaled, self.believed) - zero
        size = torch.where(scale.non_negative, size.relu(), size.abs())  # a value below zero shows no size
        prior = scale.large_step * self.step_at(size)
        self.steps = Jumps(
            running.part("offsets"), seasons, times, scaled, self.believed, prior, leniency, ordinary
        )
        regular, self.offset = scaled - self.steps.total[:, 1:], self.steps.shift
        self.believed = self.steps.believed
        self.values, self.scaled = regular * self.believed, scaled * self.believed

        self.first_offset = running.latest("first offset", self.steps.shift[:, 1:], early)
        self.filled = running.latest("filled", regular, fed)
        every, before = (slice(None), slice(None)), (slice(None), slice(-1))
        surprise = x - self.restored(regular, before)
        self.own_jumps = nn.functional.pad(surprise * (jumped | self.steps.jumped), (0, 0, 1, 0))
        is_pending = running.latest("is pending", (~self.believed).to(x), fed) > 0
        self.pending = (self.raw - self.restored(self.filled, every)) * is_pending
        fading = 1 - self.believed.to(x) / SHIFT_SPAN
        most = LARGEST_SHIFT * self.steps.large_step[:, 1:] * self.gain[:, 1:]
        shifts = surprise.clamp(-most, most) * (self.believed & ~early & self._shifted())
        self.recent_shift = running.total("recent shift", shifts, fading)

    def step_at(self, size: Tensor) -> Tensor:
        """The table's step at the regular series' `size` [B, 1 + L, D], which a wrong first value may have set."""
        return self._scale.at_size(size * self.first_gain) / self.first_gain

    def restored(self, regular: Tensor, at: At | tuple[slice, slice]) -> Tensor:
        """The values that `regular` stands for, with the shifts that were believed `at` some slots."""
        shifted = regular + self.offset[at]
        return shifted + (self.gain[at] - 1) * (shifted - self.zero)

    def level(self, regular: Tensor, at: At) -> tuple[Tensor, Tensor]:
        """`regular` as the series would read without its shifts, and the gain that this implies.

        A shift straight after the first value says that this value was wrong, so it is left in.
        """
        gain, offset = self.first_gain[at], self.first_offset[at]
        return regular + offset + (gain - 1) * (regular + offset - self.zero), gain

    def _shifted(self) -> Tensor:
        return (self.gain.diff(dim=1) != 0) | (self.steps.shift.diff(dim=1) != 0)


def _leniency(running: Running, times: Tensor, fed: Tensor, planned: Tensor) -> Tensor:
    """A step may be larger after a long gap, and when a planned covariate has moved: [B, L, D]."""
    stamps = times[..., None].expand_as(fed)
    gap = (stamps - running.latest("raw at", stamps, fed, torch.nan)[:, :-1]).nan_to_num()
    usual = running.averages("raw gaps", gap[..., None], fed & (gap > 0), (GAP_SPAN,))[:, :-1, :, 0, 0]
    stretch = (gap / usual).nan_to_num(1, 1).clamp(min=1)

    planned = planned[:, :, None].expand(-1, -1, fed.shape[-1], -1)
    moves = (planned - running.latest("planned", planned, fed[..., None])[:, :-1]).abs()
    return stretch * (1 + COVARIATE_ALLOWANCE * nn.functional.pad(moves, (0, 1)).amax(-1))
