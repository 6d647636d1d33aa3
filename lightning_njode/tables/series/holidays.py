"""Public holidays as known inputs: one for any holiday, one for each that training met, and the days beside them."""

import logging
import re
import warnings
from collections import Counter
from dataclasses import replace
from datetime import date
from difflib import SequenceMatcher
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import InputError, require
from lightning_njode.tables.cells import listing
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.spans import Span

log = logging.getLogger(__name__)

_MOST_NAMED = 40
_SIDES = (("before", -1), ("after", 1))
_LAST_DAYS = 3  # of a month, among which its last working day lies
# The spans that a row may stand for, with their shortest and longest lengths in days.
_SPANS = {"1w": (7, 7), "2w": (14, 14), "1mo": (28, 31), "1q": (89, 92)}


def with_holidays_settled(layout: Layout, clock: Clock, times: np.ndarray) -> Layout:
    """For a training table with these `times`: the span that a row stands for, and the holidays within them."""
    require(
        clock.dates,
        "holidays needs dates, but the times are numbers. Set format.time_format, or leave it out.",
    )
    days = np.unique(clock.to_wall(np.unique(times)).astype("M8[D]"))
    span = _row_span(layout, clock, days)
    layout = replace(layout, holiday_span=span, holiday_span_ends=_end_their_spans(layout, clock, span, days))
    layout = replace(layout, beside_holidays=span == "1d")
    if span != "1d":
        edge = "ends" if layout.holiday_span_ends else "starts"
        log.info(f"Each row counts the holidays in the {span} that {edge} on its day.")
    _name_regions(str(layout.holidays), days[-1].item().year)
    starts, ends = _spans(layout, days)
    first, end = starts[0].item(), ends[-1].item()
    met = [
        (name, day)
        for name, day in _between(str(layout.holidays), first.year, end.year)
        if first <= day < end
    ]
    commonest = dict(Counter(name for name, _ in met).most_common(_MOST_NAMED))
    return replace(layout, holiday_dates={name: day.isoformat() for name, day in met if name in commonest})


def holidays_at(layout: Layout, clock: Clock, times: np.ndarray) -> dict[str, np.ndarray]:
    """By the name of each known input, how many of its days the row at each of the `times` covers."""
    if layout.holidays is None:
        return {}
    days, place = np.unique(clock.to_wall(times).astype("M8[D]"), return_inverse=True)
    days, ends = _spans(layout, days)
    found = _between(layout.holidays, (days[0] - 1).item().year, ends[-1].item().year)
    years = np.unique(days.astype("M8[Y]").astype(int) + 1970).tolist()
    if unknown := [year for year in years if not _is_covered(layout.holidays, year)]:
        log.warning(
            f"holidays: the calendar of {layout.holidays} does not cover {listing(unknown, 5)}, so such days may count "
            "as ordinary. Upgrade the package holidays, or name the days in known_columns."
        )

    label = f"holiday in {layout.holidays}"
    names = {label: None} | {
        f"{label}={name}": _present_name(layout.holidays, name, day)
        for name, day in layout.holiday_dates.items()
    }
    dates = {
        column: np.unique(np.array([day for other, day in found if name in (None, other)], "M8[D]"))
        for column, name in names.items()
    }
    if layout.beside_holidays:
        dates |= {
            f"day {side} {column}": own + shift for side, shift in _SIDES for column, own in dates.items()
        }
    return {
        column: (np.searchsorted(own, ends) - np.searchsorted(own, days)).astype(float)[place]
        for column, own in dates.items()
    }


def _row_span(layout: Layout, clock: Clock, days: np.ndarray) -> str:
    """A weekly or monthly row stands for its period. Any other stands for its day."""
    if layout.total_per is not None:
        span = Span.read("total_per", layout.total_per, clock)
        return layout.total_per if span.months or span.days > 1 else "1d"
    gaps = np.diff(days).astype(int) if len(days) > 1 else np.ones(1)
    fitting = (span for span, (low, high) in _SPANS.items() if low <= gaps.min() and np.median(gaps) <= high)
    return next(fitting, "1d")


def _end_their_spans(layout: Layout, clock: Clock, span: str, days: np.ndarray) -> bool:
    """pandas stamps a week with its last day, and a month with its first or last. Weeks that start do so on Monday."""
    if layout.total_per is not None or span == "1d" or isinstance(clock.dtype, pd.PeriodDtype):
        return False
    if span.endswith("w"):
        return not np.is_busday(days, "Mon").all()
    return bool(((days + _LAST_DAYS).astype("M8[M]") > days.astype("M8[M]")).all())


def _spans(layout: Layout, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first day that the row on each of the `days` stands for, and the day after its last."""
    span = Span.read("total_per", layout.holiday_span, Clock(dates=True))
    months, length = days.astype("M8[M]"), int(np.ceil(span.days))
    if not span.months:
        return (days - length + 1, days + 1) if layout.holiday_span_ends else (days, days + length)
    if layout.holiday_span_ends:
        return (months - span.months + 1).astype("M8[D]"), (months + 1).astype("M8[D]")
    return days, (months + span.months).astype("M8[D]") + (days - months)


def _name_regions(place: str, year: int) -> None:
    """A country's own calendar has only the days that all its regions share, so Britain's lacks Easter Monday."""
    whole = _calendar(place, year)
    if whole.subdiv is None and (regions := [own for own in whole.subdivisions if len(own) <= 3]):
        log.warning(
            f"holidays: {place} has only the days that hold in the whole country. For a region's too, name one of "
            f"{listing((f'{whole.country}-{own}' for own in regions), 8)}."
        )


@lru_cache(maxsize=1024)
def _is_covered(place: str, year: int) -> bool:
    """Some calendars know only a part of a year's holidays, and say so with a warning of their own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        calendar = _calendar(place, year)
    return bool(calendar) and not any(own.category is UserWarning for own in caught)


def _present_name(place: str, name: str, day: str) -> str:
    """The package renames holidays between its releases, so a checkpoint knows each by one of its dates."""
    known = date.fromisoformat(day)
    names = [own for own, other in _in_year(place, known.year) if other == known]
    if name in names:
        return name
    return max(names, key=lambda own: SequenceMatcher(None, own, name).ratio(), default=name)


def _between(place: str, first: int, last: int) -> list[tuple[str, date]]:
    return [holiday for year in range(first, last + 1) for holiday in _in_year(place, year)]


@lru_cache(maxsize=1024)
def _in_year(place: str, year: int) -> tuple[tuple[str, date], ...]:
    """A date that is only estimated, as those of lunar calendars are, has the holiday's plain name."""
    calendar = _calendar(place, year)
    return tuple(
        (re.sub(r" \(estimated\)|, estimated", "", name), day)
        for day in sorted(calendar)
        for name in calendar.get_list(day)
    )


def _calendar(place: str, year: int) -> Any:
    import holidays  # it is slow to import, and few tables need it

    country, _, region = place.upper().replace("_", "-").partition("-")
    cure = "Give an ISO 3166 code, such as US, or a country and a region, such as DE-BY."
    require(re.fullmatch("[A-Z]{2,3}", country), f"holidays: {place!r} is no country's code. {cure}")
    try:
        whole = holidays.country_holidays(country)
    except NotImplementedError:
        raise InputError(f"holidays: there is no calendar for {country!r}. {cure}") from None
    regions = {own.upper(): own for own in whole.subdivisions}
    require(
        not region or region in regions,
        f"holidays: {country} has no region {region!r}. It has {listing(regions, 60) or 'none'}.",
    )
    # Left open, the names' language would be the machine's.
    language = "en_US" if "en_US" in whole.supported_languages else whole.default_language
    return holidays.country_holidays(country, subdiv=regions.get(region), years=year, language=language)
