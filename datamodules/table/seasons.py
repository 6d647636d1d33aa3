"""Finding the cycles in a table."""

from dataclasses import replace

import numpy as np
import torch

from lightning_njode.core import DAY, MONTH, YEAR, Season, SeriesSet, require
from lightning_njode.tables import Table

_MOST_BINS, _DAYS_IN_MONTH = 366, 31
_TESTED_ROWS = 50_000
# With fewer, a cycle cannot be told from its neighbours. All but the month then get the benefit of the doubt.
_TESTED_CYCLES = 8
_COARSE_STEP = 20 * DAY
_NEIGHBOURS = np.array([-0.37, -0.29, -0.21, -0.13, 0.13, 0.21, 0.29, 0.37])  # in cycles for each period


def measured_gaps(data: SeriesSet) -> np.ndarray:
    measured = data.column("mask").numpy().any(-1)
    times, series = data.column("times").numpy()[measured], data.history.series().numpy()[measured]
    return np.diff(times)[np.diff(series) == 0]


def seasons_of(table: Table, train: SeriesSet, named: list[float]) -> tuple[Season, ...]:
    """The named periods, and those of the calendar that the times resolve and span and `train` follows."""
    times, gaps = table.series.column("times"), measured_gaps(table.series)
    if not len(gaps):
        return ()
    grid = gaps[gaps <= 1.15 * np.quantile(gaps, 0.02, method="lower")].mean()  # months count as one length
    for period in named:
        require(
            period > 1.5 * grid, "seasons: a period must be at least two of the table's steps. Leave it out."
        )
    span, typical = float(times.max() - times.min()), np.median(gaps)
    cycles = (DAY, 7 * DAY, MONTH, YEAR) if table.clock.dates else (1.0,) if table.clock.years else ()
    found = [p for p in cycles if max(1.9 * grid, 1.1 * typical) < p < span / 1.2]
    periods = set(map(_of_calendar, named) if table.clock.dates else named)
    seasons = (
        _aligned(period, grid, times[:: len(times) // _TESTED_ROWS + 1], table)
        for period in sorted(periods.union(found))
    )
    return tuple(season for season in seasons if season.period in periods or _shows(season, train))


def _of_calendar(period: float) -> float:
    """Twelve months or 365 days is the calendar's year, and one month, which is read as 31 days, its month."""
    return YEAR if abs(period - YEAR) < 2 * DAY else MONTH if period == _DAYS_IN_MONTH * DAY else period


def _aligned(period: float, grid: float, times: torch.Tensor, table: Table) -> Season:
    yearly, bins = table.clock.dates and period == YEAR, max(round(period / grid), 2)
    if yearly and bins > 300:
        bins = 366
    if (monthly := table.clock.dates and period == MONTH) and bins > 20:
        bins = _DAYS_IN_MONTH
    while bins > _MOST_BINS:  # halving keeps a grid's rows on centres or edges
        bins = -(-bins // 2)
    season = Season(period, bins, 0.0, yearly, table.clock.zone, monthly)
    turns = torch.exp(2j * torch.pi * bins * season.phase(times)).mean()
    return replace(season, offset=float(turns.angle()) / (2 * np.pi * bins))


def _shows(season: Season, data: SeriesSet) -> bool:
    """Whether some channel's steps follow a harmonic of `season` far more than they follow frequencies beside it.

    The series may follow it together, or each in a phase of its own. A year is too slow to show in
    steps of days.
    """
    lengths = data.history.lengths
    data = data.take((lengths.cumsum(0) - lengths < _TESTED_ROWS).nonzero()[:, 0])
    owner, times, values, mask = (
        column[:_TESTED_ROWS]
        for column in (data.history.series(), *map(data.column, ("times", "values", "mask")))
    )
    too_slow = season.yearly and np.median(np.diff(times.numpy())[np.diff(owner.numpy()) == 0]) < _COARSE_STEP
    if too_slow or times.max() - times.min() < _TESTED_CYCLES * season.period:
        return not season.monthly
    beside = np.exp(2j * np.pi * np.outer(times.numpy() / season.period, _NEIGHBOURS))
    turns, beside = np.exp(2j * np.pi * season.phase(times).numpy()), np.c_[np.ones(len(times)), beside]
    for column, seen in zip(values.numpy().T, mask.numpy().T, strict=True):
        series = owner.numpy()[seen]
        within = np.diff(series) == 0
        steps, series = np.diff(column[seen])[within], np.unique(series[1:][within], return_inverse=True)[1]
        if not steps.any():
            continue
        usual = np.bincount(series, np.abs(steps)) / np.bincount(series)
        steps = np.clip(steps / np.where(usual, usual, 1)[series], -5, 5)
        for order in _orders(season):
            sums = np.zeros((len(usual), beside.shape[1]), complex)
            np.add.at(
                sums,
                series,
                steps[:, None] * np.diff(turns[seen, None] ** order * beside[seen], axis=0)[within],
            )
            together, apart = np.abs(sums.sum(0)) ** 2, (np.abs(sums) ** 2).sum(0)
            if (
                together[0] > 10 * together[1:].mean()
                or apart[0] > (1.1 + 6 / len(usual) ** 0.5 + 3 / len(usual)) * apart[1:].mean()
            ):
                return True
    return False


def _orders(season: Season) -> list[int]:
    """The harmonics to test. Weekends may change only the course of a day, which shows beside the day's own."""
    beside_day = [6, 8, 13, 15] if season.period == 7 * DAY else []
    return [order for order in (1, 2, 3, *beside_day) if order <= season.bins // 2]
