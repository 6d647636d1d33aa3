"""No true value is discarded, and no code is taken for a value, from the table to each kind of answer."""

import case_tables
import hard_tables
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DATA, PUMPS, needs_data, quick_fit
from ledgers import Ledger, bound, panel
from lightning import Trainer
from pandas.testing import assert_frame_equal

from examples.make_pumps import make_pumps
from lightning_njode import NESDE, InputError, LastValue, Stream, Streams, backtest, forecast, impute, risk
from lightning_njode.callbacks import ForecastError
from lightning_njode.datamodules import TableDataModule

pytestmark = pytest.mark.usefixtures("unrendered")
SHOPS = {"id_column": "shop", "time_column": "date", "horizon": "7d"}
WHOLE_FIT = {"trainer.max_epochs": 40}


def shop_data(table):
    data = TableDataModule(table[table["date"] < "2025-11-15"], **SHOPS)
    data.setup()
    return data


@pytest.mark.parametrize("shops", [1, 5])
def test_black_friday_and_christmas_are_believed_and_scored(shops, caplog):
    table = hard_tables.shops()[: 1096 * shops]
    data = shop_data(table)
    rows = backtest(LastValue().bind(data.schema), table, start="2025-11-15", origins=None)
    assert data.table.outliers().empty and "doubted" not in caplog.text
    friday = rows[rows["date"] == "2025-11-28"]
    assert len(friday) == 7 * shops and (friday["observed"] > 800).all()
    assert set(rows[rows["origin"] == "2025-12-25"]["mean"].round()) == {0}


def test_a_shop_s_own_earlier_year_bears_a_value_out(caplog):
    """The fair began after training, and in one shop."""
    table = hard_tables.shops(events=False)
    model = Ledger().bind(TableDataModule(table[table["date"] < "2024-01-01"], **SHOPS).schema)
    table.loc[
        table["date"].isin(pd.to_datetime(["2024-06-08", "2025-06-14"])) & table["shop"].eq("s0"), "sales"
    ] *= 8
    expected = forecast(model, table, horizon="1d")
    assert "s0, 2024-06-08" in caplog.text and "2025-06-14" not in caplog.text
    streams = Streams(model)
    for _, month in table.groupby(table["date"].dt.to_period("M")):
        streams.update(month)
    assert_frame_equal(streams.forecast(horizon="1d"), expected)


def test_a_doubted_value_is_scored_and_listed_but_not_built_on(tmp_path):
    table = hard_tables.shops(events=False)
    model = LastValue().bind(shop_data(table).schema)
    table.loc[table["date"].eq("2025-12-03") & table["shop"].eq("s0"), "sales"] = 900
    rows = backtest(model, table, start="2025-11-15", origins=None, outliers_file=tmp_path / "listed.csv")
    rows = rows[rows["shop"] == "s0"]
    assert rows[rows["date"] == "2025-12-03"]["observed"].tolist() == [900] * 7
    after = rows[rows["origin"] == "2025-12-03"]
    assert (after["mean"] < 100).all() and (after["last_value"] == 900).all()
    assert pd.read_csv(tmp_path / "listed.csv")[["value", "treated_as"]].to_numpy().tolist() == [
        [900, "doubted"]
    ]


def test_a_closure_of_all_shops_is_believed(caplog):
    table = hard_tables.shops(events=False)
    table.loc[table["date"].between("2024-03-20", "2024-04-02"), "sales"] = 0
    assert shop_data(table).table.outliers().empty


@pytest.mark.slow
def test_the_default_model_on_black_friday_and_after_a_closure(tmp_path):
    model = quick_fit("table/auto", tmp_path, WHOLE_FIT, shop_data(hard_tables.shops(events=False))).model
    rows = backtest(model, hard_tables.shops(), start="2025-11-15", origins=None)
    missed = rows[rows["date"] == "2025-11-28"]
    assert len(missed) == 35 and (missed["tail_probability"] < 1e-3).all()

    history = hard_tables.shops(events=False).query("shop == 's0'")
    history.loc[history.index[-61:], "sales"] = [0] * 60 + [1]
    assert forecast(model, history, horizon="7d", step="1d")["mean"].abs().max() < 5


def test_a_filled_table_keeps_calms_and_slips_and_fills_codes():
    table = hard_tables.calms()
    model = NESDE().bind(TableDataModule(table, time_column="time").schema)
    assert (table["wind_min"] == 0).sum() > 4
    assert_frame_equal(impute(model, table, filled=True), table.assign(wind_min_filled=False))

    table = case_tables.sensor()
    model = NESDE().bind(TableDataModule(table, time_column="time").schema)
    table.loc[[100, 200, 300], "temp"] = 0, 150, -999
    filled = impute(model, table, filled=True)
    assert filled["temp"][[100, 200]].tolist() == [0, 150] and filled.index[
        filled["temp_filled"]
    ].tolist() == [300]
    assert impute(model, table, table[["time"]][200:201])["mean"].item() == pytest.approx(150)


def risk_after(model, history, column, last):
    history = history.copy()
    history.loc[history.index[-1], column] = last
    return risk(model, history)


@pytest.mark.slow
def test_a_lower_pressure_is_no_safer(tmp_path):
    pumps = make_pumps()
    data = TableDataModule(pumps, **PUMPS, event_column="failure", event_time_column="last_day", horizon=90)
    model = quick_fit("table/risk", tmp_path, {"trainer.max_epochs": 4}, data).model
    low, lower = (
        risk_after(model, pumps[pumps["pump"] == 7], "pressure", last).set_index("event")["probability"][
            "leak"
        ]
        for last in (2, 0.5)
    )
    assert lower > 0.9 * low > 0.25


@needs_data
@pytest.mark.slow
def test_a_cd4_count_of_zero_is_believed(tmp_path):
    table = pd.read_csv(DATA / "outcomes/aids.csv")
    ends = table.groupby("patient")[["stop", "event"]].transform("max")
    table = table[["patient", "start", "CD4"]].assign(**ends)
    roles = {
        "id_column": "patient",
        "time_column": "start",
        "event_column": "event",
        "event_time_column": "stop",
    }
    data = TableDataModule(table, **roles, horizon=6)
    model = quick_fit("table/risk", tmp_path, {"trainer.max_epochs": 4}, data).model
    assert data.table.outliers().empty
    history = pd.DataFrame({"patient": 0, "start": [0, 2], "CD4": 6.0})
    one, zero = (risk_after(model, history, "CD4", last)["probability"].item() for last in (1, 0))
    assert zero > 0.9 * one


def with_covariates(table):
    rng = np.random.default_rng(0)
    price, rate = rng.uniform(2, 3, (2, len(table)))
    return table.assign(price=price, rate=rate, size=40.0 + table["id"], dose=table.index % 5 // 4 * 20.0)


ROLES = {
    "known_columns": "price",
    "control_columns": "rate",
    "context_columns": "size",
    "dose_columns": "dose",
}


@pytest.mark.parametrize("column", ["price", "rate", "size"])
@pytest.mark.parametrize("rows", [[69], [3, 4, 100], range(70)])
def test_a_code_in_a_covariate_is_an_empty_cell(column, rows, caplog):
    table = with_covariates(panel(12))
    coded, empty = (
        table.assign(**{column: table[column].mask(table.index.isin(rows), x)}) for x in (-999, np.nan)
    )
    model = bound(coded, **ROLES)
    assert f"{column} = -999 at 55" in caplog.text
    for group in ("known", "controls", "context"):
        scales = [getattr(own.schema, group)[0].scale for own in (model, bound(empty, **ROLES))]
        assert scales[0] == pytest.approx(scales[1], rel=0.02)
    expected, streams = forecast(model, empty, horizon="1d"), Streams(model)
    assert_frame_equal(forecast(model, coded, horizon="1d"), expected)
    streams.update(coded[coded["time"] < "2024-03-10"])
    streams.update(coded[coded["time"] >= "2024-03-10"])
    assert_frame_equal(streams.forecast(horizon="1d"), expected)


def test_a_code_in_a_plan_is_not_known_and_in_a_dose_is_refused(caplog):
    table = with_covariates(panel(12))
    model, plan = bound(table, **ROLES), pd.DataFrame({"id": [5], "time": "2024-03-11", "price": -999})
    assert_frame_equal(forecast(model, table, plan), forecast(model, table, plan.assign(price=np.nan)))
    assert "count as not known. The first is price = -999" in caplog.text
    stream = Stream(model)
    stream.update("2024-03-10", {"y": 15})
    assert_frame_equal(*(stream.predict("2024-03-11", known={"price": x}) for x in (-999, None)))

    table.loc[7, "dose"] = 9999
    for ask in (lambda: bound(table, **ROLES), lambda: forecast(model, table, horizon="1d")):
        with pytest.raises(InputError, match=r"row 7, at 55, 2024-01-08 .* dose is 9999, which is a code"):
            ask()
    with pytest.raises(InputError, match="dose is -999, which is a code"):
        stream.update("2024-03-11", {"dose": -999})


class Scored(Ledger):
    def loss(self, batch):
        return torch.zeros(())


def tenfold_end():
    values = 100 + np.random.default_rng(0).normal(0, 5, 400)
    values[-30:] *= 10
    return pd.DataFrame({"time": np.arange(400), "y": values})


@pytest.mark.parametrize("model", [LastValue, Scored])
@pytest.mark.parametrize("horizon", [None, 3])
def test_the_test_score_is_the_backtest_s(model, horizon):
    table = tenfold_end()
    table.loc[350, "y"] = 0
    data, model = TableDataModule(table, time_column="time", horizon=horizon), model()
    trainer = Trainer(logger=False, enable_progress_bar=False, callbacks=ForecastError(), accelerator="cpu")
    scores = trainer.test(model, datamodule=data, verbose=False)[0]
    rows = backtest(model, table, horizon=horizon or 1, origins=None).query("time >= 340")
    assert len(rows) == 60 * (horizon or 1)
    for name, column in (("mse", "mean"), ("last_value_mse", "last_value")):
        assert scores[f"test/{name}"] == pytest.approx(
            ((rows[column] - rows["observed"]) ** 2).mean(), rel=1e-4
        )


@pytest.mark.slow
def test_the_default_model_s_test_score_has_no_hindsight(tmp_path):
    table = tenfold_end()
    run = quick_fit("table/auto", tmp_path, data=TableDataModule(table, time_column="time", horizon=1))
    rows = backtest(run.model, table, start=339, origins=None)
    assert run.results["test/mse"] == pytest.approx(((rows["mean"] - rows["observed"]) ** 2).mean(), rel=0.05)


@pytest.mark.slow
def test_nothing_beats_the_mean_of_common_noise(tmp_path):
    data = TableDataModule(hard_tables.common_noise(), id_column="shop", time_column="date")
    results = quick_fit("table/auto", tmp_path, WHOLE_FIT, data).results
    assert data.split == "time" and 0.95 < results["test/mse"] / results["test/mean_mse"] < 1.2


@pytest.mark.slow
def test_a_late_covariate_s_test_values_teach_the_scoring_members_nothing(tmp_path):
    """Offers begin in the validation set. Only those of the test set differ between the two tables."""
    table, learnt = case_tables.new_offer(), []
    table["offer"] = ((table.index > 520) & (table.index % 4 == 0)).astype(int)
    for lift in (1, 2):
        sales = table["sales"] * (1 + table["offer"] * np.where(table.index > 625, lift, 0.5))
        data = TableDataModule(
            table.assign(sales=sales), time_column="date", known_columns="offer", horizon="7d"
        )
        model = quick_fit("table/auto", tmp_path, data=data).model
        pairs = model.training_examples(data.splits)
        learnt.append((model.stack.late_covariates.effects.flatten(), pairs))
    (first, first_pairs), (second, second_pairs) = learnt
    assert first[0] == second[0] and first[1] < second[1]
    checked = [own[list(range(len(own)))] for own in (first_pairs, second_pairs)]
    torch.testing.assert_close(*(own.change[own.learns[:, 0]] for own in checked))


@pytest.mark.slow
@pytest.mark.parametrize("config", ["table/auto", "table/risk"])
def test_plots_of_the_test_set_come_from_members_that_did_not_learn_it(config, tmp_path, monkeypatch):
    drawn, module = (
        [],
        "plots.plot_forecasts" if config == "table/auto" else "outcomes.scores.plot_probabilities",
    )
    monkeypatch.setattr("lightning_njode.callbacks.plots.publish_figure", lambda *_: None)
    monkeypatch.setattr("lightning_njode.callbacks.outcomes.scores.publish_figure", lambda *_: None)
    if config == "table/auto":
        data = TableDataModule(
            case_tables.stores(3, 80)[["store", "date", "sales"]], id_column="store", time_column="date"
        )
        monkeypatch.setattr(
            f"lightning_njode.callbacks.{module}", lambda _, times, curves, *__: drawn.append(curves.mean)
        )
    else:
        data = TableDataModule(
            make_pumps(60), **PUMPS, event_column="failure", event_time_column="last_day", horizon=90
        )

        def probabilities(model, batch, _):
            drawn.append(model.probabilities(batch.history(), batch.times, batch.times[..., None] * 0 + 90))

        monkeypatch.setattr(f"lightning_njode.callbacks.{module}", probabilities)
    model = quick_fit(config, tmp_path, data=data).model
    with torch.no_grad():
        # The last member has learnt from every row.
        if config == "table/auto":
            for parameter in model.stack.networks.averaged[-1].parameters():
                parameter += 1
        else:
            model.parts.paths.linear.bias[-1] += 1
    model.trainer.test(model, datamodule=data, verbose=False)
    assert len(drawn) == 2
    torch.testing.assert_close(*drawn)
