"""Whole futures, drawn one time after another."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from lightning_njode.callbacks import last_measured, save_figure
from lightning_njode.core import Batch, Forecast, SeriesSet, just_before, require, spoken_span
from lightning_njode.inference.coupling import Noise, Paths, persistence_gap, with_persistence
from lightning_njode.inference.forecasting import draw
from lightning_njode.inference.reconciling import reconciled_paths
from lightning_njode.inference.requests import Request, plot_file, require_finite, with_rows
from lightning_njode.models.base import Filter, Forecaster
from lightning_njode.tables import Format, labelled, require_room

_FEWEST_PATHS = 200  # that are drawn, so that their ranks are fine enough
_SHORTEST_STEP = 0.8  # of the training rows' gap. The volatility of a random walk is then off by a tenth
_PATHS_AT_ONCE = 4000
_DRAWS_IN_ROW = 10  # which take as much memory as a row of the result


def sample(
    model: Forecaster | str | Path,
    history: Any,
    queries: Any = None,
    *,
    horizon: Any = None,
    step: Any = None,
    count: int = 100,
    seed: int = 0,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """Draw `count` possible futures of each series' measurements.

    Each value is drawn from the forecast that the path so far gives, and is then fed in. The draws are correlated
    between channels, between series and over time as the validation errors were, so sums within a `path` are
    samples of totals. At each time the paths take the quantiles of `forecast`, so that the two agree. Those of
    `GenerativeNJODE` are left as they were drawn.

    Args:
        model: A model or a checkpoint.
        history: A table with the columns of the training table. Later rows may plan controls and doses.
        queries: A table with the id and time columns, and any known columns.
        horizon: Instead, sample this far beyond each series' last measurement.
        step: The spacing of those times. The last is at the horizon, and by default it is the only one.
        count: The number of paths.
        seed: The same seed and request give the same paths.
        plot: Also draw the first few series to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes or doubted values, list them in this CSV file.

    Returns:
        The id and time columns, then `variable`, `path` and `value`.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import LastValue, sample
        >>> history = pd.DataFrame({"id": "a", "time": [0, 1], "x0": [4.0, 5.0]})
        >>> paths = sample(LastValue(input_size=1), history, horizon=7, step=1, count=200)
        >>> totals = paths.groupby("path")["value"].sum()
        >>> len(totals), round(totals.mean())
        (200, 35)
    """
    plot = plot_file(plot, "sample")
    require(
        isinstance(count, int | np.integer) and count > 0,
        f"count must be a positive whole number; got {count}.",
    )
    require(
        isinstance(seed, int | np.integer) and seed >= 0,
        f"seed must be a whole number from zero; got {seed}.",
    )
    request = Request.read(model, history, queries, horizon, step, format, outliers_file)
    request.require_one_plan("sample")
    _require_trained_step(request)
    model, wanted, drawn = request.model, request.wanted, max(count, _FEWEST_PATHS)
    values = len(wanted.rows()) * len(model.schema.channels)
    require_room(
        values * max(count, drawn // _DRAWS_IN_ROW), "Lower the count, or ask about fewer series at a time."
    )
    data = with_rows(request.table.series, wanted.series().numpy(), wanted.columns["times"].numpy())
    noise = Noise(model, drawn, int(seed))
    with model.evaluating():
        groups = list(request.groups(max(_PATHS_AT_ONCE // drawn, 1)))
        draws = (_generated if model._generative else _matched)(request, data, groups, drawn, count, noise)
        rows = pd.concat(_rows(request, chosen, values) for chosen, values in zip(groups, draws, strict=True))
        if request.table.layout.hierarchy:
            rows = request.as_asked(reconciled_paths(rows, request.table, model, count))
        if plot is not None:
            save_figure(draw(request, 0.9, rows), plot)
    return labelled(rows, request.table.label_rows)


def _require_trained_step(request: Request) -> None:
    """Rows one step apart do not show whether a shorter step has less noise, or as much. Paths would be too rough."""
    model, wanted = request.model, request.wanted
    steps = wanted.columns["times"].diff()[wanted.series().diff() == 0]
    if model._bundled and not model._noise_follows_time and len(steps := steps[steps > 0]):
        step, least = float(steps.median()), model.schema.shortest_gap
        asked, trained = (spoken_span(span, model.schema.dates) for span in (step, least))
        require(
            step >= _SHORTEST_STEP * least,
            f"The times to sample are {asked} apart, but the training rows were at least {trained} apart, so the model "
            "does not know the noise of so short a step. Lengthen the step, or train table/nesde or table/nsde, whose "
            "noise is that of an SDE.",
        )


class _Draws(NamedTuple):
    values: Tensor  # [B, Q, D, paths]
    forecast: Forecast  # at the same times


def _matched(
    request: Request, data: SeriesSet, groups: list[Tensor], drawn: int, count: int, noise: Noise
) -> Iterator[_Draws]:
    """Paths with the forecast's quantiles at each time, and the held-out errors' correlation over time."""
    marginals, paths = zip(
        *(_simulate(request, data, chosen, drawn, noise) for chosen in groups), strict=True
    )
    gap = persistence_gap(list(paths), request.model)
    for marginal, own in zip(marginals, paths, strict=True):
        scores = _recoupled(own, gap, noise) if gap.any() else own.scores
        yield _Draws(marginal.from_normal(scores[:, :, :count].mT.to(request.model.device)), marginal)


def _generated(
    request: Request, data: SeriesSet, groups: list[Tensor], drawn: int, count: int, noise: Noise
) -> Iterator[_Draws]:
    """Paths by the Euler-Maruyama scheme."""
    model = request.model
    for chosen in groups:
        batch, times, fresh = _asked(request, data, chosen)
        chain, steps = _Chain(model, batch, times[:, 0], drawn), []
        for time, new in zip(times.T, fresh.to(model.device).T, strict=True):
            rows = chain.rows_until(time)
            steps.append(chain.draw(rows, time, noise.draw(time).to(time), constrained=True))
            chain.feed(rows, time, steps[-1], new)
        values = _repeated(torch.stack(steps, 1).cpu(), fresh).mT
        moments = Forecast(values.mean(-1), values.var(-1))
        require_finite(moments, _entries(model, request.wanted.take(chosen).padded()))
        yield _Draws(values[..., :count], moments)


def _asked(request: Request, data: SeriesSet, chosen: Tensor) -> tuple[Batch, Tensor, Tensor]:
    """The `chosen` series, the times [B, Q] to sample, and which of those differ from the one before."""
    times, device = request.wanted.take(chosen).padded()["times"], request.model.device
    batch = data[chosen].history()
    require(
        (batch.times.where(batch.mask.any(-1), -torch.inf).amax(1) < times[:, 0]).all(),
        f"{request.table.source} has measurements at or after a time to sample. Ask for later times, or remove them.",
    )
    fresh = times.diff(prepend=times.new_full((len(batch), 1), -torch.inf)) > 0
    return batch.to(device), times.to(device), fresh


def _simulate(
    request: Request, data: SeriesSet, chosen: Tensor, drawn: int, noise: Noise
) -> tuple[Forecast, Paths]:
    """The forecast of the `chosen` series, and the normal scores of paths that feed on their own draws."""
    model, asked = request.model, request.wanted.take(chosen).padded()
    batch, times, fresh = _asked(request, data, chosen)
    marginals = model.schema.constrain(model.predict(batch, times), batch, times)
    require_finite(marginals, _entries(model, asked).to(model.device))
    stepping = model._quick()
    chain = None if stepping is None else _Chain(stepping, batch, times[:, 0], drawn)
    scores, strata = [], _strata((len(batch), drawn, len(model.schema.channels)), noise.generator)
    walk = torch.zeros_like(strata)
    for query, (time, new) in enumerate(zip(times.T, fresh.to(model.device).T, strict=True)):
        z = noise.draw(time)
        if chain is None:  # a random walk, which `persistence_gap` then corrects
            scores.append(_scores(walk.add_(z), z, strata))
            continue
        rows = chain.rows_until(time)
        scores.append(_scores(chain.draw(rows, time, z.to(time)).cpu(), z, strata))
        # Small errors of the short forecasts would add up along a path, so it goes on from the forecast's quantile.
        chain.feed(rows, time, _quantiles_at(marginals, query, scores[-1].to(model.device)), new)
    origins = last_measured(batch).cpu()
    return marginals, Paths(_repeated(torch.stack(scores, 1), fresh), asked["times"], origins, fresh)


def _quantiles_at(marginals: Forecast, query: int, scores: Tensor) -> Tensor:
    """The values [B, paths, D] with the normal `scores` [B, paths, D], at one of the queries."""
    own = marginals.map(lambda tensor: tensor[:, query, None])
    return own.from_normal(scores.mT[:, None])[:, 0].mT


def _recoupled(paths: Paths, gap: Tensor, noise: Noise) -> Tensor:
    mixed = with_persistence(paths, gap, noise).flatten(0, 1)
    strata = paths.scores.flatten(0, 1).sort(1).values
    return _repeated(_scores(mixed, mixed, strata).view_as(paths.scores), paths.fresh)


def _repeated(scores: Tensor, fresh: Tensor) -> Tensor:
    """A time that is asked again gets the `scores` [B, Q, paths, D] that it had."""
    latest = (fresh * torch.arange(fresh.shape[1])).cummax(1).values
    return scores.take_along_dim(latest[..., None, None], 1)


def _entries(model: Forecaster, asked: dict[str, Tensor]) -> Tensor:
    return asked["real"][..., None] & model.schema.per_channel("scored", asked["real"])


def _rows(request: Request, chosen: Tensor, draws: _Draws) -> pd.DataFrame:
    model, asked, marginals = request.model, request.wanted.take(chosen).padded(), draws.forecast
    entries = _entries(model, asked)
    values, count = draws.values.cpu()[entries], draws.values.shape[-1]
    series, query, channel = (index.repeat_interleave(count) for index in entries.nonzero(as_tuple=True))
    rows = pd.DataFrame(
        {
            "series": chosen[series].numpy(),
            "at": asked["times"][series, query].numpy(),
            "variable": np.array(model.schema.names["channels"], dtype=object)[channel.numpy()],
            "path": np.tile(np.arange(count), len(values)),
            "value": values.flatten().numpy(),
        }
    )
    if not request.table.layout.hierarchy:
        return rows
    assert marginals.variance is not None
    moments = {"mean": marginals.mean, "std": marginals.variance.sqrt()}
    return rows.assign(**{name: own.cpu()[series, query, channel].numpy() for name, own in moments.items()})


def _strata(shape: tuple[int, int, int], generator: torch.Generator) -> Tensor:
    """Rising normal scores [B, paths, D], one from each of as many equally likely intervals as there are paths.

    They serve all times. Drawn afresh at each, they would shake the outer paths by a share of the whole spread.
    """
    within = torch.rand(shape, dtype=torch.float64, generator=generator).clamp(0.01, 0.99)
    return torch.special.ndtri((torch.arange(shape[1])[:, None] + within) / shape[1])


def _scores(values: Tensor, z: Tensor, strata: Tensor) -> Tensor:
    """The `strata` [B, paths, D] in the order of `values`, with ties in the order of `z`."""
    by_score = z.argsort(1)
    ranks = by_score.gather(1, values.gather(1, by_score).argsort(dim=1, stable=True)).argsort(1)
    return strata.gather(1, ranks)


class _Chain:
    """`paths` copies of each series of `batch`, which has an unmeasured row at each time that is to be drawn."""

    def __init__(self, model: Forecaster, batch: Batch, first: Tensor, paths: int) -> None:
        self.model, self.batch, self.paths = model, batch, paths
        self.done, self.past = just_before(first), None
        if isinstance(model, Filter):
            earlier = batch.between(torch.full_like(first, -torch.inf), self.done)
            self.past = tree_map_only(Tensor, self._copies, model.resume(earlier, first[:, None][:, :0])[1])
        else:
            self.batch = batch.map(self._copies)

    def rows_until(self, time: Tensor) -> Batch:
        """What the model needs beside its past, for `draw` and `feed` at `time` [B]."""
        return self.batch if self.past is None else self.batch.between(self.done, time).map(self._copies)

    def draw(self, rows: Batch, time: Tensor, z: Tensor, constrained: bool = False) -> Tensor:
        """The values [B, paths, D] at `time` [B] with the normal scores `z`, given each path so far."""
        at = just_before(self._copies(time)[:, None])
        forecast = self._ahead(rows, at)[0]
        if constrained:
            forecast = self.model.schema.constrain(forecast, rows, at)
        return forecast.from_normal(z.flatten(0, 1)[:, None, :, None]).view_as(z)

    def feed(self, rows: Batch, time: Tensor, values: Tensor, fresh: Tensor) -> None:
        """Take `values` [B, paths, D] as measured at `time` [B], where `fresh`."""
        at = self._copies(time)[:, None]
        values = values.flatten(0, 1)[:, None].to(rows.values)
        here = rows.times == at
        here = (here & (here.cumsum(1) == 1) & self._copies(fresh)[:, None])[..., None]
        here = here & self.model.schema.per_channel("scored", here)
        rows = replace(rows, values=values.where(here, rows.values), mask=rows.mask | here)
        if self.past is None:
            self.batch = rows
        else:
            self.past, self.done = self._ahead(rows, at[:, :0])[1], time

    def _ahead(self, rows: Batch, times: Tensor) -> tuple[Forecast, Any]:
        if isinstance(self.model, Filter):
            return self.model.resume(rows, times, self.past)
        return self.model.predict(rows, times), None

    def _copies(self, tensor: Tensor) -> Tensor:
        return tensor.repeat_interleave(self.paths, 0)
