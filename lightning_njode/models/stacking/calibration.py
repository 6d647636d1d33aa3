"""From the members' held-out errors to the components' weights, and to the shape of the distribution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from lightning_njode.kernels import named_constants
from lightning_njode.models.stacking.config import CalibrationConfig, WeightConfig
from lightning_njode.models.stacking.predictions import LARGEST_LOG_SCALE, HeldOutTargets, Predictions, Prior
from lightning_njode.models.stacking.weights import fit_weights, relative_weights
from lightning_njode.numerics import distributions

# Errors further out than a sample shows are taken to follow Student's t with five degrees of freedom.
DEFAULT_SHAPE = (stdtrit(5, distributions.LEVELS) / stdtrit(5, 0.95) * 1.645).tolist()
_DEFAULT_MEAN_ERROR = 0.77  # that shape's mean absolute value
_BY_CHANNEL = ("shape", "corrections", "share", "tolerance")


class Calibration(nn.Module):
    """Errors have one shape that the scales stretch, the networks' own quantiles, or the two's average.

    `kernels/calibration.py` applies what this has fitted. Until then, the first component has all the weight.

    Args:
        names: Of the components.
        flexible: Otherwise errors are normal.
    """

    shape: Tensor  # [D, levels], the quantiles of the error over its scale
    corrections: Tensor  # [D, levels], to the networks' quantiles, in mean scales
    share: Tensor  # [D], of those quantiles
    tolerance: Tensor  # [D], in errors of the simple forecasts, like the next
    least_scale: Tensor
    inflation: Tensor  # a factor on all errors

    def __init__(
        self,
        names: Sequence[str],
        channels: int,
        flexible: bool,
        config: CalibrationConfig,
        weighing: WeightConfig,
    ) -> None:
        super().__init__()
        self.flexible, self.weighing = flexible, weighing
        self.config = config if flexible else replace(config, skew_share=0.0)
        self.weights = nn.Module()  # [D], under each component's name
        for name in names:
            self.weights.register_buffer(name, torch.full((channels,), float(name == names[0])))
        shape = torch.tensor(DEFAULT_SHAPE if flexible else distributions.SCORES)
        self.register_buffer("shape", shape.repeat(channels, 1))
        self.register_buffer("corrections", torch.zeros_like(self.shape))
        self.register_buffer("share", torch.zeros(channels))
        self.register_buffer("tolerance", torch.full((channels,), torch.inf))
        self.register_buffer("least_scale", torch.tensor(0.0))
        self.register_buffer("inflation", torch.tensor(1.0))

    def weight_of(self, name: str) -> Tensor:
        """[D]."""
        return getattr(self.weights, name)

    def forward(self, predictions: Predictions) -> tuple[Tensor, Tensor]:
        """The change [N, D], and the quantiles of its error [N, D, levels]."""
        change, _, errors = self._run(predictions, dict(self._buffers), slice(None), errors=True)
        return change, errors

    def fit(self, predictions: Predictions, held_out: HeldOutTargets, prior: Prior) -> Tensor:
        """Returns the score that chooses an epoch: logarithms of the held-out squared error and quantile loss.

        It is rounded, so that a gain of under a thousandth does not keep training going.
        """
        config, mask = self.config, held_out.mask
        inflation = config.inflation_by_time if held_out.by_time else config.inflation_by_series
        self.inflation.fill_(config.ensemble_gain + inflation / max(len(mask), 100) ** 0.5)
        self.least_scale.fill_(config.least_scale / (1 + (held_out.values / config.few_values) ** 2))
        channels = mask.any(0).nonzero()[:, 0].tolist()
        if not channels:
            return torch.zeros(())
        scores = torch.stack([self._fit_channel(i, predictions, held_out, prior) for i in channels])
        counts = mask.sum(0)[channels].to(scores)  # a rare channel's score is mostly chance
        return (scores @ counts / counts.sum()).round(decimals=3)

    def _fit_channel(
        self, channel: int, predictions: Predictions, held_out: HeldOutTargets, prior: Prior
    ) -> Tensor:
        config, rows = self.config, held_out.mask[:, channel].nonzero()[:, 0]
        own = predictions.map(itemgetter((rows, slice(channel, channel + 1))))
        y, plain_weights = held_out.change[rows, channel], held_out.weights[rows, channel]
        # Relative weights change with each epoch, so the score that compares epochs does without them.
        weights = (
            relative_weights(plain_weights, own.log_scales[:, 0], self.weighing)
            if held_out.relative
            else plain_weights
        )
        changes = dict(zip(own.changes.names, own.changes.values[:, 0].T, strict=True))
        for name, weight in fit_weights(changes, y, weights, prior, held_out, self.weighing).items():
            self.weight_of(name)[channel] = weight
        self._fit_tolerance(channel, own, y, weights)

        change, scales, _ = self._tried(own, channel, scales=True)
        errors = y - change
        usual = _without_chance_bias(errors, scales[:, :2].mean(-1), held_out.values, config)
        self._fit_shape(channel, usual, scales[:, :2], own.quantiles[:, 0] * scales[:, 2:])
        loss = self._fit_share(channel, own, usual, held_out.values)

        return ((errors.square() @ plain_weights / len(y) + 1e-6).log() + (loss + 1e-3).log()) / 2

    def _fit_tolerance(self, channel: int, own: Predictions, y: Tensor, weights: Tensor) -> None:
        config, errors = self.config, {}
        for tolerance, handicap in zip(config.tolerances, config.tolerance_handicaps, strict=True):
            self.tolerance[channel] = tolerance
            errors[tolerance] = float((y - self._tried(own, channel)[0]).square() @ weights) * (1 + handicap)
        self.tolerance[channel] = min(errors, key=errors.__getitem__)

    def _fit_shape(self, channel: int, errors: Tensor, scales: Tensor, quantiles: Tensor) -> None:
        below, above = scales.unbind(-1)
        relative, levels = errors / below.where(errors < 0, above), errors.new_tensor(distributions.LEVELS)
        if not self.flexible:
            std = relative.square().mean().sqrt().clamp(min=1e-3)
            self.shape[channel] = errors.new_tensor(distributions.SCORES) * std
            return
        beyond = len(errors) * torch.minimum(levels, 1 - levels)
        trust = beyond / (beyond + self.config.errors_to_trust)
        width = (relative.abs().mean() / _DEFAULT_MEAN_ERROR).clamp(min=1e-3)
        default, limit = errors.new_tensor(DEFAULT_SHAPE) * width, self.config.largest_for_bias
        seen = _quantiles(relative[:, None], levels)[:, 0] - relative.clamp(-limit, limit).mean() / 2
        self.shape[channel] = default.lerp(seen, trust).sort().values + 1e-3 * default
        misses = (errors[:, None] - quantiles) / scales.mean(-1, keepdim=True)
        self.corrections[channel] = trust * _quantiles(misses, levels).diagonal()

    def _fit_share(self, channel: int, own: Predictions, errors: Tensor, values: int) -> Tensor:
        """Returns the least quantile loss."""
        shares, losses = torch.tensor(self.config.quantile_shares if self.flexible else [0.0]), []
        for share in shares:
            self.share[channel] = share
            losses.append(
                distributions.quantile_loss(self._tried(own, channel, errors=True)[2], errors).mean()
            )
        handicapped = torch.stack(losses) * (1 + shares * self.config.quantile_cost / values)
        self.share[channel] = shares[handicapped.argmin()]
        return torch.stack(losses).min()

    def _tried(self, own: Predictions, channel: int, **wanted: bool) -> list[Tensor]:
        """For one channel as it is fitted so far, and without the factors that only widen its errors."""
        chosen = slice(channel, channel + 1)
        fitted = {name: getattr(self, name)[chosen] for name in _BY_CHANNEL}
        fitted |= {"least_scale": torch.tensor(0.0), "inflation": torch.tensor(1.0)}
        own = replace(own, widening=torch.ones_like(own.widening))
        return [result[:, 0] for result in self._run(own, fitted, chosen, **wanted)]

    def _run(
        self,
        predictions: Predictions,
        fitted: dict,
        channels: slice,
        scales: bool = False,
        errors: bool = False,
    ) -> list[Tensor]:
        from lightning_njode.kernels import calibration as kernel  # which imports Numba

        weights = torch.stack([self.weight_of(name) for name in predictions.changes.names], 1)[channels]
        given = vars(predictions) | fitted | {"changes": predictions.changes.values, "weights": weights}
        arrays = {name: np.asarray(own.numpy(), np.float32, order="C") for name, own in given.items()}
        count, width, levels = predictions.quantiles.shape
        shapes = {
            "change": (count, width),
            "scales": (count * scales, width, 3),
            "errors": (count * errors, width, levels),
        }
        results = {name: np.empty(shape, np.float32) for name, shape in shapes.items()}
        constants, covariances = _constants(kernel.Constants, self.config)
        kernel.launch(kernel.Job(constants, covariances, **arrays, **results), 1)
        return list(map(torch.from_numpy, results.values()))


@cache
def _constants(kind: type, config: CalibrationConfig) -> tuple[Any, np.ndarray]:
    _, covariances = distributions.moments_of_rises(len(distributions.LEVELS))
    return named_constants(kind, config, largest_log_scale=LARGEST_LOG_SCALE), covariances.astype(np.float32)


def _quantiles(x: Tensor, levels: Tensor) -> Tensor:
    """Of each column, [levels, columns]. NumPy sorts ten times as fast as torch."""
    ordered = np.sort(x.T.contiguous().numpy())
    places = levels.numpy() * (len(x) - 1)
    below = places.astype(int)
    low, high = ordered[:, below], ordered[:, np.minimum(below + 1, len(x) - 1)]
    return x.new_tensor((low + (high - low) * (places - below)).T)


def _without_chance_bias(errors: Tensor, scales: Tensor, values: int, config: CalibrationConfig) -> Tensor:
    """So many distinct `values` move the quantiles only by as much of their bias as is clear."""
    relative = (errors / scales).clamp(-config.largest_for_bias, config.largest_for_bias)
    variance, bias = torch.var_mean(relative, correction=0)
    chance = (config.clear_bias**2 * variance / values / bias**2).nan_to_num(1).clamp(max=1)
    return errors - chance * bias * scales
