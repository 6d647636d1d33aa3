"""PD-NJ-ODE that branches from every origin up to a horizon: its options, and its hooks for the Trainer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    SeriesSet,
    fingerprint,
    require,
    require_choice,
    require_positive,
)
from lightning_njode.models.anchored.components.batched import stock_parameters
from lightning_njode.models.anchored.forecaster import AnchoredForecaster
from lightning_njode.models.anchored.ignored_options import warn_of_ignored_options
from lightning_njode.models.anchored.output.layout import error_in_units, forecast_targets, laid_out
from lightning_njode.models.anchored.training.fit import FitState, start_fit
from lightning_njode.models.anchored.training.folds import checksum, is_by_time
from lightning_njode.models.anchored.training.loss import PairBatch, mean_loss
from lightning_njode.models.anchored.training.pairs import outcomes_of
from lightning_njode.models.anchored.training.pool import PairSet
from lightning_njode.models.base import (
    seeking_lr,
)


class AnchoredPDNJODE(AnchoredForecaster):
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
            with self._held_out():
                pairs = self._summarise(batch).pairs(
                    targets.times, targets.measured_until, forecast_targets(targets)
                )
                cache[batch_idx] = targets, self._prepare(pairs)
        targets, prepared = cache[batch_idx]
        forecast = self.components.forecast(prepared, self.schema, bool(self.variance))
        forecast = laid_out(forecast, forecast_targets(targets), batch.values.dtype)
        loss = error_in_units(forecast, targets, prepared.pairs.unit, self.schema)
        with self._held_out():
            return {
                "loss": loss,
                "forecast": self._as_users_get(forecast, batch, targets),
                "targets": targets,
            }

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        with self._held_out():
            return super().predict_step(batch, batch_idx, dataloader_idx)

    @contextmanager
    def _held_out(self) -> Iterator[None]:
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
