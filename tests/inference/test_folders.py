"""Folders of files, in many buckets, against the same rows in one DataFrame."""

import gzip
import logging
import signal

import fsspec
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python
from ledgers import bound, new_ids, panel, receipts, troubled_panel
from pandas.testing import assert_frame_equal

from lightning_njode import InputError, LastValue, Streams, backtest, forecast
from lightning_njode.cli import main
from lightning_njode.tables.files import sources
from lightning_njode.tables.partitions import buckets


@pytest.fixture(autouse=True)
def _small_buckets(monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_CELLS", 700)


@pytest.fixture(scope="module")
def case():
    return troubled_panel()


def write_parts(table, folder, suffix=".parquet", count=11, **options):
    folder.mkdir(exist_ok=True)
    for i, rows in enumerate(np.array_split(table.index, count)):
        write = table.loc[rows].to_parquet if suffix == ".parquet" else table.loc[rows].to_csv
        write(folder / f"part-{i}{suffix}", index=False, **options)
    return folder


def test_series_that_span_files(case, tmp_path, caplog):
    model, table = case
    folder = write_parts(table, tmp_path / "sales")
    (folder / "_SUCCESS").touch()
    expected = forecast(model, table, horizon="2d", step="1d", outliers_file=tmp_path / "whole.csv")
    caplog.clear()
    result = forecast(model, folder, horizon="2d", step="1d", outliers_file=tmp_path / "parts.csv")
    assert_frame_equal(result, expected)
    assert caplog.text.count("codes far from the data") == 1 and "more are like them" in caplog.text

    whole, parts = (
        pd.read_csv(tmp_path / name).sort_values(["id", "time"]) for name in ("whole.csv", "parts.csv")
    )
    assert len(whole) == len(parts) > 5
    for place, row in zip(parts["row"], whole["row"], strict=True):
        number, name = place.split(" of ")
        assert pd.read_parquet(folder / name).iloc[int(number)].equals(table.iloc[row])


def test_partition_keys_are_columns_and_urls_are_read(case, tmp_path):
    model, table = case
    table = table.drop_duplicates(["id", "time"])
    expected = forecast(model, table, horizon="1d")
    table.to_parquet(tmp_path / "by id", partition_cols=["id"])
    assert_frame_equal(forecast(model, tmp_path / "by id", horizon="1d"), expected)
    by_day = table.assign(time=table["time"].dt.strftime("%Y-%m-%d"))
    by_day.to_parquet(tmp_path / "by day", partition_cols=["time"])
    fsspec.filesystem("memory").put(str(tmp_path / "by day"), "/lake", recursive=True)
    assert_frame_equal(forecast(model, "memory://lake", horizon="1d"), expected)
    january = forecast(model, table[table["time"] < "2024-02"], horizon="1d")
    assert_frame_equal(forecast(model, "memory://lake/time=2024-01-*", horizon="1d"), january)


@pytest.mark.parametrize("streamed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_text_files(streamed, case, tmp_path, monkeypatch):
    model, table = case
    table = table.assign(id=table["id"].map(lambda own: f"00{own}" if own % 2 else f"café {own}"))
    folder = write_parts(table, tmp_path / "sales", ".csv", 3, sep=";", decimal=",", date_format="%d.%m.%Y")
    text = (folder / "part-1.csv").read_text().replace("café", " cafe\u0301")
    (folder / "part-1.csv.gz").write_bytes(gzip.compress(f"\ufeffSales by day\n{text}".encode()))
    (folder / "part-1.csv").unlink()
    (folder / "part-3.csv").write_text("id;time;y;offer\n")
    monkeypatch.setattr(sources, "PIECE_BYTES", 1000 if streamed else 10**6)
    result = forecast(model, str(folder / "part-*"), horizon="1d")
    assert_frame_equal(result.drop(columns="id"), forecast(model, table, horizon="1d").drop(columns="id"))

    lines = (folder / "part-2.csv").read_text().splitlines()
    lines[6] = "005;03.02.2024;lots;0"
    (folder / "part-2.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"sales, row 7 of part-2\.csv, column 'y': 'lots'"):
        forecast(model, folder, horizon="1d", out=tmp_path / "out.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["sales"]


def test_queries_reach_buckets_without_a_history(case, tmp_path, monkeypatch):
    model, table = case
    table = table[table["id"] < 10]
    monkeypatch.setattr(buckets, "BUCKET_CELLS", 60)
    folder, queries = write_parts(table, tmp_path / "sales", count=2), new_ids(table)
    queries.to_csv(tmp_path / "queries.csv", index=False)
    expected = forecast(model, table, queries)
    assert_frame_equal(forecast(model, folder, queries), expected)
    forecast(model, folder, tmp_path / "queries.csv", out=tmp_path / "out.parquet")
    assert_frame_equal(
        pd.read_parquet(tmp_path / "out.parquet").sort_values("id", ignore_index=True), expected
    )


def test_totals_run_to_the_end_of_the_whole_table(tmp_path):
    table = receipts()
    model = bound(table, total_per="1d")
    result = forecast(model, write_parts(table, tmp_path / "receipts"), horizon="1d")
    assert_frame_equal(result, forecast(model, table, horizon="1d"))
    days = result.set_index("id")["time"].dt.day
    assert days[12] == days[3] > days[0]  # the sparse series has its zeros, and the steady ones are late


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_backtest_is_written_and_summed_up(name, tmp_path):
    table = panel(12, 30).assign(time=lambda t: np.random.default_rng(0).uniform(0, 30, len(t)).round(3))
    table["y"] = table["y"].round(2).astype(str).mask(table.index.isin(range(10, 20)), "<14")
    model, folder = bound(table, horizon=2), write_parts(table, tmp_path / "levels")
    expected, written = backtest(model, table), backtest(model, folder, out=tmp_path / name)
    assert_frame_equal(backtest(model, folder), expected, check_dtype=False)
    rows = (pd.read_csv if name == "out.csv" else pd.read_parquet)(written.path)
    assert written.rows == len(expected) and rows["censored"].any()
    rows = rows.sort_values("id", kind="stable", ignore_index=True)
    assert_frame_equal(rows, pd.DataFrame(expected), check_dtype=False)
    for by in ("horizon", "series"):
        assert_frame_equal(written.summary(by), expected.summary(by))


def test_parts_agree_on_the_columns_though_only_one_id_has_two_occasions(tmp_path):
    visit = pd.DataFrame({"time": range(6), "AMT": [5, 0, 0, 0, 0, 0], "EVID": [4, 0, 0, 0, 0, 0]})
    table = pd.concat([visit.assign(id=own) for own in [*range(60), 59]], ignore_index=True)
    model = bound(table := table.assign(DV=20 - table["time"] + table["id"] / 60))
    table.loc[table["time"] == 3, "DV"] = -999
    for name, history in (("whole", table), ("parts", write_parts(table, tmp_path / "records", count=2))):
        forecast(
            model,
            history,
            horizon=1,
            out=tmp_path / f"{name}.csv",
            outliers_file=tmp_path / f"{name}_wrong.csv",
        )
    for ending in (".csv", "_wrong.csv"):
        whole, parts = (pd.read_csv(tmp_path / f"{name}{ending}").iloc[:, :5] for name in ("whole", "parts"))
        assert whole["occasion"].max() == 2
        assert_frame_equal(parts.sort_values(["id", "occasion"], ignore_index=True), whole)


def test_a_folder_is_read_whole_where_it_must_be(case, tmp_path):
    model, table = case
    streams = Streams(model)
    streams.update(write_parts(table, tmp_path / "sales"))
    assert_frame_equal(streams.forecast(horizon="1d"), forecast(model, table, horizon="1d"))


def test_bad_folders_are_named(case, tmp_path, caplog):
    model, table = case
    folder = write_parts(table, tmp_path / "sales", count=2)

    def refused(message, place=folder, **options):
        with pytest.raises(InputError, match=message):
            forecast(model, place, horizon="1d", **options)

    refused("no tables here", str(folder / "*.csv"))
    refused("would become part of the table", out=folder / "forecast.parquet")
    refused("would become part of the table", str(tmp_path / "*.csv"), out=tmp_path / "forecast.csv")
    refused(r"End the name in \.csv or \.parquet", out=tmp_path / "forecast.xlsx")
    table.drop(columns="id").to_parquet(folder / "part-2.parquet")
    refused(r"part-2\.parquet in .*sales has no column 'id'")
    table.assign(y=table["time"]).to_parquet(folder / "part-2.parquet")
    refused(r"part-2\.parquet in .* differs from the files before it")
    (folder / "part-2.parquet").write_bytes((folder / "part-1.parquet").read_bytes()[:-20])
    refused(r"part-2\.parquet is not a whole Parquet file")
    (folder / "part-2.parquet").rename(folder / "notes.md")
    table.to_csv(folder / "_late.csv")
    with caplog.at_level(logging.WARNING):
        forecast(model, folder, horizon="1d")
    assert "left out: _late.csv, notes.md" in caplog.text


def test_the_commands_take_a_folder(tmp_path, capsys):
    table = pd.read_csv(ROOT / "tests/stored/visits.csv")
    checkpoint, folder = (
        ROOT / "tests/stored/format1/last_value/last.ckpt",
        write_parts(table, tmp_path / "visits"),
    )
    main(["backtest", str(checkpoint), str(folder), "--horizon=30d", f"--out={tmp_path / 'checks.parquet'}"])
    expected = backtest(checkpoint, table, horizon="30d")
    assert f"Wrote {len(expected):,} forecasts" in capsys.readouterr().out
    assert len(pd.read_parquet(tmp_path / "checks.parquet")) == len(expected)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "checks_summary.csv")["rmse"], expected.summary()["rmse"]
    )


KILLED = """
import os, signal, sys
from lightning_njode import LastValue, forecast
from lightning_njode.tables.partitions import buckets

class Dying(LastValue):
    calls = 0

    def predict(self, batch, times):
        Dying.calls += 1
        if Dying.calls == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().predict(batch, times)

buckets.BUCKET_CELLS = 300
forecast(Dying(input_size=1), sys.argv[1], horizon=500, step=1, out=sys.argv[2])
"""


@pytest.mark.slow
def test_a_killed_forecast_leaves_the_last_complete_one(tmp_path):
    table = pd.DataFrame({"id": np.arange(600) % 30, "time": np.arange(600) // 30, "x0": 1.0})
    (results := tmp_path / "results").mkdir()
    (results / "forecast.csv").write_text("yesterday's")
    done = python("-c", KILLED, write_parts(table, tmp_path / "in"), results / "forecast.csv", check=False)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert (results / "forecast.csv").read_text() == "yesterday's"
    (partial,) = set(results.iterdir()) - {results / "forecast.csv"}
    assert partial.match(".*.partial") and partial.stat().st_size > 10_000  # so it was written as it went
    forecast(LastValue(input_size=1), table, horizon=1, out=results / "forecast.csv")
    assert not partial.exists()
