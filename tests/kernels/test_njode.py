"""The compiled kernel against the torch definition."""

import copy
import random
from dataclasses import replace

import pytest
import torch
from helpers import gradients, random_batch
from torch import nn
from torch.testing import assert_close

from lightning_njode import NJODE, PDNJODE, Schema
from lightning_njode.core.batch import Targets
from lightning_njode.models import Architecture, Inputs, Objective, PDNJODEClassifier
from lightning_njode.models.njode import fast
from lightning_njode.models.njode.cell import Cell


@pytest.fixture
def kernel_calls(monkeypatch):
    calls, run = [], fast.run
    monkeypatch.setattr(fast, "run", lambda *arguments: calls.append(1) or run(*arguments))
    return calls


@pytest.fixture
def set_threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


def random_model(rng, channels):
    def flip():
        return rng.random() < 0.5

    return rng.choice([PDNJODE, PDNJODEClassifier])(
        hidden_size=channels + rng.choice([0, 3, 16, 70]),
        width=rng.choice([1, 7, 16, 50, 64, 83]),
        depth=rng.choice([0, 1, 2, 3]),
        activation=rng.choice(["tanh", "silu", "relu"]),
        solver=rng.choice(["euler", "midpoint", "rk4"]),
        step_size=rng.choice([0.03, 0.1, 1.0]),
        signature_level=rng.choice([0, 1, 2]),
        recurrent=flip(),
        masked=flip(),
        variance=flip(),
        inputs=Inputs(
            flip(), flip(), flip(), rng.choice(["observation", "output"]), decays=(0.1, 0.02) * flip()
        ),
        architecture=Architecture(flip(), flip(), rng.choice([None, 0, 1]), gain=0.3),
        objective=Objective(form=rng.choice(["original", "equivalent", "squared", "noisy"])),
    )


@pytest.mark.parametrize("seed", range(40))
def test_outputs_and_every_gradient_agree(seed, kernel_calls, set_threads):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    set_threads(rng.choice([1, 2, 3]))
    channels, series = rng.choice([1, 3, 17]), rng.choice([1, 5, 70])
    model = random_model(rng, channels).bind(Schema.plain(channels, 1, 1, 2))
    batch, extra = (random_batch(seed + k, series, channels=channels) for k in (0, 100))
    if seed % 2:  # on the grid, with repeated times and an empty series
        batch.times = (batch.times * 10).round() / 10
        batch.mask[1:2], batch.dose[1:2], batch.control[1:2] = False, 0, torch.nan
    batch.targets = Targets(extra.times, extra.values, extra.mask)
    exact, wide = copy.deepcopy(model).double(), replace(batch, values=batch.values.double())

    with torch.no_grad():
        forecast, expected = model.predict(batch, extra.times), exact.predict(wide, extra.times)
    assert_close(forecast.mean, expected.mean.float(), atol=2e-5, rtol=2e-5)
    ours, theirs = gradients(model, batch), gradients(exact, wide)
    assert len(kernel_calls) == 2 and ours.keys() == theirs.keys()
    for name, gradient in theirs.items():
        assert_close(
            ours[name], gradient.float(), atol=5e-5 * gradient.abs().max().item() + 1e-7, rtol=0, msg=name
        )


def test_dropout_follows_the_seed_and_its_gradient_is_the_losss(set_threads):
    set_threads(2)
    torch.manual_seed(0)
    model, batch = NJODE(input_size=3, dropout=0.3, step_size=0.05), random_batch(covariates=False)

    def loss(seed):
        torch.manual_seed(seed)
        return model.loss(batch)

    assert loss(1) == loss(1) != loss(2)
    assert torch.get_num_threads() == 2
    loss(1).backward()
    for parameter in model.parameters():
        nudge = 5e-3 * parameter.grad / parameter.grad.norm()
        with torch.no_grad():
            parameter += nudge
            above = loss(1)
            parameter -= 2 * nudge
            slope = (above - loss(1)) / 1e-2
            parameter += nudge
        assert slope.item() == pytest.approx(parameter.grad.norm().item(), rel=0.02, abs=2e-4)


def test_dropout_has_torchs_distribution():
    torch.manual_seed(0)
    model = NJODE(input_size=3, dropout=0.3, step_size=0.2)
    copies = random_batch(covariates=False)[[0] * 4000]
    with torch.no_grad():
        ours = model.predict(copies, copies.times[:, -2:] + 0.1).mean
        model.fast = False
        theirs = model.predict(copies, copies.times[:, -2:] + 0.1).mean
    assert ((ours.mean(0) - theirs.mean(0)).abs() < 0.1 * theirs.std(0)).all()
    assert_close(ours.std(0), theirs.std(0), rtol=0.07, atol=0)


def test_dropout_masks_are_independent_between_units():
    """The readout adds up 96 hidden units that are all 1, so the number that are kept is binomial."""
    torch.manual_seed(0)
    model = NJODE(
        input_size=3, width=96, depth=1, dropout=0.25, step_size=1.0, architecture=Architecture(False, False)
    )
    first, last = model.cell.readout.layers
    with torch.no_grad():
        first.weight.zero_(), first.bias.fill_(20), last.weight.fill_(0.75), last.bias.zero_()
        copies = random_batch(covariates=False)[[0] * 4000]
        kept = model.predict(copies, copies.times[:, -1:] + 0.1).mean[:, 0, 0]
    assert kept.mean() == pytest.approx(96 * 0.75, abs=0.25)
    assert kept.var() == pytest.approx(96 * 0.75 * 0.25, rel=0.08)


def test_two_graphs_can_be_alive_at_once():
    model, batches = NJODE(input_size=3), [random_batch(seed, covariates=False) for seed in (0, 1)]
    apart = [gradients(model, batch) for batch in batches]
    model.zero_grad()
    total = sum(map(model.loss, batches))
    total.backward(retain_graph=True)
    model.loss(batches[0])
    total.backward()
    for name, parameter in model.named_parameters():
        assert_close(parameter.grad, 2 * (apart[0][name] + apart[1][name]))


class HalfSpeedCell(Cell):
    def step(self, state, elapsed, dt):
        return super().step(state, elapsed, dt / 2)


class HalfSpeed(NJODE):
    def make_cell(self, wiring, outputs):
        stock = super().make_cell(wiring, outputs)
        return HalfSpeedCell(wiring, stock.field, stock.jump, stock.readout)


def hooked():
    model = NJODE(input_size=3)
    model.cell.field.layers[1].register_forward_hook(lambda module, inputs, output: 2 * output)
    return model


def parametrised():
    model = NJODE(input_size=3)
    nn.utils.parametrizations.weight_norm(model.cell.jump.layers[0])
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: NJODE(input_size=3, fast=False),
        lambda: NJODE(input_size=3, architecture=Architecture(bound=0.5)),
        lambda: NJODE(input_size=3, network=lambda role, inputs, outputs: nn.Linear(inputs, outputs)),
        lambda: HalfSpeed(input_size=3),
        hooked,
        parametrised,
    ],
)
def test_changed_mathematics_stays_in_torch(make, kernel_calls):
    model = make()
    assert len(gradients(model, random_batch(covariates=False))) == len(list(model.parameters()))
    assert not kernel_calls


def test_gradients_reach_the_observations_through_torch(kernel_calls):
    batch = random_batch(covariates=False)
    batch.values.requires_grad_()
    NJODE(input_size=3).predict(batch, batch.times[:, -1:]).mean.sum().backward()
    assert batch.values.grad[batch.mask].any() and not kernel_calls
