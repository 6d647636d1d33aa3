"""A module's inventory against torch's own walk, after each kind of change."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from lightning_njode.models.base import inventory_of

CHANGES = {
    "layer added": lambda own: own[1].append(nn.Dropout()),
    "layer exchanged": lambda own: own[1].__setitem__(0, nn.Linear(2, 2)),
    "layer removed": lambda own: own[1].pop(0),
    "parameter exchanged": lambda own: setattr(own[0], "bias", nn.Parameter(torch.ones(2))),
    "parametrised": lambda own: weight_norm(own[0]),
}


def listed():
    module = nn.Sequential(nn.Linear(2, 2), nn.ModuleList([nn.Linear(2, 2), nn.Tanh()]))
    assert inventory_of(module) is inventory_of(module)
    return module


def assert_as_torch_has_it(module):
    inventory = inventory_of(module)
    assert inventory.layers == list(module.modules())[1:]
    assert list(map(id, inventory.parameters)) == list(map(id, module.parameters()))


@pytest.mark.parametrize("change", CHANGES)
def test_it_follows_a_change(change):
    module = listed()
    CHANGES[change](module)
    assert_as_torch_has_it(module)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_copy_has_its_own(duplicate):
    assert_as_torch_has_it(duplicate(listed()))


def test_it_sees_hooks_and_modes_that_came_later():
    module = listed().eval()
    assert not inventory_of(module).any_hooked() and not inventory_of(module).any_training()
    module[1][0].train().register_forward_hook(print)
    assert inventory_of(module).any_hooked() and inventory_of(module).any_training()
