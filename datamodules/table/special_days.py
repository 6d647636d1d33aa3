"""Finding the days that stand out in every year, though nobody has named them."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtr

from lightning_njode.core import YEAR, Schema, SeriesSet, SpecialDays, local_days, measured, special_days

_LEAST_BINS = 180  # in the year, which rows that are a day apart or less have
_MOST_SERIES, _MOST_CHANNELS = 100, 16  # that are looked at
_REACH = 25 * 365  # days on each side of the middle one, so that a mistyped year costs no memory
_AROUND = 15  # days whose median is the level, and weeks whose median is a weekday's effect
_LARGEST_DEVIATION = 20.0  # of one series, in its usual ones
_LEAST_DEVIATION = 2.0  # standard deviations, by which a day stands out
_FEWEST_YEARS, _LEAST_SHARE = 2, 0.6  # in which a rule's day must stand out
_TAIL_FREEDOM = 3  # the degrees of Student's t, which ordinary days are taken to follow
_CHANCE = 3e-5  # of a rule's evidence. There are 800 rules, each with two directions
_MOST_RULES = 24


def special_days_of(train: SeriesSet, schema: Schema) -> SpecialDays | None:
    """Those of the channel that shows them most."""
    year = next((season for season in schema.seasons if season.yearly and season.bins > _LEAST_BINS), None)
    if year is None:
        return None
    longest = train.take(train.history.lengths.argsort(descending=True, stable=True)[:_MOST_SERIES])
    scored = [i for i, channel in enumerate(schema.channels) if channel.scored][:_MOST_CHANNELS]
    found = [_effects(_deviations(longest, channel, year.zone)) for channel in scored]
    effects = max(found, key=lambda own: sum(effect**2 for effect in own.values()), default={})
    if not effects:
        return None
    largest = max(map(abs, effects.values()))
    return SpecialDays({rule: effect / largest for rule, effect in effects.items()}, year.zone)


def _deviations(data: SeriesSet, channel: int, zone: str | None) -> pd.Series:
    """How far the series lie from their level and their weekday's effect on each day, in standard deviations."""
    values, times, series, _ = measured(data, channel)
    if not len(times) or np.ptp(times) < (_FEWEST_YEARS - 1) * YEAR:
        return pd.Series(dtype=float)
    days = local_days(times, zone).astype(int)
    daily = pd.Series(values, dtype=float).groupby([days, series]).mean().unstack()
    middle = int(np.median(days))
    daily = daily.reindex(range(max(days.min(), middle - _REACH), min(days.max(), middle + _REACH) + 1))
    # The weekdays' effects are local, since they change with the season and the level.
    by_weekday = _from_median(daily).groupby(daily.index % 7, group_keys=False)
    of_weekdays = by_weekday.apply(_median_around).sort_index()
    own = _from_median(daily - of_weekdays)
    own = (own / own.abs().mean()).clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION)
    together = own.mean(axis=1).dropna()
    # The upper quartile of a normal distribution's absolute values is 1.15. The median may be zero.
    std = together.abs().quantile(0.75) / 1.15
    return together / std if std > 0 else together[:0]


def _median_around(x: pd.DataFrame) -> pd.DataFrame:
    return x.rolling(_AROUND, center=True, min_periods=3).median()


def _from_median(x: pd.DataFrame) -> pd.DataFrame:
    return x - _median_around(x)


def _effects(deviations: pd.Series) -> dict[str, float]:
    """The rule that explains most comes first, and its days then count for no other."""
    rules = special_days.rules_of(deviations.index.to_numpy(int).astype("M8[D]"))
    x, effects = deviations.to_numpy(), {}
    log_below, log_above = (np.log(stdtr(_TAIL_FREEDOM, side)) for side in (x, -x))

    def by_rule(terms: np.ndarray) -> np.ndarray:
        return np.bincount(rules.ravel(), np.tile(terms, len(rules)), special_days.NO_RULE + 1)[:-1]

    for _ in range(_MOST_RULES):
        count = by_rule(np.ones_like(x))
        mean = by_rule(x) / count.clip(min=1)
        # Fisher's method: by chance, -2 times the sum of n log tail probabilities is chi-squared with 2 n degrees.
        chance = chdtrc(2 * count, -2 * np.where(mean < 0, by_rule(log_below), by_rule(log_above)))
        standing_out = by_rule(x < -_LEAST_DEVIATION), by_rule(x > _LEAST_DEVIATION)
        years = np.where(mean < 0, *standing_out)
        clear = (chance < _CHANCE) & (years >= _FEWEST_YEARS) & (years >= _LEAST_SHARE * count)
        if not clear.any():
            break
        best = (count * mean**2 * clear).argmax()
        effects[special_days.RULES[best]] = float(mean[best])
        rules[:, (rules == best).any(0)] = special_days.NO_RULE
    return effects
