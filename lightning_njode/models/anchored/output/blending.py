"""Each component's share in the forecast, from held-out errors and a prior that suits the table."""

import math

import torch
from scipy.optimize import nnls
from torch import Tensor

from lightning_njode.models.anchored.components.neural import LARGEST_LOG_SCALE
from lightning_njode.models.anchored.output.predictions import Checked, Predictions

# Shares of the networks, the regression and the Gaussian process.
_PRIOR_WITH_FILTER, _PRIOR_BY_CHANNEL = (0.18, 0.7, 0.12), (1.0, 0.0, 0.0)
# The networks' prior share in a large table. Together they gain more over one held-out member than the regression does.
_NETWORKS_IF_LARGE = 0.62
_VALUES_FOR_NETWORKS = 120  # held-out ones in a split by time, at which the networks' prior share is halved
_VALUES_FOR_SHARES = 700  # held-out ones, at which `_discounted` has half its effect
_CLEARLY_WORSE, _DOUBT_POWER = 1.05, 16  # a ratio of squared errors, and how fast doubt falls beyond it
_CAUTION_BY_TIME = 0.3
_FEW_SERIES = 30  # held-out ones, which move the blend little however many pairs they have
_PRIOR_PAIRS = 50  # how many held-out pairs the prior is worth
_LEAST_SCALE = 0.05  # of the usual one, so that no pair outweighs all others
_LAG_WEIGHT = 0.3
_PRIOR_OF_TREES, _TREES_DOUBT = 0.35, 0.12  # the mean and the standard deviation of their share
_LEAST_TREES, _MOST_TREES = 0.2, 0.6  # a smaller share means that held-out errors speak against them
_VALUES_IN_ONE_BY_TIME = 5  # since neighbouring times, and series at one time, err alike


def prior_blend(predictions: Predictions, checked: Checked, by_channel: bool) -> Tensor:
    by_time = checked.periods is not None
    neural = _NETWORKS_IF_LARGE if checked.relative else 0.5
    neural /= 1 + by_time * (_VALUES_FOR_NETWORKS / checked.values) ** 2
    shares = _PRIOR_WITH_FILTER if predictions.gaussian_process.any() else (neural, 1 - neural, 0.0)
    return checked.change.new_tensor(_PRIOR_BY_CHANNEL if by_channel else shares)


def fitted_blend(own: Predictions, y: Tensor, weights: Tensor, prior: Tensor, checked: Checked) -> Tensor:
    """For one channel's held-out changes `y`.

    Errors in a few stretches of time, or of a few series, say little about the next. So they move the blend less.
    """
    if checked.periods is None:
        caution = 1 / (1 + (checked.series / _FEW_SERIES) ** 2)
    else:
        caution = _CAUTION_BY_TIME * _doubt(own, y, weights)
    others = own.changes[:, :-1]
    blend = _discounted(_blend(others, y, weights, prior, caution + _PRIOR_PAIRS / len(y)), checked.values)
    share = _share_of_trees(own.trees, others @ blend, y, weights, checked) if own.trees.any() else 0.0
    return torch.cat([(1 - share) * blend, blend.new_tensor([share])])


def _share_of_trees(trees: Tensor, rest: Tensor, y: Tensor, weights: Tensor, checked: Checked) -> float:
    """The least-squares share beside the blend of the `rest`, drawn towards a prior by as much as it is uncertain."""
    step, errors = trees - rest, y - rest
    independent = checked.values / (_VALUES_IN_ONE_BY_TIME if checked.periods is not None else 1)
    pull = errors.square() @ weights / independent / _TREES_DOUBT**2 + 1e-9
    share = float((step * errors @ weights + pull * _PRIOR_OF_TREES) / (step.square() @ weights + pull))
    return min(share, _MOST_TREES) if share > _LEAST_TREES else 0.0


def networks_lag(of_networks: Tensor, of_ridge: Tensor) -> Tensor:
    """From their log squared errors. The blend hides the networks' gains until they have nearly caught up."""
    return _LAG_WEIGHT * (of_networks - of_ridge - math.log(_CLEARLY_WORSE)).relu()


def relative_weights(weights: Tensor, log_scales: Tensor) -> Tensor:
    """So that a component which spoils the series that can be forecast closely does not hide behind the noisy ones.

    They change with each epoch, so the score that compares epochs does without them.
    """
    scales = log_scales.mean(-1).clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE).exp()
    weights = weights / (scales + _LEAST_SCALE * scales.median()) ** 2
    return weights / weights.mean()


def _doubt(predictions: Predictions, y: Tensor, weights: Tensor) -> float:
    """1, unless the networks' errors are so much larger than the regression's that time cannot explain it."""
    neural, ridge = (float((y - own).square() @ weights) for own in (predictions.neural, predictions.ridge))
    return 1.0 if neural <= _CLEARLY_WORSE * ridge else (_CLEARLY_WORSE * ridge / neural) ** _DOUBT_POWER


def _discounted(blend: Tensor, values: int) -> Tensor:
    """Few `values` cannot show that the shares should add up to more than 1. And they flatter the Gaussian process,
    which all members share, so that it has seen them.
    """
    doubt, total = _VALUES_FOR_SHARES / (values + _VALUES_FOR_SHARES), blend.sum()
    shares = blend * blend.new_tensor([1, 1, 1 - doubt / 2])
    return shares / shares.sum().clamp(min=1e-9) * total / total.clamp(min=1) ** doubt


def _blend(x: Tensor, y: Tensor, weights: Tensor, prior: Tensor, caution: float) -> Tensor:
    """Least squares without negative shares, drawn towards the shares `prior`."""
    x, y = x * weights.sqrt()[:, None], y * weights.sqrt()
    pull = (caution * (y - x @ prior).square().sum() + 1e-9).sqrt()
    system = torch.cat([x, pull * torch.eye(len(prior)).to(x)]), torch.cat([y, pull * prior])
    shares, _ = nnls(*(part.double().nan_to_num().cpu().numpy() for part in system))
    return x.new_tensor(shares)
