"""PD-NJ-ODE that branches from every origin up to a horizon."""

import copy
import logging
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Forecast, Schema, SeriesSet, Targets, require, side_by_side
from lightning_njode.models.anchored.calibration import Calibration, Said
from lightning_njode.models.anchored.examples import Examples, Lesson, Outcomes, collect, outcomes_of
from lightning_njode.models.anchored.folds import everything, make_folds, parts_of
from lightning_njode.models.anchored.horizon import usual_horizon
from lightning_njode.models.anchored.linear import LinearPath
from lightning_njode.models.anchored.network import MIXTURES, Branch, Standardiser
from lightning_njode.models.anchored.output import forecast_from
from lightning_njode.models.anchored.pairs import Pairs
from lightning_njode.models.anchored.summaries import Setting, Summaries
from lightning_njode.models.anchored.units import Units
from lightning_njode.models.base import MLP, Memory, Past, Position, check_times, require_reachable
from lightning_njode.models.njode import fast
from lightning_njode.models.njode.cell import Arrivals, Cell, Outputs
from lightning_njode.models.njode.model import PDNJODE
from lightning_njode.numerics import Schedule

log = logging.getLogger(__name__)

_CHECKED_PAIRS = 10_000  # after every epoch
_RECENT_ROWS = int(__import__("os").environ.get("RR", 6))
_PAIRS_AT_ONCE = 20_000
_LARGE_ERROR = 6.0  # in usual errors; beyond it the loss grows linearly


class AnchoredPDNJODE(PDNJODE):
    """Forecasts the change from each channel's last value, in the series' own unit, up to the data's horizon.

    Running summaries of the whole past take the place of a recurrent state. From them a jump, an ODE and a head give
    one forecast, and a linear path another. Held-out errors blend the two and shape the distribution. Every scored
    value lies ahead of its origin, so all of `objective`'s forms come to the same.

    Args:
        step_size: The solver's step, in horizons.
        noise: The noise that training adds to the networks' standardised inputs.
        pairs: Pairs of an origin and a later time in a training batch, on each device.
        variance: Forecast a distribution, and not only a mean.
        recurrent: Must stay false.
    """

    members = 1
    fitted: Tensor
    updates: Tensor

    def __init__(
        self,
        *,
        step_size: float = 0.5,
        noise: float = 0.3,
        pairs: int = 256,
        variance: bool = True,
        recurrent: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(step_size=step_size, variance=variance, recurrent=recurrent, **options)
        require(
            noise >= 0 and pairs > 0,
            f"noise must not be negative and pairs must be positive; got {noise}, {pairs}.",
        )
        self.noise, self.pairs = noise, pairs
        self._examples: Examples | None = None
        self._examples_of: dict[str, SeriesSet] | None = None
        self._held_out: HeldOut | None = None
        self._validation_pairs: dict[int, tuple[Targets, Pairs, Outcomes]] = {}

    def build(self, schema: Schema) -> None:
        self.units, self.calibration = Units(schema), Calibration(len(schema.channels))
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("updates", torch.tensor(0))
        super().build(schema)
        stock, example, members = self.cell, self._example(), self.members
        del self.cell  # each member has its own
        self.standardiser, self.linear = (
            Standardiser(example, schema.dates),
            LinearPath(example, members, schema.dates),
        )
        self.branches = nn.ModuleList(self._make_branch(stock, levels=i % 2 == 0) for i in range(members))
        self.averaged = copy.deepcopy(self.branches).requires_grad_(False)

    def _make_branch(self, stock: Cell, levels: bool) -> Branch:
        """The field needs only the state, and the readout gives the head's inputs."""
        wiring = replace(stock.wiring, impute=False, feed_output=False, readout_residual=False)
        channels, hidden, (origin, later) = wiring.channels, wiring.hidden_size, self.standardiser.sizes
        cell = type(stock)(
            wiring,
            self.make_network("field", channels + hidden + 1 + len(wiring.decays), 0, hidden),
            self.make_network("jump", channels + hidden * wiring.recurrent, origin, hidden),
            self.make_network("readout", hidden, 0, hidden),
        )
        terms = self.standardiser.term_scales.shape[1]
        outputs = channels * (3 + terms) + MIXTURES
        head = MLP(
            hidden, outputs, self.width, self.depth, self.activation, self.dropout, known=later, gain=0.01
        )
        return Branch(cell, head, terms, levels, self.noise)

    def check_data(self, schema: Schema) -> None:
        """No gap is too long, since only the horizon is stepped through."""

    # Forecasting

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        times = times.expand(len(batch), -1) if times.ndim == 1 else times
        check_times(batch.times, times)
        summaries = self._summarise(batch, past and past[1])
        forecast = self._forecast(summaries.pairs(times, times, torch.ones_like(times, dtype=torch.bool)))
        position = Position(summaries.origin[:, -1], summaries.drivers.control[:, -1])
        return _laid_out(forecast, times, batch), (position, summaries.memory)

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        check_times(batch.times, times)
        pairs = self._summarise(batch).pairs(times, origins, torch.ones_like(times, dtype=torch.bool))
        return _laid_out(self._forecast(pairs), times, batch)

    def _forecast(self, pairs: Pairs) -> Forecast:
        if len(pairs):
            require_reachable(float(pairs.lead.max()), self.step_size)
        parts = [
            self._said(pairs[i : i + _PAIRS_AT_ONCE], self._speakers())
            for i in range(0, len(pairs) or 1, _PAIRS_AT_ONCE)
        ]
        change, errors = self.calibration(Said(*map(torch.cat, zip(*parts, strict=True))))
        return forecast_from(pairs, change, errors if self.variance else None, self.schema)

    def _speakers(self) -> list[int]:
        """The members whose average is the forecast."""
        return list(range(len(self.branches)))

    def _said(self, pairs: Pairs, members: list[int]) -> Said:
        inputs = self.standardiser(pairs)
        with torch.autocast(self.device.type, enabled=False):
            outputs = [
                self.averaged[member].eval()(inputs, self.step_size, self._run_cell) for member in members
            ]
            changes, reaches = (torch.stack(part).mean(0) for part in zip(*outputs, strict=True))
            scales = self.standardiser.error_scales
            return Said(
                torch.stack([changes * scales, self.linear(pairs)[members].mean(0)], -1),
                reaches + scales.log()[:, None],
            )

    def _run_cell(self, cell: Cell, schedule: Schedule, arrivals: Arrivals) -> Outputs:
        return (
            fast.run(cell, schedule, arrivals)
            if self.fast and fast.applies(cell, arrivals)
            else cell(schedule, arrivals)
        )

    def _summarise(self, batch: Batch, memory: Memory | None = None) -> Summaries:
        setting = Setting(
            self.schema,
            self.units,
            self.features,
            self._horizon,
            _RECENT_ROWS if self.recurrent else 1,
            cast(torch.dtype, self.dtype),
        )
        return Summaries(setting, batch.to(self.units.step.device), memory)

    @property
    def _horizon(self) -> float:
        return self.schema.horizon or usual_horizon(self.schema)

    @property
    def _modelled(self) -> Schema:
        """NJ-ODE's own features are of the channels alone."""
        return Schema(self.schema.channels)

    def _example(self) -> Pairs:
        """One pair, from which the layers take their sizes."""
        schema, times = self.schema, torch.zeros(1, 1, dtype=torch.float64)
        groups = {
            "control": schema.controls,
            "dose": schema.doses,
            "context": schema.context,
            "known": schema.known,
        }
        values = torch.ones(1, 1, len(schema.channels))
        covariates: dict[str, Any] = {
            name: torch.zeros(1, 1, len(group)) for name, group in groups.items() if group
        }
        return self._summarise(Batch(times, values, values.bool(), **covariates)).pairs(
            times, times, times == 0
        )

    # Training

    def training_examples(self, splits: dict[str, SeriesSet]) -> Examples:
        """A DataModule trains on these in place of its series. This also solves the linear path."""
        if self._examples is not None and self._examples_of is splits:
            return self._examples
        data, forward = everything(splits), "scored_after" in splits["val"].static
        if not self.fitted:
            self.units.fit(splits["train"], self.schema)
        size = sum(tensor.numel() for tensor in vars(self._example()).values())
        pairs, outcomes, ids, times = collect(
            data, self._summarise, self._horizon, size, self.schema.horizon is None
        )
        folds = make_folds(parts_of(splits, ids, times), ids, times, *self._member_counts(forward), forward)
        first = folds.learns[:, 0]
        require(
            first.any() and folds.checks.any(),
            "The training or the validation set has no two measurements within the horizon. Lengthen it, or give more data.",
        )
        comparable = not forward and not (self.schema.dates and side_by_side(data, self._horizon))
        with self.evaluating():
            self.linear.cpu().fit(pairs, outcomes.change, outcomes.mask, folds, comparable)
            if not self.fitted:
                sample = first.nonzero()[:_PAIRS_AT_ONCE, 0]
                errors = outcomes.change[sample] - self.linear(pairs[sample])[0]
                self.standardiser.cpu().fit(pairs[first], errors, outcomes.mask[sample], comparable)
            lesson = Lesson(self.standardiser.cpu()(pairs), outcomes, folds.learns)
        self.to(self.device).fitted.fill_(True)
        checked = [
            checks.nonzero()[: _CHECKED_PAIRS // int(folds.checks.any(0).sum()), 0]
            for checks in folds.checks.T
        ]
        self._held_out = HeldOut([(pairs[rows], outcomes[rows]) for rows in checked], forward)
        self._examples, self._examples_of = (
            Examples(lesson, self.pairs, min(max(len(lesson) // 1000, 10), 40)),
            splits,
        )
        return self._examples

    def loss(self, batch: Batch | Lesson) -> Tensor:
        lesson = batch if isinstance(batch, Lesson) else self._lesson_of(batch)
        if self.training:
            self._update_average()
        total = lesson.outcomes.change.new_zeros(())
        for branch, learns in zip(self.branches, lesson.learns.T, strict=True):
            own = lesson[learns]
            change, reaches = branch(own.inputs, self.step_size, self._run_cell)
            errors = own.outcomes.change / self.standardiser.error_scales - change
            total = total + (
                _cost(errors, reaches) * own.outcomes.mask
            ).sum() / own.outcomes.mask.sum().clamp(min=1)
        return total / len(self.branches)

    def _lesson_of(self, batch: Batch) -> Lesson:
        targets = batch.ahead(self._horizon) if batch.targets is None else batch.targets
        pairs, outcomes = outcomes_of(self._summarise(batch), targets, targets.mask.any(-1))
        return Lesson(
            self.standardiser(pairs), outcomes, outcomes.mask.new_ones(len(pairs), len(self.branches))
        )

    @torch.no_grad()
    def _update_average(self) -> None:
        """Forecasts use weights that are averaged over about the last fifth of training."""
        share = (5 / (self.updates + 5)).clamp(min=0.002).to(self.units.step)
        for mean, weight in zip(self.averaged.parameters(), self.branches.parameters(), strict=True):
            mean.lerp_(weight, share)
        self.updates += 1

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and self._held_out is not None:
            self.log("val/held_out", self._calibrate(self._held_out), sync_dist=True)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        if not self.trainer.enable_validation and self._held_out is not None:
            self._calibrate(self._held_out)

    @torch.no_grad()
    def _calibrate(self, held_out: "HeldOut") -> Tensor:
        checks = [
            (i, *(part.to(self.device) for part in own))
            for i, own in enumerate(held_out.checks)
            if len(own[0])
        ]
        said = Said(*map(torch.cat, zip(*(self._said(pairs, [i]) for i, pairs, _ in checks), strict=True)))
        change, mask = (
            torch.cat([getattr(outcomes, name) for *_, outcomes in checks]) for name in ("change", "mask")
        )
        return self.calibration.fit(said, change, mask, held_out.forward)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """While training, each validation batch is summarised only once."""
        if not len(batch):
            return None
        cache = (
            self._validation_pairs if self.trainer.state.fn == "fit" and self._held_out is not None else {}
        )
        if batch_idx not in cache:
            targets = self.targets_of(batch)
            cache[batch_idx] = targets, *outcomes_of(self._summarise(batch), targets, _kept(targets))
        targets, pairs, outcomes = cache[batch_idx]
        forecast = self._forecast(pairs)
        rows = (_kept(targets).flatten().cumsum(0) - 1).view_as(targets.times)
        forecast = _laid_out(forecast[rows.flatten()], targets.times, batch)
        errors = (forecast.mean - targets.values)[_kept(targets)] / (
            pairs.unit * self.schema.per_channel("scale", pairs.unit)
        )
        loss = errors.where(outcomes.mask, 0).square().sum() / outcomes.mask.sum().clamp(min=1)
        return {"loss": loss, "forecast": forecast, "targets": targets}

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._examples, self._held_out, self._examples_of, self._validation_pairs = None, None, None, {}

    def _member_counts(self, forward: bool) -> tuple[int, int]:
        """How many members are checked, and how many learn from everything."""
        return 1, 0


class HeldOut(NamedTuple):
    checks: list[tuple[Pairs, Outcomes]]  # for each member
    forward: bool


def _cost(errors: Tensor, reaches: Tensor) -> Tensor:
    """The squared error, and the pinball losses that make 1.6 reaches the 5 % and 95 % quantiles of the error."""
    ends, outward = 1.6 * reaches.exp(), torch.stack([-errors, errors], -1).detach()
    squared = nn.functional.huber_loss(errors, torch.zeros_like(errors), reduction="none", delta=_LARGE_ERROR)
    return squared + (0.05 * ends + (outward - ends).relu()).sum(-1)


def _kept(targets: Targets) -> Tensor:
    """The targets with a value, and each series' first, so that padding has one to repeat."""
    return targets.mask.any(-1) | (torch.arange(targets.times.shape[1], device=targets.times.device) == 0)


def _laid_out(forecast: Forecast, times: Tensor, batch: Batch) -> Forecast:
    """[B * Q, 1, ...] to [B, Q, ...], in the batch's dtype."""
    return forecast.map(
        lambda x: x.reshape(*times.shape, *x.shape[2:]).to(
            batch.values.dtype if x.is_floating_point() else x.dtype
        )
    )
