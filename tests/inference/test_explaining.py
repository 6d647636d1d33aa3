"""The parts of a forecast, and the variables' importance, on a table whose effects are known."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import explain, forecast, importance
from lightning_njode.datamodules import TableDataModule

pytestmark = [pytest.mark.xdist_group("explaining"), pytest.mark.usefixtures("unrendered")]
WEEK = np.array([-10, -10, -5, 0, 5, 15, 5])
KNOWN = ["offer", "temperature", "useless"]


def shops():
    """The table, and the true parts of its values."""
    rng, days = np.random.default_rng(0), pd.date_range("2022-01-01", "2024-12-29")
    table = pd.MultiIndex.from_product([list("abcdef"), days], names=["shop", "date"]).to_frame(False)
    size, date = len(table), table["date"].dt
    table = table.assign(
        offer=1 * (rng.random(size) < 0.25),
        temperature=rng.normal(15, 5, size),
        useless=rng.normal(size=size),
    )
    parts = {
        "level": 200.0 + 40 * (table.index // len(days)),
        "weekly season": WEEK[date.day_of_week],
        "yearly season": 30 * np.cos(2 * np.pi * date.day_of_year / 365.25),
        "offer": 25 * table["offer"],
        "temperature": 2 * (table["temperature"] - 15),
        "holidays": -60 * ((date.month == 12) & (date.day == 25)),
    }
    parts = pd.DataFrame(parts)
    return table.assign(sales=parts.sum(axis=1) + rng.normal(0, 2, size)), parts


@pytest.fixture(scope="module")
def data():
    table = shops()[0]
    past = table[table["date"] < "2024-12-16"]
    return TableDataModule(
        past, id_column="shop", time_column="date", known_columns=KNOWN, horizon="14d", holidays="US"
    )


@pytest.fixture(scope="module")
def model(data, tmp_path_factory):
    return quick_fit("table/auto", tmp_path_factory.mktemp("runs"), {"trainer.max_epochs": 4}, data).model


def test_each_known_effect_is_recovered_and_the_parts_add_up(model, data, tmp_path):
    table, truth = shops()
    later = table["date"] >= "2024-12-16"
    plan, truth = table[later].drop(columns="sales"), truth[later].reset_index(drop=True)
    rows = explain(model, data.path, plan, plot=tmp_path / "parts.png")
    parts = rows.pivot_table("contribution", ["shop", "date"], "part").reset_index(drop=True)
    np.testing.assert_allclose(parts.sum(axis=1), forecast(model, data.path, plan)["mean"], rtol=1e-6)
    slopes = (parts[truth.columns] * truth).sum() / (truth**2).sum()
    assert slopes.to_dict() == pytest.approx(dict.fromkeys(truth, 1), abs=0.15)
    assert parts["useless"].abs().sum() < 0.02 * parts.drop(columns="level").abs().sum(axis=None)
    assert (tmp_path / "parts.png").exists()


def test_importance_ranks_a_forecasters_variables(model, data):
    found = importance(model, data).set_index("variable")["importance"]
    assert found[["offer", "temperature", "sales"]].min() > 1 and abs(found["useless"]) < 0.03


def test_a_dose_and_a_control_count_from_zero(tmp_path):
    rng = np.random.default_rng(0)
    dose, rate = 1.0 * (rng.random(1500) < 0.1), rng.random(150).repeat(10)
    x = np.zeros(1500)
    for t in range(1, 1500):
        x[t] = 0.7 * (x[t - 1] + 10 * dose[t - 1]) + 3 * rate[t - 1]
    table = pd.DataFrame({"t": range(1500), "dose": dose, "rate": rate, "x": x + rng.normal(0, 0.1, 1500)})
    data = TableDataModule(table, time_column="t", dose_columns="dose", control_columns="rate", horizon=3)
    model = quick_fit("table/auto", tmp_path, {"trainer.max_epochs": 4}, data).model
    table.loc[1499, ["dose", "rate"]] = 1.0, 0.8
    parts = explain(model, table, horizon=2).set_index("part")["contribution"]
    assert parts[["dose", "rate"]].tolist() == pytest.approx([10 * 0.7**2, 3 * 0.8 * 1.7], rel=0.15)
