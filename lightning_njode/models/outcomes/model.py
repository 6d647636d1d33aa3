"""The LightningModule behind `table/classify` and `table/risk`."""

from typing import Any, Literal, NoReturn

import torch
from scipy.special import stdtrit
from torch import Tensor

from lightning_njode.core import (
    Assessment,
    Batch,
    Forecast,
    InputError,
    Schema,
    SeriesSet,
    require,
    require_choice,
    require_positive,
)
from lightning_njode.models.base import Past, Position, check_times
from lightning_njode.models.outcomes.parts import Parts, ScoredLandmarks
from lightning_njode.models.outcomes.training.fit import FitState, start_fit
from lightning_njode.models.outcomes.training.loss import Examples, ExampleSet, mean_loss
from lightning_njode.models.stacking.model import StackedModel

_ROWS_AT_ONCE = 200_000  # of paths
_COLUMNS = {
    "classify": "Name the column of the classes with --data.label_column.",
    "risk": "Name the column of the events with --data.event_column.",
}


class OutcomeModel(StackedModel):
    """The probability of a series' class, or of each kind of event within a horizon, from its rows so far.

    Running summaries feed a regression and several networks, which also learn to forecast the series. Held-out series
    choose the regression's penalties, weigh it against the networks, and calibrate the result. They also say
    whether the shape of the path counts. It answers `classify`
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

    _fit: FitState | None
    _held_out_score = "val/loss"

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

    def build(self, schema: Schema) -> None:
        self.check_data(schema)
        self.parts = Parts(schema, self.members, self.hidden_size, self.dropout)
        super().build(schema)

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
        return self._answers(batch, times, leads, past, [self._answering])[0]

    def with_intervals(
        self, batch: Batch, times: Tensor, leads: Tensor | None, past: Past | None, level: float
    ) -> Tensor:
        """`probabilities`, and the ends of an interval for each: [B, Q, T, K, 3].

        The members that each lack a fold are a grouped jackknife, which gives the standard error of the log odds.
        """
        folds = self.parts.paths.checked
        answers = self._answers(
            batch, times, leads, past, [self._answering, *(slice(i, i + 1) for i in range(folds))]
        )
        odds = answers.logit(1e-9)
        reach = (
            stdtrit(max(folds - 1, 1), 0.5 + level / 2)
            * odds[1:].std(0, correction=0)
            * max(folds - 1, 1) ** 0.5
        )
        ends = (
            (odds[0] - reach).sigmoid().minimum(answers[0]),
            (odds[0] + reach).sigmoid().maximum(answers[0]),
        )
        return torch.stack([answers[0], *ends], -1)

    def _answers(
        self,
        batch: Batch,
        times: Tensor,
        leads: Tensor | None,
        past: Past | None,
        members: list[slice | None],
    ) -> Tensor:
        check_times(batch.times, times)
        scanned, times = self.parts.scan(self.schema, batch, past and past[1]), times.to(self.device)
        leads = torch.zeros_like(times)[..., None] if leads is None else leads.to(times)
        count, answers = max(_ROWS_AT_ONCE // (len(times) * max(int(self.parts.shapes.rows), 1)), 1), []
        for own, ahead in zip(times.split(count, 1), leads.split(count, 1), strict=True):
            inputs = self.parts.inputs(scanned, own, torch.ones_like(own, dtype=torch.bool))
            within = [self._within(outputs, ahead.flatten(0, 1)) for outputs in self.parts(inputs, members)]
            answers.append(torch.stack(within).unflatten(1, own.shape))
        return torch.cat(answers, 2)

    def _within(self, outputs: Tensor, leads: Tensor) -> Tensor:
        return self.parts.likelihood.probabilities(outputs, leads / (self.schema.horizon or 1.0))

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        """Takes in the rows, for a stream. There must be no `times` to forecast."""
        if times.numel():
            self._refuse_forecast()
        check_times(batch.times, None)
        scanned = self.parts.scan(self.schema, batch, past and past[1])
        position = Position(scanned.time[:, -1], scanned.covariates.control[:, -1])
        return Forecast(batch.values[:, :0]), (position, scanned.memory)

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        self._refuse_forecast()

    def _refuse_forecast(self) -> NoReturn:
        raise InputError(
            f"A model of table/{self.task} gives probabilities, and no forecasts. Ask it with {self.task}, or train "
            "table/auto to forecast."
        )

    @property
    def _holding_out(self) -> int:
        return self.parts.paths.checked

    def _start_fit(self, splits: dict[str, SeriesSet]) -> FitState:
        return start_fit(self.parts, self.schema, splits, first_time=not self.fitted)

    def _calibrate(self) -> Tensor:
        assert self._fit is not None
        score = self._fit.held_out.calibrate(self.parts.paths, self.parts.likelihood)
        if self._fit.shapes is not None:
            self._fit.shapes.weigh(self.parts)
        return score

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
        return ExampleSet(self._fit_to(splits).examples, self.landmarks)

    def loss(self, batch: Examples) -> Tensor:  # type: ignore[override]
        paths = self.parts.paths
        if self.training:
            paths.update_averages()
        return mean_loss(paths.networks, self.parts.likelihood, batch, self.noise, self.forecast_weight)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        """There is no forecast for callbacks to score. `OutcomeScores` calls `assess`."""

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self.assess(batch) if len(batch) else None

    def assess(self, batch: Batch) -> Assessment:
        """The series with an outcome, at the landmarks where they are scored. For a Trainer's own data."""
        asked, paths = self._scored_landmarks(batch), self.parts.paths
        members = self._held_out_members()
        outputs = self.parts(asked.inputs, [members])[0]
        rival = paths.last_values(asked.inputs.columns, members)
        leads = torch.full_like(asked.times[:, None], self.scored_horizon or 0.0)
        answers = [self._within(own, leads)[:, 0] for own in (outputs, rival, torch.zeros_like(outputs))]
        learnt_from = self._learnt_before if members else self.schema.learnt_from
        facts = asked.ids, asked.times, asked.landmark, asked.label, asked.remaining
        return Assessment(torch.stack(answers, 1), *facts, learnt_from)

    def _scored_landmarks(self, batch: Batch) -> ScoredLandmarks:
        if self._fit is None or batch.ids is None or self.trainer.state.fn != "fit":
            return self.parts.scored_landmarks(self.schema, batch)
        key = tuple(batch.ids.tolist())
        if key not in self._fit.validation:
            self._fit.validation[key] = self.parts.scored_landmarks(self.schema, batch)
        return self._fit.validation[key]
