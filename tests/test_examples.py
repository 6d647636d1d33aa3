"""The files in examples/, and the README's Python."""

import re

import pandas as pd
import pytest
from helpers import FEW_PATHS, ROOT, quick_fit

from examples import own_head
from examples.make_sales import make_sales
from examples.make_sensors import make_sensors
from examples.own_datamodule import Sines
from lightning_njode import Stream, forecast


def test_own_model_trains_forecasts_and_streams(visits, tmp_path):
    run = quick_fit(str(ROOT / "examples/own_model.yaml"), tmp_path, visits | {"trainer.max_epochs": 3})
    assert run.results["test/mse"] < run.results["test/last_value_mse"]
    history = pd.DataFrame(
        {"patient": "p", "date": ["2025-01-01", "2025-01-09"], "pressure": [150, 140], "glucose": [90, None]}
    )
    stream = Stream(run.folder / "best.ckpt")
    for row in history.itertuples():
        stream.update(row.date, {"pressure": row.pressure, "glucose": row.glucose})
    expected = forecast(run.folder / "best.ckpt", history, horizon="2d")["mean"].tolist()
    assert stream.predict("2025-01-11")["mean"].tolist() == pytest.approx(expected)


def test_own_process_is_named_in_yaml(tmp_path):
    run = quick_fit(str(ROOT / "examples/own_process.yaml"), tmp_path, FEW_PATHS | {"data.train_size": 2000})
    assert run.results["test/eval_metric"] < run.results["test/last_value_eval_metric"] / 2


def test_own_datamodule_and_callback(tmp_path):
    options = {"trainer.callbacks+": "examples.own_callback.AbsoluteError", "trainer.max_epochs": 4}
    results = quick_fit("table/pdnjode", tmp_path, options, Sines(batch_size=20)).results
    assert 0 < results["test/mae"] ** 2 < results["test/mse"] < results["test/last_value_mse"]


def test_the_readmes_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_sales(stores=2).to_csv("sales.csv", index=False)
    code, names = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], {}
    exec(code.replace('"table/auto", data)', '"table/auto", data, {"trainer.max_epochs": 2})'), names)
    summary = names["checks"].summary()
    assert len(summary) == 14 and (summary["rmse"] < summary["seasonal_naive_rmse"]).all()


@pytest.mark.slow
def test_the_readmes_gaps_are_filled(tmp_path, monkeypatch, unrendered):
    monkeypatch.chdir(tmp_path)
    (table := make_sensors(300)).to_csv("sensors.csv", index=False)
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL), {}
    (code,) = (block for block in blocks if "table/impute" in block)
    exec(code.replace(")).model", '), {"trainer.max_steps": 3}).model'), names)
    assert names["filled"]["air"].notna().all() and names["filled"]["air_filled"].equals(table["air"].isna())


@pytest.mark.slow
def test_own_head_learns_from_the_states(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert own_head.main() < 0.5
