"""The report, refits, the default question and the MLflow flavour."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import Forecaster, LastValue, backtest, forecast, report
from lightning_njode.cli import main
from lightning_njode.datamodules import TableDataModule

pytestmark = pytest.mark.xdist_group("report")
NAME, COLUMN = "<script>alert(1)</script>", "$a_{b$ & <i>"
ROLES = {"id_column": "shop", "time_column": "date", "horizon": "7d"}


def shops(days=200):
    rng, dates = np.random.default_rng(0), pd.date_range("2025-01-01", periods=days)
    table = pd.MultiIndex.from_product([[NAME, "b", "c"], dates], names=["shop", "date"]).to_frame(False)
    table[COLUMN] = 100 + 20 * (table["date"].dt.day_of_week > 4) + rng.normal(0, 3, len(table))
    return table


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = {"trainer.max_epochs": 2, "model.members": 3}
    return quick_fit(
        "table/auto", tmp_path_factory.mktemp("runs"), options, TableDataModule(shops(), **ROLES)
    )


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


def test_the_report_is_one_file_in_which_text_stays_text(run, tmp_path):
    table = shops(260)
    table.loc[100, COLUMN], table.loc[250, COLUMN] = -999, 170
    page = Page(report(run.model, table, tmp_path / "report.html"))
    assert not {"script", "i", "link", "a"} & {tag for tag, _ in page.tags}
    assert [own["src"][:14] for tag, own in page.tags if tag == "img"] == ["data:image/png"] * 3
    rows = backtest(run.model, table, start="2025-07-27", origins=20)
    error = (rows["mean"] - rows["observed"]).abs().mean()
    assert f"Forecasts of {COLUMN} were off by {error:.3g}" in page.text
    for words in (NAME, "weekly season", "code for no value", "Alarms since 2025-07-27: 1."):
        assert words in page.text
    assert "a copy" not in page.text


def test_on_its_own_training_rows_a_copy_is_checked(run, tmp_path, caplog):
    shops().to_csv(tmp_path / "shops.csv", index=False)
    main(
        [
            "report",
            str(run.folder / "best.ckpt"),
            str(tmp_path / "shops.csv"),
            "--out",
            str(tmp_path / "r.html"),
        ]
    )
    assert "a copy of the model was trained on the earlier rows" in Page(tmp_path / "r.html").text
    assert "flatters" not in caplog.text


def test_refits_learn_what_came_before_each_and_nothing_later(run):
    """The refits begin on days 200 and 300."""
    table = shops(401)
    day = table.groupby("shop").cumcount()
    model = Forecaster.load_from_checkpoint(run.folder / "best.ckpt")
    assert model.settings["trainer"]["max_epochs"] == 2
    rows = backtest(model, table, refits=2, origins=10)
    changed = backtest(
        model, table.assign(**{COLUMN: table[COLUMN] * np.where(day > 280, 3, 1)}), refits=2, origins=10
    )
    early = rows["origin"] <= "2025-10-08"  # day 280
    np.testing.assert_allclose(changed.loc[early, "mean"], rows.loc[early, "mean"], rtol=1e-5)
    plain = backtest(model, table, start="2025-07-20", origins=10)
    pd.testing.assert_frame_equal(plain[["shop", "origin", "date"]], rows[["shop", "origin", "date"]])
    assert not np.allclose(plain.loc[~early, "mean"], rows.loc[~early, "mean"], rtol=1e-4)
    assert rows.summary()["rmse"].max() < 4.5


def test_the_summary_has_mae_wape_and_bias():
    table = pd.DataFrame({"id": "a", "time": range(4), "x0": [1.0, 3, 2, 6]})
    summary = backtest(LastValue(input_size=1), table, horizon=1).summary()
    assert summary[["mae", "wape", "bias"]].to_numpy()[0] == pytest.approx([7 / 3, 7 / 11, -5 / 3])


@pytest.mark.parametrize(
    ("frequency", "horizon", "rows"),
    [("MS", "1y", 12), ("ME", "3mo", 3), ("QS", "2y", 8), ("h", "1d", 24), ("W", "4w", 4)],
)
def test_by_default_the_trained_horizon_is_forecast_at_the_tables_step(frequency, horizon, rows, caplog):
    times = pd.date_range("2015-01-01", periods=100 + rows, freq=frequency)
    table = pd.DataFrame({"time": times[:100], "y": np.sin(np.arange(100))}).drop(index=[5, 50])
    model = LastValue().bind(TableDataModule(table, time_column="time", horizon=horizon).schema)
    with caplog.at_level(logging.INFO):
        assert forecast(model, table)["time"].tolist() == times[100:].tolist()
        assert "only the end" not in caplog.text
        assert len(forecast(model, table, horizon=horizon)) == 1
    assert "only the end of the horizon" in caplog.text


@pytest.mark.slow
def test_mlflows_own_server_answers_with_forecasts(run, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("mlflow")
    from lightning_njode import mlflow as flavour

    uri = flavour.log_model(run.folder / "best.ckpt").model_uri
    history = shops().astype({"date": str})
    expected = forecast(flavour.load_model(uri), history, horizon="3d", step="1d", level=0.5)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [
        "mlflow",
        "models",
        "serve",
        "-m",
        uri,
        "-h",
        "127.0.0.1",
        "-p",
        str(port),
        "--env-manager",
        "local",
    ]
    server, opener = (
        subprocess.Popen(command, start_new_session=True),
        urllib.request.build_opener(urllib.request.ProxyHandler({})),
    )

    def ask(rows, **params):
        body = json.dumps({"dataframe_records": rows.to_dict("records"), "params": params}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"}
        )
        return pd.DataFrame(json.load(opener.open(request))["predictions"])

    try:
        while server.poll() is None and socket.socket().connect_ex(("127.0.0.1", port)):
            time.sleep(0.5)
        found = ask(history, horizon="3d", step="1d", level=0.5)
        np.testing.assert_allclose(found[["mean", "upper"]], expected[["mean", "upper"]], rtol=1e-6)
        assert len(ask(history)) == 21
        with pytest.raises(urllib.error.HTTPError, match="400") as refusal:
            ask(history.drop(columns="date"))
        assert "'date'" in refusal.value.read().decode()
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait()
