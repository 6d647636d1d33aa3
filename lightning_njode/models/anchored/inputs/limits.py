"""What training saw of the pairs' features. `kernels/preparation/limits.py` holds later pairs to it."""

import torch
from torch import Tensor, nn

from lightning_njode.features import Pairs, Sizes
from lightning_njode.models.anchored.config import InputConfig


class Limits(nn.Module):
    """Each average of the level may lie only so far from the next faster one. They are the first terms.

    So after a shift that was too small to be a jump, the slow averages are pulled along by the fast ones. Until it is
    fitted nothing is limited, and no part of a pending jump stays.
    """

    between_levels: Tensor  # [D, levels]
    settled: Tensor  # [D, levels] bool: training saw series that are much longer than this average
    level_ranges: Tensor  # [3, 2, D]: the least and the most of the level, the size and the log unit
    context_range: Tensor  # [2, features]
    jumps_seen: Tensor  # [D, 2] bool: enough pending jumps, and enough shifts, to learn what follows them
    lasting_share: Tensor  # [D], of a pending jump
    largest_jump: Tensor  # [D], in units, of which that share stays

    def __init__(self, sizes: Sizes, spans: tuple[int, ...], config: InputConfig) -> None:
        super().__init__()
        self.spans, self.config = spans, config
        channels, unlimited = sizes.channels, torch.tensor([[-torch.inf], [torch.inf]])
        self.register_buffer("between_levels", torch.full((channels, len(spans)), torch.inf))
        self.register_buffer("settled", torch.zeros(channels, len(spans), dtype=torch.bool))
        self.register_buffer("level_ranges", unlimited.repeat(3, 1, channels))
        self.register_buffer("context_range", unlimited.repeat(1, sizes.context))
        self.register_buffer("jumps_seen", torch.zeros(channels, 2, dtype=torch.bool))
        self.register_buffer("lasting_share", torch.zeros(channels))
        self.register_buffer("largest_jump", torch.ones(channels))

    def fit(self, pairs: Pairs) -> None:
        config, levels = self.config, pairs.past_terms.values[..., : len(self.spans)]
        between = levels.diff(prepend=torch.zeros_like(levels[..., :1])).abs()
        self.settled[:] = pairs.count.amax(0)[:, None] > config.settled_spans * pairs.count.new_tensor(
            self.spans
        )
        self.between_levels[:] = between.quantile(1 - config.tail, 0).clamp(min=config.least_limit)
        self.context_range[:] = torch.stack(pairs.context.aminmax(dim=0))
        for kind, sizes in enumerate((pairs.pending, pairs.recent_shift)):
            origins = [len(own[own.abs() > 1].unique()) for own in sizes.T]
            self.jumps_seen[:, kind] = torch.tensor(origins) >= config.enough_origins[kind]
        for row, x in zip(
            self.level_ranges, (pairs.level, pairs.size.asinh(), pairs.table_step.log()), strict=True
        ):
            least, most = x.aminmax(dim=0)
            margin = config.margin * (most - least)
            row[:] = torch.stack([least - margin, most + margin])

    def fit_lasting_share(self, pending: Tensor, change: Tensor, mask: Tensor) -> None:
        """From the pairs' `pending` jumps, and the `change` that followed where `mask`, [N, D] each."""
        config = self.config
        self.lasting_share.zero_()
        for i in range(len(self.lasting_share)):
            rows = mask[:, i] & (pending[:, i].abs() > 1)
            sizes = pending[rows, i].abs().unique()
            if len(sizes) >= config.recurring_jumps:
                stayed = (change[rows, i] / pending[rows, i]).clamp(*config.lasting_ratios).mean().clamp(0, 1)
                self.lasting_share[i] = stayed * len(sizes) / (len(sizes) + config.prior_jumps)
                self.largest_jump[i] = config.beyond_usual * sizes[-config.recurring_jumps]
