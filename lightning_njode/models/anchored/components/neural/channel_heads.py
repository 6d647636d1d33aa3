"""The neural component for a large table of many channels: a small head for each, and messages between them.

One head for all would need a hidden unit for each thing that each channel does. Shapes: N pairs, D channels, M entries.
"""

import torch
from torch import Tensor
from torch.nn.functional import silu

from lightning_njode.core import Schema
from lightning_njode.features import soft_clip
from lightning_njode.models.anchored.components.neural.network import (
    PER_CHANNEL,
    Member,
    NetworkOutputs,
    with_spread,
)
from lightning_njode.models.anchored.config import NetworkConfig
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs, Standardiser
from lightning_njode.models.base import HEARD, ChannelLinear, exchanges, freedom_of
from lightning_njode.models.njode.cell import Cell

_POSITION = 3  # further features of each channel, from `NetworkInputs.position`


class ChannelNetwork(Member):
    """A head sees the ODE's state, its channel's own features, and what it has heard from the other channels.

    Such a table has so many values that every member can be told the levels, and none needs noise.
    """

    own_columns: Tensor  # [D, features], among the standardised ones, like the next
    later_columns: Tensor  # [features], that belong to no channel

    def __init__(
        self,
        cell: Cell,
        standardiser: Standardiser,
        schema: Schema,
        step_size: float,
        compiled: bool,
        config: NetworkConfig,
    ) -> None:
        super().__init__(cell, True, 0.0, step_size, compiled)
        self.term_gain, self.level_term_limit = config.channel_term_gain, standardiser.config.level_term_limit
        own_columns, later_columns, width = (
            standardiser.own_columns,
            standardiser.later_columns,
            config.channel_width,
        )
        self.register_buffer("own_columns", own_columns.clone(), persistent=False)
        self.register_buffer("later_columns", later_columns.clone(), persistent=False)
        freedom, own = freedom_of(schema, config.channel_sharing), own_columns.shape[1] + _POSITION
        terms = standardiser.term_scales.shape[1] + 1
        self.exchanges = exchanges(freedom, own)
        self.first = ChannelLinear(freedom, cell.wiring.hidden_size + len(later_columns) + own + HEARD, width)
        self.second = ChannelLinear(freedom, width, width)
        self.output = ChannelLinear(freedom, width, sum(PER_CHANNEL) + terms, config.channel_head_gain)

    def forward(self, inputs: NetworkInputs, entries: tuple[Tensor, Tensor] | None = None) -> NetworkOutputs:
        """For every entry or, as [M, ...], for the channels and pairs `entries`, which are sorted by channel."""
        assert inputs.position is not None
        told = torch.cat([inputs.level, inputs.origin], 1)
        features = torch.cat([told, inputs.later], 1)
        last, pending, unit = inputs.position.permute(2, 1, 0)  # [D, N] each
        position = torch.stack([last.asinh(), pending.asinh(), unit.log()], -1)
        known = self.exchanges(torch.cat([features[:, self.own_columns].transpose(0, 1), position], -1))
        state, later = self.state(inputs, told), features[:, self.later_columns]
        to_mean = soft_clip(-last / (unit * inputs.usual_errors.T), self.level_term_limit)

        count, channels = inputs.base.shape
        channel, pair = entries or torch.ones_like(unit).nonzero(as_tuple=True)
        counts, places = channel.bincount(minlength=channels).tolist(), channel * count + pair
        # A rare channel would tell its few training series apart by the state.
        state = self.first.freedom[channel, 0] * state.index_select(0, pair)
        x = torch.cat([state, later[pair], known.flatten(0, 1).index_select(0, places)], 1)
        hidden = silu(self.first(x, counts))
        hidden = hidden + silu(self.second(hidden, counts))
        level_terms = [inputs.level_term[pair, channel], to_mean[channel, pair, None]]
        terms = torch.cat([*level_terms, inputs.terms[pair, channel]], 1)
        change, log_scales, log_slopes, coefficients = self.output(hidden, counts).split(
            [*PER_CHANNEL, terms.shape[1]], 1
        )
        change = inputs.base[pair, channel] + change[:, 0] + self.term_gain * (coefficients * terms).sum(1)
        outputs = with_spread(change, log_scales, log_slopes)
        if entries is not None:
            return outputs
        return NetworkOutputs(*(own.unflatten(0, (channels, count)).transpose(0, 1) for own in outputs))


def table_units(inputs: NetworkInputs) -> Tensor:
    """The usual error [N, D] in standard deviations of the channel."""
    assert inputs.position is not None
    return inputs.position[..., 2] * inputs.usual_errors
