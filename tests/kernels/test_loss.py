"""The compiled loss, against its definition in torch."""

from unittest.mock import patch

import pytest
import torch

from lightning_njode.kernels import loss as kernel
from lightning_njode.models.anchored.components.neural.loss import PairBatch, mean_loss
from tests.kernels.test_members import assert_all_close, members


def batch_for(inputs):
    """With errors of all sizes, entries that were not measured, and a member that learns from nothing."""
    shape = inputs.base.shape
    change = inputs.usual_errors * torch.randn(shape) * torch.randn(shape).mul(2).exp()
    learns = torch.rand(len(change), 3) < torch.tensor([1, 0.5, 0])
    return PairBatch(inputs, change, torch.randn(shape).clamp(0, 1), learns)


@pytest.mark.parametrize("log_scale", [-4.0, 0.0, 8.0])  # the last is where the exponential turns linear
@pytest.mark.parametrize("relative", [False, True])
def test_the_kernel_gives_the_same_loss_and_gradients(relative, log_scale):
    (model, inputs), results = members(), []
    networks, batch = model.stack.networks.members, batch_for(inputs)
    for network in networks:
        network.head.layers[-1].bias.data[1:3] = log_scale
    with patch.object(kernel, "mean_loss", wraps=kernel.mean_loss) as compiled:
        for model.fast in (True, False):
            loss = mean_loss(networks, batch, model.config.networks, relative)
            results.append([loss, *torch.autograd.grad(3 * loss, networks.parameters())])
    assert compiled.call_count == 1
    assert_all_close(*results)


def test_a_weight_that_is_not_finite_shows_in_the_loss():
    model, inputs = members()
    model.stack.networks.members[2].head.layers[-1].bias.data[5] = torch.nan
    assert mean_loss(model.stack.networks.members, batch_for(inputs), model.config.networks).isnan()
