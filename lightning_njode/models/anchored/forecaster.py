"""An anchored model's parts, how a checkpoint restores them, and how they forecast."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    Schema,
    checkpoints,
)
from lightning_njode.models.anchored import migration
from lightning_njode.models.anchored.components.blend import Components, Prepared
from lightning_njode.models.anchored.components.channel_heads import ChannelNetwork, suits_channel_heads
from lightning_njode.models.anchored.components.gaussian_process import affordable_rows
from lightning_njode.models.anchored.components.inputs import Standardiser
from lightning_njode.models.anchored.components.neural import Member, Network, head_size
from lightning_njode.models.anchored.features.covariates import planned_size
from lightning_njode.models.anchored.features.late_covariates import LateCovariates
from lightning_njode.models.anchored.features.pairs import Pairs
from lightning_njode.models.anchored.features.scale import StepScale
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.anchored.features.signature import OriginFeatures
from lightning_njode.models.anchored.features.summaries import Summaries, example_pair
from lightning_njode.models.anchored.horizon import usual_horizon
from lightning_njode.models.anchored.output.description import describe
from lightning_njode.models.anchored.output.layout import laid_out
from lightning_njode.models.base import (
    MLP,
    Memory,
    Past,
    check_times,
    require_reachable,
)
from lightning_njode.models.njode.model import PDNJODE

_RECURRENT_ROWS = 6
_MOST_MEMBERS_BY_CHANNEL = 3  # on such a table, time is better spent on more pairs
_HEAD_GAIN = 0.01  # so that an untrained network gives the simple forecast


class AnchoredForecaster(PDNJODE):
    """All of `AnchoredPDNJODE` but its options and its training."""

    members = 1
    _never_differentiates = True
    _robust = True  # but for a checkpoint of format 2
    _by_channel: bool | None = None  # whether each channel has a head. None leaves it to the schema
    _scoring_held_out = False
    # Each device grows the same trees, and DDP would send their megabytes at every step.
    _ddp_params_and_buffers_to_ignore = ("components.forest.links", "components.forest.numbers")
    noise: float
    fitted: Tensor
    training_set: Tensor  # a checksum

    def build(self, schema: Schema) -> None:
        self.step_scale = StepScale(schema)
        planned = planned_size(schema) + (schema.special_days is not None)
        self.late_covariates = LateCovariates(planned, len(schema.channels))
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("training_set", torch.tensor(0))
        features = OriginFeatures(
            self.inputs, self.signature, self.signature_level, False, Schema(schema.channels)
        )
        self.features = features
        example = example_pair(self._settings)
        rows = _RECURRENT_ROWS if self.recurrent else 1
        by_channel = suits_channel_heads(schema) if self._by_channel is None else self._by_channel
        standardiser = Standardiser(example, schema.dates, rows, self._robust, by_channel)
        self.features = replace(features, origin_size=standardiser.origin_size)
        members = min(self.members, _MOST_MEMBERS_BY_CHANNEL) if by_channel else self.members
        networks = [self._make_member(standardiser, levels=i % 2 == 0) for i in range(members)]
        self.components = Components(schema, example, standardiser, networks, self.variance == "flexible")

    def _make_member(self, standardiser: Standardiser, levels: bool) -> Member:
        """The cell's readout gives the head's inputs, and no forecast of its own."""
        wiring = replace(self._wiring(), impute=False, feed_output=False, readout_residual=False)
        cell = self.make_cell(wiring, outputs=wiring.hidden_size)
        step_size = cast(float, self.step_size)
        if standardiser.by_channel:
            return ChannelNetwork(cell, standardiser, self.schema, step_size, self.fast)
        channels, terms = standardiser.term_scales.shape
        layout = (self.width, self.depth, self.activation, self.dropout)
        known = standardiser.origin_size + standardiser.later_size
        head = MLP(wiring.hidden_size, head_size(channels, terms), *layout, known=known, gain=_HEAD_GAIN)
        return Network(cell, head, terms, levels, self.noise, step_size, self.fast)

    @property
    def fast(self) -> bool:
        return self._fast

    @fast.setter
    def fast(self, fast: bool) -> None:
        self._fast = fast
        for module in self.modules():
            if isinstance(module, Member):
                module.compiled = fast

    def check_data(self, schema: Schema) -> None:
        """No gap is too long, since only the horizon is stepped through."""

    def evaluating(self) -> AbstractContextManager[Any]:
        """Forecasts come from averaged networks that are never in training mode, so no layer need be asked."""
        return torch.no_grad() if self._bundled and not self.training else super().evaluating()

    def _choices(self) -> str | None:
        calibration = self.components.calibration
        return describe(calibration.blend, self.schema, calibration.by_channel) if self.fitted else None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        metadata = checkpoints.description_of(checkpoint)
        if metadata["format"] == 2:
            self._load_metadata(metadata)
            migration.migrate_format_2(checkpoint, self.state_dict())
        super().on_load_checkpoint(checkpoint)

    def _metadata(self) -> dict[str, Any]:
        by_channel = None if self._schema is None else self.components.standardiser.by_channel
        return super()._metadata() | {"robust": self._robust, "by_channel": by_channel}

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        stored = metadata.get("robust", False), metadata.get("by_channel", False)
        built = self._schema and (self._robust, self.components.standardiser.by_channel)
        self._robust, self._by_channel = stored
        if self._schema is not None and built != stored:  # the layers depend on both
            schema, self._schema = self._schema, None
            self.bind(schema)
        super()._load_metadata(metadata)

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        times = times.expand(len(batch), -1) if times.ndim == 1 else times
        check_times(batch.times, times)
        summaries = self._summarise(batch, past and past[1])
        return self._forecast(summaries, times, times, batch.values.dtype), summaries.past()

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        """Without making a past that nobody asked for, unless a subclass has its own `resume`."""
        if type(self).resume is not AnchoredForecaster.resume:
            return super().predict(batch, times)
        times = times.expand(len(batch), -1) if times.ndim == 1 else times
        return self.predict_from(batch, times, times)

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        check_times(batch.times, times)
        return self._forecast(self._summarise(batch), times, origins, batch.values.dtype)

    def _forecast(self, summaries: Summaries, times: Tensor, origins: Tensor, dtype: torch.dtype) -> Forecast:
        if not times.numel():  # a stream's update
            nothing = times.new_zeros(*times.shape, len(self.schema.channels), dtype=dtype)
            return Forecast(nothing, nothing if self.variance else None)
        wanted = torch.ones_like(times, dtype=torch.bool)
        pairs = summaries.pairs(times, origins, wanted)
        require_reachable(float(pairs.lead.max()), self.step_size)
        forecast = self.components.forecast(self._prepare(pairs), self.schema, bool(self.variance))
        return laid_out(forecast, wanted, dtype)

    def _prepare(self, pairs: Pairs) -> Prepared:
        return self.components.prepare(pairs, self._active_members())

    def _active_members(self) -> list[int]:
        return list(range(len(self.components.networks)))

    def _summarise(self, batch: Batch, memory: Memory | None = None) -> Summaries:
        return Summaries(self._settings, batch, memory)

    @property
    def _settings(self) -> Settings:
        return Settings(
            schema=self.schema,
            step_scale=self.step_scale,
            late_covariates=self.late_covariates,
            tested_after=math.inf if self._scoring_held_out else -math.inf,
            signature=self.features,
            horizon=self._horizon,
            recent_rows=max(_RECURRENT_ROWS, affordable_rows(len(self.schema.channels))),
            dtype=cast(torch.dtype, self.dtype),
            robust=self._robust,
            compiled=self.fast and self._robust and cast(OriginFeatures, self.features).first_level_only,
        )

    @property
    def _horizon(self) -> float:
        return self.schema.horizon or usual_horizon(self.schema)
