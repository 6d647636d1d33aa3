"""One member's network: a jump at the origin, an ODE up to the later time, and a head."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_njode.models.anchored.config import NetworkConfig
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs
from lightning_njode.models.base import MLP
from lightning_njode.models.njode import fast
from lightning_njode.models.njode.cell import Arrivals, Cell
from lightning_njode.models.stacking.predictions import LARGEST_LOG_SCALE
from lightning_njode.numerics import Schedule, distributions

# The head's change, scales and quantiles, which come before its coefficients.
PER_CHANNEL = (1, 2, len(distributions.LEVELS))


class NetworkOutputs(NamedTuple):
    """In usual errors."""

    change: Tensor  # [N, D]
    log_scales: Tensor  # [N, D, 2], of the errors below and above
    quantiles: Tensor  # [N, D, levels], of the errors


def head_size(channels: int, terms: int, config: NetworkConfig) -> int:
    return channels * (sum(PER_CHANNEL) + terms) + config.mixtures


def with_spread(change: Tensor, log_scales: Tensor, log_slopes: Tensor) -> NetworkOutputs:
    scale = log_scales.detach().mean(-1, keepdim=True).clamp(max=LARGEST_LOG_SCALE).exp()
    return NetworkOutputs(change, log_scales, scale * distributions.quantiles_from_slopes(log_slopes))


class Member(nn.Module):
    """One member's network, up to its head.

    Args:
        levels: Whether it is told the series' levels. Those that are not cannot be misled when a trend leaves
            the training range.
        noise: The standard deviation of the noise that training adds to the inputs.
    """

    levels: Tensor

    def __init__(self, cell: Cell, levels: bool, noise: float, step_size: float, compiled: bool) -> None:
        super().__init__()
        self.cell, self.noise = cell, noise
        self.register_buffer("levels", torch.tensor(levels))
        self.step_size, self.compiled = step_size, compiled
        self.register_module("head", None)  # a stored optimiser expects its weights in this place
        self.row = nn.Linear(cell.wiring.channels + 1, cell.jump.drive_size, bias=False)

    def state(self, inputs: NetworkInputs, origin: Tensor) -> Tensor:
        """The readout at the later time. A pair is a short series: an event for each recent row, and a query."""
        cell, (count, length) = self.cell, inputs.gaps.shape
        rows = torch.arange(count * length, device=origin.device)
        is_event = rows % length < length - 1
        schedule = Schedule.of(
            count, rows // length, is_event, inputs.gaps.flatten().double(), self.step_size
        )
        values = inputs.recent.nan_to_num().flatten(0, 1)
        drive = cell.jump.prepare(origin)[:, None] + self.row(inputs.about_rows())
        no_drive = cell.field.prepare(values[:, :0])
        arrivals = Arrivals(values, torch.zeros_like(values), drive.flatten(0, 1), no_drive)
        compiled = self.compiled and fast.applies(cell, arrivals)
        outputs = fast.run(cell, schedule, arrivals) if compiled else cell(schedule, arrivals)
        return outputs.before[length - 1 :: length]


class Network(Member):
    """One head gives each channel's change, coefficients on its terms, and the spread of its errors."""

    def __init__(
        self,
        cell: Cell,
        head: MLP,
        terms: int,
        levels: bool,
        noise: float,
        step_size: float,
        compiled: bool,
        config: NetworkConfig,
    ) -> None:
        super().__init__(cell, levels, noise, step_size, compiled)
        self.head, self.config = head, config
        self.mix = nn.Linear(cell.wiring.channels * terms, config.mixtures, bias=False)
        self.unmix = nn.Linear(config.mixtures, cell.wiring.channels, bias=False)

    @torch.no_grad()
    def start_from(self, coefficients: Tensor) -> None:
        """An untrained head gives about its biases. They become `coefficients` [D, terms] on all but the level term."""
        channels, terms = coefficients.shape
        last_layer = cast(nn.Linear, self.head.layers[-1])
        by_channel = last_layer.bias[: -self.config.mixtures].view(channels, -1)
        by_channel[:, -terms:] = coefficients.to(by_channel) / self.config.term_gain

    def forward(self, inputs: NetworkInputs) -> NetworkOutputs:
        origin, later = torch.cat([inputs.level, inputs.origin], 1), inputs.later
        if self.training and self.noise:
            origin, later = (x + self.noise * torch.randn_like(x) for x in (origin, later))
        level, rest = origin.split([inputs.level.shape[1], inputs.origin.shape[1]], 1)
        origin = torch.cat([level * self.levels, rest], 1)
        terms = torch.cat([inputs.level_term * self.levels, inputs.terms], -1)

        outputs = self.head(self.state(inputs, origin), self.head.prepare(torch.cat([origin, later], 1)))
        by_channel, gates = outputs.tensor_split([-self.config.mixtures], -1)
        by_channel = by_channel.unflatten(-1, (terms.shape[-2], -1))
        change, log_scales, log_slopes, coefficients = by_channel.split([*PER_CHANNEL, terms.shape[-1]], -1)
        from_terms = self.config.term_gain * (coefficients * terms).sum(-1)
        from_other_channels = self.unmix(gates * self.mix(terms.flatten(-2)))
        return with_spread(
            inputs.base + change.squeeze(-1) + from_terms + from_other_channels, log_scales, log_slopes
        )
