"""The usual tables of survival and reliability, and their usual answers."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, needs_data, quick_fit

from lightning_njode import InputError, Streams, classify, explain, risk, time_to_event
from lightning_njode.datamodules import TableDataModule
from lightning_njode.tables import Layout, read_table

pytestmark = [pytest.mark.xdist_group("subjects"), pytest.mark.usefixtures("unrendered")]
HEADER = "id,start,stop,marker,event\n"
INTERVALS = (
    "1,0,30,1.2,0\n1,30,60,1.9,0\n1,60,71,2.8,1\n2,0,30,0.4,0\n2,30,55,0.5,0\n3,0,30,2.1,0\n3,30,42,2.6,1\n"
)


def read(rows, time="start", stop="stop"):
    layout = Layout([time], ["id"], ["marker"], event_column="event", event_time_column=stop)
    return read_table(pd.read_csv(io.StringIO(HEADER + rows)), layout)


def outcomes(table):
    return [table.series.static[name].tolist() for name in ("label", "event_time")]


def trained(root, table, config="table/risk", **roles):
    return quick_fit(config, root, {"trainer.max_epochs": 4}, TableDataModule(table, **roles))


def test_each_way_to_give_one_event_says_the_same():
    expected = [[1, 0, 1], [71, 55, 42]]
    assert outcomes(read(INTERVALS)) == expected
    assert outcomes(read("".join(INTERVALS.splitlines(True)[::-1]))) == expected
    for flags in (
        "0010001",
        "1110011",
        "  1   1",
    ):  # on the last row, on all rows, and only where it happened
        rows = "".join(
            f"{row[:-1]}{flag.strip()}\n" for row, flag in zip(INTERVALS.split(), flags, strict=True)
        )
        assert outcomes(read(rows, "stop", None)) == expected


@pytest.mark.parametrize(
    ("rows", "stop", "message"),
    [
        ("1,0,71,1,1\n1,30,41,1,1\n2,0,9,1,0\n", "stop", "not the time that is left"),
        ("1,0,,1,0\n1,1,,1,1\n1,2,,1,1\n2,0,,1,0\n", None, "has rows after its event"),
        ("1,0,5,1,1\n1,1,5,1,2\n2,0,9,1,0\n", "stop", "one event at a time"),
    ],
)
def test_refusals(rows, stop, message):
    with pytest.raises(InputError, match=message):
        read(rows, stop=stop)


def subjects(count=3000):
    """A hazard of 0.01, or of 0.04 for a smoker."""
    rng = np.random.default_rng(0)
    smoker = rng.random(count) < 0.5
    death, leaving = rng.exponential(np.where(smoker, 25, 100)), rng.uniform(20, 200, count)
    columns = {
        "time": np.minimum(death, leaving),
        "died": 1 * (death < leaving),
        "height": rng.normal(170, 9, count),
    }
    return pd.DataFrame(columns).assign(id=range(count), smoker=np.where(smoker, "yes", "no"))


NEW = pd.DataFrame({"id": [0, 1], "smoker": ["no", "yes"], "height": 170.0})
RATES = np.array([0.01, 0.04])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    roles = {"id_column": "id", "time_column": "time", "context_columns": ["smoker", "height"], "horizon": 40}
    return trained(tmp_path_factory.mktemp("runs"), subjects(), event_column="died", **roles).model


def test_a_row_for_each_subject_with_context_alone_gives_the_true_risks(model):
    found, truth = risk(model, NEW), 1 - np.exp(-40 * RATES)
    np.testing.assert_allclose(found["probability"], truth, atol=0.03)
    assert (
        (found["lower"] < truth) & (truth < found["upper"]) & (found["upper"] - found["lower"] < 0.2)
    ).all()


def test_it_needs_neither_an_id_nor_a_time_of_entry(tmp_path):
    roles = {"event_column": "died", "event_time_column": "time", "context_columns": "smoker", "horizon": 40}
    run = trained(tmp_path, subjects().drop(columns="id"), **roles)
    np.testing.assert_allclose(
        risk(run.folder / "best.ckpt", NEW)["probability"], 1 - np.exp(-40 * RATES), atol=0.03
    )


def test_the_time_left_is_that_of_the_exponential_distribution(model):
    found = time_to_event(model, NEW, horizon=60, level=0.6)
    assert list(found) == ["id", "mean", "lower", "upper"]
    np.testing.assert_allclose(found["mean"], (1 - np.exp(-60 * RATES)) / RATES, rtol=0.06)
    expected = np.minimum(-np.log([[0.8, 0.2]]) / RATES[:, None], 60)
    np.testing.assert_allclose(found[["lower", "upper"]], expected, rtol=0.15)


def test_each_series_may_have_its_own_start(model):
    together = risk(model, NEW, start={1: 30, 0: 5})
    alone = pd.concat([risk(model, NEW[:1], start=5), risk(model, NEW[1:], start=30)], ignore_index=True)
    pd.testing.assert_frame_equal(together, alone, rtol=1e-5)


def test_the_parts_of_a_risk_add_up_and_have_the_right_signs(model, tmp_path):
    parts = explain(model, NEW, plot=tmp_path / "parts.png").pivot_table("contribution", "id", "part")
    np.testing.assert_allclose(parts.sum(axis=1), risk(model, NEW)["probability"], rtol=1e-5)
    assert (
        parts.loc[0, "smoker"] < -0.15
        and parts.loc[1, "smoker"] > 0.15
        and parts["height"].abs().max() < 0.02
    )


@pytest.mark.slow
def test_events_that_recur_give_the_risk_of_the_next(tmp_path):
    """Each machine fails at a rate of its own, which only its earlier failures show."""
    rng, rows = np.random.default_rng(0), []
    for machine in range(500):
        stops = rng.exponential(10 if machine % 2 else 100, 60).cumsum()
        stops = np.r_[stops[stops < 200], 200]
        rows.append(
            pd.DataFrame(
                {"id": machine, "start": np.r_[0, stops[:-1]], "stop": stops, "failed": 1 * (stops < 200)}
            )
        )
    table = pd.concat(rows, ignore_index=True)
    roles = {"id_column": "id", "time_column": "start", "event_time_column": "stop", "horizon": 10}
    run = trained(tmp_path, table, event_column="failed", **roles)
    found = risk(run.folder / "best.ckpt", table, start=150)
    np.testing.assert_allclose(
        found.groupby(found["id"] % 2)["probability"].mean(), 1 - np.exp([-0.1, -1]), atol=0.05
    )
    earlier = table[table["start"] <= 150].assign(failed=table["failed"] * (table["stop"] <= 150))
    pd.testing.assert_frame_equal(risk(run.model, earlier, start=150), found, rtol=1e-4)
    assert run.results["test/brier"] < 0.8 * run.results["test/base_rate_brier"]


@needs_data
def test_the_aids_trial_is_read_as_it_stands(tmp_path):
    path = DATA / "outcomes/aids.csv"
    roles = {
        "id_column": "patient",
        "time_column": "start",
        "context_columns": ["drug", "gender", "prevOI", "AZT"],
    }
    run = trained(tmp_path, path, event_column="event", event_time_column="stop", horizon=6, **roles)
    assert run.results["test/auroc"] > 0.65
    assert len(risk(run.model, path)) == 467


def waves(count, seed):
    """Saws that rise slowly or fall slowly, at random times. Their values and steps have the same distribution."""
    rng = np.random.default_rng(seed)
    t, label = np.sort(rng.uniform(0, 100, (count, 80))), np.arange(count) % 2
    y = ((1 - 2 * label[:, None]) * t / 25 + rng.random((count, 1))) % 1 + rng.normal(0, 0.15, t.shape)
    return pd.DataFrame(
        {"id": np.arange(count).repeat(80), "t": t.ravel(), "y": y.ravel(), "label": label.repeat(80)}
    )


def test_shapes_count_at_irregular_times_and_only_where_they_help(tmp_path):
    roles = {"id_column": "id", "time_column": "t", "label_column": "label"}
    run, new = trained(tmp_path, waves(60, 0), "table/classify", **roles), waves(100, 1)
    found = classify(run.folder / "best.ckpt", new)
    assert ((found[found["class"] == 1]["probability"] > 0.5) == np.arange(100) % 2).mean() > 0.95
    confusion = pd.read_csv(run.folder / "confusion.csv", index_col="class").to_numpy()
    assert confusion.trace() / confusion.sum() == pytest.approx(run.results["test/accuracy"])

    streams = Streams(run.model)
    for part in (new[new["t"] < 60], new[new["t"] >= 60]):
        streams.update(part)
    pd.testing.assert_frame_equal(streams.classify(), found, atol=1e-3)
    unrelated = waves(200, 0).assign(label=lambda table: table["id"] // 2 % 2)
    assert not trained(tmp_path, unrelated, "table/classify", **roles).model.parts.shapes.rows
