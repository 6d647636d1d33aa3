"""Which values are set aside, and which are not."""

import case_tables
import numpy as np
import pytest

from lightning_njode.core import REASONS, Ragged, SeriesSet, find_outliers, fit_screen
from lightning_njode.core.outliers import findings


def series_of(values, **inputs):
    """`values` and each input are [series, rows]."""
    values = np.atleast_2d(np.array(values, float))
    count, rows = values.shape
    columns = {
        name: np.reshape(x, (-1, 1)).astype(float) for name, x in (inputs | {"values": values}).items()
    }
    times, mask = np.tile(np.arange(rows, dtype=float), count), np.ones((values.size, 1), bool)
    return SeriesSet(Ragged.of(np.arange(count).repeat(rows), count, times=times, mask=mask, **columns))


def set_aside(values, trained_on=None, **inputs):
    screen = fit_screen(series_of(values if trained_on is None else trained_on, **inputs))
    wrong = find_outliers(series_of(values, **inputs), screen).wrong
    return dict(zip(wrong["row"], np.take(REASONS, wrong["reason"]), strict=True))


def walks(rng, count=40, rows=50):
    """Series of sizes from 1 to 1,000."""
    return 10 ** rng.uniform(0, 3, (count, 1)) * np.exp(rng.normal(0, 0.04, (count, rows)).cumsum(1))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("seen_in_training", [True, False])
def test_exactly_the_spoilt_values_are_found_whatever_a_series_size(seed, seen_in_training):
    rng = np.random.default_rng(seed)
    clean = walks(rng)
    rows = np.arange(30) * 50 + rng.integers(2, 50, 30)

    def spoilt(values):
        x, values = values.flat[rows].reshape(6, 5), values.copy()
        values.flat[rows] = [x[0] * 10, x[1] / 10, x[2] * 100, x[3] * 0, x[4] * 0 - 999, x[5] * 0 + 99999]
        return values

    expected = dict(zip(rows, np.repeat(np.take(REASONS, [2, 2, 2, 1, 0, 0]), 5), strict=True))
    for factor in (1, 1000):
        sized = clean * np.where(np.arange(40) % 10 == seed, factor, 1)[:, None]
        assert set_aside(spoilt(sized), None if seen_in_training else sized) == expected
        assert set_aside(sized) == {}


@pytest.mark.parametrize("code", [-999, 99999, -200, -1, 9999, -999.9, 9.96921e36, 0])
@pytest.mark.parametrize("rows", [range(1), range(300, 301), range(300, 400), range(40)])
def test_codes_and_outages_are_found_alone_in_runs_and_at_the_start(code, rows):
    clean = case_tables.sensor()["temp"].to_numpy()
    values = clean.copy()
    values[rows] = code
    assert list(set_aside(values)) == list(set_aside(values, clean)) == list(rows)


def test_a_repeated_code_is_found_in_a_wide_channel_with_a_true_negative_value():
    values = np.random.default_rng(0).lognormal(5, 0.8, 600).round()
    values[10], values[100:400:7] = -3, -200
    assert [row for row, reason in set_aside(values).items() if reason == REASONS[0]] == list(
        range(100, 400, 7)
    )


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_wrong_first_value_does_not_take_the_true_ones_with_it(factor):
    clean = walks(np.random.default_rng(0), rows=4)
    values = clean.copy()
    values[7, 0] *= factor
    assert list(set_aside(values, clean)) == [28]


def true_tables():
    rng, shape, day = np.random.default_rng(0), (20, 200), np.arange(200)
    calm = 100 + 5 * rng.normal(size=shape)
    rarely = rng.random(shape) < 0.02
    one_shop = np.arange(20)[:, None] == 0
    yield "spikes about zero", rng.normal(size=shape) + rarely * rng.exponential(10, shape)
    yield "spikes of all sizes", calm + rarely * rng.exponential(600, shape)
    yield "one shop shuts on Sundays", np.where(one_shop & (day % 7 == 6), 0, calm)
    yield "one shop's month ends", np.where(one_shop & (day % 30 == 29), 10 * calm, calm)
    yield "a lasting tenfold jump", np.where(one_shop & (day > 99), 10 * calm, calm)
    yield "small counts", rng.poisson(np.linspace(0.1, 8, 20)[:, None], shape)
    yield "whole degrees through zero", (10 * np.sin(day / 20) + rng.normal(size=shape)).round()
    yield "states", rng.choice([-1, 0, 1], shape)
    yield "prices", np.where(rarely, 899, 999) * np.ones(shape)
    yield "floods", case_tables.gaugings(1)["flow"]
    yield "intermittent demand", case_tables.intermittent()["units"].to_numpy().reshape(12, -1)
    yield "nights", case_tables.solar()["kw"]
    yield "Christmas", case_tables.holidays()["sales"]


@pytest.mark.parametrize("values", [pytest.param(values, id=name) for name, values in true_tables()])
def test_true_values_stay(values):
    assert set_aside(values) == {}


@pytest.mark.parametrize(("role", "lag"), [("dose", 1), ("control", 1), ("known", 0)])
def test_an_input_explains_a_jump(role, lag):
    values, given = 100 + np.random.default_rng(0).normal(size=300), np.zeros(300)
    values[[100, 200]] *= 10
    given[100 - lag] = 1
    assert list(set_aside(values, **{role: given})) == [200]


def test_a_new_series_only_value_may_lie_further_out_where_series_differ_much():
    rng = np.random.default_rng(0)
    for spread, true in ((1.0, True), (0.1, False)):
        training = 20 * np.exp(rng.normal(0, spread, (30, 1)) + rng.normal(0, 0.1, (30, 4)))
        beyond = 1.5 * fit_screen(series_of(training)).limits[0].ceiling
        assert (set_aside([beyond], training) == {}) == true


def test_values_near_zero_are_no_slips_in_a_channel_of_both_signs():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 1, (300, 1)) + rng.normal(0, 0.1, (300, 20))
    assert set_aside(values) == {}
    values[np.abs(values[:, 5]).argmax(), 5] *= 10
    assert list(set_aside(values).values()) == ["slipped decimal point"]


@pytest.mark.parametrize("seed", range(8))
def test_blocks_and_the_cheap_test_change_no_verdict(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    values = walks(rng, rows=8)
    screen = fit_screen(series_of(values / values[:, :1] * 30))
    values[:20] *= np.geomspace(1e-3, 1e3, 20)[:, None] * 30 / values[:20, :1]  # whole series of any size
    places = rng.integers(values.size, size=12)
    values.flat[places] = values.flat[places] * rng.choice([0, 0.1, 3, 10, 100], 12) - 999 * (places % 5 == 0)
    with monkeypatch.context() as patch:
        patch.setattr(findings, "all_plain", lambda *_: False)
        expected = find_outliers(series_of(values), screen)
    monkeypatch.setattr(findings, "_ROWS_AT_ONCE", 8)
    found = find_outliers(series_of(values), screen)
    for own in (found.columns, expected.columns):
        own["settled"] *= own["at_once"] != own["wrong"]  # elsewhere it means nothing
    assert expected.any_wrong
    np.testing.assert_equal(found.columns, expected.columns)
