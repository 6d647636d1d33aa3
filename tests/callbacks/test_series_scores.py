"""MASE, the weighted quantile loss and the verdict, against pandas and on models with known faults."""

import case_tables
import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from examples.make_sales import make_sales
from lightning_njode import Forecast, LastValue, backtest
from lightning_njode.callbacks import ForecastError, MeanAbsoluteScaledError, SeriesScores
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredPDNJODE
from lightning_njode.training.verdict import report_verdict

LEVELS = np.arange(1, 10) / 10


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    """A table lists its outliers in the Trainer's folder."""
    monkeypatch.chdir(tmp_path)


class Altered(LastValue):
    """The last value times `factor`, plus `shift`, with a standard deviation of 20."""

    def __init__(self, factor=1.0, shift=0.0):
        super().__init__()
        self.factor, self.shift = factor, shift

    def predict_from(self, batch, times, origins):
        mean = batch.last_values(origins, batch.values[0, 0]) * self.factor + self.shift
        return Forecast(mean, torch.full_like(mean, 400))

    def predict(self, batch, times):
        return self.predict_from(batch, times, times)


def score(model, data, method="test", **limits):
    options = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"} | limits
    trainer = lightning.Trainer(callbacks=[ForecastError(), SeriesScores()], **options)
    return getattr(trainer, method)(model, data, verbose=False)[0], trainer


def verdict(model, data, capsys, caplog, results=(), **limits):
    scores, trainer = score(model, data, **limits)
    caplog.clear()
    report_verdict(scores | dict(results), model.schema, model.scored_horizon, trainer)
    return scores, capsys.readouterr().out, caplog.text


def walks(count=40, rows=30, drift=0.0):
    steps = np.random.default_rng(0).normal(drift, 1, (count, rows))
    ids, times = np.indices(steps.shape).reshape(2, -1)
    return pd.DataFrame({"id": ids, "t": times, "y": steps.cumsum(1).ravel()})


def test_mase_and_wql_follow_their_definitions():
    table = make_sales(stores=5, days=120).drop(columns="offer")
    table.loc[table["store"] == "s04", "sales"] = 7  # which has no scale
    data = TableDataModule(table, id_column="store", time_column="date", split="time", eval_batch_size=2)
    scores, _ = score(Altered(shift=3), data)
    cut = pd.Timestamp(data.splits["test"].static["scored_after"][0].item(), unit="s")
    table["median"] = table.groupby("store")["sales"].shift() + 3
    past, later = table[table["date"] <= cut], table[table["date"] > cut]
    seasonal = past.groupby(["store", past["date"].dt.day_of_week])["sales"].diff().abs()
    scales = seasonal.groupby(past["store"]).mean()
    errors = (later["sales"] - later["median"]).abs().groupby(later["store"]).mean()
    misses = (later["sales"] - later["median"]).to_numpy()[:, None] - 20 * stats.norm.ppf(LEVELS)
    pinball = np.maximum(LEVELS * misses, (LEVELS - 1) * misses)
    assert scores["test/mase"] == pytest.approx((errors / scales)[scales > 0].mean(), rel=1e-5)
    assert scores["test/wql"] == pytest.approx(2 * pinball.mean() / later["sales"].mean(), rel=1e-5)


def test_a_series_that_is_scored_from_its_start_is_its_own_scale():
    data = TableDataModule(walks(), id_column="id", time_column="t", split="series")
    assert score(LastValue(), data, "validate")[0]["val/mase"] == pytest.approx(1, rel=1e-5)


def test_a_series_counts_once_in_however_many_pieces_it_comes():
    metric, scale = MeanAbsoluteScaledError(), torch.ones(1, 1)
    for series, errors in ((0, [1.0, 1.0, 1.0]), (1, [10.0]), (0, [5.0])):
        target = torch.tensor(errors).view(1, -1, 1)
        metric.update(0 * target, target, scale, series=torch.tensor([series]))
    assert metric.compute() == (2 + 10) / 2


def test_large_series_do_not_hide_wrecked_ones(capsys, caplog):
    table, model = case_tables.sizes(), Altered(1.04, 30)
    data = TableDataModule(table, id_column="id", time_column="year", split="test")
    scores, printed, warned = verdict(model, data, capsys, caplog)
    last = table.groupby("id")["y"].shift()
    errors = pd.DataFrame({"own": 1.04 * last + 30 - table["y"], "naive": last - table["y"]}) ** 2
    ratios = errors.groupby(table["id"]).mean().eval("(own / naive) ** 0.5").sort_values(ascending=False)
    losers = (ratios.round(3) > 1).sum()
    assert scores["test/mse"] < scores["test/last_value_mse"]
    assert scores["test/losing_series"] == pytest.approx(losers / 150)
    assert f"on {losers} of 150 series" in printed and f"Worst: id {ratios.index[0]} (" in printed
    assert "The smaller a series is" in warned and "log_columns" in warned

    summary = backtest(model, table, horizon=1, origins=None).summary(by="series")
    assert summary["id"].tolist() == ratios.index.tolist()
    np.testing.assert_allclose(summary["relative_rmse"], ratios, rtol=1e-3)


def with_code(table):
    return table.assign(y=table["y"].mask(table.index == 17, -999))


def weekly():
    table = make_sales(stores=4, days=120).drop(columns="offer")
    return table.set_axis(["id", "t", "y"], axis=1)


@pytest.mark.parametrize(
    ("table", "model", "options", "cause"),
    [
        (walks, (1, 0.3), {}, "random walk"),
        (walks, (1, -4), {}, "too low throughout"),
        (walks, (1, -4), {"results": {"fit/epochs": 2}, "max_epochs": 2}, "ended at its limit"),
        (walks, (0, 0), {}, "No common cause"),
        (lambda: walks(8, 20), (-1, 0), {}, "trained on 160 values"),
        (weekly, (1, 0), {}, "a season that this model does not use"),
    ],
)
def test_a_loss_is_given_its_cause(table, model, options, cause, capsys, caplog):
    data = TableDataModule(table(), id_column="id", time_column="t", split="test")
    assert cause in verdict(Altered(*model), data, capsys, caplog, **options)[2]


def test_a_code_among_the_values_is_named_as_the_cause(capsys, caplog):
    data = TableDataModule(with_code(walks()), id_column="id", time_column="t", split="test", outliers="keep")
    assert "-999 in 'y'" in verdict(Altered(shift=40), data, capsys, caplog)[2]


@pytest.mark.parametrize("model", [LastValue, lambda: Altered(shift=2)])
def test_a_model_that_wins_or_draws_gets_no_warning(model, capsys, caplog):
    data = TableDataModule(walks(drift=2), id_column="id", time_column="t", split="series")
    _, printed, warned = verdict(model(), data, capsys, caplog)
    assert "none of the 6 series" in printed and "loses" not in warned


@pytest.mark.parametrize(("held", "warned"), [(0.85, False), (0.6, True)])
def test_intervals_that_hold_far_too_few_values_draw_a_warning(held, warned, capsys, caplog):
    data = TableDataModule(walks(), id_column="id", time_column="t", split="test")
    results = verdict(Altered(), data, capsys, caplog)[0] | {"test/coverage_90": held}
    report_verdict(results, data.schema, None)
    assert ("far too narrow" in caplog.text) == warned


def test_an_output_column_is_compared_with_its_mean_and_not_its_last_value(capsys, caplog):
    table = walks().assign(x=lambda rows: rows["y"] / 2)
    data = TableDataModule(
        table, id_column="id", time_column="t", input_columns="x", output_columns="y", split="test"
    )
    results, printed, _ = verdict(Altered(), data, capsys, caplog)
    assert results["test/last_value_mse"] == pytest.approx(results["test/mean_mse"])
    assert "times that of the training mean" in printed and "last value" not in printed


def test_the_default_model_is_not_advised_to_those_who_use_it(capsys, caplog):
    data = TableDataModule(weekly(), id_column="id", time_column="t", split="test")
    model = AnchoredPDNJODE(tuning={"feedback.rows": 0}).bind(data.schema)
    model.component_weights["networks"].zero_()  # which leaves the last value
    model.stack.calibration.tolerance.fill_(torch.inf)
    warning = verdict(model, data, capsys, caplog)[2]
    assert "cause is a season that has changed" in warning and "table/auto" not in warning
