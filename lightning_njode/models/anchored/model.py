"""PD-NJ-ODE that branches from every origin up to a horizon."""

from dataclasses import replace
from typing import Any, Literal, cast

import torch
from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    Schema,
    SeriesSet,
    Targets,
    require,
    require_choice,
    side_by_side,
)
from lightning_njode.models.anchored import kriging
from lightning_njode.models.anchored.examples import Examples, Lesson, Outcomes, collect, outcomes_of
from lightning_njode.models.anchored.folds import everything, make_folds, parts_of
from lightning_njode.models.anchored.horizon import usual_horizon
from lightning_njode.models.anchored.network import MIXTURES, OUTPUTS, Branch, Standardiser
from lightning_njode.models.anchored.pairs import Pairs
from lightning_njode.models.anchored.paths import HeldOut, Paths, Prepared
from lightning_njode.models.anchored.summaries import Setting, Summaries
from lightning_njode.models.anchored.units import Units
from lightning_njode.models.base import (
    MLP,
    Memory,
    Past,
    Position,
    check_times,
    require_reachable,
    seeking_lr,
)
from lightning_njode.models.njode.cell import Cell
from lightning_njode.models.njode.model import PDNJODE

_RECURRENT_ROWS = 6
_FEW_SERIES = 200  # more of them guard against memorising as noise does


class AnchoredPDNJODE(PDNJODE):
    """Forecasts the change from each channel's last value, in the series' own unit, up to the data's horizon.

    Running summaries of the whole past take the place of a recurrent state. From them a jump, an ODE and a head give
    one forecast, a linear path another and a Gaussian path a third. Held-out errors blend them and shape the
    distribution. Every scored value lies ahead of its origin, so `objective` and `withholding` have nothing to choose.

    Args:
        step_size: The solver's step, in horizons.
        noise: The noise that training adds to the networks' standardised inputs. It falls beyond 200 series.
        pairs: Pairs of an origin and a later time in a training batch, on each device.
        variance: True forecasts a normal distribution, `flexible` one of any shape, and False only a mean.
        recurrent: Jump at each of the last six rows, and not only at the last.
    """

    members = 1
    fitted: Tensor
    # For the length of a fit.
    _examples: Examples | None
    _examples_of: dict[str, SeriesSet] | None
    _held_out: HeldOut | None
    _validation_pairs: dict[int, tuple[Targets, Prepared, Outcomes]]

    def __init__(
        self,
        *,
        step_size: float = 0.5,
        noise: float = 0.3,
        pairs: int = 256,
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
        self.noise, self.pairs = noise, pairs
        self._forget_examples()

    def build(self, schema: Schema) -> None:
        self.units = Units(schema)
        self.register_buffer("fitted", torch.tensor(False))
        super().build(schema)
        stock, example = self.cell, self._example()
        del self.cell  # each member has its own
        standardiser = Standardiser(example, schema.dates, _RECURRENT_ROWS if self.recurrent else 1)
        branches = [self._make_branch(stock, standardiser, levels=i % 2 == 0) for i in range(self.members)]
        self.paths = Paths(schema, example, standardiser, branches, self.variance == "flexible")

    def _make_branch(self, stock: Cell, standardiser: Standardiser, levels: bool) -> Branch:
        """The field needs only the state, and the readout gives the head's inputs."""
        wiring = replace(stock.wiring, impute=False, feed_output=False, readout_residual=False)
        channels, hidden, (origin, later) = wiring.channels, wiring.hidden_size, standardiser.sizes
        cell = type(stock)(
            wiring,
            self.make_network("field", channels + hidden + 1 + len(wiring.decays), 0, hidden),
            self.make_network("jump", channels + hidden * wiring.recurrent, origin, hidden),
            self.make_network("readout", hidden, 0, hidden),
        )
        terms, layout = (
            standardiser.term_scales.shape[1],
            (self.width, self.depth, self.activation, self.dropout),
        )
        head = MLP(hidden, channels * (OUTPUTS + terms) + MIXTURES, *layout, known=origin + later, gain=0.01)
        return Branch(cell, head, terms, levels, self.noise, cast(float, self.step_size), self.fast)

    @property
    def fast(self) -> bool:
        return self._fast

    @fast.setter
    def fast(self, fast: bool) -> None:
        self._fast = fast
        for module in self.modules():
            if isinstance(module, Branch):
                module.compiled = fast

    def check_data(self, schema: Schema) -> None:
        """No gap is too long, since only the horizon is stepped through."""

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
        return self.paths.forecast(
            self.paths.prepare(pairs, self._speakers()), self.schema, bool(self.variance)
        )

    def _speakers(self) -> list[int]:
        """The members whose average is the forecast."""
        return list(range(self.members))

    def _summarise(self, batch: Batch, memory: Memory | None = None) -> Summaries:
        setting = Setting(
            self.schema,
            self.units,
            self.features,
            self._horizon,
            max(_RECURRENT_ROWS, kriging.rows_for(len(self.schema.channels))),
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
        schema, times = self.schema, torch.zeros(1, 1, dtype=torch.float64, device=self.units.step.device)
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

    def training_examples(self, splits: dict[str, SeriesSet]) -> Examples:
        """A DataModule trains on these in place of its series. This also fits what needs no gradient steps."""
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
        require(
            folds.learns[:, 0].any() and folds.checks.any(),
            "The training or the validation set has no two measurements within the horizon. Lengthen it, or give "
            "more data.",
        )
        comparable = not forward and not (self.schema.dates and side_by_side(data, self._horizon))
        scales = self._horizon, self.schema.time_unit / 10
        with self.paths.on_host():
            outcomes = self.paths.fit(pairs, outcomes, folds, scales, comparable, anew=not self.fitted)
            lesson = Lesson(self.paths.standardiser(pairs), outcomes, folds.learns)
        for branch in self.paths.branches:
            cast(Branch, branch).noise = self.noise * min((_FEW_SERIES / len(data)) ** 0.5, 1)
        self.fitted.fill_(True)
        self._held_out = self.paths.hold_out(pairs, outcomes, folds, forward)
        steps = min(max(len(lesson) // 1000, 10), 32)
        self._examples, self._examples_of = Examples(lesson, self.pairs, steps), splits
        return self._examples

    def loss(self, batch: Batch | Lesson) -> Tensor:
        return self.paths.loss(batch if isinstance(batch, Lesson) else self._lesson_of(batch))

    def _lesson_of(self, batch: Batch) -> Lesson:
        targets = batch.ahead(self._horizon) if batch.targets is None else batch.targets
        pairs, outcomes = outcomes_of(self._summarise(batch), targets, targets.mask.any(-1))
        return Lesson(
            self.paths.standardiser(pairs), outcomes, outcomes.mask.new_ones(len(pairs), self.members)
        )

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and self._held_out is not None:
            self.log("val/held_out", self.paths.calibrate(self._held_out, self.schema), sync_dist=True)

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation and self._held_out is not None:
            self.paths.calibrate(self._held_out, self.schema)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """While training, each validation batch is summarised only once."""
        if not len(batch) or seeking_lr(self._trainer):
            return None
        cache = (
            self._validation_pairs if self.trainer.state.fn == "fit" and self._held_out is not None else {}
        )
        if batch_idx not in cache:
            targets = self.targets_of(batch)
            pairs, outcomes = outcomes_of(self._summarise(batch), targets, _kept(targets))
            cache[batch_idx] = targets, self.paths.prepare(pairs, self._speakers()), outcomes
        targets, prepared, outcomes = cache[batch_idx]
        pairs, forecast = prepared.pairs, self.paths.forecast(prepared, self.schema, bool(self.variance))
        rows = (_kept(targets).flatten().cumsum(0) - 1).view_as(targets.times)
        forecast = _laid_out(forecast[rows.flatten()], targets.times, batch)
        errors = (forecast.mean - targets.values)[_kept(targets)] / (
            pairs.unit * self.schema.per_channel("scale", pairs.unit)
        )
        loss = errors.where(outcomes.mask, 0).square().sum() / outcomes.mask.sum().clamp(min=1)
        return {"loss": loss, "forecast": forecast, "targets": targets}

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._forget_examples()

    def _forget_examples(self) -> None:
        self._examples, self._examples_of, self._held_out, self._validation_pairs = None, None, None, {}

    def _member_counts(self, forward: bool) -> tuple[int, int]:
        """How many members are checked, and how many learn from everything."""
        return 1, 0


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
