"""Models as layers of other models."""

from dataclasses import replace

import pytest
import torch
from helpers import MODELS, make_model, random_batch
from torch.testing import assert_close

from lightning_njode import Batch, Schema

WITH_STATES = [name for name in MODELS if name.startswith(("njode", "pdnjode", "nesde", "nsde"))]


@pytest.mark.parametrize("name", WITH_STATES)
def test_a_state_has_seen_its_own_row_and_no_later_one(name):
    model, batch = make_model(name), random_batch()
    batch.mask[:, 3] = True
    moved = replace(batch, values=batch.values.index_add(1, torch.tensor([3]), torch.ones(4, 1, 3)))
    states, others = model.encode(batch), model.encode(moved)
    assert states.shape[:2] == batch.times.shape and states.dtype == model.dtype
    assert_close(states[:, :3], others[:, :3])
    assert ((states - others)[:, 3].abs().amax(-1) > 1e-4).all()


@pytest.mark.parametrize("name", ["njode", "pdnjode", "nesde", "nsde_augmented"])
def test_gradients_of_states_and_forecasts_are_the_finite_differences(name):
    model, batch = make_model(name).double(), random_batch(series=2, rows=3)
    times = batch.times[:, -1:] + 0.1

    def outputs(values):
        own = replace(batch, values=values)
        return torch.cat([model.encode(own).flatten(), model(own, times).mean.flatten()])

    values = batch.values.double().requires_grad_()
    assert torch.autograd.gradcheck(outputs, values, fast_mode=True)
    model.encode(batch).sum().backward()
    assert any(p.grad is not None and p.grad.any() for p in model.parameters())


def test_the_forecast_is_read_off_the_state():
    batch = random_batch(covariates=False)
    batch.mask[:, 0] = True
    njode, nesde = (make_model(name, Schema.plain(3)) for name in ("pdnjode", "nesde"))
    read = njode.cell.read(njode.encode(batch).flatten(0, 1))
    assert_close(read, njode(batch, batch.times).mean.flatten(0, 1), atol=1e-5, rtol=1e-4)
    assert_close(nesde.encode(batch)[..., :3], nesde(batch, batch.times).mean, atol=1e-5, rtol=1e-4)


def test_padding_repeats_the_last_state():
    model = make_model("pdnjode", Schema.plain(1))
    times = torch.tensor([[0.0, 0.3, 0.3, 0.3]], dtype=torch.float64)
    batch = Batch(times, torch.randn(1, 4, 1), torch.tensor([[[True], [True], [False], [False]]]))
    states = model.encode(batch)
    assert_close(states[:, -1], states[:, 1])


def test_a_model_without_a_state_says_which_have_one():
    with pytest.raises(NotImplementedError, match="NESDE"):
        make_model("last_value").encode(random_batch())
