"""A folder is read as its files would be, and a URL as a path."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from ledgers import bound, panel
from pandas.testing import assert_frame_equal
from pyarrow import parquet

from lightning_njode import NESDE, InputError, backtest, forecast, impute, sample
from lightning_njode.datamodules import TableDataModule
from lightning_njode.tables.files import sources

TABLE = panel(12, 30).assign(id=lambda t: "café " + t["id"].astype(str), y=lambda t: t["y"].round(2))
EARLY, LATE = (TABLE[chosen] for chosen in (TABLE["time"] < "2024-01-20", TABLE["time"] >= "2024-01-20"))


@pytest.fixture(scope="module")
def model():
    return bound(TABLE)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sales").mkdir()
    EARLY.to_csv(tmp_path / "sales/a.csv", index=False)
    return tmp_path / "sales"


def assert_whole(model, source):
    assert_frame_equal(
        forecast(model, source, horizon="1d"), forecast(model, TABLE, horizon="1d"), check_dtype=False
    )


def refused(message, model, source, **options):
    with pytest.raises(InputError, match=message):
        forecast(model, source, **{"horizon": "1d"} | options)


WRITERS = {
    "b.csv": lambda rows, path: rows.rename(columns=str.title).to_csv(path, index=False, encoding="cp1252"),
    "b.csv.xz": partial(pd.DataFrame.to_csv, index=False),
    "b.csv.zip": partial(pd.DataFrame.to_csv, index=False),
    "b.txt": partial(pd.DataFrame.to_csv, index=False, sep="\t", encoding="utf-16"),
    "b.jsonl": partial(pd.DataFrame.to_json, orient="records", lines=True, date_format="iso"),
    "b.xlsx": partial(pd.DataFrame.to_excel, index=False),
    "b.dta": partial(pd.DataFrame.to_stata, write_index=False, version=118),
    "b.parquet": lambda rows, path: rows.rename(columns=str.upper).to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_file_counts(name, model, folder):
    WRITERS[name](LATE, folder / name)
    assert_whole(model, folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-32"])
def test_a_long_text_is_read_in_pieces_as_it_is_whole(encoding, model, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "PIECE_BYTES", 2000)
    lines = TABLE.assign(note="two\nlines").to_csv(index=False).replace("\n", "\r\n")
    (tmp_path / "a.csv").write_bytes(
        f"Sales by day\r\n{lines}Source: the shops' own tills\r\n".encode(encoding)
    )
    assert_whole(model, tmp_path)
    lines = (
        TABLE.astype({"y": str}).assign(y=lambda t: t["y"].mask(t.index == 300, "lots")).to_csv(index=False)
    )
    (tmp_path / "a.csv").write_bytes(lines.encode(encoding))
    refused(r"row 302 of a\.csv, column 'y': 'lots'", model, tmp_path)


@pytest.mark.parametrize("columns", [{"y": "revenue"}, None])
@pytest.mark.parametrize("name", ["0.csv", "b.csv"])
def test_a_file_without_a_column_is_named(columns, name, model, folder):
    (LATE.rename(columns=columns) if columns else LATE.drop(columns="y")).to_csv(folder / name, index=False)
    refused(f"{name} in .*sales has no column 'y', but a.csv", model, folder)
    with pytest.raises(InputError, match="has no column"):
        TableDataModule(folder, id_column="id", time_column="time").setup()


def test_links_are_followed_and_what_cannot_be_read_is_refused(model, folder, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    LATE.to_csv(tmp_path / "elsewhere/b.csv", index=False)
    (folder / "more").symlink_to(tmp_path / "elsewhere")
    assert_whole(model, folder)
    for target, message in ((tmp_path / "gone.csv", "leads nowhere"), (folder, "leads back")):
        (folder / "link").symlink_to(target)
        refused(f"link.* {message}", model, folder)
        (folder / "link").unlink()

    def iterdir(path, real=Path.iterdir):  # a mode of 000 would not stop the root user
        if path.name == "more":
            raise PermissionError(13, "Permission denied")
        return real(path)

    monkeypatch.setattr(Path, "iterdir", iterdir)
    refused(r"more cannot be read \(Permission denied\)", model, folder)


@pytest.mark.parametrize("named", ["", "*.csv", "day=1"])
def test_a_delta_table_is_refused(named, model, folder):
    for name in ("_delta_log", "day=1"):
        (folder / name).mkdir()
    (folder / "_delta_log/0.json").write_text("{}")
    LATE.to_parquet(folder / "day=1/b.parquet")
    refused("belongs to a Delta table", model, folder / named)


def test_spark_s_instants_are_in_utc(tmp_path):
    table = TABLE.assign(time=TABLE["time"].dt.tz_localize("America/New_York"))
    model = bound(table)
    in_utc = pa.table(table.assign(time=table["time"].dt.tz_convert(None)))
    parquet.write_table(
        in_utc, tmp_path / "part-0.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    for source in (tmp_path, tmp_path / "part-0.parquet"):
        assert_frame_equal(
            forecast(model, source, horizon="1d"), forecast(model, table, horizon="1d"), check_dtype=False
        )


def test_a_file_with_another_decimal_mark_is_named(model, folder):
    for numbers in (["1.880"], ["1.880", "15,5"]):
        LATE.assign(y=np.resize(numbers, len(LATE))).to_csv(folder / "b.csv", index=False, sep=";")
        refused(r"^b\.csv in .*(decimal|thousands)", model, folder)
    EARLY.to_csv(folder / "a.csv", index=False, sep=";", decimal=",")
    LATE.assign(y="1.880").to_csv(folder / "b.csv", index=False, sep=";")
    expected = forecast(model, pd.concat([EARLY, LATE.assign(y=1880)]), horizon="1d")
    assert_frame_equal(forecast(model, folder, horizon="1d"), expected)


def test_a_file_with_another_order_of_day_and_month_is_named(model, folder, caplog):
    EARLY.to_csv(folder / "a.csv", index=False, date_format="%d/%m/%Y")
    march = LATE.assign(time=LATE["time"] + pd.Timedelta("41D"))
    for rows in (march, LATE):
        rows.to_csv(folder / "b.csv", index=False, date_format="%m/%d/%Y")
        refused(r"^b\.csv in .* the month first, but a\.csv", model, folder)
    march.to_csv(folder / "b.csv", index=False, date_format="%d/%m/%Y")
    assert set(forecast(model, folder, horizon="1d")["time"]) == {pd.Timestamp("2024-03-12")}
    assert "The dates of b.csv" in caplog.text


def test_no_input_is_overwritten(model, folder, monkeypatch):
    TABLE.to_csv(history := folder.parent / "h.csv", index=False)
    monkeypatch.chdir(folder)
    LATE.to_csv("q.csv", index=False)
    Path("same.csv").hardlink_to(history)
    before = history.read_bytes()
    for options in ({"out": "../h.csv"}, {"out": "same.csv"}, {"outliers_file": history}):
        refused("or replace it", model, history, **options)
    refused("or replace it", model, history, horizon=None, queries=folder / "q.csv", out="q.csv")
    refused("or replace it", model, history, out="f.csv", outliers_file="f.csv")
    for ask in (sample, backtest):
        with pytest.raises(InputError, match="or replace it"):
            ask(model, history, horizon="1d", outliers_file="../h.csv")
    assert history.read_bytes() == before


def test_urls_are_read_and_written_as_paths_are(model, tmp_path):
    TABLE.to_excel(tmp_path / "sales.xlsx", index=False)
    TABLE.to_csv(tmp_path / "sales.csv.gz", index=False)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for name in ("sales.xlsx", "sales.csv.gz?sig=a%2Fb&v=[1]"):
            assert_whole(model, f"http://127.0.0.1:{server.server_port}/{name}")
        server.shutdown()
    forecast(model, TABLE, horizon="1d", out="memory://results/forecast[1].csv")
    assert fsspec.filesystem("memory").ls("/results", detail=False) == ["/results/forecast[1].csv"]


def test_a_filled_folder_keeps_its_other_columns(tmp_path):
    table = TABLE.assign(note="ok", y=TABLE["y"].mask(TABLE.index == 5))
    model = NESDE().bind(TableDataModule(table, id_column="id", time_column="time", value_columns="y").schema)
    table.to_parquet(tmp_path / "a.parquet")
    assert list(impute(model, tmp_path, filled=True)) == ["id", "time", "y", "note", "y_filled"]
