"""NJ-ODE as a generative model, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick_fit
from torch.testing import assert_close

from lightning_njode import Batch, Schema, sample
from lightning_njode.models import GenerativeNJODE


def constant(drift, diffusion):
    """A model whose coefficients are these, for each channel."""
    model = GenerativeNJODE(fast=False).bind(Schema.plain(len(drift))).eval()
    last = model.cell.readout.layers[-1]
    with torch.no_grad():
        last.weight.zero_()
        last.bias.copy_(torch.cat([torch.tensor(drift), torch.tensor(diffusion).expm1().log()]))
    return model


def test_each_channel_moves_on_from_its_own_last_value():
    times = torch.tensor([[0.0, 1.0, 1.5]], dtype=torch.float64)
    values = torch.tensor([[[1.0, 10.0], [2.0, 0.0], [4.0, 0.0]]])
    said = constant([1.0, -2.0], [0.5, 3.0])(Batch(times, values, values != 0), times[:, -1:] + 0.5)
    assert_close(said.mean[0, 0], torch.tensor([4 + 0.5, 10 - 2 * 2.0]))
    assert_close(said.variance[0, 0], torch.tensor([0.5 * 0.25, 2 * 9.0]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("step", [0.25, 0.02])
def test_constant_coefficients_give_brownian_paths_at_any_step(step):
    start = pd.DataFrame({"id": ["a"], "time": 0.0, "x0": 1.0})
    paths = sample(constant([2.0], [0.5]), start, horizon=1, step=step, count=2000)
    values = paths.pivot(index="time", columns="path", values="value").to_numpy()
    assert np.diff(values, axis=0).var() / step == pytest.approx(0.25, rel=0.06)
    assert (values[-1].mean(), values[-1].std()) == pytest.approx((3, 0.5), abs=0.04)


def test_it_learns_the_coefficients_of_black_scholes(tmp_path):
    options = {"data.train_size": 2000, "data.val_size": 100, "data.test_size": 10, "data.batch_size": 100}
    options |= {"trainer.max_epochs": 15, "trainer.limit_train_batches": 1.0}
    model = quick_fit("black_scholes/generative", tmp_path, options).model
    prices = torch.tensor([2.0, 4.0])[:, None, None]
    drift, diffusion = model.coefficients(Batch(torch.zeros(2, 1, dtype=torch.float64), prices, prices > 0))
    assert_close(torch.cat([drift, diffusion]), torch.cat([2 * prices, 0.3 * prices]), rtol=0.12, atol=0)
