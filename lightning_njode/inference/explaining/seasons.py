"""The seasons in a forecast, by moving averages, as in a classical decomposition."""

import math

import numpy as np

from lightning_njode.core import DAY, Season, spoken_span

_MOST_POINTS = 2000  # on a forecast's path


def name_of(season: Season, dates: bool) -> str:
    names = {DAY: "daily", 7 * DAY: "weekly"} if dates else {}
    word = "yearly" if season.yearly else "monthly" if season.monthly else names.get(season.period)
    return f"{word} season" if word else f"season of {spoken_span(season.period, dates)}"


def path_leads(seasons: tuple[Season, ...], reach: float) -> np.ndarray:
    """The leads at which the forecast is needed: the shortest season's bins, as far as it is asked."""
    step = seasons[0].period / seasons[0].bins
    return step * np.arange(1, np.clip(math.ceil(reach / step - 0.25), 1, _MOST_POINTS) + 1)


def averages(
    seasons: tuple[Season, ...], past: np.ndarray, path: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """[Q, seasons]: the mean over one cycle of each, around the `places` [Q], which count steps from the origin.

    `past` ends at the origin and `path` goes on from it, a bin of the shortest season apart. A cycle is centred where
    the path is long enough. One that is longer than the path ends with it, and its mean is carried on along its slope.
    """
    line, columns = np.r_[past, path], []
    sums, centres = np.r_[0, line.cumsum()], len(past) + places - 0.5

    def mean_until(ends: np.ndarray, length: float) -> np.ndarray:
        start, end = (np.interp(own, np.arange(len(sums)), sums) for own in (ends - length, ends))
        return (end - start) / length

    for season in seasons:
        length = season.period / seasons[0].period * seasons[0].bins
        if length > len(line):  # the series has not shown this season
            columns.append(np.full(len(places), np.nan))
        elif length <= len(path):
            columns.append(mean_until(np.clip(centres + length / 2, len(past) + length, len(line)), length))
        else:
            end, back = np.array(len(line)), min(length / 2, len(line) - length)
            slope = (mean_until(end, length) - mean_until(end - back, length)) / max(back, length / 4)
            columns.append(mean_until(end, length) + slope * (centres - (end - length / 2)))
    return np.stack(columns, 1)
