"""The tutorials' code, run as it is written, and what their text says of the results."""

import numpy as np
import pytest

from docs.tools.pictures import pictures_of, run_tutorial
from lightning_njode import Stream, backtest, forecast

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(tmp_path, monkeypatch):
    def follow(name):
        monkeypatch.chdir(tmp_path)
        variables, _ = run_tutorial(name)
        drawn = pictures_of(name).values()
        assert drawn and all(picture.read_bytes().startswith(b"\x89PNG") for picture in drawn)
        return variables

    return follow


def test_the_table_beats_the_naive_forecast_and_shows_the_offer(follow):
    done = follow("table")
    summary, means = done["summary"], done["future"]["mean"]
    assert len(summary) == 14 and (summary["rmse"] < summary["seasonal_naive_rmse"]).all()
    assert summary["coverage"].mean() == pytest.approx(0.9, abs=0.07)
    assert means[6] / means[13] == pytest.approx(np.exp(0.3), rel=0.1)  # as make_sales has it


def test_the_experiment_reaches_the_published_score_and_logs_to_wandb(follow):
    done = follow("experiment")
    assert done["run"].results["test/eval_metric"] < 5e-4
    assert done["curve"].iloc[-1] < done["curve"].iloc[0]
    (log,) = done["run"].folder.glob("wandb/offline-run-*/*.wandb")
    assert b"first-try" in log.read_bytes()


def test_the_model_beats_the_last_value_and_sees_no_later_row(follow):
    done = follow("model")
    assert done["scores"]["test/relative_mse"] < 1
    assert done["scores"]["test/coverage_90"] == pytest.approx(0.9, abs=0.04)

    model, history = done["model"], done["history"]
    early, query = history.iloc[:4], history.iloc[[3]][["patient", "date"]]
    expected = forecast(model, early, query)["mean"].tolist()
    assert forecast(model, history, query)["mean"].tolist() == pytest.approx(expected)

    stream = Stream(model)
    for row in early.astype({"glucose": float}).itertuples():
        stream.update(row.date, {"pressure": row.pressure, "glucose": row.glucose})
    assert stream.predict(row.date)["mean"].tolist() == pytest.approx(expected)
    assert np.isfinite(backtest(model, history, horizon="28d")["mean"]).all()


def test_the_component_is_weighed_and_streams(follow):
    done = follow("component")
    assert done["run"].model.component_weights["theta"].any()
    assert done["streamed"]["mean"].tolist() == pytest.approx(done["future"]["mean"].tolist(), rel=1e-4)
    assert done["checks"].summary()["coverage"].mean() == pytest.approx(0.9, abs=0.06)


def test_the_nightly_job_raises_one_alarm_for_the_fall(follow, tmp_path):
    done = follow("nightly")
    assert done["alarms"][["store", "date"]].astype(str).to_numpy().tolist() == [["s03", "2025-12-22"]]
    assert done["health"].query("drifted")["store"].tolist() == ["s03"]
    assert "code for no value" in (tmp_path / "report.html").read_text()
