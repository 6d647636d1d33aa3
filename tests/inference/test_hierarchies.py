"""Totals that are learnt as series of their own, and forecasts that add up."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit
from scipy import sparse

from lightning_njode import InputError, LastValue, Streams, backtest, explain, forecast, sample
from lightning_njode.datamodules import TableDataModule
from lightning_njode.inference.reconciling import _Group

pytestmark = [pytest.mark.xdist_group("hierarchies"), pytest.mark.usefixtures("unrendered")]
IDS = ["state", "product"]
ROLES = {"id_column": IDS, "time_column": "day", "horizon": 7, "hierarchy": [[], ["state"], ["product"]]}


def sales(days=300, seed=0):
    """Half of the noise is common to all."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product(
        [list("abc"), [1, 2, 3, 4], range(days)], names=[*IDS, "day"]
    ).to_frame(False)
    table["offer"] = rng.integers(0, 2, days)[table["day"]]
    noise = rng.normal(size=days)[table["day"]] + rng.normal(size=len(table))
    return table.assign(sales=20.0 * table["product"] + 8 * table["offer"] + 2 * noise)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    data = TableDataModule(sales(), **ROLES, known_columns="offer")
    return quick_fit("table/auto", tmp_path_factory.mktemp("runs"), {"trainer.max_epochs": 3}, data).model


def assert_adds_up(rows, column, keys):
    bottom = rows[(rows[IDS] != "(all)").all(axis=1)]
    for kept in ROLES["hierarchy"]:
        own = rows[((rows[IDS] == "(all)") == [name not in kept for name in IDS]).all(axis=1)]
        totals = own.set_index([*kept, *keys])[column]
        assert len(totals)
        np.testing.assert_allclose(
            totals, bottom.groupby([*kept, *keys])[column].sum()[totals.index], rtol=1e-9
        )


def test_the_sparse_form_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    members = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0]], float)
    summing, base, variances = (
        np.vstack([np.eye(4), members]),
        rng.normal(size=(7, 2)),
        rng.uniform(0.5, 2, 7),
    )
    expected = np.linalg.lstsq(summing / variances[:, None] ** 0.5, base / variances[:, None] ** 0.5)[0]
    np.testing.assert_allclose(
        _Group(np.arange(7), sparse.csr_array(members), variances**0.5, 0).projected(base, variances),
        expected,
    )


def test_means_paths_and_backtests_add_up(model):
    table = sales(120, 1)
    rows, paths = forecast(model, table), sample(model, table, count=400)
    assert len(rows) == (12 + 1 + 3 + 4) * 7
    assert_adds_up(rows, "mean", ["day"])
    assert_adds_up(paths, "value", ["day", "path"])
    drawn = paths.groupby([*IDS, "day"], sort=False)["value"]
    np.testing.assert_allclose(drawn.mean(), rows["mean"], rtol=0.02)
    np.testing.assert_allclose(drawn.std(), rows["std"], rtol=0.3)
    past = backtest(model, table.drop(index=[50, 700]), start=40, origins=9)
    for column in ("mean", "observed"):
        assert_adds_up(past, column, ["origin", "day"])


def test_totals_have_calibrated_intervals(model):
    rows = backtest(model, sales(400, 2), start=60)
    totals = rows[(rows[IDS] == "(all)").any(axis=1)]
    assert 0.84 < totals["observed"].between(totals["lower"], totals["upper"]).mean() < 0.97


def test_a_totals_plan_reaches_its_members(model):
    table = sales(120, 1)
    asked = [
        pd.DataFrame({"state": ["(all)"], "product": "(all)", "day": 121, "offer": own}) for own in (0, 1)
    ]
    without, offered = (forecast(model, table, own)["mean"].item() for own in asked)
    assert offered - without == pytest.approx(12 * 8, rel=0.15)
    assert explain(model, table, asked[1])["contribution"].sum() == pytest.approx(offered)


def test_a_code_or_a_late_series_leaves_a_total_empty_but_a_closed_one_does_not():
    table = sales(60).drop(columns="offer")
    one = (table["state"] == "a") & (table["product"] == 1)
    table.loc[one & (table["day"] == 10), "sales"] = -999
    late, closed = (
        one & (table["day"] == 59),
        (table["state"] == "b") & (table["product"] == 1) & (table["day"] > 29),
    )
    table = table[~late & ~closed]
    model = LastValue().bind(TableDataModule(table, **ROLES).schema)
    rows = backtest(model, table, horizon=2, origins=None).query("state == '(all)' and product == '(all)'")
    expected = table.groupby("day")["sales"].sum().drop([0, 10, 59])
    pd.testing.assert_series_equal(rows.groupby("day")["observed"].first(), expected, check_names=False)
    ahead = forecast(model, table, horizon=1)
    assert set(ahead["day"]) == {60} and len(ahead) == 19
    assert_adds_up(ahead, "mean", ["day"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(day=t["day"] + t["product"] / 10), {}, "share their times"),
        (lambda t: t.replace("a", "(all)"), {}, "stands for a total"),
        (None, {"hierarchy": [["State"]]}, "is no id column"),
        (None, {"hierarchy": ["state"]}, "lists totals"),
        (None, {"bounds": {"sales": [0, 200]}}, "cannot go with"),
        (None, {"split": "series"}, "Set split to time"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(InputError, match=message):
        TableDataModule(change(sales(40)) if change else sales(40), **ROLES | options).setup()


def test_streams_refuse_a_hierarchy(model):
    with pytest.raises(InputError, match="cannot follow a hierarchy"):
        Streams(model)


def test_totals_that_cannot_see_their_members_offers_become_their_sums(tmp_path):
    """Each product has its own offers, so a total's mean offer says little."""
    table, rng = sales(200), np.random.default_rng(1)
    table["offer"] = rng.integers(0, 2, len(table))
    size = 3.0 ** table["product"]
    table["sales"] = size * (1 + table["offer"] + 0.05 * rng.normal(size=len(table)))
    data = TableDataModule(table[table["day"] < 150], **ROLES, known_columns="offer")
    model = quick_fit("table/auto", tmp_path, {"trainer.max_epochs": 3}, data).model
    rows = backtest(model, table, start=150, origins=20)
    top = rows[(rows[IDS] == "(all)").all(axis=1)]
    noise = 0.05 * (size[table["day"] == 0] ** 2).sum() ** 0.5
    assert (top["mean"] - top["observed"]).std() < 1.6 * noise and top["std"].mean() < 2.5 * noise
