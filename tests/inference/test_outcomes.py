"""`classify`, `risk` and `importance`, their streams and their commands, on models that have been trained."""

import logging

import numpy as np
import pandas as pd
import pytest
from helpers import OUTCOME_ROLES, quick_fit

from examples.make_pumps import make_pumps
from lightning_njode import InputError, LastValue, Stream, Streams, classify, forecast, importance, risk
from lightning_njode.cli import main
from lightning_njode.datamodules import TableDataModule

pytestmark = pytest.mark.xdist_group("outcomes")

FIRST_DAY = pd.Timestamp("2024-01-01")
ODD_NAME = "=$x_{$"  # a formula to a spreadsheet, and broken mathematics to matplotlib


def dated(pumps):
    days = {name: FIRST_DAY + pd.to_timedelta(pumps[name], "D") for name in ("day", "last_day")}
    return pumps.assign(**days).replace({"failure": {"leak": ODD_NAME}})


TRAINING, NEW = dated(make_pumps(150)), dated(make_pumps(6, seed=1))
HISTORY = NEW.drop(columns=["failure", "last_day"])


def trained(task, root, **roles):
    data = TableDataModule(TRAINING, **OUTCOME_ROLES[task] | roles)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", lambda figure, path, **_: path.touch())
        options = {"model.members": 3, "model.hidden_size": 8, "model.landmarks": 32}
        return quick_fit(f"table/{task}", root, options, data), data


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    return trained("classify", tmp_path_factory.mktemp("classes"))


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    return trained("risk", tmp_path_factory.mktemp("events"), horizon="90d")


def same(first, second):
    pd.testing.assert_frame_equal(first, second, check_dtype=False, atol=1e-5)


def test_classes_are_asked_at_the_last_row_or_from_the_rows_up_to_a_query(classes):
    model, day = classes[0].model, FIRST_DAY + pd.Timedelta(days=40)
    said = classify(model, HISTORY)
    assert list(said) == ["pump", "day", "class", "probability", "lower", "upper"]
    assert said["class"].tolist() == ["0", ODD_NAME, "seizure"] * 6
    assert said.groupby("pump")["day"].first().tolist() == HISTORY.groupby("pump")["day"].max().tolist()
    assert said.groupby("pump")["probability"].sum().tolist() == pytest.approx([1] * 6)
    early = classify(model, HISTORY, pd.DataFrame({"pump": range(5, -1, -1), "day": day}))
    same(early, classify(model, HISTORY[HISTORY["day"] <= day]).assign(day=day))
    assert not np.allclose(early["probability"], said["probability"])


def test_the_outcomes_columns_are_no_inputs(classes, events):
    spoilt = NEW.assign(failure=np.arange(len(NEW)), last_day="soon")
    same(classify(classes[0].model, spoilt), classify(classes[0].model, HISTORY))
    same(risk(events[0].model, spoilt), risk(events[0].model, HISTORY))


def test_a_risk_counts_from_the_start_and_uses_no_later_row(events):
    model, start = events[0].model, FIRST_DAY + pd.Timedelta(days=40)
    said = risk(model, HISTORY, start="2024-02-10", horizon="60d", step="30d")
    assert list(said) == ["pump", "day", "event", "probability", "lower", "upper"]
    assert (said["day"] - start).dt.days.tolist() == [30, 30, 60, 60] * 6
    assert (said.groupby(["pump", "event"])["probability"].diff().dropna() > 0).all()
    same(said, risk(model, HISTORY[HISTORY["day"] <= start], start=start, horizon="60d", step="30d"))
    ends = risk(model, HISTORY).groupby("pump")["day"].first()
    assert (ends - HISTORY.groupby("pump")["day"].max()).dt.days.eq(90).all()


def test_a_later_row_does_not_change_what_was_believed_at_the_start(events):
    """The screen sets a tenfold value aside, and takes that back when the next one confirms it."""
    days = FIRST_DAY + pd.to_timedelta(range(12), "D")
    rows = pd.DataFrame({"pump": 0, "day": days, "duty": "light", "vibration": 2.0, "temperature": 60})
    rows["pressure"] = [5.0, 5.1] * 4 + [50.0, 51.0] * 2
    same(*(risk(events[0].model, rows[:count], start=days[8]) for count in (9, 12)))


def test_streams_give_the_tables_probabilities(classes, events, tmp_path):
    later = {"start": "2025-03-01", "horizon": "2mo", "step": "1mo"}
    for (run, _), ask, options in ((classes, classify, {}), (events, risk, {}), (events, risk, later)):
        streams = Streams(run.model)
        for _, rows in HISTORY.groupby(HISTORY["day"].dt.quarter):
            streams.update(rows)
        streams.save(tmp_path / "streams")
        expected = ask(run.model, HISTORY, **options)
        same(getattr(Streams.load(tmp_path / "streams"), ask.__name__)(**options), expected)
        stream = Stream(run.model)
        for row in HISTORY[HISTORY["pump"] == 0].drop(columns="pump").to_dict("records"):
            stream.update(row.pop("day"), row)
        same(getattr(stream, ask.__name__)(**options), expected[expected["pump"] == 0].drop(columns="pump"))
    with pytest.raises(InputError, match="before a row that has been taken in"):
        streams.risk(start="2024-01-01")


def test_the_test_scores_are_those_of_the_predictions(classes, tmp_path):
    from lightning import Trainer
    from sklearn import metrics

    from lightning_njode.callbacks import PredictionWriter

    run, data = classes
    quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
    Trainer(callbacks=[PredictionWriter()], default_root_dir=tmp_path, **quiet).predict(run.model, data)
    rows = pd.read_csv(tmp_path / "predictions.csv")
    said, happened = (rows[name].to_numpy().reshape(-1, 3) for name in ("probability", "observed"))
    failures = TRAINING.groupby("pump")["failure"].first()[rows["pump"].unique()]
    assert (happened[:, 2] == (failures == "seizure")).all()
    expected = {
        "test/auroc": metrics.roc_auc_score(happened, said),
        "test/average_precision": metrics.average_precision_score(happened, said),
        "test/brier": metrics.brier_score_loss(happened.argmax(1), said),
        "test/log_loss": metrics.log_loss(happened, said),
    }
    assert {name: run.results[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert run.results["test/brier"] < run.results["test/base_rate_brier"]
    assert "test/trained_on" not in run.results


def test_importance_tells_signal_from_noise_and_warns_of_training_rows(events, caplog):
    run, data = events
    found = importance(run.model, dated(make_pumps(200, seed=1))).set_index("variable")["importance"]
    assert set(found.index[:2]) == {"pressure", "vibration"} and len(found) == 4
    assert abs(found["temperature"]) < 0.2 * found.iloc[1]
    assert len(importance(run.model, data)) == 4 and "learnt from" not in caplog.text
    importance(run.model, TRAINING)
    assert "has learnt from about 100 % of these rows" in caplog.text


def test_the_commands_write_tables_and_plots_and_keep_text_as_text(classes, events, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NEW.to_csv("new.csv", index=False)
    main(["classify", str(classes[0].folder / "best.ckpt"), "new.csv"])
    main(["risk", str(events[0].folder / "best.ckpt"), "new.csv", "--horizon", "30d", "--plot"])
    main(["importance", str(events[0].folder / "best.ckpt"), "new.csv"])
    answers = {"classify": classify(classes[0].model, NEW), "risk": risk(events[0].model, NEW, horizon="30d")}
    for name, expected in answers.items():
        written = pd.read_csv(f"{name}.csv")
        assert written["probability"].tolist() == pytest.approx(expected["probability"].tolist())
        assert f"'{ODD_NAME}" in written.iloc[:, 2].tolist()
    assert (tmp_path / "risk.png").stat().st_size > 10_000 and len(pd.read_csv("importance.csv")) == 4


def test_the_wrong_question_is_refused_with_the_cure(classes, events):
    for ask, message in (
        (lambda: risk(classes[0].model, HISTORY), "asked with classify.*train table/risk"),
        (lambda: classify(LastValue(input_size=1), HISTORY), "train table/classify with label_column"),
        (lambda: forecast(events[0].model, HISTORY, horizon="7d"), "no forecasts. Ask it with risk"),
        (lambda: risk(events[0].model, HISTORY, start="2023-01-01"), "no row up to the start"),
        (lambda: risk(events[0].model, HISTORY, horizon=30), "horizon must be a positive duration"),
        (lambda: importance(events[0].model, HISTORY), "has no column 'failure'"),
        (lambda: Stream(classes[0].model).classify(), "Call update first"),
    ):
        with pytest.raises(InputError, match=message):
            ask()


def test_a_horizon_beyond_that_of_training_draws_a_warning(events, caplog):
    with caplog.at_level(logging.WARNING):
        risk(events[0].model, HISTORY, horizon="90d")
        assert "longer than" not in caplog.text
        risk(events[0].model, HISTORY, horizon="1y")
    assert "The horizon is longer than the 90d" in caplog.text
