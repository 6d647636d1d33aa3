"""Each component's weight in one channel's forecast, from held-out errors and a prior."""

import torch
from scipy.optimize import nnls
from torch import Tensor

from lightning_njode.models.stacking.config import WeightConfig
from lightning_njode.models.stacking.predictions import LARGEST_LOG_SCALE, HeldOutTargets, Prior


def fit_weights(
    changes: dict[str, Tensor],
    y: Tensor,
    weights: Tensor,
    prior: Prior,
    held_out: HeldOutTargets,
    config: WeightConfig,
) -> dict[str, float]:
    """For the components' `changes` and those that happened, `y`, whose squared errors have `weights`: [N] each."""
    if held_out.periods is None:
        penalty = 1 / (1 + (held_out.series / config.few_series) ** 2)
    else:
        errors = (float((y - changes[name]).square() @ weights) for name in (prior.learner, prior.reference))
        penalty = _penalty_by_time(*errors, config=config)
    names = [name for name in changes if name not in prior.correctors]
    x, start = (
        torch.stack([changes[name] for name in names], 1),
        [prior.weights.get(name, 0.0) for name in names],
    )
    shares = _least_squares(x, y, weights, y.new_tensor(start), penalty + config.prior_pairs / len(y))
    pooled = torch.tensor([name in prior.pooled for name in names])
    shares = _discounted(shares, pooled, config.few_values / (held_out.values + config.few_values))

    found, blend = dict(zip(names, shares.tolist(), strict=True)), x @ shares
    for name in prior.correctors:
        share = _share_of(changes[name], blend, y, weights, held_out, config) if changes[name].any() else 0.0
        found = {other: (1 - share) * weight for other, weight in found.items()} | {name: share}
        blend = blend.lerp(changes[name], share)
    return found


def relative_weights(weights: Tensor, log_scales: Tensor, config: WeightConfig) -> Tensor:
    """So that a component which spoils the series that can be forecast closely does not hide behind the noisy ones."""
    scales = log_scales.mean(-1).clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE).exp()
    weights = weights / (scales + config.least_scale * scales.median()) ** 2
    return weights / weights.mean()


def _penalty_by_time(of_learner: float, of_reference: float, *, config: WeightConfig) -> float:
    """From two squared errors. It falls once the learner's is so much the larger that time cannot explain it."""
    limit = config.clearly_worse * of_reference
    return config.penalty_by_time * (
        1.0 if of_learner <= limit else (limit / of_learner) ** config.penalty_decay
    )


def _least_squares(x: Tensor, y: Tensor, weights: Tensor, prior: Tensor, penalty: float) -> Tensor:
    """Without negative shares. The `penalty` on their distance from the `prior` is relative to its error."""
    x, y = x * weights.sqrt()[:, None], y * weights.sqrt()
    pull = (penalty * (y - x @ prior).square().sum() + 1e-9).sqrt()
    system = torch.cat([x, pull * torch.eye(len(prior)).to(x)]), torch.cat([y, pull * prior])
    shares, _ = nnls(*(part.double().nan_to_num().numpy() for part in system))
    return x.new_tensor(shares)


def _discounted(shares: Tensor, pooled: Tensor, uncertainty: float) -> Tensor:
    """Few values cannot show that the `shares` should add up to more than 1, and they flatter a `pooled` fit."""
    total, shares = shares.sum(), torch.where(pooled, shares * (1 - uncertainty / 2), shares)
    return shares / shares.sum().clamp(min=1e-9) * total / total.clamp(min=1) ** uncertainty


def _share_of(
    corrector: Tensor,
    blend: Tensor,
    y: Tensor,
    weights: Tensor,
    held_out: HeldOutTargets,
    config: WeightConfig,
) -> float:
    """The least-squares share beside the `blend`, drawn towards a prior by as much as it is uncertain."""
    step, errors, (least, most) = corrector - blend, y - blend, config.corrector_range
    independent = held_out.values / (1 if held_out.periods is None else config.values_in_one)
    pull = errors.square() @ weights / independent / config.corrector_spread**2 + 1e-9
    share = float(
        (step * errors @ weights + pull * config.corrector_prior) / (step.square() @ weights + pull)
    )
    return min(share, most) if share > least else 0.0
