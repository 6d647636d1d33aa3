"""Bounds on how much one jump, or one odd episode, can teach."""

import torch
from torch import Tensor, nn

from lightning_njode.models.anchored.config import InfluenceConfig
from lightning_njode.models.anchored.training.pairs import Collected, Outcomes

_LEAST_WEIGHT = 1e-8


def with_rare_jumps_capped(found: Collected, training: Tensor, config: InfluenceConfig) -> Outcomes:
    """So one reset teaches nothing, and spikes that keep coming stay in the distribution."""
    outcomes, (_, row) = found.outcomes, _groups(found.ids, found.times)
    sizes = outcomes.own_jump.abs() * training[:, None]
    by_row = sizes.new_zeros(len(row) + config.recurring, sizes.shape[1])
    by_row.scatter_reduce_(0, row[:, None].expand_as(sizes), sizes, "amax")
    cap = by_row.topk(config.recurring, 0).values[-1].clamp(min=config.least_cap)
    return outcomes.without(outcomes.jumps - outcomes.jumps.clamp(-cap, cap))


def periods_of(times: Tensor, gap: float, config: InfluenceConfig) -> Tensor:
    """The stretch of time that each of `times` falls in, counted from zero."""
    return _groups((times / (config.stretch * gap)).floor().long())[1]


def episode_weights(
    found: Collected, errors: list[Tensor], training: Tensor, gap: float, config: InfluenceConfig
) -> Tensor:
    """[N, D]: below 1 in a stretch of a series where every forecast's `errors` [N, D] are larger than elsewhere.

    A stretch is judged by its upper quartile, which is blind to single spikes, so they keep their weight.
    """
    weights = torch.ones_like(errors[0])
    _, row = _groups(found.ids, found.times)
    period = periods_of(found.times, gap, config)
    # A stretch holds pairs of one set only, so that held-out values do not weigh those of training.
    count, stretch = _groups(found.ids, period, training)
    period_of, trained = (x.new_zeros(count).index_put_((stretch,), x) for x in (period, training))
    for i, measured in enumerate(found.outcomes.mask.T):
        own = stretch[measured]
        by_row = stretch.new_zeros(len(row)).index_put_((row[measured],), own + 1)
        judged = by_row.bincount(minlength=count + 1)[1:] >= config.fewest_values
        sizes = torch.stack([_upper_quartiles(e[measured, i].abs(), own, count) for e in errors]).amin(0)
        if (known := judged & trained).any():
            recurring = _recurring(sizes[known], period_of[known], config)
            limit = recurring.maximum(config.odd_ratio * sizes[known].median()).clamp(min=config.least_odd)
            weights[:, i] = ((limit / sizes) ** 4).clamp(_LEAST_WEIGHT, 1).where(judged, 1)[stretch]
    return weights


def _recurring(sizes: Tensor, periods: Tensor, config: InfluenceConfig) -> Tensor:
    """The size that several separate episodes reach. What strikes many series at once is one episode."""
    _, periods = periods.unique(return_inverse=True)
    worst = sizes.new_zeros(int(periods.max()) + 1).scatter_reduce(0, periods, sizes, "amax")
    padded = nn.functional.pad(worst, (1, 1))
    peaks = worst[(worst >= padded[:-2]) & (worst > padded[2:])]
    return peaks.topk(config.recurring).values[-1] if len(peaks) >= config.recurring else worst.median()


def _groups(*keys: Tensor) -> tuple[int, Tensor]:
    """How many distinct combinations there are, and each pair's."""
    group = torch.zeros_like(keys[0])
    for key in keys:
        group = (group * len(key) + key.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]
    return int(group.max()) + 1, group


def _upper_quartiles(x: Tensor, group: Tensor, count: int) -> Tensor:
    by_size = x.argsort()
    ordered = torch.cat([x[by_size][group[by_size].argsort(stable=True)], x.new_zeros(1)])
    sizes = group.bincount(minlength=count)
    return ordered[sizes.cumsum(0) - sizes + 3 * sizes // 4]
