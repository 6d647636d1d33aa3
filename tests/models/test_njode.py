"""NJ-ODE's options do what they say."""

import pytest
import torch
from helpers import random_batch
from torch import nn
from torch.testing import assert_close

from lightning_njode import NJODE, PDNJODE, Batch, InputError
from lightning_njode.core.batch import Targets
from lightning_njode.models import Architecture, Inputs, Objective, Optimization, Signature, Withholding


def series(times, values):
    values = torch.tensor(values)[None, :, None]
    return Batch(torch.tensor([times], dtype=torch.float64), values, ~values.isnan())


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (Objective("original"), ((0.5 + 0.5) ** 2 + (1 + 1) ** 2) / 2),
        (Objective("equivalent"), ((0.5 + 1) ** 2 + (1 + 2) ** 2) / 2),
        (Objective("noisy"), (1 + 4) / 2),
        (Objective("squared"), (0 + 0.25 + 1 + 1 + 4) / 3),
        (Objective("noisy", relative=True), (1 / (1 + 1) + 4 / (1 + 4)) / 2),
    ],
)
def test_objectives_by_hand(objective, expected):
    batch = series([0, 0.1, 0.2], [1.0, 2.0, 4.0])
    before, after = torch.tensor([[0.0, 1.0, 2.0], [1.0, 1.5, 3.0]])[:, None, :, None]
    assert NJODE(input_size=1, objective=objective).loss_of(batch, before, after).item() == pytest.approx(
        expected
    )


def test_a_withheld_observation_is_scored_and_stays_out_of_the_signature():
    model = PDNJODE(input_size=1, objective=Objective("noisy"), withholding=Withholding(rows=1.0))
    batch, start = series([0, 0.1, 0.25], [1.0, 2.0, 4.0]), series([0], [1.0])
    expected = ((model.predict(start, batch.times[:, 1:]).mean - batch.values[:, 1:]) ** 2).mean()
    assert_close(model.loss(batch), expected)
    start.targets = Targets(batch.times[:, 1:], batch.values[:, 1:], batch.mask[:, 1:])
    assert_close(model.eval().loss(start), expected)
    assert not torch.isclose(model.loss(batch), expected)


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize("level", [0, 2])
def test_only_recurrence_or_the_signature_remembers(recurrent, level):
    model, at = (
        PDNJODE(input_size=1, recurrent=recurrent, signature_level=level),
        torch.tensor([[0.5]]).double(),
    )
    first, second = (model.predict(series([0, 0.1, 0.2], [1.0, x, 4.0]), at).mean for x in (0.0, 2.0))
    assert torch.equal(first, second) == (not recurrent and not level)


def test_bounded_outputs_limit_the_speed():
    model = NJODE(input_size=1, architecture=Architecture(bound=0.01, gain=10))
    model.cell.readout.layers[-1].weight.data.zero_()
    start, end = (
        model.predict(series([0], [1.0]), torch.tensor([[0.0, 2.0]]).double()).mean.flatten().tolist()
    )
    assert abs(start - 1) <= 0.01 and 0 < abs(end - start) <= 0.02


def test_own_networks_are_used_for_every_role():
    made = {}
    model = PDNJODE(input_size=3, network=lambda role, i, o: made.setdefault(role, nn.Linear(i, o)))
    model.loss(random_batch(covariates=False)).backward()
    assert set(made) == {"field", "jump", "readout"} and all(net.weight.grad.any() for net in made.values())


@pytest.mark.parametrize("variance", [True, "moments"])
def test_the_variance_of_a_random_walk_is_learnt(variance):
    torch.manual_seed(0)
    options = {"inputs": Inputs(squash=False, age=False), "objective": Objective("squared")}
    model = NJODE(input_size=1, variance=variance, activation="silu", step_size=0.1, width=24, **options)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, 400)
    for _ in range(400):
        gaps = torch.rand(200, 4) / 2
        values = (gaps.sqrt() * torch.randn(200, 4)).cumsum(1)[..., None]
        optimizer.zero_grad()
        model.loss(Batch(gaps.double().cumsum(1), values, values == values)).backward()
        optimizer.step()
        schedule.step()
    forecast = model.predict(series([0], [0.3]), torch.tensor([[0.2, 0.4]]).double())
    assert forecast.variance.flatten().tolist() == pytest.approx([0.2, 0.4], rel=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NJODE(solver="heun"), "solver must be one of 'euler', 'midpoint', 'rk4'"),
        (lambda: NJODE(step_size=0), "step_size must be positive"),
        (lambda: NJODE(input_size=5, hidden_size=3), "Raise it to 5"),
        (lambda: Optimization(lr=-1), "lr must be positive"),
        (lambda: PDNJODE(input_size=2, signature=Signature(channels=("x11",))), "Did you mean 'x1'"),
        (lambda: NJODE().loss(random_batch()), "does not know its data"),
        (
            lambda: NJODE(input_size=2).loss(random_batch(covariates=False)),
            "expects 2 columns in Batch.values",
        ),
        (lambda: NJODE(input_size=1).loss(series([0.2, 0.1], [1.0, 2.0])), "non-decreasing"),
        (lambda: NJODE(input_size=1).loss(series([0, 0.1], [1.0, float("inf")])), "infinity"),
        (lambda: Batch(torch.zeros(1, 1), torch.zeros(1, 1, 1), torch.ones(1, 1, 1) > 0), "float64 times"),
    ],
)
def test_bad_arguments_name_the_cure(make, message):
    with pytest.raises(InputError, match=message):
        make()
