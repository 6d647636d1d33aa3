"""The conditional distribution of a value, given the rows on both sides."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    InputError,
    NumericalError,
    Schema,
    SeriesSet,
    Targets,
    doubts,
    just_before,
    require,
    require_positive,
    straight_line,
    within_measurements,
)
from lightning_njode.models.base import Forecaster, check_times, seeking_lr
from lightning_njode.models.smoother.distribution import in_data_units
from lightning_njode.models.smoother.features import Features, Statistics
from lightning_njode.models.smoother.hiding import at_most, draw_hidden, held_out
from lightning_njode.models.smoother.kriging import MOST_CHANNELS, Kriging
from lightning_njode.models.smoother.loss import costs, outcomes_of
from lightning_njode.models.smoother.network import Estimate, Network
from lightning_njode.models.smoother.regression import regressed, with_regression
from lightning_njode.models.smoother.windows import Windows, cells_per_batch
from lightning_njode.models.stacking.coverage import CoverageCalibration
from lightning_njode.models.stacking.folds import is_by_time
from lightning_njode.numerics import distributions

_SHARING = 2000  # a channel with far fewer training values than this keeps to the weights that all share
# A small batch loses other values up to this often, so that its scores and the calibration rest on more.
_MOST_DRAWS, _VALIDATED_VALUES = 6, 12_000
_KRIGED_CELLS = 128  # of a training batch, which is enough for the Gaussian process
_KRIGING_WEIGHT = 0.1  # only matters where gradients are clipped
_CELLS_AT_ONCE = 1024  # outside training, so that the layers stay in the processor's cache


class _Scored(NamedTuple):
    """One draw of hidden values."""

    forecast: Forecast
    targets: Targets
    line: Tensor  # [B, Q, D]
    loss: Tensor  # summed
    evidence: Tensor  # for the calibration


class AnchoredSmoother(Forecaster):
    """Fills gaps from earlier and later rows and from the other channels, at any times. It cannot forecast.

    Each of a cell's neighbours in time proposes its own value, moved by what the other channels, the seasons and
    the covariates have done in between. A network weighs the proposals, corrects them and gives quantiles, and
    held-out values blend it with a Gaussian process.

    It learns by filling in values that are hidden from it, and validation and testing score such values too.

    Args:
        neighbours: How many of the channel's own values on each side a cell is compared with.
        partners: How many other channels it is compared with. They are those that move with it most.
        width: Units in the hidden layers.
        cells: About how many hidden values a training batch scores, on each device. A small table gets fewer.
    """

    fitted: Tensor
    regresses: Tensor  # whether a channel may be filled from the others in its row alone

    def __init__(
        self, *, neighbours: int = 5, partners: int = 8, width: int = 96, cells: int = 1536, **options: Any
    ) -> None:
        super().__init__(**options)
        require_positive(neighbours=neighbours, width=width, cells=cells)
        require(partners >= 0, f"partners must not be negative; got {partners}.")
        self.neighbours, self.partners, self.width, self.cells = neighbours, partners, width, cells

    def bind(self, schema: Schema) -> Self:
        """A channel of 0 and 1 is a count with those bounds."""
        channels = (
            replace(own, count=True, bounds=(0.0, 1.0)) if own.binary else own for own in schema.channels
        )
        return super().bind(replace(schema, channels=tuple(channels)))

    def build(self, schema: Schema) -> None:
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("regresses", torch.tensor(False))
        self.statistics = Statistics(schema, self.partners)
        self.calibration = CoverageCalibration(len(schema.channels))
        self.kriging = Kriging(len(schema.channels)) if len(schema.channels) <= MOST_CHANNELS else None
        blank = _blank_row(schema)
        example = self._features(blank, blank.times).of(*torch.zeros(3, 1, dtype=torch.int64))
        freedom = [1.0 if own.size is None else own.size / (own.size + _SHARING) for own in schema.channels]
        self.network = Network(example, torch.tensor(freedom), self.width)

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        """Refused, so that no forecast, backtest or stream can read the rows that it is scored on."""
        raise InputError(
            "This model fills gaps from the rows on both sides, so it cannot forecast, sample, stream or be "
            "backtested: it would read the values that it is asked for. Use impute, or train table/auto to forecast."
        )

    def smooth(self, batch: Batch, times: Tensor, wanted: Tensor | None = None) -> Forecast:
        """The distribution of a measurement at `times` [B, Q], given all rows of `batch`.

        Only the entries that are `wanted` [B, Q, D] are worked out, and by default all are.
        """
        check_times(batch.times, times)
        if wanted is None:
            wanted = batch.mask.new_ones(*times.shape, len(self.schema.channels))
        return self._fill(batch, times, wanted)[0]

    def loss(self, batch: Batch) -> Tensor:
        """Of values that are hidden at random. The network and the Gaussian process each learn on their own."""
        hidden = draw_hidden(batch.mask, self._scored(batch))
        targets = Targets(batch.times, batch.values, at_most(hidden, self._cells), None, batch.censored)
        features = self._features(replace(batch, mask=batch.mask & ~hidden), batch.times)
        cells = targets.mask.permute(2, 0, 1).nonzero()
        inputs = features.of(*cells.T)
        estimate = self.network(inputs)
        outcomes = outcomes_of(targets, cells, inputs, estimate, self.schema)
        loss = self._summed_cost(inputs.channels, estimate, outcomes) / max(len(cells), 1)
        if self.kriging is None:
            return loss
        few = slice(None, None, len(cells) // _KRIGED_CELLS + 1)
        kriged = self.kriging(features, *cells[few].T).loss((inputs.line + inputs.unit * outcomes)[few])
        return loss + _KRIGING_WEIGHT * kriged.sum().to(loss) / max(len(kriged), 1)

    @property
    def _cells(self) -> int:
        return cells_per_batch(self.schema, self.cells)

    def _summed_cost(self, channels: Tensor, estimate: Estimate, outcomes: Tensor) -> Tensor:
        """The root of a channel's step lies halfway between counting its errors in steps and in deviations."""
        return (
            costs(outcomes - estimate.median, estimate.errors)
            @ self.statistics.step_scale.step[channels].sqrt()
        )

    def _features(self, batch: Batch, times: Tensor) -> Features:
        return Features(self.statistics, self.schema, batch, times, self.neighbours)

    def _scored(self, batch: Batch) -> Tensor:
        scored = batch.mask & self.schema.per_channel("scored", batch.mask)
        if batch.scored_after is None:
            return scored
        return scored & (batch.times > batch.scored_after[:, None])[..., None]

    def _fill(
        self, batch: Batch, times: Tensor, wanted: Tensor, targets: Targets | None = None
    ) -> tuple[Forecast, Tensor, Tensor]:
        """The distribution and, if there are `targets`, their summed loss and the calibration's evidence."""
        features = self._features(batch, times)
        knots = times.new_tensor(distributions.SCORES).repeat(*wanted.shape, 1)
        loss, evidence = self.calibration.share.new_zeros(()), self.calibration.no_evidence()
        for cells in wanted.permute(2, 0, 1).nonzero().split(_CELLS_AT_ONCE):
            channels, series, rows = cells.T
            inputs = features.of(channels, series, rows)
            own = self.network(inputs)
            kriged = own.median
            if self.kriging is not None and (targets is not None or self.calibration.share[channels].any()):
                kriged = ((self.kriging(features, *cells.T).mean - inputs.line) / inputs.unit).to(kriged)
            estimate = Estimate(*self.calibration(channels, own.median, own.errors, kriged))
            changes = estimate.median[:, None] + estimate.errors.double()
            knots[series, rows, channels] = inputs.line[:, None] + inputs.unit[:, None] * changes
            if targets is not None:
                outcomes = outcomes_of(targets, cells, inputs, estimate, self.schema)
                loss = loss + self._summed_cost(channels, estimate, outcomes)
                evidence = evidence + self.calibration.evidence(
                    channels, own.median, own.errors, kriged, outcomes, costs
                )
        if self.regresses and self.statistics.partners.numel() and batch.times.shape[1]:
            values = self.schema.scale(batch, torch.float64).values
            knots = with_regression(
                knots, *regressed(batch.times, values, batch.mask, self.statistics.partners, times)
            )
        floored = self.statistics.step_scale.non_negative & ~(batch.mask & (batch.values < 0)).any(1, True)
        return in_data_units(knots, self.schema, floored, batch.values.dtype), loss, evidence

    def configure_optimizers(self) -> Any:
        self.on_fit_start()  # a schedule counts the training batches, and Lightning asks for it first
        return super().configure_optimizers()

    def on_fit_start(self) -> None:
        splits = getattr(getattr(self._trainer, "datamodule", None), "splits", None)
        if splits is not None and not self.fitted:
            sample = self.training_examples(splits).sample()
            self.statistics.fit(
                doubts.series_as_measured(splits["train"]), sample, self.schema, is_by_time(splits)
            )
            self.fitted.fill_(True)
            self.regresses.fill_(True)

    def training_examples(self, splits: dict[str, SeriesSet]) -> Windows:
        """What a DataModule trains on in place of its own windows."""
        return Windows(doubts.series_as_measured(splits["train"]), self.schema, self._cells)

    def targets_of(self, batch: Batch, draw: int = 0) -> Targets:
        """The batch's own targets or else some of its values, which are the same every time."""
        if batch.targets is not None:
            return batch.targets
        batch = doubts.as_measured(batch)
        hidden = held_out(batch.mask, self._scored(batch), batch.ids, draw)
        return Targets(just_before(batch.times), batch.values, hidden, None, batch.censored)

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        """Not through `forecast_of`, which backtests call and which must go on refusing."""
        return self._score(batch, 0).forecast if len(batch) else Forecast(batch.values)

    def _score(self, batch: Batch, draw: int) -> _Scored:
        batch = doubts.as_measured(batch)
        targets, shown = self.targets_of(batch, draw), batch.history()
        times = targets.times
        if batch.targets is None:
            shown, times = replace(shown, mask=batch.mask & ~targets.mask), batch.times
        forecast, loss, evidence = self._fill(shown, times, targets.mask, targets)
        line = straight_line(shown, times, self.schema.per_channel("mean", batch.values))
        return _Scored(
            within_measurements(forecast, shown, times, self.schema), targets, line, loss, evidence
        )

    def on_validation_epoch_start(self) -> None:
        self._evidence = self.calibration.no_evidence()

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """The draws of hidden values follow each other along the queries. `line` is the baseline at each."""
        if not len(batch) or seeking_lr(self._trainer):
            return None
        affordable = _VALIDATED_VALUES // max(int(self._scored(batch).sum()), 1)
        draws = min(max(affordable, 1), _MOST_DRAWS) if batch.targets is None else 1
        # Counts and censored values get the same outcomes in every epoch.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            forecasts, targets, lines, losses, evidence = zip(
                *(self._score(batch, draw) for draw in range(draws)), strict=True
            )
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._evidence += sum(evidence)
        hidden = _in_turn(targets)
        loss = sum(losses) / hidden.mask.sum().clamp(min=1)
        if not loss.isfinite():
            raise NumericalError("The evaluation loss is not finite. Look for extreme values in the data.")
        return {"loss": loss, "forecast": _in_turn(forecasts), "targets": hidden, "line": torch.cat(lines, 1)}

    def on_validation_epoch_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.calibration.fit(self.trainer.strategy.reduce(self._evidence, reduce_op="sum"))


def _in_turn(parts: Sequence[Any]) -> Any:
    """Forecasts or targets of the same series, joined along their queries."""
    swapped = [part.map(lambda tensor: tensor.transpose(0, 1)) for part in parts]
    return swapped[0].joined(swapped).map(lambda tensor: tensor.transpose(0, 1).contiguous())


def _blank_row(schema: Schema) -> Batch:
    """A batch with the schema's columns, from which the layers take their sizes."""
    groups = {
        "control": schema.controls,
        "dose": schema.doses,
        "context": schema.context,
        "known": schema.known,
    }
    covariates: dict[str, Any] = {name: torch.zeros(1, 1, len(own)) for name, own in groups.items() if own}
    values = torch.ones(1, 1, len(schema.channels))
    return Batch(torch.zeros(1, 1, dtype=torch.float64), values, values.bool(), **covariates)
