"""Holidays that nobody has named: finding them in a table, and forecasting them."""

import holidays
import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import Stream, forecast
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredPDNJODE

DAYS = pd.date_range("2015-01-01", "2024-12-31")
WEEK = np.array([1, 1, 1, 1, 1.1, 1.3, 0.7])
US = holidays.US(years=range(2015, 2026), categories=("public",))
THANKSGIVING, MEMORIAL_DAY = (pd.to_datetime(US.get_named(name)) for name in ("Thanksgiving", "Memorial"))


def usual(days):
    return 100 * WEEK[days.day_of_week] * (1 + 0.1 * np.sin(2 * np.pi * days.day_of_year / 365))


def shops(count=1, seed=0, dips=THANKSGIVING, peaks=MEMORIAL_DAY):
    """With heavy tails, and without a fifth of the rows."""
    rng = np.random.default_rng(seed)
    mean = np.asarray(usual(DAYS)) * (1 - 0.4 * DAYS.isin(dips) + 0.2 * DAYS.isin(peaks))
    values = (mean + 2 * rng.standard_t(3, (count, len(DAYS)))) * np.arange(1, count + 1)[:, None]
    table = pd.DataFrame({"id": np.arange(count).repeat(len(DAYS)), "day": np.tile(DAYS, count)})
    return table.assign(y=values.ravel())[rng.random(values.size) < 0.8]


def data_of(table, **options):
    return TableDataModule(table, id_column="id", time_column="day", horizon="7d", **options)


@pytest.mark.parametrize("count", [1, 5])
def test_moving_holidays_are_found_with_their_sizes(count):
    effects = data_of(shops(count)).schema.special_days.effects
    expected = {"the fourth Thursday of November": -1, "the last Monday of May": 0.6}
    assert effects == pytest.approx(expected, abs=0.2)


def test_noise_shows_none():
    tables = (shops(seed=seed, dips=[], peaks=[]) for seed in range(10))
    assert [data_of(table).schema.special_days for table in tables] == [None] * 10


@pytest.mark.parametrize("years", [(2016, 2017), (2022, 2023, 2024)], ids=["too few", "held out"])
def test_three_years_of_the_training_set_must_show_it(years):
    table = shops(5, dips=THANKSGIVING[THANKSGIVING.year.isin(years)], peaks=[])
    assert data_of(table).schema.special_days is None


def test_a_constant_shows_none():
    assert data_of(shops().assign(y=3.0)).schema.special_days is None


def test_they_are_found_beside_named_holidays():
    assert data_of(shops(), holidays="DE").schema.special_days == data_of(shops()).schema.special_days


@pytest.mark.slow
def test_a_checkpoint_forecasts_the_holiday_and_a_stream_agrees(tmp_path, capsys):
    table = shops(2).query("day < '2024-11-25'")
    run = quick_fit("table/auto", tmp_path, {"trainer.max_epochs": 5}, data_of(table))
    assert "stand out in every year: the fourth Thursday of November and" in capsys.readouterr().out

    history, days = table.query("id == 0"), pd.date_range("2024-11-26", "2024-11-30")
    result = forecast(run.folder / "best.ckpt", history, pd.DataFrame({"id": 0, "day": days}))
    assert result["mean"].tolist() == pytest.approx(usual(days) * [1, 1, 0.6, 1, 1], abs=8)
    stream = Stream(run.model)
    for day, value in zip(history["day"], history["y"], strict=True):
        stream.update(day, {"y": value})
    assert stream.predict(days)["mean"].tolist() == pytest.approx(result["mean"].tolist(), rel=1e-4)


@pytest.mark.parametrize("stored_has_them", [True, False])
def test_a_checkpoint_loads_beside_data_that_differs_in_them(stored_has_them):
    schemas = [data_of(shops(dips=[], peaks=[])).schema, data_of(shops()).schema]
    other, stored = (AnchoredPDNJODE().bind(own) for own in (schemas if stored_has_them else schemas[::-1]))
    checkpoint = {"state_dict": stored.state_dict()}
    stored.on_save_checkpoint(checkpoint)
    other.on_load_checkpoint(checkpoint)
    other.load_state_dict(checkpoint["state_dict"])
    assert other.schema.special_days == stored.schema.special_days
