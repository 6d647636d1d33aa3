import pytest
import torch
from torch import nn
from torch.testing import assert_close

from lightning_njode.models.base import MLP


@pytest.mark.parametrize("sizes", [(0, 1), (1, 2), (2, 0, 40)])
@pytest.mark.parametrize("bias", [False, True])
def test_known_inputs_in_parts_give_what_they_give_joined(sizes, bias):
    torch.manual_seed(0)
    network, known = MLP(2, 1, 4, 1, "tanh", known=sum(sizes)), torch.randn(5, sum(sizes))
    network.known = nn.Linear(sum(sizes), 4, bias=bias)
    assert_close(network.prepare(*known.split(sizes, 1)), network.known(known))
