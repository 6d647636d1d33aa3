"""What happens to a nightly job: files sent twice, corrections, late rows, threads, forks, full disks and damage."""

import copy
import errno
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import hard_tables
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python
from ledgers import bound, panel, spoilt
from pandas.testing import assert_frame_equal

from lightning_njode import Forecaster, InputError, Streams, forecast
from lightning_njode.core import atomic
from lightning_njode.tables.partitions import buckets


def started(model, *tables, **options):
    streams = Streams(model, **options)
    for table in tables:
        streams.update(table)
    return streams


def assert_as_whole(streams, table):
    assert_frame_equal(streams.forecast(horizon="1d"), forecast(streams.model, table, horizon="1d"))


def receipts(shared=False):
    table = hard_tables.receipts().rename(columns={"shop": "id", "amount": "y"})
    return table.assign(time=table["time"].dt.floor("D")) if shared else table


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (panel(12).assign(dose=lambda t: t.index % 2), {"dose_columns": "dose"}),
        (panel(12), {"total_per": "1d"}),
        (receipts(), {"total_per": "1d"}),
        (receipts(shared=True), {"total_per": "1d"}),
        (receipts(shared=True), {"repeats": "sum"}),
    ],
)
def test_a_file_that_is_sent_again_or_corrected(table, options, tmp_path, caplog):
    days = table["time"].dt.floor("D")
    history, first, second = (
        table[part]
        for part in (
            days < days.max() - pd.Timedelta("1D"),
            days == days.max() - pd.Timedelta("1D"),
            days == days.max(),
        )
    )
    started(bound(table, **options), history, first, second).save(tmp_path / "streams.pt")
    streams = Streams.load(tmp_path / "streams.pt")
    for again in (second, first, history, second[::-1]):
        streams.update(again)
        assert_as_whole(streams, table)
    assert "replace them" not in caplog.text

    corrected = table.assign(y=table["y"].mask(table.index == first.index[3], 17.25))
    streams.update(corrected.loc[first.index])
    assert_as_whole(streams, corrected)
    assert "1 values differ from those of an earlier update" in caplog.text


def test_the_window_for_late_and_corrected_rows():
    table = panel(12)
    model, late = bound(table), table.index == 56  # the fourteenth from the end of its series
    streams = started(model, table[~late])
    streams.update(table[late].assign(y=13.0))
    streams.update(table[late])
    assert_as_whole(streams, table)
    with pytest.raises(InputError, match=r"earlier than .* begin at 55, 2024-02-25 .* longer window"):
        streams.update(table[54:55])
    longer = started(model, table.drop(54), table[54:55], window=30)
    assert_as_whole(longer, table)

    hourly = table.assign(time=table["time"].min() + (table["time"] - table["time"].min()) / 24)
    night = hourly[hourly.index % 70 >= 40]
    streams = started(model, hourly.drop(night.index), night.assign(y=14.0), night[:1], night[1:])
    assert_as_whole(streams, hourly)


def test_a_quiet_night_changes_nothing(tmp_path):
    table = panel(12)
    table[:0].to_csv(tmp_path / "header.csv", index=False)
    table[:0].to_parquet(tmp_path / "none.parquet")
    (tmp_path / "empty.csv").touch()
    streams = started(bound(table), table[:0], table, table[:0], *tmp_path.iterdir(), tmp_path)
    assert_as_whole(streams, table)


def test_an_id_is_one_with_or_without_a_zero_fraction(tmp_path, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_CELLS", 200)
    table = panel(12)
    model, late = bound(table), table["time"] > "2024-03-01"
    table[~late].to_csv(tmp_path / "1.csv", index=False)
    table[late].astype({"id": float}).to_csv(tmp_path / "2.csv", index=False)
    expected = forecast(model, table.astype({"id": str}), horizon="1d")
    assert_frame_equal(forecast(model, tmp_path, horizon="1d"), expected)
    assert_frame_equal(
        started(model, tmp_path / "1.csv", tmp_path / "2.csv").forecast(horizon="1d"), expected
    )


def test_threads_may_share_streams():
    table = panel(16, 24)
    streams = Streams(bound(panel(12)))

    def feed(rows):
        for _, days in rows.groupby(rows["time"].dt.day // 3):
            streams.update(days)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(feed, (rows for _, rows in table.groupby(table["id"] % 4))))
    assert_as_whole(streams, table)
    assert_as_whole(copy.deepcopy(streams), table)


FORKED = """
import multiprocessing, sys
import pandas as pd, torch
from lightning_njode import Forecaster, forecast

torch.set_num_threads(2)
model = Forecaster.load_from_checkpoint(sys.argv[1] + "/format3/auto/last.ckpt")
table = pd.read_csv(sys.argv[1] + "/visits.csv")
table = pd.concat([table.assign(patient=table["patient"] + str(i)) for i in range(100)])

def total(_):
    return forecast(model, table, horizon="5d", step="1d")["mean"].sum()

expected = total(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert all(abs(own / expected - 1) < 1e-6 for own in pool.map_async(total, range(2)).get(100))
"""


@pytest.mark.slow
def test_a_forked_child_can_forecast_after_its_parent():
    python("-c", FORKED, ROOT / "tests/stored", env=os.environ | {"OMP_NUM_THREADS": "2"})


@pytest.mark.parametrize("stored", ["streams1/auto/streams.pt", "format3/auto/last.ckpt"])
def test_a_damaged_file_is_refused(stored, tmp_path):
    content = bytearray((ROOT / "tests/stored" / stored).read_bytes())
    start = next(i for i in range(len(content) // 4, len(content), 512) if content[i : i + 512].count(0) < 50)
    content[start : start + 512] = bytes(512)  # of weights
    (tmp_path / "damaged").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        (Streams.load if "streams" in stored else Forecaster.load_from_checkpoint)(tmp_path / "damaged")


def test_a_save_keeps_the_mode_clears_leftovers_and_names_a_full_disk(tmp_path, monkeypatch):
    table, path = panel(), tmp_path / "streams[1].pt"
    streams = started(bound(table), table)
    streams.save(path)
    path.chmod(0o600)
    (tmp_path / ".streams[1].pt.0123abcd.partial").write_bytes(b"of a killed save")
    with atomic(path) as of_another_writer:
        streams.save(path)
        assert set(tmp_path.iterdir()) == {path, of_another_writer}
        of_another_writer.write_bytes(path.read_bytes())
    assert stat.S_IMODE(path.stat().st_mode) == 0o600

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    with pytest.raises(InputError, match=r"streams\[1\]\.pt cannot be written: No space left"):
        streams.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_as_whole(Streams.load(path), table)


def random_table(rng):
    """A table and its options: levels with faults, inputs and gaps, or receipts of steady, sparse and late shops."""
    if rng.random() < 0.5:
        table = panel(int(rng.integers(3, 7)), 45, int(rng.integers(100)))
        rare = (rng.random((3, len(table))) < 0.06).astype(float)
        table = table.assign(
            z=table["y"] * 2, dose=rare[0], rate=rare[1].cumsum() % 2, offer=rare[2], size=table["id"] / 7
        )
        roles = {
            "dose_columns": "dose",
            "control_columns": "rate",
            "known_columns": "offer",
            "context_columns": "size",
        }
        return bound(table, **roles), table.assign(y=spoilt(table["y"].to_numpy(), rng))[
            rng.random(len(table)) < 0.9
        ]
    ids = rng.choice(5, 900, p=[0.5, 0.3, 0.16, 0.03, 0.01])
    hours = rng.integers(14, 40 * 24, 900) // (step := rng.choice([1, 24])) * step
    table = pd.DataFrame(
        {
            "id": ids,
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"),
            "y": rng.uniform(5, 9, 900),
        }
    )
    model = bound(table, total_per=str(rng.choice(["1d", "2d"])))
    return model, table[(ids != 1) | (hours < 35 * 24)]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 30))]
)
def test_any_table_in_any_files_or_updates_gives_the_forecasts_of_the_whole(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    model, table = random_table(rng)
    expected = forecast(model, table, horizon="2d").astype({"id": str})

    monkeypatch.setattr(buckets, "BUCKET_CELLS", int(rng.choice([300, 10**6])))
    (folder := tmp_path / "files").mkdir()
    for number, rows in table.groupby(rng.integers(rng.integers(1, 8), size=len(table))):
        suffix = rng.choice(["csv", "csv.xz", "tsv.gz", "parquet", "feather"])
        rows = rows.rename(columns=str.upper if rng.random() < 0.3 else str)
        rows, path = (
            rows.iloc[:, rng.permutation(rows.shape[1])].reset_index(drop=True),
            folder / f"{number}.{suffix}",
        )
        if suffix in ("parquet", "feather"):
            getattr(rows, f"to_{suffix}")(path)
        else:
            rows.to_csv(path, index=False, sep="\t" if "tsv" in suffix else ",")
    assert_frame_equal(forecast(model, folder, horizon="2d").astype({"id": str}), expected, check_dtype=False)

    # Each series lags in its own way, rows come up to three days out of order, and some tables come twice.
    days = (table["time"] - table["time"].min()) / pd.Timedelta("1D")
    arrival = days + rng.uniform(0, 3, len(table)) + table["id"].map(lambda own: own * seed % 7)
    streams = Streams(model)
    for _, rows in table.groupby(np.searchsorted(np.sort(rng.uniform(0, 50, 14)), arrival)):
        for _ in range(1 + (rng.random() < 0.2)):
            streams.update(rows)
        if rng.random() < 0.3:
            streams.save(tmp_path / "streams.pt")
            streams = Streams.load(tmp_path / "streams.pt")
    assert_frame_equal(streams.forecast(horizon="2d").astype({"id": str}), expected)
