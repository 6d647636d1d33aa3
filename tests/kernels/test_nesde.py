"""NESDE's kernel against its torch definition, on random models and batches."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import gradients, make_model, random_batch
from torch.testing import assert_close

from lightning_njode import NESDE, NumericalError, Schema
from lightning_njode.core.schema import Variable
from lightning_njode.models import Withholding
from lightning_njode.models.nesde import bridge


def draw(seed):
    """A model with and without the kernel, and a batch for it."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    channels = int(rng.choice([1, 2, 3, 5, 9, 18]))
    size, context = channels + int(rng.integers(5)), rng.choice(["none", "static", "varying"])
    controls, doses = rng.integers(3, size=2).tolist()
    variables = [
        Variable(f"x{i}", center=1.0, fed=rng.random() < 0.9, scored=rng.random() < 0.9)
        for i in range(channels)
    ]
    schema = Schema.plain(channels, controls, doses, 2 * (context != "none"))
    model = NESDE(
        state_size=size,
        complex_pairs=int(rng.integers(size // 2 + 1)),
        control_mask=tuple((rng.random(size) < 0.7).tolist()),
        drug_levels=tuple(
            v.name for v in variables[: rng.choice([0, 1, channels]) if controls + doses else 0]
        ),
        clip=rng.choice([None, 1.5]),
        withholding=Withholding(rows=0.3),
        width=3,
    )
    model.bind(replace(schema, channels=tuple(variables))).double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.3 / size**0.5 * torch.randn_like(parameter)

    batch = random_batch(seed, int(rng.integers(1, 6)), int(rng.integers(2, 12)), channels, covariates=False)
    shape = batch.times.shape
    batch.values, batch.mask = batch.values.double(), batch.mask & (torch.rand(*shape, 1) < 0.8)
    batch.mask[rng.integers(len(batch))] &= seed % 3 > 0
    batch.control = torch.randn(*shape, controls).where(torch.rand(*shape, controls) < 0.4, torch.nan)
    batch.dose = torch.rand(*shape, doses) * (torch.rand(*shape, doses) < 0.3)
    if context == "static":
        batch.context = torch.randn(len(batch), 2)
    elif context == "varying":
        batch.context = torch.randn(*shape, 2).where(torch.rand(*shape, 2) < 0.3, torch.nan)
    plain = copy.deepcopy(model)
    plain.fast = False
    return model, plain, batch


@pytest.fixture
def launches(monkeypatch):
    calls, rows = [], bridge._rows
    monkeypatch.setattr(bridge, "_rows", lambda *arguments: calls.append(1) or rows(*arguments))
    return calls


def loss_and_gradients(model, batch):
    """Both models withhold the same rows."""
    return torch.manual_seed(0) and model.loss(batch), torch.manual_seed(0) and gradients(model, batch)


def assert_same_training(model, plain, batch, tolerance=1e-8):
    (loss, found), (expected_loss, expected) = (loss_and_gradients(each, batch) for each in (model, plain))
    assert_close(loss, expected_loss, rtol=tolerance, atol=tolerance)
    for name, parameter in model.named_parameters():
        pair = (each.get(name, torch.zeros_like(parameter)) for each in (found, expected))
        assert_close(*pair, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("seed", range(40))
def test_the_loss_its_gradients_and_resumed_forecasts(seed, launches):
    model, plain, batch = draw(seed)
    assert_same_training(model, plain, batch)
    assert len(launches) == 2
    cut, results = batch.times[:, 0] + 0.4, []
    for each in (model, plain):
        with torch.no_grad():
            early, past = each.resume(
                batch.between(cut - 9, cut), cut[:, None] - torch.tensor([0.5, 0.2, 0.01])
            )
            late, end = each.resume(
                batch.between(cut, cut + 9), cut[:, None] + torch.tensor([0.1, 0.7, 40]), past
            )
        results.append((early.mean, early.variance, late.mean, late.variance, end[1]))
    assert_close(*results, rtol=1e-8, atol=1e-8)
    assert len(launches) >= 4


@pytest.mark.parametrize(
    ("log_rate", "stretch"), [(-30.0, 1.0), (-12.0, 1e3), (9.0, 1.0), (0.0, 1e9), (0.0, 1e-9)]
)
def test_extreme_rates_and_gaps(log_rate, stretch):
    torch.manual_seed(0)
    model = NESDE(state_size=5, complex_pairs=1).bind(Schema.plain(3, 1, 1, 2)).double()
    model.hypernetwork.dynamics.base.data[[0, 2]] = log_rate
    plain, batch = copy.deepcopy(model), random_batch()
    plain.fast = False
    assert_same_training(model, plain, replace(batch, times=batch.times * stretch), 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_threads_share_the_series(seed):
    model, plain, batch = draw(seed)
    try:
        torch.set_num_threads(3)
        assert_same_training(model, plain, batch)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("data", ["values", "control", "dose", "context"])
def test_there_are_gradients_with_respect_to_the_data(data, launches):
    model, batch = make_model("nesde"), random_batch()
    getattr(batch, data).requires_grad_()
    model.loss(batch).backward()
    assert len(launches) == (data == "context") and getattr(batch, data).grad.nan_to_num().any()


def test_a_breakdown_stops_a_forecast():
    model, batch = NESDE().bind(Schema.plain(3, 1, 1, 2)), random_batch()
    model.hypernetwork.dynamics.base.data[5:30] = 0  # the eigenvectors
    with torch.no_grad(), pytest.raises(NumericalError, match="Lower"):
        model.predict(batch, batch.times)
