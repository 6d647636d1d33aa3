"""Looking back within a series. Arrays are in order of series and time, and `owner` [N] holds each entry's series."""

import numpy as np

WINDOW = 14  # earlier values that a value is compared with


def opens_series(owner: np.ndarray) -> np.ndarray:
    opens = np.ones(len(owner), bool)
    opens[1:] = owner[1:] != owner[:-1]
    return opens


def before(values: np.ndarray, owner: np.ndarray, ends: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The values of `series` [M] before the positions `ends` [M], latest first and then NaN: [M, WINDOW]."""
    if not len(values):
        return np.full((len(ends), WINDOW), np.nan)
    places = ends[:, None] - np.arange(1, WINDOW + 1)
    own = (places >= 0) & (owner.take(places, mode="clip") == series[:, None])
    return np.where(own, values.take(places, mode="clip"), np.nan)


def later_ones(flags: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """For each entry, how many of the `flags` after it in its series are set."""
    passed = flags.cumsum()
    return passed[np.bincount(owner).cumsum()[owner] - 1] - passed


def filled_forward(columns: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """[N, size], with each NaN replaced by the series' last number."""
    given = ~np.isnan(columns) | opens_series(owner)[:, None]
    sources = np.maximum.accumulate(given * np.arange(len(columns))[:, None])
    return np.take_along_axis(columns, sources, 0)


def median(window: np.ndarray) -> np.ndarray:
    """Of each row, and NaN for an empty one."""
    ordered, count, rows = np.sort(window), (~np.isnan(window)).sum(1), np.arange(len(window))
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
