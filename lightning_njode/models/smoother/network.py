"""From a cell's features to its quantiles."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from lightning_njode.models.smoother.features import Inputs
from lightning_njode.models.sparse.head import ChannelLinear
from lightning_njode.numerics import distributions

_NOISE = 0.4  # in training, on the inputs of a channel that has hardly any values
_PAIR_WIDTH = 32
_ROW_WIDTH = 16
_OUTPUT_GAIN = 0.1  # so that an untrained network gives about the line
_TERM_GAIN = 0.1
_SLOPE_GAIN = 0.3
_LOG_SCALES = (-7.0, 7.0)


class Estimate(NamedTuple):
    """In each cell's unit, and from its line."""

    median: Tensor  # [M]
    errors: Tensor  # [M, levels], the quantiles less the median


class Network(nn.Module):
    """Each neighbour k proposes its own value, moved by what the drivers have done since. Attention weighs them.

        proposal[k] = offset[k] + slopes[k] . changes[k]
        median      = softmax(closeness + logits) . proposals + coefficients . terms + correction

    Args:
        example: Inputs, for their sizes.
        freedom: [D], how fast each channel's own weights learn beside the shared ones.
    """

    def __init__(self, example: Inputs, freedom: Tensor, width: int) -> None:
        super().__init__()
        (_, neighbours, drivers), terms = example.changes.shape, example.terms.shape[1]
        self.row = nn.Linear(example.row.shape[1], _ROW_WIDTH)
        self.partners = ChannelLinear(freedom, example.partners.shape[1] + _ROW_WIDTH, _PAIR_WIDTH)
        self.cell = nn.Linear(example.own.shape[1] + _PAIR_WIDTH, width)
        self.channel = nn.Parameter(0.3 * torch.randn(len(freedom), width))
        self.query = nn.Linear(width, _PAIR_WIDTH + neighbours)
        self.pair = ChannelLinear(freedom, example.pairs.shape[-1], _PAIR_WIDTH)
        self.pair_hidden = nn.Linear(_PAIR_WIDTH, _PAIR_WIDTH)
        self.proposal = ChannelLinear(freedom, _PAIR_WIDTH, 1 + drivers, _OUTPUT_GAIN)
        self.merge = nn.Linear(width + _PAIR_WIDTH + neighbours + 2, width)
        self.hidden = nn.Linear(width, width)
        self.narrow = nn.Linear(width, _PAIR_WIDTH)
        self.location = ChannelLinear(freedom, _PAIR_WIDTH, 1 + terms, _OUTPUT_GAIN)
        self.spread = nn.Linear(width, 1 + len(distributions.LEVELS))
        with torch.no_grad():
            self.spread.weight *= _OUTPUT_GAIN
            self.spread.bias.zero_()

    def forward(self, inputs: Inputs) -> Estimate:
        if self.training:
            inputs = self._with_noise(inputs)
        counts = inputs.channels.bincount(minlength=len(self.channel)).tolist()
        others = self.partners(torch.cat([inputs.partners, self.row(inputs.row)], 1), counts)
        state = self.cell(torch.cat([inputs.own, others], 1)) + self.channel.index_select(0, inputs.channels)
        state = silu(state)
        pooled, heard = self._attend(inputs, state, counts)
        state = state + silu(self.merge(torch.cat([state, heard], 1)))
        state = state + silu(self.hidden(state))
        correction, coefficients = self.location(self.narrow(state), counts).tensor_split([1], 1)
        log_scale, bends = self.spread(state).tensor_split([1], 1)
        scale = (log_scale + inputs.log_scale[:, None]).clamp(*_LOG_SCALES).exp()
        median = pooled + _TERM_GAIN * (coefficients * inputs.terms).sum(1) + correction[:, 0]
        shape = distributions.quantiles_from_slopes(bends)
        return Estimate(median, scale * (shape - shape[:, shape.shape[1] // 2, None]))

    def _with_noise(self, inputs: Inputs) -> Inputs:
        """Exact levels and times would tell a few training values apart. The terms stay exact."""
        size = _NOISE * (1 - self.pair.freedom[inputs.channels, 0]).sqrt()
        own, row, partners = (
            x + size * torch.randn_like(x) for x in (inputs.own, inputs.row, inputs.partners)
        )
        return inputs._replace(own=own, row=row, partners=partners)

    def _attend(self, inputs: Inputs, state: Tensor, counts: list[int]) -> tuple[Tensor, Tensor]:
        """The weighted mean of the proposals [M], and what the rest of the network hears of them."""
        shape = inputs.offsets.shape
        pair_counts = [count * shape[1] for count in counts]
        query, preferences = self.query(state).tensor_split([_PAIR_WIDTH], 1)
        pairs = silu(self.pair(inputs.pairs.flatten(0, 1), pair_counts).unflatten(0, shape) + query[:, None])
        pairs = silu(self.pair_hidden(pairs))
        logits, slopes = (
            self.proposal(pairs.flatten(0, 1), pair_counts).unflatten(0, shape).tensor_split([1], -1)
        )
        proposals = inputs.offsets + _SLOPE_GAIN * (slopes * inputs.changes).sum(-1)
        weights = (inputs.closeness + preferences + logits[..., 0]).softmax(1)
        pooled = (weights * proposals).sum(1, keepdim=True)
        apart = proposals - pooled
        disagreement = (weights * apart.abs()).sum(1, keepdim=True)
        summary = (weights[..., None] * pairs).sum(1)
        return pooled[:, 0], torch.cat([summary, torch.cat([apart, pooled, disagreement], 1).asinh()], 1)
