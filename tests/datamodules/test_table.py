"""From a table to a trained model."""

from dataclasses import asdict

import hard_tables
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DATA, flags, needs_data, quick_fit, random_batch
from pandas.testing import assert_frame_equal

from examples.make_visits import make_visits
from lightning_njode import InputError, Schema, forecast
from lightning_njode.cli import main
from lightning_njode.core.migrations.schemas import schema_of
from lightning_njode.datamodules import TableDataModule

KEYS = {"id_column": "patient", "time_column": "date"}


def test_training_beats_the_baselines_with_fair_intervals(trained):
    results = trained.results
    assert results["test/mse"] < min(results["test/last_value_mse"], results["test/mean_mse"])
    assert 0.8 < results["test/coverage_90"] < 0.99


def test_scaling_comes_from_the_training_series_alone():
    table = make_visits(20)
    first = TableDataModule(table, **KEYS)
    ids = np.concatenate([first.splits[name].static["ids"] for name in ("val", "test")])
    held_out = first.table.ids["patient"][ids]
    table.loc[table["patient"].isin(held_out), "pressure"] *= 100
    assert TableDataModule(table, **KEYS).schema.channels == first.schema.channels


@pytest.mark.slow
def test_units_do_not_matter(tmp_path):
    table = make_visits(30).assign(date=lambda t: (t["date"] - t["date"].min()).dt.days)
    rescaled = table.assign(date=table["date"] * 1e-3, pressure=table["pressure"] * 1e4 + 1e12)
    runs = [quick_fit("table/pdnjode", tmp_path, data=TableDataModule(t, **KEYS)) for t in (table, rescaled)]
    plain, other = (run.results["test/relative_mse"] for run in runs)
    assert other == pytest.approx(plain, rel=5e-3)  # rounding can make a tree branch otherwise


def test_one_long_series_is_split_by_time_and_each_row_scored_once():
    data = TableDataModule(
        pd.DataFrame({"t": np.arange(1000.0), "x": np.arange(1000.0)}), time_column="t", window=30
    )
    scored = []
    for name in data.splits:
        split = data.windows(name, whole=False)
        targets = split[range(len(split))].scored()
        scored += targets.values[targets.mask].tolist()
        assert split.history.lengths.max() == (1000 if name == "test" else 60)
    assert scored == list(range(1, 1000))


def test_a_window_keeps_the_doses_before_it():
    t = np.arange(400.0)
    table = pd.DataFrame({"t": t, "x": t, "dose": np.where(t % 100 == 3, 5, 0)})
    windows = TableDataModule(table, time_column="t", dose_columns="dose", window=20).windows(
        "val", whole=False
    )
    batch = windows[range(len(windows))]
    expected = [5.0 * ((t % 100 == 3) & (t <= end)).sum() for end in batch.times[:, -1].tolist()]
    assert batch.dose.sum((1, 2)).tolist() == expected and batch.times.shape[1] < 50


def test_a_horizon_scores_pairs_within_it():
    batch = random_batch(rows=40)
    targets, origins = batch.ahead(0.5, batch.origins()), batch.origins()
    for series, times in enumerate(batch.times):
        lead = times[None] - times[:, None]
        pairs = (origins[series, :, None] & batch.mask[series].any(-1) & (lead > 0) & (lead <= 0.5)).nonzero()
        real = targets.mask[series].any(-1)
        assert torch.equal(targets.origins[series, real], times[pairs[:, 0]])
        assert torch.equal(targets.values[series, real], batch.values[series, pairs[:, 1]])


def test_seasons_are_found_in_local_time_if_the_values_follow_them():
    stamps = pd.date_range("2024-02-01", "2024-06-01", freq="h", tz="Europe/Berlin")
    noise = np.random.default_rng(0).normal(size=len(stamps))
    tables = (pd.DataFrame({"t": stamps, "x": noise + size * (stamps.hour == 8)}) for size in (0, 5))
    without, (day,) = (TableDataModule(table, time_column="t").schema.seasons for table in tables)
    assert not without and day.bin(
        torch.tensor([stamp.timestamp() for stamp in stamps], dtype=torch.float64)
    ).tolist() == list(stamps.hour)
    named = TableDataModule(
        pd.DataFrame({"t": range(99), "x": noise[:99]}), time_column="t", seasons=12
    ).schema.seasons
    assert [(season.period, season.bins) for season in named] == [(12, 12)]


def test_a_constant_channel_leaves_the_relative_error_alone(tmp_path):
    table = make_visits(30).assign(constant=0.1, height=lambda t: t["patient"].str[1:].astype(int))
    results = quick_fit("table/njode", tmp_path, data=TableDataModule(table, **KEYS)).results
    assert 0.5 < results["test/relative_mse"] < 1.5


def test_one_very_long_series_does_not_inflate_the_batches():
    lengths = [5] * 300 + [5000]
    table = pd.DataFrame(
        {"id": np.repeat(np.arange(301), lengths), "t": np.concatenate([np.arange(n) for n in lengths])}
    )
    data = TableDataModule(
        table.assign(x=table["t"] % 7), id_column="id", time_column="t", window=10_000, split="time"
    )
    assert sum(batch.times.numel() for batch in data.train_dataloader()) < 2 * len(table)


def test_an_absurd_gap_is_refused_before_training(tmp_path):
    table = make_visits(30).assign(date=lambda t: np.arange(len(t), dtype=float))
    table.loc[len(table) - 1, "date"] = 1e9
    with pytest.raises(InputError, match="steps; the limit is"):
        quick_fit("table/njode", tmp_path, data=TableDataModule(table, **KEYS))
    assert not list(tmp_path.iterdir())


def test_roles_decide_what_is_fed_and_what_is_forecast(tmp_path):
    table = make_visits(30).assign(outcome=lambda t: t["pressure"] / 10)
    data = TableDataModule(
        table, **KEYS, input_columns="glucose", output_columns="outcome", log_columns="outcome"
    )
    model = quick_fit("table/pdnjode_recurrent", tmp_path, {"model.objective.form": "squared"}, data).model
    result = forecast(model, table, horizon="3d")
    assert set(result["variable"]) == {"pressure", "outcome"}
    assert_frame_equal(forecast(model, table.assign(outcome=1.0), horizon="3d"), result)
    assert not forecast(model, table.assign(glucose=90), horizon="3d").equals(result)
    skewed = result[result["variable"] == "outcome"]
    assert (skewed["upper"] - skewed["mean"] > skewed["mean"] - skewed["lower"]).all()


def test_a_new_table_can_be_scored_whole(trained, tmp_path):
    make_visits(5, seed=9).to_csv(tmp_path / "new.csv", index=False)
    options = {
        "data.path": tmp_path / "new.csv",
        "data.split": "test",
        "trainer.default_root_dir": tmp_path / "runs",
    }
    main(["predict", f"--ckpt_path={trained.folder / 'best.ckpt'}", *flags(options)])
    assert pd.read_csv(next(tmp_path.glob("runs/*/predictions.csv")))["patient"].nunique() == 5
    with pytest.raises(InputError, match="split=test is for scoring"):
        quick_fit(str(trained.folder / "config.yaml"), tmp_path, options)


@needs_data
@pytest.mark.parametrize(
    ("name", "options", "entries", "doses"),
    [
        (
            "pbcseq",
            {"id_column": "id", "time_column": "day", "value_columns": ["bili", "chol"]},
            [1945, 1124],
            0,
        ),
        (
            "AirQualityUCI",
            {"time_column": ["Date", "Time"], "value_columns": ["CO(GT)", "T"], "missing_values": -200},
            [7674, 8991],
            0,
        ),
        ("phenobarbital", {"id_column": "ID", "time_column": "TIME", "value_columns": "DV"}, [155], 589),
        (
            "warfarin",
            {"id_column": "id", "time_column": "time", "value_columns": "dv", "variable_column": "dvid"},
            [247, 232],
            32,
        ),
        (
            "remifentanil",
            {"id_column": "ID", "time_column": "Time", "value_columns": "conc", "control_columns": "Rate"},
            [1992],
            0,
        ),
    ],
)
def test_real_tables_load_through_options_alone(name, options, entries, doses):
    data = TableDataModule(DATA / "tables" / f"{name}.csv", outliers="keep", **options)
    data.setup()
    columns = data.table.series.history.columns
    assert columns["mask"].sum(0).tolist() == entries
    assert columns.get("dose", torch.zeros(1)).count_nonzero() == doses


def test_the_month_is_a_season_if_paydays_show():
    days = pd.date_range("2021-01-01", "2021-12-31")
    noise, payday = np.random.default_rng(0).normal(size=len(days)), (days.day < 4) | days.is_month_end
    plain, paid, short = (
        TableDataModule(pd.DataFrame({"t": days, "x": 20 + noise + size * payday})[:rows], time_column="t")
        for size, rows in ((0, 365), (5, 365), (5, 150))
    )
    (month,) = (season for season in paid.schema.seasons if season.monthly)
    assert not any(season.monthly for data in (plain, short) for season in data.schema.seasons)
    bins = month.bin(torch.tensor((days - pd.Timestamp(0)).total_seconds().to_numpy())).numpy()
    assert set(bins[days.day == 1]) == {0} and set(bins[days.is_month_end]) == {30}
    named = TableDataModule(pd.DataFrame({"t": days, "x": noise}), time_column="t", seasons="1mo")
    assert named.schema.seasons == (month,)


def side_by_side(dated):
    """Twenty series that share five horizons."""
    ids, days = np.indices((20, 51))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(days.ravel(), "D") if dated else days.ravel()
    table = pd.DataFrame({"id": ids.ravel(), "t": times, "y": np.random.default_rng(0).normal(size=ids.size)})
    return TableDataModule(table, id_column="id", time_column="t", horizon="10d" if dated else 10)


@pytest.mark.parametrize(("dated", "split"), [(True, "time"), (False, "series")])
def test_a_shared_calendar_is_split_by_time_sooner(dated, split):
    data = side_by_side(dated)
    data.setup()
    assert data.split == split


@pytest.mark.parametrize(("format_2", "split"), [(False, "time"), (True, "series")])
def test_a_checkpoint_keeps_the_split_that_it_was_trained_on(format_2, split):
    stored, data = asdict(side_by_side(True).schema), side_by_side(True)
    if format_2:
        del stored["horizons_to_split"]
        stored = schema_of(stored | {"screen": None})
    data.read_like(Schema.from_dict(stored))
    data.setup()
    assert data.split == split


@pytest.mark.parametrize("horizon", [None, "7d", "90d"])
@pytest.mark.parametrize("staggered", [False, True])
def test_series_that_share_their_dates_are_split_by_time(horizon, staggered):
    table = hard_tables.common_noise()
    if staggered:
        table = table[table.index % 200 >= 6 * (table.index // 200)]
    data = TableDataModule(table, id_column="shop", time_column="date", horizon=horizon)
    data.setup()
    assert data.split == "time"


def test_a_few_dated_waves_are_split_by_series():
    table = hard_tables.common_noise().query("date < '2024-01-04'")
    data = TableDataModule(table, id_column="shop", time_column="date")
    data.setup()
    assert data.split == "series"
