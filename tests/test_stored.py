"""Checkpoints and configs that earlier releases wrote. Add to tests/stored, and never regenerate it."""

import pandas as pd
import pytest
from helpers import ROOT, quick_fit, write_order_book

from lightning_njode import forecast

STORED = ROOT / "tests/stored"
RUNS = sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("last.ckpt"))


@pytest.mark.parametrize("run", RUNS)
def test_the_checkpoint_forecasts_as_it_did(run):
    history, horizon = (
        (STORED / run / "history.csv", 1) if "classifier" in run else (STORED / "visits.csv", "5d")
    )
    result = forecast(STORED / run / "last.ckpt", history, horizon=horizon)
    expected = pd.read_csv(STORED / run / "forecast.csv")
    pd.testing.assert_frame_equal(result[["mean", "std"]], expected[["mean", "std"]], rtol=1e-4)


@pytest.mark.parametrize("run", RUNS)
def test_the_config_resumes_the_checkpoint(run, tmp_path):
    (tmp_path / "copy.ckpt").write_bytes((STORED / run / "last.ckpt").read_bytes())
    data = write_order_book(tmp_path) if "classifier" in run else STORED / "visits.csv"
    options = {
        "data.path": data,
        "ckpt_path": tmp_path / "copy.ckpt",
        "trainer.max_epochs": 2,
    }
    assert quick_fit(str(STORED / run / "config.yaml"), tmp_path, options).results["fit/epochs"] == 2
