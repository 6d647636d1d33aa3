"""The kernels' primitives."""

import itertools

import numba
import numpy as np
import pytest

from lightning_njode.kernels.logarithms import soft_clip_all
from lightning_njode.kernels.simd import SORTED, address, sort


def test_the_sorting_network_sorts_any_count():
    run = numba.njit(lambda numbers, count: sort(address(numbers), count))
    # A network that sorts all zeros and ones sorts anything.
    for count, bits in itertools.product(range(SORTED + 1), itertools.product((0.0, 1.0), repeat=SORTED)):
        numbers = np.array(bits)
        run(numbers, count)
        assert numbers[:count].tolist() == sorted(bits[:count])


@pytest.fixture(scope="module")
def clip():
    return numba.njit(lambda numbers, count, limit: soft_clip_all(address(numbers), count, limit))


@pytest.mark.parametrize("count", [0, 3, 8, 21, 2000])
def test_the_soft_clip_is_numpys_and_keeps_to_its_numbers(clip, count):
    rng = np.random.default_rng(0)
    given = rng.choice([-1, 1], 2010) * 10 ** rng.uniform(-12, 12, 2010)
    given[:6] = np.nan, np.inf, 0, -np.inf, 1e300, -1e-310
    found = given.copy()
    clip(found, count, 3.0)
    np.testing.assert_allclose(found[:count], 3 * np.arcsinh(given[:count] / 3), rtol=1e-9)
    np.testing.assert_array_equal(found[count:], given[count:])
