"""Checkpoints and configs that earlier releases wrote. Add to tests/stored, and never regenerate it."""

from functools import partial

import pandas as pd
import pytest
from helpers import ROOT, needs_weights, quick_fit, write_order_book

from lightning_njode import Streams, classify, forecast, impute, risk

STORED = ROOT / "tests/stored"
RUNS = sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("last.ckpt"))
USES = {"impute": impute, "classify": classify, "risk": risk}
# Some of their series are odd ones, whose forecasts move as the changelog says.
WITH_RULES_THAT_HAVE_GONE = ("format3/auto", "streams1/auto", "streams1/signature", "streams1/torch_scan")


def table_of(run):
    own = STORED / run / "history.csv"
    return own if own.exists() else STORED / "visits.csv"


def needs_its_weights(run):
    if run.endswith(("best", "chronos")):
        needs_weights()


def assert_as_expected(result, expected, name=""):
    if name in WITH_RULES_THAT_HAVE_GONE:
        assert ((result["mean"] - expected["mean"]).abs() < 0.1 * expected["std"]).all()
        ratios = result["std"] / expected["std"]
        assert ratios.median() == pytest.approx(1, abs=0.01) and ratios.between(0.7, 1.6).all()
        return
    numbers = [column for column in ("probability", "mean", "std", "lower", "upper") if column in expected]
    pd.testing.assert_frame_equal(result[numbers], expected[numbers], rtol=1e-4)


@pytest.mark.parametrize("run", RUNS)
def test_the_checkpoint_answers_as_it_did(run):
    needs_its_weights(run)
    use = next((name for name in USES if run.endswith(name)), "forecast")
    ask = USES.get(use, partial(forecast, horizon=1 if "classifier" in run else "5d"))
    result = ask(STORED / run / "last.ckpt", table_of(run))
    expected = pd.read_csv(STORED / run / f"{use}.csv")
    assert_as_expected(result, expected, run)


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_the_config_resumes_the_checkpoint(run, tmp_path):
    needs_its_weights(run)
    (tmp_path / "copy.ckpt").write_bytes((STORED / run / "last.ckpt").read_bytes())
    options = {
        "data.path": write_order_book(tmp_path) if "classifier" in run else table_of(run),
        "ckpt_path": tmp_path / "copy.ckpt",
        "trainer.max_epochs": 2,
    }
    assert quick_fit(str(STORED / run / "config.yaml"), tmp_path, options).results["fit/epochs"] == 2


@pytest.mark.parametrize(
    "name", sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("*.pt"))
)
def test_saved_streams_go_on(name):
    needs_its_weights(name)
    streams = Streams.load(STORED / name / "streams.pt")
    streams.update(STORED / name / "update.csv")
    result = (
        streams.risk()
        if name.endswith("risk")
        else streams.forecast(horizon="2d" if "totals" in name else "5d")
    )
    assert_as_expected(result, pd.read_csv(STORED / name / "expected.csv"), name)
