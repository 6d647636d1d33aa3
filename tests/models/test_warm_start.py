"""On a large table that is split by time, the networks start at a regression on whitened terms."""

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredEnsemble

SERIES, ROWS = 40, 150
LAGS = 0.2, -0.6  # which no simple forecast follows


def autoregression():
    """Its shocks have a variance of 1."""
    values = np.random.default_rng(0).normal(size=(ROWS, SERIES))
    for row in range(2, ROWS):
        values[row] += LAGS[0] * values[row - 1] + LAGS[1] * values[row - 2]
    ids, times = np.indices((SERIES, ROWS))
    return pd.DataFrame({"id": ids.ravel(), "t": times.ravel(), "y": values.T.ravel()})


def untrained(table, split="time"):
    """The networks before the first step, and the pairs that they would train on."""
    data = TableDataModule(table, id_column="id", time_column="t", horizon=1, split=split, outliers="keep")
    torch.manual_seed(0)
    model = AnchoredEnsemble(members=3, tuning={"modes.few_rows": 100}).bind(data.schema).eval()
    return model.stack.networks, model.training_examples(data.splits).pairs


@torch.no_grad()
def error_over_simple(network, pairs):
    inputs = pairs.inputs
    change = pairs.change / inputs.usual_errors
    return float((change - network(inputs).change).square().mean() / (change - inputs.base).square().mean())


def test_untrained_networks_are_near_the_least_squares_fit():
    networks, pairs = untrained(autoregression())
    inputs = pairs.inputs
    left = (pairs.change / inputs.usual_errors - inputs.base)[:, 0].double().numpy()
    terms = inputs.terms[:, 0].double().numpy()
    best = np.mean((left - terms @ np.linalg.lstsq(terms, left)[0]) ** 2) / np.mean(left**2)
    assert best < 0.8
    for network in (*networks.members, *networks.averaged):
        assert error_over_simple(network, pairs) == pytest.approx(best, rel=0.04)


def test_the_terms_are_whitened():
    found = untrained(autoregression())[1].inputs.terms
    variances = torch.linalg.eigvalsh(found[:, 0].T @ found[:, 0] / len(found))
    assert variances[-3:].tolist() == pytest.approx([1] * 3, abs=0.15)


def test_only_the_final_members_start_from_the_latest_rows():
    table = autoregression()
    changed = table.assign(y=table["y"].where(table["t"] < 0.72 * ROWS, table["y"].abs()))
    first, second = (
        torch.stack([network.head.layers[-1].bias for network in untrained(own)[0].members])
        for own in (table, changed)
    )
    checked, _, final = torch.cosine_similarity(first, second).tolist()  # validation sets their common scale
    assert checked > 0.999 > 0.99 > final


def test_a_split_by_series_starts_at_the_simple_forecast():
    networks, pairs = untrained(autoregression(), "series")
    assert error_over_simple(networks.members[0], pairs) == pytest.approx(1, abs=0.01)
