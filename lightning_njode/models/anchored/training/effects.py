"""Fitting `Effects`: its networks, and by held-out rows how long they train, their link and their strength.

Rows are compared in small groups of neighbours, each with a level of its own, so a trend is not taken for an effect.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from lightning_njode.core import SeriesSet, Tensors, just_before
from lightning_njode.features import (
    LINKS,
    EffectInputs,
    Running,
    Settings,
    Weights,
    covariates_of,
    holiday_counts,
    model_zero,
    orders_of,
    usual_gap,
)
from lightning_njode.models.anchored.config import Config
from lightning_njode.models.anchored.training.pairs import chunks
from lightning_njode.models.stacking.folds import TEST, TRAINING, everything, is_by_time, parts_of

_STRENGTHS = (0.0, 0.5, 0.75, 1.0)
_CHECKED_GROUPS = 1500


@dataclass
class _Rows(Tensors):
    """R measured rows, in the order of their series and times."""

    x: Tensor  # [R, inputs]
    amounts: Tensor  # [R, D], the distance from zero in model units
    mask: Tensor  # [R, D]
    ids: Tensor
    times: Tensor


def fit_effects(settings: Settings, splits: dict[str, SeriesSet], config: Config) -> None:
    effects = settings.effects
    effects.strengths.zero_()
    effects.optimism.fill_(1)
    if not effects.sources:
        return
    rows = _rows(settings, splits, config.pairs.most_pairs)
    parts = parts_of(splits, rows.ids, rows.times)
    training, tested = parts == TRAINING, parts == TEST
    if not training.any():
        return
    effects.cuts[:] = _cuts(rows.times[~tested], settings) if is_by_time(splits) else math.nan
    folds = effects.folds_of(rows.times, rows.ids).where(~tested, -1)
    held_out = folds == torch.arange(effects.config.folds)[:, None]
    learns = torch.cat([~held_out & training, (~tested | is_by_time(splits))[None]])
    if not (held_out.any(1).all() and learns.any(1).all()):
        return
    # What happens in one fold only, as a holiday may, is learnt by all networks.
    columns = rows.x[:, : max(effects.sources) + 1]
    for own in learns[:-1]:
        least, most = columns[own].aminmax(dim=0)
        own |= training & (columns != least)[:, least == most].any(1)
    scales, trainer = _scales(settings, rows.x[training]), _Trainer(settings, rows, learns, held_out)
    if not scales[: len(effects.sources)].any():
        return
    lean = scales * ~_telling_the_date(settings, float(rows.times.max() - rows.times.min()))
    for own in [lean] if lean.equal(scales) else [lean, scales]:
        trainer.run(own, config.networks.averaged_share)


def _telling_the_date(settings: Settings, span: float) -> Tensor:
    """The inputs from which a network could learn single days by heart: averages, and seasons of few cycles."""
    effects, schema = settings.effects, settings.schema
    columns = max(effects.sources) + 1
    slow = [
        span < effects.config.few_cycles * season.period
        for season in schema.seasons
        for _ in range(orders_of(season))
    ]
    averages = [False] * columns + [True] * (len(effects.sources) - columns)
    return torch.tensor(averages + slow + slow + [False] * len(schema.context))


def _cuts(times: Tensor, settings: Settings) -> Tensor:
    config = settings.effects.config
    fitting = int((times.max() - times.min()) / (config.reach * settings.horizon))
    shares = torch.arange(1, config.stretches).to(times) / min(max(fitting, config.folds), config.stretches)
    return times.quantile(shares.clamp(max=1)).where(shares < 1, math.inf)


def _rows(settings: Settings, splits: dict[str, SeriesSet], most_rows: int) -> _Rows:
    schema, config, parts = settings.schema, settings.effects.config, []
    for batch in chunks(everything(splits), torch.Generator().manual_seed(0), most_rows):
        batch = schema.scale(batch, torch.float64)
        mask = batch.mask & schema.per_channel("fed", batch.mask)
        measured, times = mask.any(-1), just_before(batch.times)
        context = covariates_of(Running(None), settings, batch).context_before(measured)
        x = EffectInputs(Running(None), batch, schema, config).at(times, measured, context).float()
        amounts = batch.values[measured] - model_zero(schema, batch.values)
        assert batch.ids is not None
        parts.append(
            _Rows(x, amounts, mask[measured], batch.ids[measured.nonzero()[:, 0]], batch.times[measured])
        )
    rows = _Rows.joined(parts)
    by_time = rows.times.argsort(stable=True)
    return rows[by_time[rows.ids[by_time].argsort(stable=True)]]


def _scales(settings: Settings, x: Tensor) -> Tensor:
    """Of each input. That of a late covariate is zero, since it has a regression of its own."""
    effects, schema = settings.effects, settings.schema
    varies = x.amax(0) > x.amin(0)
    shown, late = len(schema.known) - holiday_counts(schema)[1], settings.late_covariates.late
    special = late[len(late) - (schema.special_days is not None) :]
    of_known = late[len(late) - len(special) - shown :][:shown]
    is_late = torch.cat([of_known, late.new_zeros(len(schema.known) - shown), special])
    varies[: len(effects.sources)] = (varies[: len(is_late)] & ~is_late)[effects.sources]
    largest, limit = x.abs().amax(0), effects.config.largest_input
    scales = varies / (largest / limit).clamp(min=1)
    if schema.special_days is not None:  # it is at most 1, and not standardised
        scales[len(schema.known)] *= limit
    return scales


class _Trainer:
    """`learns` [networks, R] and `held_out` [folds, R] mark each network's rows."""

    def __init__(self, settings: Settings, rows: _Rows, learns: Tensor, held_out: Tensor) -> None:
        self.effects, self.config, self.rows = settings.effects, settings.effects.config, rows
        self.step_scale, self.learns, self.held_out = settings.step_scale, learns, held_out
        self.generator, self._best = torch.Generator().manual_seed(0), math.inf
        self.reach = max(
            int(max(self.config.spans)),
            int(self.config.reach * settings.horizon / usual_gap(settings.schema)),
        )
        _, series, lengths = rows.ids.unique_consecutive(return_inverse=True, return_counts=True)
        self.starts, self.ends = (lengths.cumsum(0) - lengths)[series], lengths.cumsum(0)[series]

        self.offset = self.config.offset * _usual_amounts(rows, series, learns[:-1].any(0)) + 1e-12
        self.targets = torch.cat([rows.amounts, (rows.amounts.clamp(min=0) + self.offset).log()], 1)
        self.sizes, self.checked = self._sizes(), self._groups(held_out, _CHECKED_GROUPS)

    def _sizes(self) -> Tensor:
        """[LINKS * D], of the targets' deviations within groups."""
        places, mask = self._groups(self.learns[:-1], _CHECKED_GROUPS)
        mask = mask.repeat(1, 1, 1, LINKS)
        sizes = _centred(self.targets[places], mask).abs().sum((0, 1, 2)) / mask.sum((0, 1, 2)).clamp(min=1)
        return sizes.clamp(min=1e-9)

    def _groups(self, among: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For each network's rows `among` [networks, R]: places [networks, count, size], and their mask [..., D]."""
        totals = among.cumsum(1)
        # Later rows are drawn more often, since effects change.
        draws = torch.rand(len(among), count, generator=self.generator, dtype=torch.float64) ** 0.7
        middles = torch.searchsorted(totals, (draws * totals[:, -1:]).long(), right=True)[..., None]
        low = self.starts[middles].maximum(middles - self.reach)
        high = self.ends[middles].minimum(middles + self.reach)
        shares = torch.rand(*draws.shape, self.config.batch[1], generator=self.generator, dtype=torch.float64)
        places = low + (shares * (high - low)).long()
        own = among.gather(1, places.flatten(1)).view_as(places)
        return places, self.rows.mask[places] & own[..., None]

    def run(self, scales: Tensor, averaged_share: float) -> None:
        """Train on the inputs with these `scales`, and keep the networks whenever they are the best so far."""
        config, x, weights = self.config, self.rows.x * scales, self._start()
        ranges = torch.stack(x[self.learns[:-1].any(0)].aminmax(dim=0))
        averaged, previous = Weights(*(own.detach().clone() for own in weights)), math.inf
        optimizer = torch.optim.AdamW(weights, config.rate, fused=True)
        for first, last in pairwise((0, *config.steps)):
            groups = self._groups(self.learns, (last - first) * config.batch[0])
            batches = zip(*(own.split(config.batch[0], 1) for own in groups), strict=True)
            for step, (places, mask) in enumerate(batches, first):
                with torch.enable_grad():
                    optimizer.zero_grad()
                    self._loss(weights, x, places, mask).backward()
                optimizer.step()
                for mean, own in zip(averaged, weights, strict=True):
                    mean.lerp_(own, averaged_share / (step + averaged_share))
            by_fold = Weights(*(own[:-1] for own in averaged))
            least, choice = self._errors(by_fold, x, ranges).min(0)
            score = float((least + 1e-9).log().mean())
            if score < self._best:
                self._best = score
                learnt = self._errors(Weights(*(own.roll(1, 0) for own in by_fold)), x, ranges)
                optimism = (least / learnt.gather(0, choice[None])[0]).nan_to_num(1, 1).clamp(1, 2)
                optimism = optimism.where(choice % len(_STRENGTHS) > 0, 1)
                self._keep(averaged, choice, scales=scales, ranges=ranges, optimism=optimism)
            if score > previous:
                return
            previous = score

    def _start(self) -> Weights:
        shapes = [self.effects.get_buffer(name).shape for name in Weights._fields]
        first, second = (
            torch.randn(own[1:], generator=self.generator) / (3 * own[1]) ** 0.5 for own in shapes[:2]
        )
        starts = first, second, torch.zeros(()), torch.zeros(())
        return Weights(
            *(start.expand(own).clone().requires_grad_() for start, own in zip(starts, shapes, strict=True))
        )

    def _loss(self, weights: Weights, x: Tensor, places: Tensor, mask: Tensor) -> Tensor:
        x, mask = x[places.flatten(1)], mask.repeat(1, 1, 1, LINKS)
        wanted = (_centred(self.targets[places], mask) / self.sizes).float()
        said = _centred(weights(x, x).view_as(wanted), mask)
        return nn.functional.smooth_l1_loss(said, wanted, beta=0.5)

    def _errors(self, by_fold: Weights, x: Tensor, ranges: Tensor) -> Tensor:
        """[LINKS * strengths, D], of each fold's rows: in the data's unit, over the step at their level."""
        places, mask = self.checked
        given, usual = (
            (own * self.sizes).view(*places.shape, LINKS, -1).unbind(-2)
            for own in self.effects.outputs(by_fold, x[places.flatten(1)], ranges)
        )
        amounts = self.rows.amounts[places]
        level, errors = _mean(amounts, mask), []
        unit = self.step_scale.at_size(level.abs())
        for link in range(LINKS):
            for strength in _STRENGTHS:
                said = usual[link].lerp(given[link], strength)
                if link:
                    factor = _centred(said, mask).clamp(max=self.config.largest_log_factor).exp()
                    said = level * factor / _mean(factor, mask).clamp(min=1e-9)
                else:
                    said = level + _centred(said, mask)
                errors.append(((amounts - said).abs() / unit).where(mask, 0).mean((0, 1, 2)))
        by_link = torch.stack(errors).view(LINKS, len(_STRENGTHS), -1)
        by_link[1, :, ~self.step_scale.non_negative] = math.inf
        return by_link.flatten(0, 1)

    def _keep(self, weights: Weights, choice: Tensor, **buffers: Tensor) -> None:
        """`choice` [D] is of a link and a strength."""
        for name, own in (weights._asdict() | buffers).items():
            self.effects.get_buffer(name).copy_(own)
        linked = choice // len(_STRENGTHS) == torch.arange(LINKS)[:, None]
        strengths = torch.tensor(_STRENGTHS)[choice % len(_STRENGTHS)]
        self.effects.strengths[:] = linked * strengths * self.sizes.view(LINKS, -1)


def _usual_amounts(rows: _Rows, series: Tensor, training: Tensor) -> Tensor:
    """[R, D]: the mean size of each row's `series` [R], in its `training` rows if it has any."""
    trained = series.bincount(training.double())[series] > 0
    mask = (rows.mask & (training | ~trained)[:, None]).double()
    total, count = (torch.zeros_like(mask).index_add(0, series, x) for x in (rows.amounts.abs() * mask, mask))
    return (total / count.clamp(min=1))[series]


def _mean(x: Tensor, mask: Tensor) -> Tensor:
    """Of each group of `x` [networks, groups, size, columns]."""
    return x.where(mask, 0).sum(2, keepdim=True) / mask.sum(2, keepdim=True).clamp(min=1)


def _centred(x: Tensor, mask: Tensor) -> Tensor:
    return (x - _mean(x, mask)).where(mask, 0)
