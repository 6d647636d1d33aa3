"""The default model's options and parts, how a checkpoint restores them, and how they forecast."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Forecast, Schema, Targets, require
from lightning_njode.features import Pairs, Settings, Sizes, Summaries, summary_names, usual_horizon
from lightning_njode.models.anchored.components.base import Component
from lightning_njode.models.anchored.components.neural.channel_heads import ChannelNetwork
from lightning_njode.models.anchored.components.neural.component import Networks
from lightning_njode.models.anchored.components.neural.network import Member, Network, head_size
from lightning_njode.models.anchored.config import Config
from lightning_njode.models.anchored.inputs.standardiser import Standardiser
from lightning_njode.models.anchored.modes import Structure
from lightning_njode.models.anchored.output.description import describe
from lightning_njode.models.anchored.output.feedback import Feedback
from lightning_njode.models.anchored.output.layout import laid_out
from lightning_njode.models.anchored.signature import OriginFeatures
from lightning_njode.models.anchored.stack import Request, Stack
from lightning_njode.models.base import (
    MLP,
    Activation,
    Memory,
    Past,
    Position,
    check_times,
    require_reachable,
)
from lightning_njode.models.njode.cell_maker import CellMaker
from lightning_njode.models.njode.options import Architecture, Inputs, Signature
from lightning_njode.models.pretrained.origins import for_scoring
from lightning_njode.models.pretrained.zero_shot import CONTEXT, located
from lightning_njode.models.stacking.model import StackedModel
from lightning_njode.numerics import Solver


class AnchoredForecaster(CellMaker, StackedModel):
    """All of `AnchoredPDNJODE` but its training.

    Args:
        extra_components: Your own `Component`s, which are weighed beside the bundled ones.
        pretrained: A model of the package `chronos-forecasting` to weigh too, such as `amazon/chronos-2`: its name on
            the Hugging Face hub, or its folder.
        tuning: Other values for the model's constants, by name, as in `{"forest.final_trees": 30}`.
        hidden_size: The size of a network's hidden state. By default 10, or twice the channels if there are more.
        width: Units in each hidden layer.
        depth: Hidden layers in each network.
        activation: The networks' nonlinearity.
        dropout: The dropout rate after each hidden layer.
        solver: The ODE solver.
        signature_level: The level at which the signature is cut off. Zero leaves it out.
        signature: How the signature is computed.
        inputs: What else the networks are given. `impute`, `last`, `jump_times` and `clip` do not apply.
        architecture: Residual links, bounds and the readout's depth. The readout has no residual link.
        network: Makes your own networks, as for `NJODE`.
        fast: Run the networks by the compiled CPU kernel wherever it computes the same as torch.
    """

    members = 1
    signature_level = 2
    signature = Signature()
    features: OriginFeatures
    step_size: float
    noise: float
    variance: bool | Literal["flexible"]
    _never_differentiates = True
    _without_pretrained = False

    def __init__(
        self,
        *,
        extra_components: Sequence[Component] = (),
        pretrained: str | None = None,
        tuning: dict[str, Any] | None = None,
        hidden_size: int | None = None,
        width: int = 50,
        depth: int = 2,
        activation: Activation = "tanh",
        dropout: float = 0.0,
        solver: Solver = "euler",
        signature_level: int = 2,
        signature: Signature = Signature(),
        inputs: Inputs = Inputs(),
        architecture: Architecture = Architecture(),
        network: Callable[[str, int, int], nn.Module] | None = None,
        fast: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require(signature_level >= 0, f"signature_level must not be negative; got {signature_level}.")
        for name in ("impute", "last", "jump_times", "clip"):
            require(
                getattr(inputs, name) == getattr(Inputs(), name),
                f"inputs.{name} does not apply to {type(self).__name__}. Leave it out, or use table/pdnjode_recurrent.",
            )
        require(
            isinstance(extra_components, Sequence)
            and all(isinstance(own, Component) for own in extra_components),
            f"extra_components must be a list of instances of Component; got {extra_components!r}.",
        )
        self.extra_components, self.tuning = tuple(extra_components), tuning or {}
        self.pretrained = None if pretrained is None else located(pretrained)
        self.config = Config().updated(self.tuning)
        self.hidden_size, self.width, self.depth = hidden_size, width, depth
        self.activation, self.dropout, self.solver = activation, dropout, solver
        self.signature_level, self.signature = signature_level, signature
        self.inputs, self.architecture, self.network, self.fast = inputs, architecture, network, fast
        self._check_cell_options()

    def build(self, schema: Schema) -> None:
        super().build(schema)
        self.features = OriginFeatures(
            self.inputs, self.signature, self.signature_level, False, Schema(schema.channels)
        )
        structure = Structure.of(schema, self.members, self.config.modes)

        def make_networks(standardiser: Standardiser) -> Networks:
            self.features = replace(self.features, origin_size=standardiser.origin_size)
            members = [self._make_member(standardiser, levels=i % 2 == 0) for i in range(structure.members)]
            return Networks(members, self.noise, self.config.networks)

        self.stack = Stack(
            schema,
            Sizes.of(schema, self.config.summaries, self.features.size),
            structure,
            self.config,
            rows=self.config.inputs.recurrent_rows if self.recurrent else 1,
            flexible=self.variance == "flexible",
            make_networks=make_networks,
            extra=copy.deepcopy(self.extra_components),
            pretrained=self.pretrained,
        )
        # Each device fits the same, on its CPU.
        names = [
            name for name, _ in (*self.named_buffers(), *self.named_parameters()) if name.startswith("stack.")
        ]
        self._ddp_params_and_buffers_to_ignore = [
            name for name in names if "components.networks." not in name
        ]

    def _make_member(self, standardiser: Standardiser, levels: bool) -> Member:
        """The cell's readout gives the head's inputs, and no forecast of its own."""
        (channels, terms), config = standardiser.term_scales.shape, self.config.networks
        wiring = replace(self._wiring(channels), impute=False, readout_residual=False)
        cell = self.make_cell(wiring, outputs=wiring.hidden_size)
        if standardiser.head_per_channel:
            return ChannelNetwork(cell, standardiser, self.schema, self.step_size, self.fast, config)
        layout = (self.width, self.depth, self.activation, self.dropout)
        outputs, known = head_size(channels, terms, config), len(standardiser.names)
        head = MLP(wiring.hidden_size, outputs, *layout, known=known, gain=config.head_gain)
        return Network(cell, head, terms, levels, self.noise, self.step_size, self.fast, config)

    @property
    def fast(self) -> bool:
        return self._fast

    @fast.setter
    def fast(self, fast: bool) -> None:
        self._fast = fast
        for module in self.modules():
            if isinstance(module, Member):
                module.compiled = fast

    @property
    def components(self) -> dict[str, Component]:
        """By name: `networks`, `ridge`, `kalman`, `forest`, then your own, and last any `pretrained`."""
        pretrained = self.stack.pretrained
        return dict(self.stack.by_name) | ({} if pretrained is None else {pretrained.name: pretrained})

    @property
    def component_weights(self) -> dict[str, Tensor]:
        """Each component's weight for each channel, as held-out errors chose it."""
        weights = {name: self.stack.calibration.weight_of(name) for name in self.stack.by_name}
        if (pretrained := self.stack.pretrained) is None:
            return weights
        weights = {name: own * (1 - pretrained.share) for name, own in weights.items()}
        return weights | {pretrained.name: pretrained.share}

    @property
    def _slow(self) -> bool:  # type: ignore[override]
        """Whether forecasts ask a pretrained model. No epoch is chosen by it, so a fit's validation does not."""
        if self.stack.pretrained is None or self._without_pretrained or self._choosing_epoch:
            return False
        return bool(self.stack.pretrained.share.any())

    def _quick(self) -> Self:
        if not self._slow:
            return self
        quick = copy.copy(self)
        quick._without_pretrained = True
        return quick

    def targets_of(self, batch: Batch) -> Targets:
        targets = super().targets_of(batch)
        return for_scoring(self._trainer, batch, targets, self.schema) if self._slow else targets

    def check_data(self, schema: Schema) -> None:
        """No gap is too long, since only the horizon is stepped through."""

    def evaluating(self) -> AbstractContextManager[Any]:
        """Forecasts come from averaged networks that are never in training mode, so no layer need be asked."""
        return torch.no_grad() if self._bundled and not self.training else super().evaluating()

    def _choices(self) -> str | None:
        by_name = self.component_weights
        weights = {own._title or name: by_name[name] for name, own in self.components.items()}
        if not self.fitted:
            return None
        sentence = describe(weights, self.schema, self.stack.structure.head_per_channel)
        if self.stack.pretrained is None:
            return sentence
        if not self.stack.pretrained.zero_shot.step:
            return f"{sentence} {self.pretrained} is left out, since the rows lie on no regular grid."
        if not self._slow:
            return f"{sentence} {self.pretrained} is left out, since it did not help on held-out rows."
        return f"{sentence} A pretrained model is slow, so the scores are from a sample of origins."

    def _metadata(self) -> dict[str, Any]:
        stored = {"config": self.config.by_name(), "summaries": summary_names(self.config.summaries)}
        return super()._metadata() | stored

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        """A summary that has been added since the checkpoint was written is omitted."""
        config = Config().updated(metadata["config"] | self.tuning)
        added = [name for name in summary_names(config.summaries) if name not in metadata["summaries"]]
        config = config.updated({"summaries.omitted": [*config.summaries.omitted, *added]})
        if config != self.config:
            self.config, schema, self._schema = config, self._schema, None
            if schema is not None:  # the layers depend on it
                self.bind(schema)
        super()._load_metadata(metadata)

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        times = times.expand(len(batch), -1) if times.ndim == 1 else times
        check_times(batch.times, times)
        summaries = self._summarise(batch, past and past[1])
        feedback = self._feedback(
            summaries, times, times, memory=past and past[1].get("feedback"), to_the_end=True
        )
        forecast = self._forecast(summaries, times, times, feedback, batch.values.dtype)
        origin, memory = summaries.end()
        if feedback is not None:
            memory["feedback"] = feedback.kept
        return forecast, (Position(origin, summaries.covariates.control[:, -1]), memory)

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        """Without making a past that nobody asked for, unless a subclass has its own `resume`."""
        if type(self).resume is not AnchoredForecaster.resume:
            return super().predict(batch, times)
        times = times.expand(len(batch), -1) if times.ndim == 1 else times
        return self.predict_from(batch, times, times)

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        check_times(batch.times, times)
        summaries = self._summarise(batch)
        feedback = self._feedback(summaries, times, origins)
        return self._forecast(summaries, times, origins, feedback, batch.values.dtype)

    def _feedback(
        self,
        summaries: Summaries,
        times: Tensor,
        origins: Tensor,
        wanted: Tensor | None = None,
        memory: Memory | None = None,
        to_the_end: bool = False,
    ) -> Feedback | None:
        if not self.config.feedback.rows:
            return None
        wanted = torch.ones_like(times, dtype=torch.bool) if wanted is None else wanted
        return Feedback(
            self.config.feedback, summaries, times.cpu(), origins.cpu(), wanted.cpu(), memory, to_the_end
        )

    def _forecast(
        self,
        summaries: Summaries,
        times: Tensor,
        origins: Tensor,
        feedback: Feedback | None,
        dtype: torch.dtype,
    ) -> Forecast:
        asked = torch.ones_like(times, dtype=torch.bool)
        wanted = (times, origins, asked) if feedback is None else feedback.question
        if wanted[2].any():
            pairs = summaries.pairs(*wanted)
            leads = pairs.lead if feedback is None else pairs.lead[feedback.asked]
            require_reachable(float(leads.max()) if len(leads) else 0.0, self.step_size)
            with torch.autocast("cpu", enabled=False):
                request = self._request(pairs, summaries.settings)
                forecast = self.stack.forecast(request, bool(self.variance), feedback, self._slow)
        if not times.numel():  # a stream's update
            nothing = times.new_zeros(*times.shape, len(self.schema.channels), dtype=dtype)
            return Forecast(nothing, nothing if self.variance else None)
        return laid_out(forecast, asked, dtype)

    def _request(self, pairs: Pairs, settings: Settings, weighed: bool = True) -> Request:
        structure = self.stack.structure
        members = range(structure.members)
        if self._answering is not None:
            members = members[self._answering]
        elif structure.head_per_channel and self._learns_from_every_row:
            # So few heads gain less from one more member than they lose by the rows that it has missed.
            members = members[self._holding_out :]
        return self.stack.request(pairs, settings, members, weighed)

    def _summarise(self, batch: Batch, memory: Memory | None = None) -> Summaries:
        return Summaries(self._settings, batch, memory)

    @property
    def _settings(self) -> Settings:
        stack = self.stack
        histories = [component.history for component in stack.by_name.values()]
        return Settings(
            schema=self.schema,
            config=self.config.summaries,
            step_scale=stack.step_scale,
            late_covariates=stack.late_covariates,
            effects=stack.effects,
            path=self.features,
            horizon=self._horizon,
            recent_rows=max(self.config.inputs.recurrent_rows, stack.structure.kalman_rows),
            history_rows=max(*histories, CONTEXT if self._slow else 0),
            tested_after=-math.inf if self._answering is None else math.inf,
        )

    @property
    def _horizon(self) -> float:
        return self.schema.horizon or usual_horizon(self.schema)
