"""The components of every member, and the way from their predictions to one forecast."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from lightning_njode.core import Forecast, Schema
from lightning_njode.models.anchored.components.batched import mean_of_members
from lightning_njode.models.anchored.components.cold_start import ColdStart
from lightning_njode.models.anchored.components.damped_trend import DampedTrend
from lightning_njode.models.anchored.components.forest import Forest
from lightning_njode.models.anchored.components.gaussian_process import GaussianProcess, affordable_rows
from lightning_njode.models.anchored.components.inputs import NetworkInputs, Standardiser
from lightning_njode.models.anchored.components.limits import Limits
from lightning_njode.models.anchored.components.mean_curve import MeanCurve
from lightning_njode.models.anchored.components.neural import Member, NetworkOutputs
from lightning_njode.models.anchored.components.persistence import Persistence
from lightning_njode.models.anchored.components.ridge import Ridge
from lightning_njode.models.anchored.features.pairs import Pairs
from lightning_njode.models.anchored.output import fallback
from lightning_njode.models.anchored.output.calibration import Calibration
from lightning_njode.models.anchored.output.distribution import Distribution
from lightning_njode.models.anchored.output.predictions import Predictions
from lightning_njode.models.base import inventory_of, plain_autograd, unhooked

_PAIRS_AT_ONCE = 2000  # whose activations then stay in the processor's cache
_ALLOWANCE = 2.0  # times what covariates or a longer season explain
_AVERAGED_SHARE = 5  # the average of the weights spans about the last fifth of training
_MOST_AVERAGED_STEPS = 500

_Tensors = TypeVar("_Tensors", Pairs, NetworkInputs)


class Prepared(NamedTuple):
    """All that does not change as the networks train."""

    pairs: Pairs
    members: list[int]
    inputs: list[NetworkInputs]  # in parts
    ridge: Tensor  # [N, D], a change, like the next
    gaussian_process: Tensor
    allowance: Tensor
    novelty: Tensor  # [N, D]


class Components(nn.Module):
    """The networks train by gradient, and their average over recent steps forecasts. The rest is fitted directly.

    Args:
        example: A pair, from which the layers take their sizes.
    """

    updates: Tensor
    time_scales: Tensor  # the horizon and the usual gap

    def __init__(
        self,
        schema: Schema,
        example: Pairs,
        standardiser: Standardiser,
        networks: list[Member],
        flexible: bool,
    ) -> None:
        super().__init__()
        channels = len(schema.channels)
        self.standardiser = standardiser
        self.networks = nn.ModuleList(networks)
        self.averaged = copy.deepcopy(self.networks).requires_grad_(False)
        self.limits = Limits(example)
        self.persistence = Persistence(channels)
        self.cold_start = ColdStart(example)
        self.ridge = Ridge(example, len(networks), schema.dates)
        self.gaussian_process = GaussianProcess(schema)
        self.forest = Forest(channels, len(networks), standardiser.robust and not standardiser.by_channel)
        self.damped_trend = DampedTrend(channels)
        self.calibration = Calibration(channels, flexible, standardiser.by_channel)
        self.distribution = Distribution(schema)
        self.register_buffer("updates", torch.tensor(0))
        self.register_buffer("time_scales", torch.ones(2))

    @property
    def uses_gaussian_process(self) -> bool:
        return bool(self.ridge.comparable) and affordable_rows(len(self.ridge.scales)) > 1

    def adjusted(self, pairs: Pairs) -> Pairs:
        """As the components take them: within the limits, and from a last value that has its jump's lasting part."""
        return self.limits(replace(pairs, last=pairs.last + pairs.unit * self.persistence(pairs)))

    def prepare(self, pairs: Pairs, members: list[int]) -> Prepared:
        regressions = self._regressions(members)
        with torch.autocast(self.updates.device.type, enabled=False):
            if self._suits_kernel(pairs):
                from lightning_njode.models.anchored.components import preparation  # which imports Numba

                pairs, joined, ridge, explained, novelty = preparation.prepare(self, pairs, regressions)
                inputs, allowance = _in_parts(joined, len(pairs)), _ALLOWANCE * explained
            else:
                novelty, pairs = self.limits.novelty(pairs), self.adjusted(pairs)
                parts = _in_parts(pairs, len(pairs))
                ridge = torch.cat([self.ridge(part)[regressions].mean(0) for part in parts])
                allowance = torch.cat([self._allowance(part, regressions) for part in parts])
                inputs = list(map(self.standardiser, parts))
            gaussian_process = torch.zeros_like(ridge)
            if self.uses_gaussian_process:
                gaussian_process = self.gaussian_process(
                    pairs, self.ridge.mean_curve, *self.time_scales.tolist()
                )
        return Prepared(pairs, members, inputs, ridge, gaussian_process, allowance, novelty)

    def _regressions(self, members: list[int]) -> list[int]:
        """Those that are averaged. Among comparable series, the fit to every row gains nothing from the others."""
        alone = self.standardiser.robust and len(members) == len(self.networks) and self.ridge.comparable
        return members[-1:] if alone else members

    def for_training(self, pairs: Pairs) -> tuple[Pairs, NetworkInputs, Tensor]:
        """The pairs `adjusted`, what the networks are given of them, and the first member's regression."""
        if not self._suits_kernel(pairs):
            pairs = self.adjusted(pairs)
            return pairs, self.standardiser(pairs), self.ridge.first_member(pairs)
        from lightning_njode.models.anchored.components import preparation  # which imports Numba

        return preparation.prepare(self, pairs, [0])[:3]

    def _suits_kernel(self, pairs: Pairs) -> bool:
        parts = (self.persistence, self.limits, self.standardiser, self.ridge, self.ridge.mean_curve)
        return (
            tuple(map(type, parts)) == (Persistence, Limits, Standardiser, Ridge, MeanCurve)
            and all(map(unhooked, parts))
            and self.may_compile(pairs.past_terms.values)
        )

    def may_compile(self, given: Tensor) -> bool:
        return (
            getattr(self.networks[0], "compiled", False)
            and self.standardiser.robust
            and type(given) is Tensor
            and given.is_cpu
            and given.dtype is self.time_scales.dtype is torch.float32
            and not given.requires_grad
            and plain_autograd(given.device)
        )

    def _allowance(self, pairs: Pairs, members: list[int]) -> Tensor:
        """The simple forecasts know nothing of covariates, nor of a second season."""
        terms = pairs.ahead_terms
        explained = terms.named("longer season").abs().sum(-1)
        if "covariate" in terms.names:
            effect = self.ridge(pairs) - self.ridge(replace(pairs, ahead_terms=terms.filled(0, "covariate")))
            explained = explained + effect[members].mean(0).abs()
        return _ALLOWANCE * explained

    def predict(self, prepared: Prepared, on_trial: bool = False) -> Predictions:
        """The average of its members, for each component. Unless `on_trial`, trees without a share are left out."""
        if self.averaged.training:
            self.averaged.eval()
        with torch.autocast(self.updates.device.type, enabled=False):
            parts = [self._average(inputs, prepared.members) for inputs in prepared.inputs]
            trees = self._trees(prepared, on_trial)
        change, log_scales, quantiles = map(_joined, zip(*parts, strict=True))
        usual = _joined([inputs.usual_errors for inputs in prepared.inputs])
        return Predictions(
            neural=change * usual,
            ridge=prepared.ridge,
            gaussian_process=prepared.gaussian_process,
            trees=trees,
            log_scales=log_scales + usual.log()[..., None],
            quantiles=quantiles * usual[..., None],
            naive=prepared.pairs.naive,
            naive_error=prepared.pairs.naive_error,
            allowance=prepared.allowance,
            novelty=prepared.novelty,
        )

    def _trees(self, prepared: Prepared, on_trial: bool) -> Tensor:
        ridge, used = prepared.ridge, self.forest.grown if on_trial else self.calibration.blend[:, -1]
        flags = used.tolist() if used.is_cpu else [True] * len(used)  # asking would wait for the device
        channels = [channel for channel, flag in enumerate(flags) if flag]
        if not (channels and self.forest.wanted):
            return torch.zeros_like(ridge)
        parts = zip(prepared.inputs, ridge.split(_PAIRS_AT_ONCE), strict=True)
        compiled = self.may_compile(ridge)
        return _joined([self.forest(*part, prepared.members, channels, compiled) for part in parts])

    def forecast(self, prepared: Prepared, schema: Schema, spread: bool) -> Forecast:
        """[N, 1, D]."""
        pairs = prepared.pairs
        change, errors = self.calibrated(self.predict(prepared), pairs)
        change = self.damped_trend(pairs, change, *self.time_scales.tolist(), schema)
        change, errors = self.cold_start(pairs, change, errors, schema)
        return self.distribution(pairs, change, errors if spread else None, schema)

    def calibrated(self, predictions: Predictions, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """The change [N, D], and the quantiles of its error [N, D, levels], widened where the history is odd."""
        calibration, learnt = self.calibration, self.limits.jumps_seen * self.persistence.largest[:, None]
        if (
            type(calibration) is Calibration
            and unhooked(calibration)
            and self.may_compile(predictions.quantiles)
        ):
            from lightning_njode.models.anchored.output import compiled  # which imports Numba

            return compiled.calibrate(calibration, predictions, pairs, learnt)
        change, errors = calibration(predictions)
        return change, errors * fallback.widening(pairs, predictions.novelty, learnt)[..., None]

    @torch.no_grad()
    def update_average(self) -> None:
        share = max(_AVERAGED_SHARE / (int(self.updates) + _AVERAGED_SHARE), 1 / _MOST_AVERAGED_STEPS)
        averages, weights = (inventory_of(own).parameters for own in (self.averaged, self.networks))
        get_ema_multi_avg_fn(1 - share)(averages, weights, None)
        self.updates += 1

    def _average(self, inputs: NetworkInputs, members: list[int]) -> NetworkOutputs:
        networks = list(self.averaged)
        return mean_of_members([networks[member] for member in members], inputs)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _in_parts(whole: _Tensors, count: int) -> list[_Tensors]:
    if count <= _PAIRS_AT_ONCE:
        return [whole]
    return [whole[i : i + _PAIRS_AT_ONCE] for i in range(0, count, _PAIRS_AT_ONCE)]
