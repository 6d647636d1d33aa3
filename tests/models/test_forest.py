"""What the default model's trees learn, what they may see, and when they are left out."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick_fit

from lightning_njode import forecast
from lightning_njode.datamodules import TableDataModule

SERIES, ROWS = 60, 30


def wave(x):
    return np.sin(5 * x)


def table_of(step, seed):
    values = 0.2 * np.random.default_rng(seed).normal(size=(ROWS, SERIES))
    for row in range(1, ROWS):
        values[row] += step(values[row - 1])
    ids, times = np.indices((SERIES, ROWS))
    return pd.DataFrame({"id": ids.ravel(), "t": times.ravel(), "y": values.T.ravel()})


def data_of(table):
    return TableDataModule(table, id_column="id", time_column="t", horizon=1, split="series", outliers="keep")


def fitted(table, root, tuning=None):
    """After so few steps, the networks have learnt next to nothing."""
    return quick_fit("table/auto", root, {"model.members": 3, "model.tuning": tuning}, data_of(table)).model


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return fitted(table_of(wave, 0), tmp_path_factory.mktemp("wave"))


def test_the_trees_learn_a_curve_that_the_regression_cannot(model):
    history = table_of(wave, 1)
    best = wave(history.groupby("id").y.last().to_numpy())

    without = copy.deepcopy(model)
    for name, weight in without.component_weights.items():
        weight.fill_(name == "ridge")
    errors = [np.mean((forecast(own, history, horizon=1)["mean"] - best) ** 2) for own in (model, without)]
    assert errors[0] < 0.8 * errors[1]


def test_torch_forecasts_the_same(model):
    other = copy.deepcopy(model)
    other.fast = not model.fast
    found, expected = (forecast(own, table_of(wave, 1), horizon=1) for own in (model, other))
    pd.testing.assert_frame_equal(found, expected, atol=1e-3)


def test_only_the_final_trees_see_the_test_set(model, tmp_path):
    table, data = table_of(wave, 0), data_of(table_of(wave, 0))
    data.setup("fit")
    tested = table.id.isin(data.splits["test"].static["ids"].numpy())
    first, second = (
        own.components["forest"] for own in (model, fitted(table.assign(y=table.y - tested), tmp_path))
    )
    checked = first.own_trees(0, 1)
    assert first.links[0, checked].any(1).all()
    assert torch.equal(first.numbers[0, checked], second.numbers[0, checked])
    assert not torch.equal(first.numbers[0, first.final_trees], second.numbers[0, first.final_trees])


@pytest.mark.parametrize(("step", "grown"), [(wave, True), (np.positive, False)])
def test_a_large_table_grows_trees_only_if_they_pass_the_trial(step, grown, tmp_path):
    model = fitted(table_of(step, 0), tmp_path, {"modes.few_rows": 100})
    assert model.components["forest"].grown.item() == grown == (model.component_weights["forest"].item() > 0)
