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
    penalty = config.penalty_by_time
    if not held_out.by_time:
        penalty = 1 / (1 + (held_out.series / config.few_series) ** 2)
    names = list(prior.weights)
    x, start = torch.stack([changes[name] for name in names], 1), y.new_tensor(list(prior.weights.values()))
    shares = _least_squares(x, y, weights, start, penalty + config.prior_pairs / len(y))

    found, blend = dict.fromkeys(changes, 0.0) | dict(zip(names, shares.tolist(), strict=True)), x @ shares
    for name, expected in prior.shares.items():
        if changes[name].any():
            share = _share_of(changes[name] - blend, y - blend, weights, expected, held_out, config)
            found = {other: (1 - share) * weight for other, weight in found.items()} | {name: share}
            blend = blend.lerp(changes[name], share)
    return found


def relative_weights(weights: Tensor, log_scales: Tensor, config: WeightConfig) -> Tensor:
    """So that a component which spoils the series that can be forecast closely does not hide behind the noisy ones."""
    scales = log_scales.mean(-1).clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE).exp()
    weights = weights / (scales + config.least_scale * scales.median()) ** 2
    return weights / weights.mean()


def _least_squares(x: Tensor, y: Tensor, weights: Tensor, prior: Tensor, penalty: float) -> Tensor:
    """Without negative shares. The `penalty` on their distance from the `prior` is relative to its error."""
    x, y = x * weights.sqrt()[:, None], y * weights.sqrt()
    pull = (penalty * (y - x @ prior).square().sum() + 1e-9).sqrt()
    system = torch.cat([x, pull * torch.eye(len(prior)).to(x)]), torch.cat([y, pull * prior])
    shares, _ = nnls(*(part.double().nan_to_num().numpy() for part in system))
    return x.new_tensor(shares)


def _share_of(
    step: Tensor,
    errors: Tensor,
    weights: Tensor,
    expected: float,
    held_out: HeldOutTargets,
    config: WeightConfig,
) -> float:
    """How much of its `step` from a blend explains that blend's `errors`: a posterior mean, around the `expected`."""
    independent = held_out.values / (config.values_in_one if held_out.by_time else 1)
    noise, share = errors.square() @ weights / independent + 1e-9, expected
    for _ in range(2):  # The prior has heavy tails: it widens by as much as the evidence has left it.
        pull = noise / (config.share_spread**2 + (share - expected) ** 2)
        share = float((step * errors @ weights + pull * expected) / (step.square() @ weights + pull))
    share = min(share, 1.0)
    if expected:
        return share if share > expected / 2 else 0.0
    gain = 1 - (errors - share * step).square() @ weights / (errors.square() @ weights + 1e-9)
    return share if share > 0 and gain > config.least_gain else 0.0
