"""The kernels' primitives."""

import itertools

import numba
import numpy as np
import pytest

from lightning_njode.kernels.activations import tanh
from lightning_njode.kernels.linear import product
from lightning_njode.kernels.logarithms import soft_clip_all
from lightning_njode.kernels.simd import LANES, SORTED, address, load, sort, store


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


def test_tanh_is_numpys_to_float32_rounding():
    @numba.njit
    def run(numbers):
        for i in range(0, len(numbers), LANES):
            store(address(numbers) + i, tanh(load(address(numbers) + i)))

    rng = np.random.default_rng(0)
    given = np.r_[rng.uniform(-12, 12, 2**15), 10 ** rng.uniform(-20, 20, 2**10)].astype(np.float32)
    given[:4] = np.nan, np.inf, -np.inf, 0
    found = given.copy()
    run(found)
    np.testing.assert_allclose(found, np.tanh(given.astype(float)), rtol=5e-7)


def test_a_product_of_any_shape_is_numpys_and_keeps_to_its_rows():
    @numba.njit
    def run(y, start, x, w, rows):
        (depth, columns), x_row = w.shape, x.shape[1]
        product(
            address(y),
            columns,
            address(start),
            0,
            address(x),
            x_row,
            1,
            address(w),
            columns,
            rows,
            depth,
            columns,
        )

    rng = np.random.default_rng(0)
    for rows, vectors in itertools.product(range(14), range(1, 10)):
        x, w, start = (
            rng.normal(size=shape).astype("f4")
            for shape in ((rows, 5), *[(n, vectors * LANES) for n in (5, 1)])
        )
        y = np.zeros((rows + 6, vectors * LANES), "f4")
        run(y, start, x, w, rows)
        np.testing.assert_allclose(y, np.pad(start + x @ w, ((0, 6), (0, 0))), atol=1e-5)
