"""PD-NJ-ODE that branches from every origin up to a horizon: its training, and its hooks for the Trainer."""

from typing import Any, Literal

from torch import Tensor

from lightning_njode.core import Batch, Forecast, SeriesSet, require, require_choice, require_positive
from lightning_njode.models.anchored.components.neural.loss import PairBatch
from lightning_njode.models.anchored.components.neural.members import stock_parameters
from lightning_njode.models.anchored.forecaster import AnchoredForecaster
from lightning_njode.models.anchored.output.layout import error_in_units, forecast_targets, laid_out
from lightning_njode.models.anchored.training.fit import FitState, start_fit
from lightning_njode.models.anchored.training.pairs import outcomes_of
from lightning_njode.models.anchored.training.pool import PairSet
from lightning_njode.models.base import seeking_lr


class AnchoredPDNJODE(AnchoredForecaster):
    """Forecasts the change from each channel's last value, in the series' own unit, up to the data's horizon.

    Running summaries of the whole past take the place of a recurrent state. From them a neural ODE, a ridge
    regression, a Kalman filter and a forest each forecast the change, as does any `Component` of your own. Held-out
    errors weigh them and shape the distribution, and each series' latest errors correct the result.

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

    _fit: FitState | None
    _held_out_score = "val/held_out"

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
        super().__init__(**options)
        require_choice("variance", variance, (False, True, "flexible"))
        require(
            noise >= 0 and pairs > 0,
            f"noise must not be negative and pairs must be positive; got {noise}, {pairs}.",
        )
        require_positive(step_size=step_size, effort=effort)
        self.step_size, self.variance, self.recurrent = step_size, variance, recurrent
        self.noise, self.pairs, self.effort = noise, pairs, effort

    @property
    def _holding_out(self) -> int:
        return 1

    @property
    def _learns_from_every_row(self) -> bool:
        return False

    @property
    def _has_kernel(self) -> bool:
        return self.fast and self.network is None and self.pretrained is None

    def _suits_packing(self) -> bool:
        return stock_parameters(self.stack.networks.members) is not None

    def on_fit_start(self) -> None:
        splits = getattr(getattr(self._trainer, "datamodule", None), "splits", None)
        if splits is not None:  # with a plain DataLoader, only the networks train
            self._fit_to(splits)

    def _start_fit(self, splits: dict[str, SeriesSet]) -> FitState:
        return start_fit(
            self.stack, self._settings, splits, self._holding_out, self.pairs, self.effort, not self.fitted
        )

    def _calibrate(self) -> Tensor:
        assert self._fit is not None
        score = self._fit.held_out.calibrate(self.stack)
        if self._fit.trial is not None:
            self._fit.trial.weigh(self.stack)
        return score.to(self.device)

    def training_examples(self, splits: dict[str, SeriesSet]) -> PairSet:
        """The pairs that a DataModule trains on in place of its series."""
        pool = self._fit_to(splits).pool
        self._turn_pool()  # workers fetch before a resumed epoch starts
        return pool.examples

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._turn_pool()

    def _turn_pool(self) -> None:
        if self._fit is not None and (trainer := self._trainer) is not None:
            self._fit.pool.turn_to(trainer.current_epoch, trainer.global_rank, trainer.world_size)

    def loss(self, batch: Batch | PairBatch) -> Tensor:
        if isinstance(batch, Batch):
            batch = batch.to("cpu")
            targets = batch.ahead(self._horizon) if batch.targets is None else batch.targets
            pairs, outcomes = outcomes_of(self._summarise(batch), targets, targets.mask.any(-1))
            prepared = self.stack.preparation(pairs)
            outcomes = outcomes.without(prepared.lasting_jump)
            learns = outcomes.mask.new_ones(len(pairs), self.stack.structure.members)
            batch = PairBatch(prepared.inputs, outcomes.change, outcomes.mask.float(), learns)
        return self.stack.networks.loss(batch)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """The loss is the squared error in each pair's unit."""
        if not len(batch) or seeking_lr(self._trainer):
            return None
        fit = self._fit if self.trainer.state.fn == "fit" else None
        cache = {} if fit is None else fit.validation
        with self._held_out():
            if batch_idx not in cache:
                targets, summaries = self.targets_of(batch), self._summarise(batch)
                asked = targets.times, targets.measured_until, forecast_targets(targets)
                # No epoch is chosen by these forecasts, so those of a fit do without feedback.
                feedback = self._feedback(summaries, *asked) if fit is None else None
                pairs = summaries.pairs(*(asked if feedback is None else feedback.question))
                cache[batch_idx] = (
                    targets,
                    self._request(pairs, summaries.settings, weighed=fit is None),
                    feedback,
                )
            targets, request, feedback = cache[batch_idx]
            forecast = self.stack.forecast(request, bool(self.variance), feedback, self._slow)
            forecast = laid_out(forecast, forecast_targets(targets), batch.values.dtype)
            unit = request.inputs.pairs.unit
            loss = error_in_units(
                forecast, targets, unit if feedback is None else unit[feedback.asked], self.schema
            )
            return {
                "loss": loss,
                "forecast": self._as_users_get(forecast, batch, targets),
                "targets": targets,
            }

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        with self._held_out():
            return super().predict_step(batch, batch_idx, dataloader_idx)
