"""Multiple imputation, columns that are no plain numbers, and sensors that were installed late."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import InputError, impute
from lightning_njode.datamodules import TableDataModule

pytestmark = [pytest.mark.xdist_group("completing"), pytest.mark.usefixtures("unrendered")]


def trained(root, table, epochs=10, **roles):
    return quick_fit(
        "table/impute", root, {"trainer.max_epochs": epochs}, TableDataModule(table, **roles)
    ).model


def panel(series=200, rows=40, seed=0):
    """Two autoregressions with correlated noise."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (series, rows + 20))
    for t in range(1, rows + 20):
        x[:, t] += 0.6 * x[:, t - 1]
    keys = pd.MultiIndex.from_product([range(series), range(rows)], names=["id", "t"]).to_frame(False)
    return keys.assign(a=x[:, 20:, 0].ravel(), b=x[:, 20:, 1].ravel())


def statistics(table):
    before = table.groupby("id")["a"].shift()
    return pd.Series(
        {
            "lag": table["a"].cov(before) / before.var(),
            "across": table["a"].corr(table["b"]),
            "std": table["a"].std(),
        }
    )


@pytest.mark.slow
def test_a_lag_coefficient_pooled_over_the_draws_is_the_full_tables(tmp_path):
    full = panel()
    holey = full.copy()
    holey[["a", "b"]] = full[["a", "b"]].mask(np.random.default_rng(1).random((len(full), 2)) < 0.3)
    model = trained(tmp_path, holey, id_column="id", time_column="t")
    tables = impute(model, holey, filled=True, draws=20)
    pooled = pd.DataFrame([statistics(own) for _, own in tables.groupby("draw")]).mean()
    assert pooled.to_dict() == pytest.approx(statistics(full).to_dict(), abs=0.02)
    assert statistics(impute(model, holey, filled=True))["lag"] > pooled["lag"] + 0.05


@pytest.fixture(scope="module")
def ward():
    """Fever follows the temperature, and the level follows the sex and the weight."""
    rng, table = np.random.default_rng(2), panel(100, 20)[["id", "t", "a"]]
    male, weight = (np.arange(100) % 2)[table["id"]], rng.normal(70, 10, 100).round()[table["id"]]
    table = table.assign(b=weight + rng.normal(size=2000), c=5 * male + rng.normal(size=2000))
    full = table.assign(
        fever=np.where(table["a"] > 0.5, "Yes", "No"), sex=np.where(male, "m", "f"), weight=weight
    )
    holey = full.copy()
    holey.loc[rng.random(2000) < 0.2, "fever"] = None
    holey.loc[(holey["id"] < 10) | (holey["t"] == 3), ["sex", "weight"]] = None
    return full, holey


@pytest.fixture(scope="module")
def model(ward, tmp_path_factory):
    roles = {"id_column": "id", "time_column": "t", "context_columns": ["sex", "weight"]}
    return trained(tmp_path_factory.mktemp("runs"), ward[1], 5, **roles)


@pytest.mark.parametrize(
    "spelling", [{"Yes": "Yes", "No": "No"}, {"Yes": 1.0, "No": 0.0}, {"Yes": True, "No": False}]
)
def test_yes_or_no_gets_a_probability_and_then_a_class(model, ward, spelling):
    full, holey = (own.assign(fever=own["fever"].map(spelling)) for own in ward)
    empty = holey["fever"].isna()
    rows, filled = impute(model, holey), impute(model, holey, filled=True)
    assert rows["mean"].between(0, 1).all() and set(rows["upper"]) == {0, 1}
    assert ((rows["mean"].to_numpy() - (ward[0]["fever"] == "Yes")[empty]) ** 2).mean() < 0.08
    assert set(filled["fever"]) == set(spelling.values()) and filled["fever_filled"].equals(empty)
    assert (filled["fever"] == full["fever"])[empty].mean() > 0.88


def test_context_is_filled_from_its_series_or_from_like_ones(model, ward, tmp_path):
    full, holey = ward
    holey.to_csv(tmp_path / "ward.csv", index=False)
    filled = impute(model, tmp_path / "ward.csv", filled=True)
    assert filled["sex"].tolist() == full["sex"].tolist() and filled["sex_filled"].equals(holey["sex"].isna())
    errors = (filled["weight"] - full["weight"]).abs()
    assert errors[full["id"] >= 10].max() == 0 and errors.max() <= 3


def test_draws_keep_what_was_measured_and_follow_their_seed(model, ward):
    holey = ward[1]
    tables = impute(model, holey, filled=True, draws=4)
    assert tables["draw"].tolist() == np.arange(4).repeat(2000).tolist() and tables.notna().all(axis=None)
    for _, own in tables.groupby("draw"):
        pd.testing.assert_frame_equal(
            own[holey.columns].reset_index(drop=True).mask(holey.isna()), holey, check_dtype=False
        )
    varied = tables.groupby(["id", "t"])[["fever", "weight"]].nunique().max()
    assert set(tables["fever"]) == {"Yes", "No"} and (varied > 1).all()
    assert tables.equals(impute(model, holey, filled=True, draws=4))
    assert not tables.equals(impute(model, holey, filled=True, draws=4, seed=1))
    with pytest.raises(InputError, match="goes with filled=True"):
        impute(model, holey, draws=4)


@pytest.mark.slow
@pytest.mark.parametrize("late", [440, 400])
def test_a_sensor_that_was_installed_late_is_filled_backwards(late, tmp_path):
    rng, a = np.random.default_rng(0), np.zeros(600)
    for t in range(1, 600):
        a[t] = 0.9 * a[t - 1] + rng.normal()
    full = pd.DataFrame(
        {"date": pd.date_range("2022", periods=600), "a": 20 + a, "b": 50 + 2 * a + rng.normal(0, 0.3, 600)}
    )
    holey = full.assign(b=full["b"].where(full.index >= late))
    rows = impute(trained(tmp_path, holey, time_column="date"), holey)
    assert ((rows["mean"] - full["b"][:late]) ** 2).mean() ** 0.5 < 0.4
    assert 0.8 < (rows["upper"] - rows["lower"]).mean() < 1.5
    assert full["b"][:late].between(rows["lower"], rows["upper"]).mean() > 0.8
