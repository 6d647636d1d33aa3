"""Signatures, solvers and scans against independent results."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_njode import PDNJODE, InputError
from lightning_njode.numerics.clock import Schedule
from lightning_njode.numerics.scans import accumulate
from lightning_njode.numerics.signature import iisignature_prefixes, prefix_signatures, signature_size
from lightning_njode.numerics.solvers import ode_step


@pytest.fixture
def iisignature():
    return pytest.importorskip("iisignature", reason="iisignature is not installed; it needs a C++ compiler")


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(("dimension", "level"), [(2, 1), (2, 5), (4, 3)])
@pytest.mark.parametrize("backend", [prefix_signatures, iisignature_prefixes])
def test_signatures_match_iisignature_and_resume(backend, dimension, level, iisignature):
    path = normal(3, 9, dimension)
    expected = torch.tensor(np.stack([iisignature.sig(path[:, : n + 2].numpy(), level) for n in range(8)], 1))
    empty = torch.zeros(3, signature_size(dimension, level), dtype=torch.float64)
    assert_close(backend(path.diff(dim=1), level, empty), expected, atol=1e-4, rtol=1e-5)
    assert_close(
        backend(path.diff(dim=1)[:, 4:], level, expected[:, 3]), expected[:, 4:], atol=1e-4, rtol=1e-5
    )


def test_a_fading_signature_is_that_of_the_shrunken_path(iisignature):
    increments, decay = normal(1, 7, 3), normal(1, 7, 1, seed=1).sigmoid()
    later = torch.cat([decay[:, 1:].flip(1).cumprod(1).flip(1), torch.ones(1, 1, 1)], 1)
    path = np.r_[np.zeros((1, 3)), (increments * later)[0].cumsum(0)]
    faded = prefix_signatures(increments, 3, torch.zeros(1, 39, dtype=torch.float64), decay)
    assert faded[0, -1].numpy() == pytest.approx(iisignature.sig(path, 3), abs=1e-6)


def test_a_signature_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(InputError, match="5,622,910,566 terms"):
        PDNJODE(input_size=41, signature_level=6)


@pytest.mark.parametrize("length", [1, 2, 5, 8, 13])
def test_accumulate_is_the_recurrence(length):
    terms, decay, total = normal(2, length, 3), normal(2, length, 1, seed=1).sigmoid(), normal(2, 3, seed=2)
    result = accumulate(terms, total, decay)
    for k in range(length):
        total = decay[:, k] * total + terms[:, k]
        assert_close(result[:, k], total)


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_solvers_converge_at_their_order(solver, order):
    def error(steps):
        x = torch.ones(1, 1, dtype=torch.float64)
        dt = x / steps
        for k in range(steps):
            x = ode_step(lambda x, t: x * t.cos(), x, k * dt, dt, solver)
        return abs(x.item() - math.exp(math.sin(1)))

    assert math.log2(error(40) / error(80)) == pytest.approx(order, abs=0.1)


def test_steps_are_counted_without_rounding_slivers():
    elapsed = torch.tensor([0.1 + 0.2, 0.7 - 0.4, 0.25, 0.0], dtype=torch.float64)
    schedule = Schedule.of(1, torch.zeros(4, dtype=torch.long), torch.ones(4, dtype=torch.bool), elapsed, 0.1)
    assert schedule.whole.tolist() == [3, 3, 2, 0]
    assert schedule.rest.tolist() == [0, 0, pytest.approx(0.05), 0]
