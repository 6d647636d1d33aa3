"""Reading classes and events."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_njode import InputError
from lightning_njode.datamodules import TableDataModule

KEYS = {"id_column": "id", "time_column": "day"}
LABEL, EVENT = {"label_column": "y"}, {"event_column": "y", "event_time_column": "end"}


def cohort(outcomes, rows=3):
    """`outcomes` has one entry for each series, and `rows` one for each or for all."""
    ids = np.arange(len(outcomes)).repeat(rows)
    table = pd.DataFrame({"id": ids, "x": np.random.default_rng(0).normal(size=len(ids))})
    return table.assign(day=table.groupby("id").cumcount(), y=pd.Series(outcomes)[ids].to_numpy())


def read(table, **roles):
    data = TableDataModule(table, **KEYS | roles)
    data.setup()
    return data


@pytest.mark.parametrize(
    ("outcomes", "values", "labels"),
    [
        (["well", "ill", None, "None"], ["None", "ill", "well"], [2, 1, -1, 0]),
        ([10, 2, np.nan, 2], [2, 10], [1, 0, -1, 0]),
        ([True, False, None, True], [False, True], [1, 0, -1, 1]),
    ],
)
def test_labels_are_text_numbers_or_booleans_and_may_be_empty(outcomes, values, labels, tmp_path):
    table = cohort(outcomes * 10)
    table.loc[table["day"] != 1, "y"] = None  # one row is enough
    table.to_csv(tmp_path / "table.csv", index=False)
    for source in (table, tmp_path / "table.csv"):
        data = read(source, **LABEL)
        assert data.schema.outcome.values == values
        assert data.table.series.static["label"].tolist() == labels * 10
        assert data.schema.names["channels"] == ["x"]


def test_events_have_a_kind_and_a_time_that_no_history_holds():
    table = cohort(["leak", "0", "crack", None] * 10)
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["day"], "D")
    table["end"] = pd.Series("2024-01-05", table.index).where(table["y"].notna())
    data = read(table, **EVENT)
    batch = data.table.series[range(4)]
    assert data.schema.outcome.names == ("crack", "leak") and batch.label.tolist() == [2, 0, 1, -1]
    assert (batch.event_time - batch.times[:, 0]).nan_to_num().tolist() == [4 * 86400] * 3 + [0]
    assert data.schema.names["channels"] == ["x"] and batch.context is None
    assert batch.history().label is batch.history().event_time is None


def test_each_set_gets_its_share_of_a_rare_class_and_training_the_only_one():
    for seed in range(3):
        splits = read(cohort(["usual"] * 92 + ["rare"] * 7 + ["alone"]), seed=seed, **LABEL).splits
        counts = [torch.bincount(splits[name].static["label"]).tolist() for name in ("train", "val", "test")]
        assert counts == [[1, 5, 64], [0, 1, 14], [0, 1, 14]]


def with_cell(row, column, value):
    def change(table):
        table = table.astype({column: object})
        table.loc[row, column] = value
        return table

    return change


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        (with_cell(4, "y", 0), LABEL, r"row \d, column 'y': '0' differs from an earlier row.*one label"),
        (lambda t: t.assign(y="ill"), LABEL, "the single class 'ill'"),
        (lambda t: t.assign(y=None), LABEL, "has no label"),
        (lambda t: t[t["id"] < 4], LABEL, "4 series with an outcome are too few"),
        (lambda t: t, {"label_column": "why"}, "has no column 'why'"),
        (lambda t: t, LABEL | {"context_columns": "y"}, "'y' is named twice"),
        (lambda t: t, EVENT | {"value_columns": ["x", "end"]}, "'end' is named twice"),
        (lambda t: t, LABEL | {"split": "time"}, "belongs to a whole series"),
        (lambda t: t, LABEL | {"id_column": None}, "Name the series with id_column"),
        (lambda t: t, LABEL | EVENT, "either label_column or event_column"),
        (lambda t: t, EVENT | {"total_per": 2}, "total would tell of an event"),
        (lambda t: t.assign(y=0), EVENT, "has no event"),
        (with_cell(5, "day", 9), EVENT, r"row \d, column 'end': this row comes after the event"),
        (with_cell(2, "day", 9), EVENT, "after the end of follow-up"),
        (lambda t: t.assign(end=5 - t["day"]), EVENT, "differs from an earlier row.*time that is left"),
        (lambda t: t.assign(end="2024-01-05"), EVENT, "not spelt as the times of the rows"),
        (with_cell([0, 1, 2], "end", None), EVENT, "the series has no time"),
        (with_cell([0, 1, 2], "y", None), EVENT, "a time but no event"),
    ],
)
def test_bad_outcomes_are_refused_with_the_cure(change, roles, message):
    with pytest.raises(InputError, match=message):
        read(change(cohort([0, 1] * 15).assign(end=5)), **roles)


@pytest.mark.parametrize(("rows", "warned"), [([3, 6] * 15, True), ([3, 3, 6, 6, 4] * 6, False)])
def test_a_length_that_gives_the_label_away_draws_a_warning(rows, warned, caplog):
    with caplog.at_level(logging.WARNING):
        read(cohort([0, 1] * 15, rows), **LABEL)
    assert ("records alone gives the class '1' away" in caplog.text) == warned


def test_a_status_without_zeros_draws_a_warning(caplog):
    read(cohort([1, 2] * 15).assign(end=5), **EVENT)
    assert "is never 0, so each of 1, 2 is a kind of event" in caplog.text


def test_a_later_table_numbers_its_classes_as_training_did():
    schema = read(cohort(["a", "b", "c"] * 10), **LABEL).schema

    def later(outcomes):
        data = TableDataModule(cohort(outcomes), **KEYS, **LABEL, split="test")
        data.read_like(schema)
        return data.splits["test"].static["label"].tolist()

    assert later(["c", "B"]) == [2, 1]
    with pytest.raises(InputError, match="'d' is not one of the model's a, b, c"):
        later(["c", "d"])


def test_the_horizon_of_events_is_a_third_of_the_usual_follow_up_or_that_of_training():
    schema = read(cohort([0, 1] * 15).assign(end=61), **EVENT).schema
    later = TableDataModule(cohort([0, 1]).assign(end=9), **KEYS, **EVENT, split="test")
    later.read_like(schema)
    assert schema.horizon == later.schema.horizon == 20
