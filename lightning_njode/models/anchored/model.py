"""PD-NJ-ODE that branches from every origin up to a horizon."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, Literal, cast

import torch
from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    Schema,
    SeriesSet,
    checkpoints,
    fingerprint,
    require,
    require_choice,
    require_positive,
)
from lightning_njode.models.anchored import migration
from lightning_njode.models.anchored.components.batched import stock_parameters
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
from lightning_njode.models.anchored.ignored_options import warn_of_ignored_options
from lightning_njode.models.anchored.output.description import describe
from lightning_njode.models.anchored.output.layout import error_in_units, forecast_targets, laid_out
from lightning_njode.models.anchored.training.fit import FitState, start_fit
from lightning_njode.models.anchored.training.folds import checksum, is_by_time
from lightning_njode.models.anchored.training.loss import PairBatch, mean_loss
from lightning_njode.models.anchored.training.pairs import outcomes_of
from lightning_njode.models.anchored.training.pool import PairSet
from lightning_njode.models.base import (
    MLP,
    Memory,
    Past,
    check_times,
    require_reachable,
    seeking_lr,
)
from lightning_njode.models.njode.model import PDNJODE

_RECURRENT_ROWS = 6
_MOST_MEMBERS_BY_CHANNEL = 3  # on such a table, time is better spent on more pairs
_HEAD_GAIN = 0.01  # so that an untrained network gives the simple forecast


class AnchoredPDNJODE(PDNJODE):
    """Forecasts the change from each channel's last value, in the series' own unit, up to the data's horizon.

    Running summaries of the whole past take the place of a recurrent state. From them a neural ODE, a ridge
    regression, a Gaussian process and a forest each forecast the change. Held-out errors blend them and shape the
    distribution.
    One odd value or cycle has bounded influence, and a forecast stays near the simple one that has been working.
    It has no use for `objective`, `withholding`, `masked` and some of `inputs`, and warns if they are set.

    Args:
        step_size: The solver's step, in horizons.
        noise: The noise that training adds to the networks' standardised inputs. It falls beyond 200 series or
            20,000 rows.
        pairs: Pairs of an origin and a later time in a training batch, on each device. Where each channel has a
            head, there are twice as many.
        effort: A factor on the steps in an epoch, and so on the time of training. More suits a large table.
        variance: True forecasts a normal distribution, `flexible` one of any shape, and False only a mean.
        recurrent: Jump at each of the last six rows, and not only at the last.
    """

    members = 1
    _never_differentiates = True
    fitted: Tensor
    training_set: Tensor  # a checksum

    def __init__(
        self,
        *,
        step_size: float = 0.5,
        noise: float = 0.3,
        pairs: int = 256,
        effort: float = 1.0,
        variance: bool | Literal["flexible"] = "flexible",
        recurrent: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(step_size=step_size, variance=variance, recurrent=recurrent, **options)
        require_choice("variance", variance, (False, True, "flexible"))
        require(
            noise >= 0 and pairs > 0,
            f"noise must not be negative and pairs must be positive; got {noise}, {pairs}.",
        )
        warn_of_ignored_options(self)
        require_positive(effort=effort)
        self.noise, self.pairs, self.effort = noise, pairs, effort
        self._fit: FitState | None = None
        self._robust, self._scoring_held_out = True, False
        self._by_channel: bool | None = None  # whether each channel has a head. None leaves it to the schema

    def build(self, schema: Schema) -> None:
        self.step_scale = StepScale(schema)
        self.late_covariates = LateCovariates(planned_size(schema), len(schema.channels))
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
        bundled = type(self).__module__.startswith("lightning_njode.")
        return torch.no_grad() if bundled and not self.training else super().evaluating()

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
        if type(self).resume is not AnchoredPDNJODE.resume:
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
            every_row=not self._scoring_held_out,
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

    def configure_optimizers(self) -> Any:
        self.on_fit_start()  # a schedule counts the training batches, and Lightning asks for it first
        return super().configure_optimizers()

    def _suits_packing(self) -> bool:
        return stock_parameters(self.components.networks) is not None

    def on_fit_start(self) -> None:
        splits = getattr(getattr(self._trainer, "datamodule", None), "splits", None)
        if splits is not None and self._fit is None:
            self._fit = self._fit_directly(splits)

    def _fit_directly(self, splits: dict[str, SeriesSet]) -> FitState:
        counts = self._member_counts(is_by_time(splits))
        state = start_fit(
            self.components,
            self._settings,
            splits,
            counts,
            self.noise,
            self.pairs,
            self.effort,
            first_time=not self.fitted,
        )
        self.training_set.fill_(checksum(fingerprint(splits["train"])))
        self.fitted.fill_(True)
        return state

    def _member_counts(self, by_time: bool) -> tuple[int, int]:
        """How many members are checked, and how many learn from everything."""
        return 1, 0

    def training_examples(self, splits: dict[str, SeriesSet]) -> PairSet:
        """The pairs that a DataModule trains on in place of its series."""
        if self._fit is None or self._fit.splits is not splits:  # asked outside a fit, or of other series
            self._fit = self._fit_directly(splits)
        self._turn_pool()  # workers fetch before a resumed epoch starts
        return self._fit.pool.examples

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._turn_pool()

    def _turn_pool(self) -> None:
        if self._fit is not None and (trainer := self._trainer) is not None:
            self._fit.pool.turn_to(trainer.current_epoch, trainer.global_rank, trainer.world_size)

    def loss(self, batch: Batch | PairBatch) -> Tensor:
        if isinstance(batch, Batch):
            targets = batch.ahead(self._horizon) if batch.targets is None else batch.targets
            pairs, outcomes = outcomes_of(self._summarise(batch), targets, targets.mask.any(-1))
            learns = outcomes.mask.new_ones(len(pairs), len(self.components.networks))
            outcomes = outcomes.without(self.components.persistence(pairs))
            inputs = self.components.standardiser(self.components.adjusted(pairs))
            batch = PairBatch(inputs, outcomes.change, outcomes.mask.to(outcomes.change), learns)
        if self.training:
            self.components.update_average()
        return mean_loss(self.components.networks, batch, self._fit is not None and self._fit.relative_loss)

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and self._fit is not None:
            self.log(
                "val/held_out", self._fit.held_out.calibrate(self.components, self.schema), sync_dist=True
            )

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation and self._fit is not None:
            self._fit.held_out.calibrate(self.components, self.schema)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """The loss is the squared error in each pair's unit."""
        if not len(batch) or seeking_lr(self._trainer):
            return None
        cache = self._fit.validation if self.trainer.state.fn == "fit" and self._fit is not None else {}
        if batch_idx not in cache:
            targets = self.targets_of(batch)
            with self._scoring():
                pairs = self._summarise(batch).pairs(
                    targets.times, targets.measured_until, forecast_targets(targets)
                )
                cache[batch_idx] = targets, self._prepare(pairs)
        targets, prepared = cache[batch_idx]
        forecast = self.components.forecast(prepared, self.schema, bool(self.variance))
        forecast = laid_out(forecast, forecast_targets(targets), batch.values.dtype)
        loss = error_in_units(forecast, targets, prepared.pairs.unit, self.schema)
        forecast = self.schema.constrain(forecast, batch, targets.times, targets.measured_until)
        return {"loss": loss, "forecast": forecast, "targets": targets}

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        with self._scoring():
            return super().predict_step(batch, batch_idx, dataloader_idx)

    @contextmanager
    def _scoring(self) -> Iterator[None]:
        """The training table's own validation and test sets are forecast without what was learnt from them."""
        self._scoring_held_out = self._has_training_table()
        try:
            yield
        finally:
            self._scoring_held_out = False

    def _has_training_table(self) -> bool:
        """Whether the Trainer has it, split as it was."""
        schema = getattr(self.trainer.datamodule, "schema", None)  # type: ignore[attr-defined]
        return (
            schema is not None
            and bool(self.fitted)
            and checksum(schema.learnt_from) == int(self.training_set)
        )

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._fit = None
