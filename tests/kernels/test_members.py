"""The members' compiled networks against their definition in torch."""

from unittest.mock import patch

import pytest
import torch
from torch.testing import assert_close

from lightning_njode.kernels import feedforward
from lightning_njode.models import Architecture, Inputs
from lightning_njode.models.anchored.components.neural.members import mean_of_members, run_members
from tests.kernels.test_summaries import SEASONS, model_for, queries, troubled

USUAL = {"inputs": Inputs(age=False, squash=False), "architecture": Architecture(jump_residual=False)}


def members(**options):
    torch.manual_seed(0)
    model, batch = model_for(SEASONS["short"], True, **USUAL | options).float().eval(), troubled(3, True)
    for parameter in model.stack.networks.members.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    for network in model.stack.networks.members:  # some bends lie beyond their limits
        network.head.layers[-1].bias.data[[3, 4]] = torch.tensor([-12.0, 7.0])
    pairs = model._summarise(batch).pairs(*queries(batch, 0))
    return model, model.stack.preparation(pairs[:301]).inputs


def outputs_and_gradients(model, inputs):
    """And whether the kernel ran."""
    networks = model.stack.networks.members
    with patch.object(feedforward, "run", wraps=feedforward.run) as kernel:
        outputs = run_members(list(networks), inputs)
    weights = torch.Generator().manual_seed(0)
    total = sum((field * torch.randn(field.shape, generator=weights)).sum() for field in outputs)
    return [*outputs, *torch.autograd.grad(total, networks.parameters())], kernel.called


def assert_all_close(found, expected):
    for own, other in zip(found, expected, strict=True):
        assert_close(own, other, rtol=1e-4, atol=1e-5 * float(other.detach().abs().max()))


@pytest.mark.parametrize(
    "options",
    [
        {"activation": "silu", "depth": 1},
        {"activation": "tanh", "depth": 2, "step_size": 0.3, "width": 11, "hidden_size": 5},
        {"activation": "relu", "depth": 0},
    ],
)
def test_the_kernel_gives_each_members_outputs_and_gradients(options):
    model, inputs = members(**options)
    found, compiled = outputs_and_gradients(model, inputs)
    with torch.no_grad():
        unrecorded = run_members(list(model.stack.networks.members), inputs)
    model.fast = False
    expected, _ = outputs_and_gradients(model, inputs)
    assert compiled
    assert_all_close(found, expected)
    assert_all_close(unrecorded, expected[:3])


def test_one_member_with_few_pairs_keeps_its_values_for_the_backward_pass():
    """Its values and its errors then take equal room, so that memory which was released too early would be reused."""
    (model, inputs), gradients = members(), []
    network = model.stack.networks.members[0]
    for model.fast in (True, False):
        loss = run_members([network], inputs[:100]).change.square().sum()
        gradients.append(torch.autograd.grad(loss, [network.head.known.weight, network.row.weight]))
    assert_all_close(*gradients)


def test_the_kernel_reads_weights_that_have_changed_moved_or_been_transposed():
    model, inputs = members()
    before, _ = outputs_and_gradients(model, inputs)
    first, second, third = (network.head.known.weight for network in model.stack.networks.members)
    first.data.mul_(2)
    second.data = second.data.flip(0)
    third.data = third.data.T.contiguous().T
    found, compiled = outputs_and_gradients(model, inputs)
    model.fast = False
    assert compiled and not torch.equal(found[0], before[0])
    assert_all_close(found, outputs_and_gradients(model, inputs)[0])


def test_the_kernel_averages_the_members():
    (model, inputs), means = members(), []
    for model.fast in (True, False):
        with torch.no_grad():
            means.append(mean_of_members(list(model.stack.networks.members), inputs))
    assert_all_close(*means)


def test_training_adds_noise_of_the_same_size():
    (model, inputs), variances = members(), []
    repeated = inputs[[7] * 2000]
    for model.fast in (True, False):
        with torch.no_grad():
            variances.append(run_members(list(model.train().stack.networks.members), repeated).change.var(1))
    assert_close(*variances, rtol=0.2, atol=0)


@pytest.mark.parametrize(
    "options", [{"solver": "rk4"}, {"dropout": 0.1}, {"architecture": Architecture(jump_residual=True)}]
)
def test_torch_takes_over_for_other_architectures(options):
    model, inputs = members(**options)
    assert not outputs_and_gradients(model.train(), inputs)[1]


@pytest.mark.slow
def test_threads_do_not_change_the_result():
    (model, inputs), threads, results = members(), torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(outputs_and_gradients(model, inputs[[*range(301)] * 3])[0])
    finally:
        torch.set_num_threads(threads)
    assert_close(*results, rtol=0, atol=0)
