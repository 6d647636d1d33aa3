"""The three paths from a pair to a change, for every member, and what joins them."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_njode.core import Forecast, Schema
from lightning_njode.models.anchored import kriging
from lightning_njode.models.anchored.calibration import Calibration, Said
from lightning_njode.models.anchored.examples import Lesson, Outcomes, completed
from lightning_njode.models.anchored.folds import Folds
from lightning_njode.models.anchored.linear import LinearPath
from lightning_njode.models.anchored.network import Branch, Inputs, Standardiser, cost
from lightning_njode.models.anchored.output import Output
from lightning_njode.models.anchored.overreach import Overreach
from lightning_njode.models.anchored.pairs import Pairs

_PAIRS_AT_ONCE = 5000
_CHECKED_PAIRS = 10_000  # after every epoch
_SAMPLE = 20_000


class Prepared(NamedTuple):
    pairs: Pairs
    members: list[int]
    inputs: list[Inputs]  # in parts
    changes: Tensor  # [N, D, 2], by the linear and the Gaussian path


class HeldOut(NamedTuple):
    checks: list[Prepared]  # for each member that holds out a fold
    pairs: Pairs  # of them all, like the next
    outcomes: Outcomes
    forward: bool


class Paths(nn.Module):
    """The networks train by gradient, and their average over recent steps forecasts. The rest is fitted directly.

    Args:
        example: A pair, from which the layers take their sizes.
    """

    updates: Tensor
    scales: Tensor  # the horizon and the usual gap

    def __init__(
        self,
        schema: Schema,
        example: Pairs,
        standardiser: Standardiser,
        branches: list[Branch],
        flexible: bool,
    ) -> None:
        super().__init__()
        self.standardiser, self.branches = standardiser, nn.ModuleList(branches)
        self.averaged = copy.deepcopy(self.branches).requires_grad_(False)
        self.linear, self.kriging = (
            LinearPath(example, len(branches), schema.dates),
            kriging.Kriging(len(schema.channels)),
        )
        self.calibration, self.output = Calibration(len(schema.channels), flexible), Output(schema)
        self.overreach = Overreach(len(schema.channels))
        self.register_buffer("updates", torch.tensor(0))
        self.register_buffer("scales", torch.ones(2))

    def prepare(self, pairs: Pairs, members: list[int]) -> Prepared:
        """All that does not change as the networks train."""
        parts = [pairs[i : i + _PAIRS_AT_ONCE] for i in range(0, len(pairs) or 1, _PAIRS_AT_ONCE)]
        with torch.autocast(self.scales.device.type, enabled=False):
            linear = torch.cat([self.linear(part)[members].mean(0) for part in parts])
            gaussian = self.kriging(pairs, *self._course) if self._kriges else torch.zeros_like(linear)
        return Prepared(
            pairs, members, list(map(self.standardiser, parts)), torch.stack([linear, gaussian], -1)
        )

    def forecast(self, prepared: Prepared, schema: Schema, spread: bool) -> Forecast:
        """[N, 1, D]."""
        change, errors = self.calibration(self._say(prepared))
        change = self.overreach(prepared.pairs, change, *self.scales.tolist(), schema)
        return self.output(prepared.pairs, change, errors if spread else None, schema)

    def _say(self, prepared: Prepared) -> Said:
        """The average of its members."""
        parts = []
        with torch.autocast(self.scales.device.type, enabled=False):
            for inputs in prepared.inputs:
                outputs = [self.averaged[member].eval()(inputs) for member in prepared.members]
                parts.append(
                    [inputs.usual_errors, *(torch.stack(part).mean(0) for part in zip(*outputs, strict=True))]
                )
        usual, neural, reaches, quantiles = map(torch.cat, zip(*parts, strict=True))
        changes = torch.cat([(neural * usual)[..., None], prepared.changes], -1)
        return Said(changes, reaches + usual.log()[..., None], quantiles * usual[..., None])

    def loss(self, lesson: Lesson) -> Tensor:
        if self.training:
            self._update_average()
        total = lesson.outcomes.change.new_zeros(())
        for branch, learns in zip(self.branches, lesson.learns.T, strict=True):
            own = lesson[learns.nonzero()[:, 0]]
            change, *spread = branch(own.inputs)
            costs = cost(own.outcomes.change / own.inputs.usual_errors - change, *spread)
            total = total + (costs * own.outcomes.mask).sum() / own.outcomes.mask.sum().clamp(min=1)
        return total / len(self.branches)

    @torch.no_grad()
    def _update_average(self) -> None:
        """Over about the last fifth of training."""
        share = (5 / (self.updates + 5)).clamp(min=0.002).to(self.scales)
        for mean, weight in zip(self.averaged.parameters(), self.branches.parameters(), strict=True):
            mean.lerp_(weight, share)
        self.updates += 1

    @contextmanager
    def on_host(self) -> Iterator[None]:
        """The parts that are fitted directly go to where the training pairs are kept."""
        parts = nn.ModuleList([self.standardiser, self.linear, self.kriging, self.overreach]).cpu()
        try:
            yield
        finally:
            parts.to(self.scales.device)

    @torch.no_grad()
    def fit(
        self,
        pairs: Pairs,
        outcomes: Outcomes,
        folds: Folds,
        scales: tuple[float, float],
        comparable: bool,
        anew: bool,
    ) -> Outcomes:
        """Solve the linear and the Gaussian path and, if `anew`, standardise the networks' inputs.

        Returns the outcomes with the censored ones drawn.
        """
        self.scales.copy_(torch.tensor(scales))

        def linear(given: Outcomes) -> Tensor:
            self.linear.fit(
                pairs, given.change, given.mask, Folds(*(part[:, :1] for part in folds)), comparable
            )
            return torch.cat(
                [self.linear(pairs[rows])[0] for rows in torch.arange(len(pairs)).split(_SAMPLE)]
            )

        outcomes = completed(outcomes, linear)
        self.linear.fit(pairs, outcomes.change, outcomes.mask, folds, comparable)
        first = folds.learns[:, 0].nonzero()[:, 0]
        sample, known = pairs[first[:_SAMPLE]], outcomes[first[:_SAMPLE]]
        if self._kriges:
            self.kriging.fit(sample, known.change.where(known.mask, torch.nan), *self._course)
        if comparable:
            for branch in (*self.branches, *self.averaged):
                cast(Branch, branch).levels.fill_(True)
            self.overreach.fit(sample, self.linear.course_at(sample.ages[:, 0]), pairs.ages[first, 0].max())
        if anew:
            self.standardiser.fit(pairs[first], known.change - self.linear(sample)[0], known.mask, comparable)
        return outcomes

    @torch.no_grad()
    def hold_out(self, pairs: Pairs, outcomes: Outcomes, folds: Folds, forward: bool) -> HeldOut:
        device, most = self.scales.device, _CHECKED_PAIRS // int(folds.checks.any(0).sum())
        rows = [checks.nonzero()[:most, 0] for checks in folds.checks.T]
        checks = [
            self.prepare(pairs[own].to(device), [member]) for member, own in enumerate(rows) if len(own)
        ]
        return HeldOut(
            checks, pairs[torch.cat(rows)].to(device), outcomes[torch.cat(rows)].to(device), forward
        )

    @torch.no_grad()
    def calibrate(self, held_out: HeldOut, schema: Schema) -> Tensor:
        """Returns the held-out score."""
        said = Said(*map(torch.cat, zip(*map(self._say, held_out.checks), strict=True)))
        pairs, outcomes = held_out.pairs, held_out.outcomes
        weights = self.linear.error_weights(pairs)
        score = self.calibration.fit(said, outcomes.change, outcomes.mask, weights, held_out.forward)
        if schema.flags("count"):
            change, errors = self.calibration(said)
            self.output.fit(pairs, change, errors, outcomes.change, outcomes.mask, schema)
        return score

    @property
    def _kriges(self) -> bool:
        return bool(self.linear.comparable) and kriging.rows_for(len(self.linear.course)) > 1

    @property
    def _course(self) -> tuple[Callable[[Tensor], Tensor], float, float]:
        horizon, gap = self.scales.tolist()
        return self.linear.course_at, horizon, gap
