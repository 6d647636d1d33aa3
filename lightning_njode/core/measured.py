"""One channel's measurements, as arrays."""

from typing import NamedTuple

import numpy as np

from lightning_njode.core.series import SeriesSet, ranges


class Measured(NamedTuple):
    """[N] each, in order of series and time."""

    values: np.ndarray
    times: np.ndarray
    series: np.ndarray
    rows: np.ndarray  # in the history's columns

    def without(self, dropped: np.ndarray) -> "Measured":
        return Measured(*(field[~dropped] for field in self)) if dropped.any() else self


def measured(data: SeriesSet, channel: int, exact: bool = False, latest: int | None = None) -> Measured:
    """`exact` leaves the censored values out, and `latest` all but that many of each series."""
    columns = {name: column.numpy() for name, column in data.history.columns.items()}
    span = _span(data)
    chosen = columns["mask"][span, channel]
    if exact and "censored" in columns:
        chosen = chosen & (columns["censored"][span, channel] == 0)
    rows, series = flagged_rows(data, chosen, latest, span.start)
    return Measured(columns["values"][:, channel][rows], columns["times"][rows], series, rows)


def _span(data: SeriesSet) -> slice:
    """Of the history's columns, which may hold the rows of many other series too."""
    starts, lengths = data.history.starts.numpy(), data.history.lengths.numpy()
    return slice(starts.min(), (starts + lengths).max()) if len(starts) else slice(0, 0)


def flagged_rows(
    data: SeriesSet, flags: np.ndarray, latest: int | None = None, offset: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the history's columns whose `flags` are set, or each series' `latest` ones, and their series.

    The flags begin at the row `offset`.
    """
    first = data.history.starts.numpy()
    end, flagged = first + data.history.lengths.numpy(), None
    if not flags.all():
        flagged = offset + np.flatnonzero(flags)
        first, end = flagged.searchsorted(first), flagged.searchsorted(end)
    if latest is not None:
        first = np.maximum(first, end - latest)
    places = ranges(first, end - first)
    return places if flagged is None else flagged[places], np.arange(len(first)).repeat(end - first)


def latest_times(data: SeriesSet, count: int) -> np.ndarray:
    """The times of each series' latest measurements, [series, count]. The earliest repeats, and NaN means none."""
    columns = data.history.columns
    rows, series = flagged_rows(data, np.asarray(columns["mask"].numpy().any(1)), count)
    lengths, times = (
        np.bincount(series, minlength=len(data)),
        np.append(columns["times"].numpy()[rows], np.nan),
    )
    back = np.minimum(np.arange(count, 0, -1), lengths[:, None])
    return times[np.where(back > 0, lengths.cumsum()[:, None] - back, -1)]
