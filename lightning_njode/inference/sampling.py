"""Whole futures, drawn one time after another."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from lightning_njode.callbacks import save_figure
from lightning_njode.core import Batch, Forecast, SeriesSet, just_before, require
from lightning_njode.inference.forecasting import draw
from lightning_njode.inference.requests import Request, check_outputs, require_finite, with_rows
from lightning_njode.models.base import Filter, Forecaster
from lightning_njode.tables import Format, labelled

_FEWEST_PATHS = 200  # that are drawn, so that their ranks are fine enough
_PATHS_AT_ONCE = 4000
_MOST_VALUES = 50_000_000


def sample(
    model: Forecaster | str | Path,
    history: Any,
    queries: Any = None,
    *,
    horizon: Any = None,
    step: Any = None,
    count: int = 100,
    seed: int = 0,
    plot: str | Path | None = None,
    format: Format | None = None,
) -> pd.DataFrame:
    """Draw `count` possible futures of each series' measurements. `forecast` documents the other arguments.

    Each value is drawn from the forecast that the path so far gives, and is then fed in, which makes the dependence
    over time. At each time the paths then take the quantiles of `forecast` in the order of their draws, so that
    the two agree.

    Returns:
        The id and time columns, then `variable`, `path` and `value`.
    """
    check_outputs(plot=plot)
    require(
        isinstance(count, int | np.integer) and count > 0,
        f"count must be a positive whole number; got {count}.",
    )
    require(
        isinstance(seed, int | np.integer) and seed >= 0,
        f"seed must be a whole number from zero; got {seed}.",
    )
    request = Request.read(model, history, queries, horizon, step, format)
    model, wanted, drawn = request.model, request.wanted, max(count, _FEWEST_PATHS)
    values = count * len(wanted.rows()) * len(model.schema.channels)
    require(
        values <= _MOST_VALUES, f"That is {values:,} values; the limit is {_MOST_VALUES:,}. Lower the count."
    )
    data = with_rows(request.table.series, wanted.series().numpy(), wanted.columns["times"].numpy())
    generator = torch.Generator().manual_seed(int(seed))
    with model.evaluating():
        groups = request.groups(max(_PATHS_AT_ONCE // drawn, 1))
        rows = pd.concat([_rows(request, data, chosen, count, drawn, generator) for chosen in groups])
        if plot is not None:
            save_figure(draw(request, 0.9, rows), plot)
    return labelled(rows, request.table.label_rows)


def _rows(
    request: Request, data: SeriesSet, chosen: Tensor, count: int, drawn: int, generator: torch.Generator
) -> pd.DataFrame:
    model, asked = request.model, request.wanted.take(chosen).padded()
    batch, times = data[chosen].to(model.device), asked["times"].to(model.device)
    require(
        (batch.times.where(batch.mask.any(-1), -torch.inf).amax(1) < times[:, 0]).all(),
        f"{request.table.source} has measurements at or after a time to sample. Ask for later times, or remove them.",
    )
    marginals = model.predict(batch, times)
    entries = asked["real"][..., None] & model.schema.per_channel("scored", asked["real"])
    require_finite(marginals, entries.to(model.device))
    chain = _Chain(model, batch, times[:, 0], drawn)
    scores: list[Tensor] = []
    factor = torch.linalg.cholesky(
        torch.tensor(model.correlation or np.eye(entries.shape[-1]), dtype=torch.float64)
    )
    for column, time in enumerate(times.T):
        fresh = torch.ones_like(time, dtype=torch.bool) if not column else time > times[:, column - 1]
        z = torch.randn(len(batch), drawn, len(factor), dtype=torch.float64, generator=generator) @ factor.T
        own = _scores(chain.advance(time, z.to(time), fresh).cpu(), z, generator)
        scores.append(own.where(fresh[:, None, None].cpu(), scores[-1]) if column else own)
    values = marginals.from_normal(torch.stack(scores, 1).mT[..., :count].to(times)).cpu()[entries]
    series, query, channel = (index.repeat_interleave(count) for index in entries.nonzero(as_tuple=True))
    return pd.DataFrame(
        {
            "series": chosen[series].numpy(),
            "at": asked["times"][series, query].numpy(),
            "variable": np.array(model.schema.names["channels"], dtype=object)[channel.numpy()],
            "path": np.tile(np.arange(count), len(values)),
            "value": values.flatten().numpy(),
        }
    )


def _scores(values: Tensor, z: Tensor, generator: torch.Generator) -> Tensor:
    """Normal scores [B, paths, D] in the order of `values`, with ties in the order of `z`."""
    by_score = z.argsort(1)
    ranks = by_score.gather(1, values.gather(1, by_score).argsort(dim=1, stable=True)).argsort(1)
    within = torch.rand(z.shape, dtype=z.dtype, generator=generator).clamp(0.01, 0.99)
    return torch.special.ndtri((ranks + within) / z.shape[1])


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

    def advance(self, time: Tensor, z: Tensor, fresh: Tensor) -> Tensor:
        """Draw the values [B, paths, D] at `time` [B] with the normal scores `z`, and feed them in where `fresh`."""
        at = self._copies(time)[:, None]
        rows = self.batch if self.past is None else self.batch.between(self.done, time).map(self._copies)
        values = self._ahead(rows, just_before(at))[0].from_normal(z.flatten(0, 1)[:, None, :, None])[..., 0]
        here = rows.times == at
        here = (here & (here.cumsum(1) == 1) & self._copies(fresh)[:, None])[..., None]
        here = here & self.model.schema.per_channel("scored", here)
        rows = replace(rows, values=values.where(here, rows.values), mask=rows.mask | here)
        if self.past is None:
            self.batch = rows
        else:
            self.past, self.done = self._ahead(rows, at[:, :0])[1], time
        return values.view_as(z)

    def _ahead(self, rows: Batch, times: Tensor) -> tuple[Forecast, Any]:
        if isinstance(self.model, Filter):
            return self.model.resume(rows, times, self.past)
        return self.model.predict(rows, times), None

    def _copies(self, tensor: Tensor) -> Tensor:
        return tensor.repeat_interleave(self.paths, 0)
