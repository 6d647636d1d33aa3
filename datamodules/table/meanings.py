"""What a table's options and training rows say about the values that each channel can take."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import (
    TURN,
    Angle,
    Extent,
    Meter,
    Screen,
    Season,
    SeriesSet,
    Variable,
    fit_screen,
    measured,
    require,
    suggestion,
)
from lightning_njode.datamodules.table.readings import Dial
from lightning_njode.tables import Layout, Table, among

_FEWEST_CYCLES, _FEWEST_VALUES = 3, 6  # that show a place in a season to be idle
_IDLE_SHARE = 0.99
_FEWEST_ZEROS = 0.002  # as a share: less than one day in a year
_CHANCE = 0.01  # that any place in the season would look idle, if zeros fell at random
_LEAST_LOG_SKEW = (1.5, 1.2)  # those of a log-normal distribution with a deviation of 0.9 in the logarithm


def read_bounds(bounds: object) -> dict[str, list[float | None]]:
    """The option as a layout holds it."""
    form = 'bounds takes a lower and an upper limit for each name, as in {"percent": [0, 100]}; null leaves one open.'
    require(bounds is None or isinstance(bounds, dict), f"{form} Got {bounds!r}.")
    read = {}
    for name, ends in bounds.items() if isinstance(bounds, dict) else ():
        pair = isinstance(ends, list | tuple) and len(ends) == 2
        numbers = pair and all(end is None or isinstance(end, int | float | np.number) for end in ends)
        require(numbers, f"{form} Got {ends!r} for {name!r}.")
        read[str(name)] = [None if end is None else float(end) for end in ends]
        low, high = _closed(read[str(name)])
        require(low < high, f"bounds: the lower limit of {name!r} must be below the upper; got {list(ends)}.")
    return read


def bounds_of(layout: Layout, name: str) -> tuple[float, float] | None:
    return next((_closed(ends) for own, ends in layout.bounds.items() if among(name, [own])), None)


def possible_range(layout: Layout, name: str) -> tuple[float, float]:
    return (
        (-TURN, TURN) if among(name, layout.angle_columns) else bounds_of(layout, name) or (-np.inf, np.inf)
    )


def impossible(layout: Layout, name: str, value: float) -> str:
    """The message for a value outside `possible_range`."""
    least, most = possible_range(layout, name)
    option = "angle_columns" if among(name, layout.angle_columns) else "bounds"
    return (
        f"{name} is {value:.10g}, but {option} allows {least:g} to {most:g}. Correct the value, name it in "
        f"missing_values, or change {option}."
    )


def coded_dose(name: str, value: float) -> str:
    """The message for a code among doses. Taking it for none would be a guess at what was given."""
    return (
        f"{name} is {value:.10g}, which is a code for no value and no dose. Give the amount, or 0 for none. If it "
        "is the amount, train with outliers=keep."
    )


def _closed(ends: list[float | None]) -> tuple[float, float]:
    return -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]


def check_meanings(layout: Layout) -> None:
    """Of a layout whose channels are settled."""
    channels = layout.channels or []
    for option in ("cumulative_columns", "angle_columns", "bounds"):
        for name in getattr(layout, option):
            require(
                among(name, channels),
                f"{option}: {name!r} is not among the values, {', '.join(channels)}.{suggestion(name, channels)}",
            )
    for option, rivals in (
        ("cumulative_columns", ("angle_columns", "bounds", "log_columns", "count_columns")),
        ("angle_columns", ("bounds", "log_columns", "count_columns")),
    ):
        for name, rival in ((name, rival) for name in getattr(layout, option) for rival in rivals):
            require(
                not among(name, getattr(layout, rival)),
                f"{name!r} is in both {option} and {rival}. Choose one.",
            )


def screen_of(table: Table, splits: Mapping[str, SeriesSet]) -> Screen:
    """No test value bears out a value that is trained on, unless the split is by time and the two share theirs."""
    layout, names = table.layout, table.layout.channels or []
    witnesses, until = None, np.inf
    if "scored_after" in (test := splits["test"]).static:
        witnesses, until = table.series, float(test.static["scored_after"].min())
    # A meter may be reset or replaced, and no angle is ten times another. An outcome rests on what was measured.
    dials = layout.cumulative_columns + layout.angle_columns
    doubting = [not (layout.outcome_columns or among(name, dials)) for name in names]
    bounds, clock = [possible_range(layout, name) for name in names], table.clock
    return fit_screen(splits["train"], bounds, doubting, witnesses, until, clock.dates, clock.zone)


def dials_of(layout: Layout, train: SeriesSet) -> dict[int, Dial]:
    """The meters and angles, by channel."""
    dials: dict[int, Dial] = {}
    for i, name in enumerate(layout.channels or ()):
        if among(name, layout.cumulative_columns):
            dials[i] = Meter.fit(*measured(train, i)[:3])
        elif among(name, layout.angle_columns):
            dials[i] = Angle.fit(*measured(train, i)[:3])
    return dials


def with_patterns(channel: Variable, index: int, train: SeriesSet, seasons: tuple[Season, ...]) -> Variable:
    """With what the training values cover, when they are always zero and, on the log scale, how skewed they are."""
    if channel.angle:
        return channel
    values, times, owner, _ = measured(train, index)
    extent = Extent.fit(values, times, owner)
    if channel.meter:  # whose total has no usual level
        return replace(channel, extent=extent and replace(extent, low=-np.inf, high=np.inf))
    channel = replace(
        channel,
        extent=extent,
        binary=bool(values.any() and not values.all() and np.isin(values, (0, 1)).all()),
    )
    if channel.log and len(values):
        return replace(channel, log_skew=_log_skew(values, owner))
    if not values.any() or (values == 0).mean() < _FEWEST_ZEROS:
        return channel
    idle = []
    for season in seasons:
        bins = season.bin(torch.from_numpy(times)).numpy()
        idle.append(_idle_bins(season, bins, times, values == 0))
        busy = ~np.isin(bins, idle[-1])  # a week need not repeat the nights
        values, times = values[busy], times[busy]
    return replace(channel, idle=tuple(idle) if any(idle) else ())


def _idle_bins(season: Season, bins: np.ndarray, times: np.ndarray, zero: np.ndarray) -> tuple[int, ...]:
    counts, zeros = (np.bincount(bins, weights, season.bins) for weights in (None, zero))
    spans = pd.Series(times).groupby(bins).agg(["min", "max"]).reindex(range(season.bins))
    repeated = (spans["max"] - spans["min"]).to_numpy() > (_FEWEST_CYCLES - 1.5) * season.period
    idle = repeated & (counts >= _FEWEST_VALUES) & (zeros >= _IDLE_SHARE * counts)
    elsewhere = zeros[~idle].sum() / max(counts[~idle].sum(), 1)
    return tuple(np.flatnonzero(idle & (season.bins * elsewhere**counts < _CHANCE)).tolist())


def _log_skew(values: np.ndarray, owner: np.ndarray) -> tuple[float, float]:
    """The mean over the geometric mean, and the deviation over the mean, that nine series in ten stay under."""
    by_series = pd.DataFrame({"value": values, "log": np.log(values)}).groupby(owner)
    means = by_series.mean()
    ratios = means["value"] / np.exp(means["log"]), by_series["value"].std(ddof=0) / means["value"]
    mean, spread = (
        max(least, ratio.quantile(0.9)) for ratio, least in zip(ratios, _LEAST_LOG_SKEW, strict=True)
    )
    return float(mean), float(spread)
