"""The optimisers that `Optimization` offers."""

import pytest
import torch
from lightning import LightningModule

from lightning_njode import InputError
from lightning_njode.models import Optimization
from lightning_njode.models.base.optimization import optimizers_of


def distance_from_least_squares(method):
    """After 150 steps on inputs that are nearly collinear, relative to the distance at the start."""
    torch.manual_seed(0)
    x = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    y = x @ torch.randn(8, 8) + 0.01 * torch.randn(200, 8)
    model, best = LightningModule(), torch.linalg.lstsq(x, y).solution
    model.weight = torch.nn.Parameter(torch.zeros(8, 8))
    optimizer = optimizers_of(model, Optimization(lr=0.1, schedule="constant", method=method))
    for _ in range(150):
        optimizer.zero_grad()
        (x @ model.weight - y).square().mean().backward()
        optimizer.step()
    return ((model.weight - best).norm() / best.norm()).item()


def test_soap_finds_the_solution_where_adam_is_slow():
    assert distance_from_least_squares("soap") < 0.1 < 0.3 < distance_from_least_squares("adam")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "sgd"}, "optimization.method"), ({"method": "soap", "decoupled": False}, "no L2 penalty")],
)
def test_a_method_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Optimization(**options)
