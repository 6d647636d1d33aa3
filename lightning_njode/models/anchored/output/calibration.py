"""From the members' held-out errors to how the components are blended, and to the shape of the distribution."""

from functools import partial
from operator import itemgetter

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from lightning_njode.models.anchored.components.neural import LARGEST_LOG_SCALE
from lightning_njode.models.anchored.output import blending, fallback
from lightning_njode.models.anchored.output.predictions import Checked, Predictions
from lightning_njode.numerics import distributions

# Errors further out than a sample shows are taken to follow Student's t with five degrees of freedom.
DEFAULT_SHAPE = (stdtrit(5, distributions.LEVELS) / stdtrit(5, 0.95) * 1.645).tolist()
_DEFAULT_MEAN_ERROR = 0.77  # that shape's mean absolute value
_ERRORS_TO_TRUST = 5  # beyond a quantile, at which the sample and the default count alike
_SHARES = (0.0, 0.5, 1.0)  # of the networks' own quantiles
_OWN_QUANTILES_COST = 4.0  # over the number of held-out values: the share by which they must lower the loss
_VALUES_FOR_BLEND = 4000  # held-out ones, at which the networks' own error has half its share in the score
_FEW_VALUES = 10  # held-out ones, below which the spread is at least that of the simple forecasts
LARGEST_NAIVE_ERROR = 3.0  # units
LEAST_STD = 1e-6
STRETCHED_SHARE = 0.01  # in the networks' own quantiles, which keeps their knots apart
_RECURRING, _BEYOND_RECURRING = 4, 2.0  # errors count up to twice what four periods reach
_CLEAR_BIAS = 2.5  # standard errors, below which a bias is taken for chance
_LARGEST_FOR_BIAS = 10.0  # scales
_ENSEMBLE_GAIN = 0.96  # the members together err less than each did alone


class Calibration(nn.Module):
    """Errors have one shape that the scales stretch, the networks' own quantiles, or the two's average.

    Args:
        flexible: Otherwise errors are normal.
        by_channel: Whether the networks have a head for each channel, and so learn from far more pairs than the
            regression does.
    """

    blend: Tensor  # [D, components]
    shape: Tensor  # [D, levels], the quantiles of the error over its scale
    corrections: Tensor  # [D, levels], to the networks' quantiles, in mean scales
    share: Tensor  # [D], of those quantiles
    tolerance: Tensor  # [D], in errors of the simple forecasts, like the next
    least_scale: Tensor
    widening: Tensor

    def __init__(self, channels: int, flexible: bool, by_channel: bool = False) -> None:
        super().__init__()
        self.flexible, self.by_channel = flexible, by_channel
        shape = torch.tensor(DEFAULT_SHAPE if flexible else distributions.SCORES)
        self.register_buffer("blend", torch.tensor([1.0, 0.0, 0.0, 0.0]).repeat(channels, 1))
        self.register_buffer("shape", shape.repeat(channels, 1))
        self.register_buffer("corrections", torch.zeros_like(self.shape))
        self.register_buffer("share", torch.zeros(channels))
        self.register_buffer("tolerance", torch.full((channels,), torch.inf))
        self.register_buffer("least_scale", torch.tensor(0.0))
        self.register_buffer("widening", torch.tensor(1.0))

    @property
    def skew(self) -> float:
        """How much of it is believed. Each side's scale is drawn halfway to the other, as a skew is hard to learn."""
        return self.flexible / 2

    def forward(self, predictions: Predictions) -> tuple[Tensor, Tensor]:
        """The change [N, D], and the quantiles of its error [N, D, levels]."""
        scales, quantiles = self._spread(predictions, self.tolerance)
        stretched, own = _candidates(self.shape, self.corrections, scales, quantiles)
        errors = self.widening * stretched.lerp(own, self.share[:, None])
        least = self.least_scale * predictions.naive_error.clamp(max=LARGEST_NAIVE_ERROR)
        std = distributions.moments(errors)[1].sqrt().clamp(min=LEAST_STD)
        errors = errors * (least / std).clamp(min=1)[..., None]
        return _change(predictions, self.blend, self.tolerance), errors

    def fit(self, predictions: Predictions, checked: Checked) -> Tensor:
        """Returns the score that chooses an epoch: logarithms of the held-out squared error and quantile loss.
        It is rounded, so that a gain of under a thousandth does not keep training going.

        Errors in a few stretches of time say less about the next than those of many series say about a new one. So
        in a split by time they widen the distribution more where they are few.
        """
        change, mask, weights, values, periods, _, relative = checked
        by_time = periods is not None
        prior = blending.prior_blend(predictions, checked, self.by_channel)
        self.widening.fill_(_ENSEMBLE_GAIN + (4 if by_time else 1.5) / max(len(change), 100) ** 0.5)
        self.least_scale.fill_(1.5 / (1 + (values / _FEW_VALUES) ** 2))
        # Few values hide a gain of the blend, so one of the networks alone stands in for it.
        scores, alone = [], 0.5 / (1 + (values / _VALUES_FOR_BLEND) ** 2)
        for channel in mask.any(0).nonzero()[:, 0].tolist():
            rows = mask[:, channel].nonzero()[:, 0]
            own = predictions.map(itemgetter((rows, channel)))
            y, weight = change[rows, channel], weights[rows, channel]
            if relative:
                weight = blending.relative_weights(weight, own.log_scales)
            blend = blending.fitted_blend(own, y, weight, prior, checked)
            tolerance = fallback.best_tolerance(partial(_squared_error, own, y, weight, blend), values)
            self.blend[channel], self.tolerance[channel] = blend, tolerance
            errors = y - _change(own, blend, tolerance)
            scales, quantiles = self._spread(own, tolerance)
            usual = errors if periods is None else _recurring_part(errors, scales.mean(-1), periods[rows])
            usual = _without_chance_bias(usual, scales.mean(-1), values)
            loss = self._fit_spread(channel, usual, scales, quantiles, values)
            squares = torch.stack([errors, y - own.neural, y - own.ridge]).square()
            of_blend, of_networks, of_ridge = (squares @ weights[rows, channel] / len(y) + 1e-6).log()
            lag = relative * blending.networks_lag(of_networks, of_ridge)
            scores.append((torch.lerp(of_blend, of_networks, alone) + lag + (loss + 1e-3).log()) / 2)
        if not scores:
            return change.new_zeros(())
        counts = mask.sum(0)[mask.any(0)].to(change)  # a rare channel's score is mostly chance
        return (torch.stack(scores) @ counts / counts.sum()).round(decimals=3)

    def _fit_spread(
        self, channel: int, errors: Tensor, scales: Tensor, quantiles: Tensor, values: int
    ) -> Tensor:
        """Returns the quantile loss."""
        below, above = scales.unbind(-1)
        relative, levels = errors / below.where(errors < 0, above), errors.new_tensor(distributions.LEVELS)
        beyond = len(errors) * torch.minimum(levels, 1 - levels)
        trust = beyond / (beyond + _ERRORS_TO_TRUST)
        if self.flexible:
            width = (relative.abs().mean() / _DEFAULT_MEAN_ERROR).clamp(min=1e-3)
            default = errors.new_tensor(DEFAULT_SHAPE) * width
            shape = default.lerp(
                _quantiles(relative[:, None], levels)[:, 0] - _tamed(relative).mean() / 2, trust
            )
            self.shape[channel] = shape.sort().values + 1e-3 * default
            misses = (errors[:, None] - quantiles) / scales.mean(-1, keepdim=True)
            self.corrections[channel] = trust * _quantiles(misses, levels).diagonal()
        else:
            std = relative.square().mean().sqrt().clamp(min=1e-3)
            self.shape[channel] = errors.new_tensor(distributions.SCORES) * std
        stretched, own = _candidates(self.shape[channel], self.corrections[channel], scales, quantiles)
        shares = _SHARES if self.flexible else _SHARES[:1]
        losses = torch.stack(
            [distributions.quantile_loss(stretched.lerp(own, share), errors).mean() for share in shares]
        )
        handicaps = 1 + losses.new_tensor(shares) * _OWN_QUANTILES_COST / values
        self.share[channel] = shares[int((losses * handicaps).argmin())]
        return losses.min()

    def _spread(self, predictions: Predictions, tolerance: Tensor | float) -> tuple[Tensor, Tensor]:
        """The scales and the quantiles."""
        mean = predictions.log_scales.mean(-1, keepdim=True)
        log_scales = mean.lerp(predictions.log_scales, self.skew)
        scales = log_scales.clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE).exp()
        bound = tolerance * predictions.naive_error + predictions.allowance
        narrowing = fallback.narrowing(mean.exp(), bound[..., None])
        return scales * narrowing, predictions.quantiles * narrowing


def _change(predictions: Predictions, blend: Tensor, tolerance: Tensor | float) -> Tensor:
    bound = fallback.bound(predictions.naive_error, tolerance, predictions.novelty, predictions.allowance)
    return fallback.kept_near((predictions.changes * blend).sum(-1), predictions.naive, bound)


def _squared_error(
    predictions: Predictions, y: Tensor, weights: Tensor, blend: Tensor, tolerance: float
) -> Tensor:
    return (y - _change(predictions, blend, tolerance)).square() @ weights


def _quantiles(x: Tensor, levels: Tensor) -> Tensor:
    """Of each column, [levels, columns]. NumPy sorts ten times as fast as torch."""
    ordered = np.sort(x.T.contiguous().cpu().numpy())
    places = levels.cpu().numpy() * (len(x) - 1)
    below = places.astype(int)
    low, high = ordered[:, below], ordered[:, np.minimum(below + 1, len(x) - 1)]
    return x.new_tensor((low + (high - low) * (places - below)).T)


def _recurring_part(errors: Tensor, scales: Tensor, periods: Tensor) -> Tensor:
    """The errors, cut back to about what several periods reach, so that one episode cannot set a tail."""
    sizes = errors.abs() / scales
    worst = sizes.new_zeros(int(periods.max()) + 1).scatter_reduce(0, periods, sizes, "amax")
    if worst.count_nonzero() <= _RECURRING:
        return errors
    limit = _BEYOND_RECURRING * worst.topk(_RECURRING).values[-1] * scales
    return errors.clamp(-limit, limit)


def _without_chance_bias(errors: Tensor, scales: Tensor, values: int) -> Tensor:
    """So many distinct `values` move the quantiles only by as much of their bias as is clear."""
    variance, bias = torch.var_mean(_tamed(errors / scales), correction=0)
    chance = (_CLEAR_BIAS**2 * variance / values / bias**2).nan_to_num(1).clamp(max=1)
    return errors - chance * bias * scales


def _tamed(relative: Tensor) -> Tensor:
    """The rare moves of a value that mostly repeats are thousands of scales, and would push its interval off it."""
    return relative.clamp(-_LARGEST_FOR_BIAS, _LARGEST_FOR_BIAS)


def _candidates(
    shape: Tensor, corrections: Tensor, scales: Tensor, quantiles: Tensor
) -> tuple[Tensor, Tensor]:
    below, above = scales.chunk(2, -1)
    stretched = shape * torch.where(shape < 0, below, above)
    own = (quantiles + corrections * scales.mean(-1, keepdim=True)).sort().values
    return stretched, own.lerp(stretched, STRETCHED_SHARE)
