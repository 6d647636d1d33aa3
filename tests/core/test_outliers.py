"""Which values count as missing, which are doubted, and which are believed."""

import case_tables
import numpy as np
import pytest
from scipy import stats

from lightning_njode.core import REASONS, Ragged, SeriesSet, find_outliers, fit_screen
from lightning_njode.core.outliers import findings, odds, witnesses

CODE, ZERO, SLIP, POSSIBLE_CODE = REASONS
OPEN = (-np.inf, np.inf)


def series_of(values, **inputs):
    """`values` and each input are [series, rows]."""
    values = np.atleast_2d(np.array(values, float))
    count, rows = values.shape
    columns = {
        name: np.reshape(x, (-1, 1)).astype(float) for name, x in (inputs | {"values": values}).items()
    }
    times, mask = np.tile(np.arange(rows, dtype=float), count), np.ones((values.size, 1), bool)
    return SeriesSet(Ragged.of(np.arange(count).repeat(rows), count, times=times, mask=mask, **columns))


def found_in(values, trained_on=None, bounds=OPEN, **inputs):
    screen = fit_screen(series_of(values if trained_on is None else trained_on, **inputs), [bounds], [True])
    found = find_outliers(series_of(values, **inputs), screen)[1].listed()
    return dict(zip(found["row"], np.take(REASONS, found["reason"]), strict=True))


def walks(rng, count=40, rows=50):
    """Series of sizes from 1 to 1,000."""
    return 10 ** rng.uniform(0, 3, (count, 1)) * np.exp(rng.normal(0, 0.04, (count, rows)).cumsum(1))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("seen_in_training", [True, False])
def test_exactly_the_spoilt_values_are_found_whatever_a_series_size(seed, seen_in_training):
    rng = np.random.default_rng(seed)
    clean = walks(rng)
    rows = np.arange(30) * 50 + 2 + rng.permutation(48)[:30]  # those that share a time bear each other out

    def spoilt(values):
        x, values = values.flat[rows].reshape(6, 5), values.copy()
        values.flat[rows] = [x[0] * 10, x[1] / 10, x[2] * 100, x[3] * 0, x[4] * 0 - 999, x[5] * 0 + 99999]
        return values

    expected = dict(zip(rows, np.repeat(np.take(REASONS, [2, 2, 2, 1, 0, 0]), 5), strict=True))
    for factor in (1, 1000):
        sized = clean * np.where(np.arange(40) % 10 == seed, factor, 1)[:, None]
        assert found_in(spoilt(sized), None if seen_in_training else sized) == expected
        assert found_in(sized) == {}


@pytest.mark.parametrize("code", [-999, 99999, -200, -99, 9999, -999.9, 9.96921e36])
@pytest.mark.parametrize("rows", [range(1), range(300, 301), range(300, 400), range(40)])
def test_codes_are_found_alone_in_runs_and_at_the_start(code, rows):
    clean = case_tables.sensor()["temp"].to_numpy()
    values = clean.copy()
    values[rows] = code
    assert found_in(values) == found_in(values, clean) == dict.fromkeys(rows, CODE)


@pytest.mark.parametrize(("value", "reason"), [(0, ZERO), (-1, POSSIBLE_CODE), (150, SLIP)])
def test_a_lone_value_is_doubted_until_a_run_bears_it_out(value, reason):
    values = 15 + np.random.default_rng(0).normal(0, 0.5, 600)
    values[100], values[300:314] = value, value
    if value < 0:
        values -= 9 * (values > 0)  # so that -1 is not far
    assert found_in(values) == {100: reason}


def test_numbers_like_codes_near_the_data_are_kept():
    rng = np.random.default_rng(0)
    percent = rng.uniform(10, 30, 400)
    percent[200:240] = 99
    assert found_in(percent, bounds=(0, 100)) == {}
    spiky = 20 + rng.normal(size=1000) + (rng.random(1000) < 0.005) * rng.exponential(100, 1000)
    spiky[500:504] = 350, 999, 999, 420
    assert not set(found_in(spiky)) & {500, 501, 502, 503}
    for noise in (0.2, 1):
        cold = rng.normal(2, noise, 400).round(1)
        cold[200] = -1
        assert CODE not in found_in(cold).values()
    assert found_in(cold) == {}


def test_other_series_at_the_same_time_bear_a_value_out():
    values = 100 + np.random.default_rng(0).normal(0, 3, (4, 300))
    values[:2, 50], values[:, 100] = 0, values[:, 100] * [10, 10, 5, 20]
    values[0, 150], values[1, 200] = 0, 1000
    assert found_in(values) == {150: ZERO, 500: SLIP}


def test_another_channel_bears_a_value_out():
    flow, level = 100 + np.random.default_rng(0).normal(0, 3, (2, 300))
    flow[[100, 200]], level[100] = 1000, 180
    columns = {"times": np.arange(300.0), "values": np.c_[flow, level], "mask": np.ones((300, 2), bool)}
    data = SeriesSet(Ragged.of(np.zeros(300, int), 1, **columns))
    found = find_outliers(data, fit_screen(data, [OPEN] * 2, [True] * 2))[1].listed()
    assert found[["row", "variable"]].to_numpy().tolist() == [[200, 0]]


def test_a_flood_s_recession_bears_its_peak_out():
    values = 100 * np.exp(np.random.default_rng(0).normal(0, 0.05, 600))
    values[100:104] *= [10, 3, 1.8, 1.2]
    assert found_in(values) == {}


def test_the_likelihoods_against_scipy():
    noise = odds.Noise(1e-9, 0.2, 0, 1, False, (0, 0), (0, 0), 0)  # so z is the logarithm
    found = noise.likelihoods(np.array([500.0]), np.array([[40.0, np.nan]]))
    steps = stats.t(odds.FREEDOM, np.log(40), 0.2)
    assert found.ordinary == pytest.approx(steps.pdf(np.log(500)))
    assert noise.likelihoods(np.array([-1.0]), np.array([[-3.0, np.nan]])).ordinary == pytest.approx(
        steps.sf(np.log(120))
    )
    assert found.fault == pytest.approx(steps.pdf(np.log([50, 5, 0.5])) @ [0.8, 0.1, 0.1])
    assert stats.t(odds.FREEDOM).ppf(0.75) == pytest.approx(odds.MEDIAN_STEP, abs=1e-3)
    limit = stats.binomtest(3, 10, alternative="greater").proportion_ci().low
    assert witnesses._least_rate(np.array(3), np.array(10)) == pytest.approx(limit)


def test_a_repeated_code_is_found_in_a_wide_channel_with_a_true_negative_value():
    values = np.random.default_rng(0).lognormal(5, 0.8, 600).round()
    values[10], values[100:400:7] = -3, -200
    assert [row for row, reason in found_in(values).items() if reason == REASONS[0]] == list(
        range(100, 400, 7)
    )


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_wrong_first_value_does_not_take_the_true_ones_with_it(factor):
    clean = walks(np.random.default_rng(0), rows=4)
    values = clean.copy()
    values[7, 0] *= factor
    assert list(found_in(values, clean)) == [28]


def true_tables():
    rng, shape, day = np.random.default_rng(0), (20, 200), np.arange(200)
    calm = 100 + 5 * rng.normal(size=shape)
    rarely = rng.random(shape) < 0.02
    one_shop = np.arange(20)[:, None] == 0
    yield "spikes about zero", rng.normal(size=shape) + rarely * rng.exponential(10, shape)
    yield "spikes of all sizes", calm + rarely * rng.exponential(600, shape)
    yield "shops that shut once a week", np.where(day % 7 == np.arange(20)[:, None] % 7, 0, calm)
    yield "month ends", np.where(day % 30 == 29, 10 * calm, calm)
    yield "a lasting tenfold jump", np.where(one_shop & (day > 99), 10 * calm, calm)
    yield "small counts", rng.poisson(np.linspace(0.1, 8, 20)[:, None], shape)
    yield "whole degrees through zero", (10 * np.sin(day / 20) + rng.normal(size=shape)).round()
    yield "states", rng.choice([-1, 0, 1], shape)
    yield "prices", np.where(rarely, 899, 999) * np.ones(shape)
    yield "floods", case_tables.gaugings(1)["flow"]
    yield "intermittent demand", case_tables.intermittent()["units"].to_numpy().reshape(12, -1)
    yield "a few slow parts among busy ones", rng.poisson(np.where(one_shop, 2, 200), shape)
    yield "nights", case_tables.solar()["kw"]
    yield "Christmas", case_tables.holidays()["sales"]


@pytest.mark.parametrize("values", [pytest.param(values, id=name) for name, values in true_tables()])
def test_true_values_stay(values):
    assert found_in(values) == {}


@pytest.mark.parametrize(("role", "lag"), [("dose", 1), ("control", 1), ("known", 0)])
def test_an_input_explains_a_jump(role, lag):
    values, given = 100 + np.random.default_rng(0).normal(size=300), np.zeros(300)
    values[[100, 200]] *= 10
    given[100 - lag] = 1
    assert list(found_in(values, **{role: given})) == [200]


def test_a_new_series_only_value_may_lie_further_out_where_series_differ_much():
    rng = np.random.default_rng(0)
    for spread, true in ((1.0, True), (0.1, False)):
        training = 20 * np.exp(rng.normal(0, spread, (30, 1)) + rng.normal(0, 0.1, (30, 4)))
        assert (found_in([200], training) == {}) == true


def test_values_near_zero_are_no_slips_in_a_channel_of_both_signs():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 1, (300, 1)) + rng.normal(0, 0.1, (300, 20))
    assert found_in(values) == {}
    values[np.abs(values[:, 5]).argmax(), 5] *= 10
    assert list(found_in(values).values()) == ["slipped decimal point"]


@pytest.mark.parametrize("seed", range(4))
def test_blocks_change_no_verdict(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    values = walks(rng, rows=8)
    places = rng.integers(values.size, size=12)
    values.flat[places] = values.flat[places] * rng.choice([0, 0.1, 3, 10, 100], 12) - 999 * (places % 5 == 0)
    expected = found_in(values)
    monkeypatch.setattr(findings, "_ROWS_AT_ONCE", 8)
    assert expected and found_in(values) == expected
