"""The LightningModule behind `table/classify` and `table/risk`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor

from lightning_njode.core import (
    Assessment,
    Batch,
    Forecast,
    InputError,
    Schema,
    SeriesSet,
    fingerprint,
    fingerprints,
    require,
    require_choice,
    require_positive,
)
from lightning_njode.models.anchored.training.folds import checksum, everything
from lightning_njode.models.base import Filter, Past, Position, check_times, seeking_lr
from lightning_njode.models.outcomes.parts import Asked, Parts
from lightning_njode.models.outcomes.summaries import Summaries
from lightning_njode.models.outcomes.training.fit import FitState, start_fit
from lightning_njode.models.outcomes.training.loss import Examples, ExampleSet, mean_loss

_COLUMNS = {
    "classify": "Name the column of the classes with --data.label_column.",
    "risk": "Name the columns of the events with --data.event_column and --data.event_time_column.",
}


class OutcomeModel(Filter):
    """The probability of a series' class, or of each kind of event within a horizon, from its rows so far.

    Running summaries feed a regression and several networks, which also learn to forecast the series. Held-out series
    choose the regression's penalties, weigh it against the networks, and calibrate the result. It answers `classify`
    or `risk`, and gives no forecasts.

    Args:
        task: `classify` needs the data's `label_column`, and `risk` its `event_column`.
        members: The networks. Most hold out a fold each, and the rest learn from every series.
        hidden_size: The size of a network's state.
        dropout: Of that state.
        noise: The noise that training adds to the networks' standardised inputs.
        forecast_weight: The weight of each channel's forecast in the loss, beside the outcome's.
        landmarks: Times of series in a training batch, on each device.
    """

    training_set: Tensor  # a checksum, which is zero before the first fit

    def __init__(
        self,
        *,
        task: Literal["classify", "risk"] = "classify",
        members: int = 8,
        hidden_size: int = 64,
        dropout: float = 0.2,
        noise: float = 0.3,
        forecast_weight: float = 0.2,
        landmarks: int = 256,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_choice("task", task, _COLUMNS)
        require_positive(hidden_size=hidden_size, landmarks=landmarks)
        require(members >= 2, f"members must be at least 2, so that one can hold series out; got {members}.")
        require(
            min(noise, forecast_weight, dropout) >= 0 and dropout < 1,
            f"noise, forecast_weight and dropout must not be negative, and dropout must be below 1; got {noise}, "
            f"{forecast_weight} and {dropout}.",
        )
        self.task, self.members, self.hidden_size, self.dropout = task, members, hidden_size, dropout
        self.noise, self.forecast_weight, self.landmarks = noise, forecast_weight, landmarks
        self._fit: FitState | None = None
        self._answering: slice | None = None  # the members, if not all
        self._learnt_before = ""  # a fingerprint of the rows of earlier fits, which no member has held out

    def build(self, schema: Schema) -> None:
        self.check_data(schema)
        self.parts = Parts(schema, self.members, self.hidden_size, self.dropout)
        self.register_buffer("training_set", torch.tensor(0))

    def check_data(self, schema: Schema) -> None:
        events, ours = self.task == "risk", self._schema and self._schema.outcome
        other = f" Or train table/{'classify' if events else 'risk'}." * (schema.outcome is not None)
        require(schema.outcome is not None and schema.outcome.events == events, _COLUMNS[self.task] + other)
        assert schema.outcome is not None
        require(
            not ours or ours.names == schema.outcome.names,
            f"The model was made for the outcomes {ours and list(ours.names)}, but the data has "
            f"{list(schema.outcome.names)}. Train a new model.",
        )

    def probabilities(
        self, batch: Batch, times: Tensor, leads: Tensor | None = None, past: Past | None = None
    ) -> Tensor:
        """Of each class or kind of event, from the rows up to `times` [B, Q]: [B, Q, T, K] in float64.

        Args:
            batch: The series, which follow `past` if that is given.
            times: For events, these are also the times up to which none has happened.
            leads: [B, Q, T], how long after `times` an event may come. Classes have none, and T is 1.
            past: What `resume` has returned.
        """
        check_times(batch.times, times)
        scanned = Summaries(self.schema, self.parts.scales, batch, past and past[1])
        times = times.to(self.device)
        inputs = self.parts.inputs(scanned, times, torch.ones_like(times, dtype=torch.bool))
        leads = torch.zeros_like(times)[..., None] if leads is None else leads.to(times)
        return self._within(self.parts.paths(inputs, self._answering), leads.flatten(0, 1)).unflatten(
            0, times.shape
        )

    def _within(self, outputs: Tensor, leads: Tensor) -> Tensor:
        return self.parts.likelihood.probabilities(outputs, leads / (self.schema.horizon or 1.0))

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        """Takes in the rows, for a stream. There must be no `times` to forecast."""
        if times.numel():
            self._refuse_forecast()
        check_times(batch.times, None)
        scanned = Summaries(self.schema, self.parts.scales, batch, past and past[1])
        position = Position(scanned.time[:, -1], scanned.covariates.control[:, -1])
        return Forecast(batch.values[:, :0]), (position, scanned.memory)

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        self._refuse_forecast()

    def _refuse_forecast(self) -> NoReturn:
        raise InputError(
            f"A model of table/{self.task} gives probabilities, and no forecasts. Ask it with {self.task}, or train "
            "table/auto to forecast."
        )

    def configure_optimizers(self) -> Any:
        self.on_fit_start()  # a schedule counts the training batches, and Lightning asks for it first
        return super().configure_optimizers()

    def on_fit_start(self) -> None:
        splits = getattr(self.trainer.datamodule, "splits", None)  # type: ignore[attr-defined]
        require(
            splits,
            "An OutcomeModel trains on a DataModule, such as TableDataModule. Pass one to the Trainer.",
        )
        self.training_examples(splits or {})
        self.parts.train()  # the averages too, which no mode affects, or Lightning would warn of them

    def training_examples(self, splits: dict[str, SeriesSet]) -> ExampleSet:
        """The landmarks that a DataModule trains on in place of its series."""
        if self._fit is None or self._fit.splits is not splits:
            self._fit = start_fit(self.parts, self.schema, splits, first_time=not self.training_set)
            training_set = checksum(fingerprint(splits["train"])) + 1
            if self.training_set and self.training_set != training_set:  # so not resuming
                self._learnt_before = self.schema.learnt_from
            self.training_set.fill_(training_set)
            learnt_from = fingerprints.union(self.schema.learnt_from, fingerprint(everything(splits)))
            self._schema = replace(self.schema, learnt_from=learnt_from)
        return ExampleSet(self._fit.examples, self.landmarks)

    def loss(self, batch: Examples) -> Tensor:  # type: ignore[override]
        paths = self.parts.paths
        if self.training:
            paths.update_averages()
        return mean_loss(paths.networks, self.parts.likelihood, batch, self.noise, self.forecast_weight)

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and self._fit is not None and not seeking_lr(self._trainer):
            loss = self._fit.held_out.calibrate(self.parts.paths, self.parts.likelihood)
            self.log("val/loss", loss, prog_bar=True, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation and self._fit is not None:
            self._fit.held_out.calibrate(self.parts.paths, self.parts.likelihood)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        """There is no forecast for callbacks to score. `OutcomeScores` calls `assess`."""

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self.assess(batch) if len(batch) else None

    def assess(self, batch: Batch) -> Assessment:
        """The series with an outcome, at the landmarks where they are scored. For a Trainer's own data."""
        asked, paths = self._asked(batch), self.parts.paths
        members = self._held_out_members()
        outputs = paths(asked.inputs, members)
        rival = paths.last_values(asked.inputs, members)
        leads = torch.full_like(asked.times[:, None], self.scored_horizon or 0.0)
        answers = [self._within(own, leads)[:, 0] for own in (outputs, rival, torch.zeros_like(outputs))]
        learnt_from = self._learnt_before if members else self.schema.learnt_from
        facts = asked.ids, asked.times, asked.landmark, asked.label, asked.remaining
        return Assessment(torch.stack(answers, 1), *facts, learnt_from)

    @contextmanager
    def _held_out(self) -> Iterator[None]:
        self._answering = self._held_out_members()
        try:
            yield
        finally:
            self._answering = None

    def _held_out_members(self) -> slice | None:
        members = self.members_for(getattr(self.trainer.datamodule, "schema", None))  # type: ignore[attr-defined]
        if members and not (self.trainer.testing or self.trainer.predicting):
            return slice(1)  # which alone has not seen the validation set
        return members

    def members_for(self, data: Schema | None) -> slice | None:
        """For the training table, split as it was, those that have not seen its test set. Otherwise None: all."""
        own = data is not None and checksum(data.learnt_from) + 1 == int(self.training_set)
        return slice(self.parts.paths.checked) if own else None

    def _asked(self, batch: Batch) -> Asked:
        if self._fit is None or batch.ids is None or self.trainer.state.fn != "fit":
            return self.parts.asked(self.schema, batch)
        key = tuple(batch.ids.tolist())
        if key not in self._fit.validation:
            self._fit.validation[key] = self.parts.asked(self.schema, batch)
        return self._fit.validation[key]

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._fit = None

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"learnt_before": self._learnt_before}

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        super()._load_metadata(metadata)
        self._learnt_before = metadata["learnt_before"]
