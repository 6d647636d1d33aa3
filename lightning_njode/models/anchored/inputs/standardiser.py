"""What the networks are given: a pair's features, standardised. `kernels/preparation/inputs.py` computes them."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_njode.core import Tensors
from lightning_njode.features import Pairs, Sizes
from lightning_njode.kernels import STD_PER_MEAN_ERROR
from lightning_njode.models.anchored.config import InputConfig

_UNFITTED_RANGE = 10.0
PAIRS_AT_ONCE = 2000  # whose activations then stay in the processor's cache


@dataclass
class NetworkInputs(Tensors):
    level: Tensor  # [N, 3 D], each channel's last value, size and unit, which not every member is told
    origin: Tensor  # [N, features], the rest of what is known at the origin
    later: Tensor  # [N, features], what is known of the later time
    level_term: Tensor  # [N, D, 1]
    terms: Tensor  # [N, D, terms]
    base: Tensor  # [N, D], the change that an untrained network forecasts, in usual errors
    usual_errors: Tensor  # [N, D], at this lead, in the pair's own unit
    recent: Tensor  # [N, rows, D], NaN where not measured
    gaps: Tensor  # [N, rows + 1], before each recent row and then up to the later time
    position: Tensor | None = None  # [N, D, 3], for a head for each channel: see `Standardiser.position`

    def about_rows(self) -> Tensor:
        """What each recent row measured, and the gap before it: [N, rows, D + 1]."""
        return torch.cat([~self.recent.isnan(), self.gaps[:, :-1, None].sqrt()], -1)


class Standardiser(nn.Module):
    """The features are clamped to the range that training saw. The terms are not, so a trend can leave that range.

    Args:
        rows: How many of the latest the networks jump at.

    Attributes:
        own_columns: [D, features], the places of each channel's own features among all.
        later_columns: Those of the later time that belong to no channel.
    """

    timed: Tensor  # whether the age and the time are inputs
    feature_ranges: Tensor  # [4, features]: the centre, the scale, the lowest and the highest
    term_scales: Tensor  # [D, 1 + terms]
    whitening: Tensor  # [D, terms, terms]
    growth: Tensor  # [2, D]: the usual error at the horizon, and the power of the lead that it grows with

    def __init__(self, sizes: Sizes, rows: int, head_per_channel: bool, config: InputConfig) -> None:
        from lightning_njode.kernels.preparation import feature_layout  # which imports Numba

        super().__init__()
        self.rows, self.head_per_channel, self.config, channels = (
            rows,
            head_per_channel,
            config,
            sizes.channels,
        )
        self.term_names = ("level", *sizes.names["past_terms"], *sizes.names["ahead_terms"])
        self.names: list[str] = []
        parts, own, later = [], [], []
        for block in feature_layout(sizes, config.reliability):
            names = block.names * channels if block.by_channel else block.names
            columns = len(self.names) + torch.arange(len(names), device="cpu")
            self.names += names
            parts += [block.part] * len(names)
            if block.by_channel:
                own.append(columns.view(channels, len(block.names)))
            elif block.part != "origin":
                later.append(columns)
        self.own_columns, self.later_columns = torch.cat(own, 1), torch.cat(later)
        self.level_size, self.clock_size = parts.count("level"), parts.count("clock")
        self.origin_size = self.level_size + parts.count("origin")

        unfitted = torch.tensor([0.0, 1.0, -_UNFITTED_RANGE, _UNFITTED_RANGE])
        self.register_buffer("timed", torch.tensor(False))
        self.register_buffer("feature_ranges", unfitted[:, None].repeat(1, len(self.names)))
        self.register_buffer("term_scales", torch.ones(channels, len(self.term_names)))
        self.register_buffer("whitening", torch.eye(len(self.term_names) - 1).repeat(channels, 1, 1))
        self.register_buffer("growth", torch.tensor([[1.0], [0.0]]).repeat(1, channels))

    def fit(self, features: Tensor, inputs: NetworkInputs) -> None:
        """From the raw `features` of some pairs, and the `inputs` that they had before any fit."""
        least = torch.full_like(features[0], self.config.least_scale)
        least[-self.clock_size :] = 1e-12  # ages and times are in the data's unit
        scale = features.std(0, correction=0).maximum(least)
        self.feature_ranges[:] = torch.stack([features.mean(0), scale, features.amin(0), features.amax(0)])
        terms = torch.cat([inputs.level_term, inputs.terms], -1)
        self.term_scales *= terms.square().mean(0).sqrt()
        self.term_scales.clamp_(min=self.config.least_scale)

    def fit_growth(self, pairs: Pairs, errors: Tensor, mask: Tensor) -> None:
        """Regress the `errors`' logarithms on the leads'. A tenth of the mean error keeps exact hits finite."""
        leads, errors = pairs.channel_lead.clamp(self.config.shortest_lead, 1).log(), errors.abs() * mask
        counts = mask.sum(0).clamp(min=1)
        sizes = (errors + 0.1 * errors.sum(0) / counts + 1e-6).log()
        centred = (leads - (leads * mask).sum(0) / counts) * mask
        power = ((centred * sizes).sum(0) / (centred.square().sum(0) + 1)).clamp(0, 1)
        usual = STD_PER_MEAN_ERROR * (errors / (power * leads).exp()).sum(0) / counts
        self.growth[:] = torch.stack([usual.clamp(min=1e-3), power])

    def fit_whitening(self, inputs: NetworkInputs) -> None:
        """Make the terms uncorrelated. Many are nearly alike, and gradient steps are slow to tell those apart."""
        terms = inputs.terms.double()
        variances, axes = torch.linalg.eigh(torch.einsum("ndi,ndj->dij", terms, terms) / len(terms))
        gains = (variances + self.config.least_variance).rsqrt()
        self.whitening[:] = axes * gains[:, None] @ axes.mT

    def withhold(self, *names: str) -> None:
        """From now on, the terms and the features that have these `names` are zero."""
        self.term_scales[:, [name in names for name in self.term_names]] = torch.inf
        self.feature_ranges[:, [name in names for name in self.names]] = self.feature_ranges.new_tensor(
            [[0], [1], [0], [0]]
        )

    def whitened(self, terms: Tensor) -> Tensor:
        """Of scaled terms [N, D, terms]."""
        return terms if self.head_per_channel else (terms.transpose(0, 1) @ self.whitening).transpose(0, 1)

    def position(self, pairs: Pairs) -> Tensor | None:
        """The last value with its shifts, a pending jump, and the unit, all in the channel's standard deviations.

        Where no component may see a level, they are those of a series whose unit is 1 and whose value is the mean.
        """
        if not self.head_per_channel:
            return None
        seen, widest = pairs.level != 0, self.config.widest_level
        unit = pairs.unit.where(seen, 1).clamp(1 / widest, widest)
        return torch.stack([pairs.last * seen, pairs.pending * unit, unit], -1).clamp(-widest, widest).float()
