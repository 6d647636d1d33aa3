"""The calendar's rules, against the holidays package."""

import holidays
import pandas as pd
import pytest
import torch

from lightning_njode.core import SpecialDays, just_before

DAYS = pd.date_range("1995-01-01", "2030-12-31")


def seconds(stamps):
    return torch.tensor(stamps.as_unit("s").asi8, dtype=torch.float64)


@pytest.mark.parametrize(
    ("rule", "country", "name"),
    [
        ("25 December", "US", "Christmas Day"),
        ("the first Monday of September", "US", "Labor Day"),
        ("the fourth Thursday of November", "US", "Thanksgiving Day"),
        ("the last Monday of May", "US", "Memorial Day"),
        ("Good Friday", "DE", "Karfreitag"),
        ("Ascension Day", "DE", "Christi Himmelfahrt"),
        ("Whit Monday", "DE", "Pfingstmontag"),
    ],
)
def test_a_rule_holds_on_its_holiday_alone(rule, country, name):
    language = {"US": "en_US", "DE": "de"}[country]
    known = holidays.country_holidays(country, years=range(1995, 2031), observed=False, language=language)
    effects = SpecialDays({rule: -0.5}).at(just_before(seconds(DAYS)))
    assert sorted(DAYS[effects.numpy() == -0.5].date) == sorted(known.get_named(name))
    assert effects.count_nonzero() == 36


def test_a_day_lasts_from_midnight_to_midnight_in_its_zone():
    hours = pd.date_range("2024-12-24", periods=72, freq="h", tz="Australia/Sydney")
    effects = SpecialDays({"25 December": 1.0}, "Australia/Sydney").at(seconds(hours).view(3, 24))
    assert effects.sum(1).tolist() == [0, 24, 0]


def test_of_two_rules_the_stronger_counts():
    days = SpecialDays({"25 December": -1.0, "the last Wednesday of December": 0.4})
    assert days.at(seconds(pd.DatetimeIndex(["2024-12-25", "2025-12-31"]))).tolist() == [-1, 0.4]
