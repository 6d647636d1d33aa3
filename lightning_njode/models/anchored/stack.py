"""All the default model's parts, and the way from a pair through its components to one forecast."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from lightning_njode.core import Forecast, Schema, require
from lightning_njode.features import (
    Columns,
    Effects,
    LateCovariates,
    Pairs,
    Settings,
    Sizes,
    StepScale,
    usual_gap,
)
from lightning_njode.models.anchored.components.base import Component, ComponentInputs, Prediction
from lightning_njode.models.anchored.components.forest import Forest
from lightning_njode.models.anchored.components.kalman import Kalman
from lightning_njode.models.anchored.components.neural.component import Networks
from lightning_njode.models.anchored.components.pretrained import Pretrained
from lightning_njode.models.anchored.components.ridge import Ridge
from lightning_njode.models.anchored.config import Config
from lightning_njode.models.anchored.inputs.preparation import Preparation, Prepared
from lightning_njode.models.anchored.inputs.standardiser import Standardiser
from lightning_njode.models.anchored.modes import Structure
from lightning_njode.models.anchored.output.cold_start import ColdStart
from lightning_njode.models.anchored.output.damped_trend import DampedTrend
from lightning_njode.models.anchored.output.distribution import Distribution
from lightning_njode.models.anchored.output.feedback import Feedback
from lightning_njode.models.stacking.calibration import Calibration
from lightning_njode.models.stacking.predictions import Predictions


class Request(NamedTuple):
    """Some pairs, and all that is known of them which does not change as the networks train."""

    prepared: Prepared
    inputs: ComponentInputs
    predictions: dict[str, Prediction]


class Stack(nn.Module):
    """Only the networks and a pretrained model follow to another device. The rest is float32 on the CPU.

    Args:
        rows: How many of the latest the networks jump at.
        make_networks: Gives them, once the sizes of their inputs are known.
        extra: The user's own components, which come last.
        pretrained: A model that is mixed with their result.
    """

    def __init__(
        self,
        schema: Schema,
        sizes: Sizes,
        structure: Structure,
        config: Config,
        rows: int,
        flexible: bool,
        make_networks: Callable[[Standardiser], Networks],
        extra: Sequence[Component],
        pretrained: str | None,
    ) -> None:
        super().__init__()
        self.structure, self.config, channels, members = structure, config, sizes.channels, structure.members
        self.step_scale = StepScale(schema, config.scale)
        self.late_covariates = LateCovariates(sizes.covariates, channels)
        self.effects = Effects(schema, config.effects)
        self.preparation = Preparation(sizes, schema.dates, rows, structure.head_per_channel, config)
        self.components = nn.ModuleDict()
        for component in (
            make_networks(self.preparation.standardiser),
            Ridge(sizes, members, config),
            Kalman(schema, structure.kalman_rows, config),
            Forest(channels, members, structure.forest, config.forest, config.pairs.fitted),
            *extra,
        ):
            require(
                component.name not in self.components,
                f"Two components are called {component.name!r}. Set one's name.",
            )
            component.build(schema, members)
            self.components[component.name] = (
                component if component._trains else component.requires_grad_(False)
            )
        self.pretrained = None if pretrained is None else Pretrained(pretrained)
        if self.pretrained is not None:
            self.pretrained.build(schema, members)
        self.calibration = Calibration(
            list(self.components), channels, flexible, config.calibration, config.weights
        )
        self.damped_trend, self.cold_start = (
            DampedTrend(channels, config.output),
            ColdStart(sizes, config.output),
        )
        self.distribution = Distribution(schema, config.output.knee)
        nn.Module._apply(self, lambda x: x.to("cpu", torch.float32 if x.is_floating_point() else x.dtype))
        self.effects.cuts = self.effects.cuts.double()  # times

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.networks._apply(fn, recurse)
        if self.pretrained is not None:
            self.pretrained.zero_shot.device = self.networks.updates.device
        return self

    @property
    def by_name(self) -> dict[str, Component]:
        return cast(dict[str, Component], self.components._modules)

    @property
    def networks(self) -> Networks:
        return cast(Networks, self.by_name["networks"])

    def inputs(
        self, prepared: Prepared, settings: Settings, members: Sequence[int] | None = None
    ) -> ComponentInputs:
        chosen = list(range(self.structure.members) if members is None else members)
        channels = list(range(len(settings.schema.channels)))
        return ComponentInputs(prepared.pairs, prepared.inputs, chosen, channels, settings, self.preparation)

    def request(
        self, pairs: Pairs, settings: Settings, members: Sequence[int], weighed: bool = True
    ) -> Request:
        """Asks the components that do not train. Once they are `weighed`, one without any weight is left out."""
        prepared = self.preparation(pairs)
        inputs = self.inputs(prepared, settings, members)
        predictions: dict[str, Prediction] = {}
        for name, component in self.by_name.items():
            channels = inputs.channels
            if weighed and name != "ridge":  # which also says what covariates explain
                channels = [i for i, weight in enumerate(self.calibration.weight_of(name).tolist()) if weight]
            if channels and not component._trains:
                changes = {other: own.change for other, own in predictions.items()}
                predictions[name] = component.predict(replace(inputs, channels=channels, changes=changes))
        return Request(prepared, inputs, predictions)

    def predictions(self, request: Request, feedback: Feedback | None = None) -> Predictions:
        prepared, pairs = request.prepared, request.prepared.pairs
        if feedback is None:
            networks = self.networks.predict(request.inputs)
        else:
            networks = self.networks.predict_some_roughly(request.inputs, feedback.one_step)
        said = {self.networks.name: networks} | request.predictions
        explained: Any = sum(own.explained for own in said.values() if own.explained is not None)
        assert networks.log_scales is not None and networks.quantiles is not None
        return Predictions(
            changes=Columns(torch.stack([own.change for own in said.values()], -1), tuple(said)),
            log_scales=networks.log_scales,
            quantiles=networks.quantiles,
            naive=pairs.naive,
            naive_error=pairs.naive_error,
            explained=explained,
            widening=prepared.widening * self.effects.optimism,
        )

    def changes(self, request: Request, feedback: Feedback | None = None) -> tuple[Tensor, Tensor]:
        """The change [N, D] and its errors [N, D, levels], without the pretrained model."""
        pairs, settings = request.inputs.pairs, request.inputs.settings
        schema = settings.schema
        change, errors = self.calibration(self.predictions(request, feedback))
        change = self.damped_trend(pairs, change, settings.horizon, usual_gap(schema), schema)
        change, errors = self.cold_start(pairs, change, errors, schema)
        if feedback is None:
            return change, errors
        # Comparable series mostly become novel by age, for which there is the damped trend.
        novelty = request.prepared.novelty * ~self.preparation.comparable
        return feedback(request.prepared._replace(novelty=novelty), change, errors)

    def forecast(self, request: Request, spread: bool, feedback: Feedback | None, slow: bool) -> Forecast:
        """[N, 1, D], for all pairs or for those that the `feedback` was asked about. `slow` adds a pretrained model."""
        inputs, (change, errors) = request.inputs, self.changes(request, feedback)
        if feedback is not None:
            inputs = replace(inputs, pairs=inputs.pairs[feedback.asked])
        if slow and self.pretrained is not None:
            change, errors = self.pretrained.mixed(inputs, change, errors)
        return self.distribution(inputs.pairs, change, errors if spread else None, inputs.settings.schema)
