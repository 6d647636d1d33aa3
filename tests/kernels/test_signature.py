"""The signatures' kernel, against iisignature and the torch definition."""

import numpy as np
import pytest
import torch

from lightning_njode.kernels import signature as kernel
from lightning_njode.numerics import signature as definition

FIRSTS = np.array([0, 7, 7, 8, 20])  # with a series that has no segment


def run(dimension, level, decays):
    increments = np.random.default_rng(0).normal(0, 0.5, (FIRSTS[-1], dimension)).astype("f4")
    size = definition.signature_size(dimension, level)
    return increments, *kernel.prefix_signatures(increments, decays, FIRSTS, level, size)


@pytest.mark.parametrize(("dimension", "level"), [(2, 1), (2, 5), (3, 3), (11, 2)])
def test_every_prefix_is_iisignatures(dimension, level):
    iisignature = pytest.importorskip("iisignature")
    increments, terms, last = run(dimension, level, np.ones(FIRSTS[-1], "f4"))
    for series in (0, 2, 3):
        own = slice(FIRSTS[series], FIRSTS[series + 1])
        path = np.pad(increments[own].astype(float).cumsum(0), ((1, 0), (0, 0)))
        np.testing.assert_allclose(terms[own], iisignature.sig(path, level, 2), atol=2e-5, rtol=1e-5)
        np.testing.assert_array_equal(last[series], terms[own][-1])
    assert not last[1].any()


def test_a_fading_path_is_as_in_torch():
    decays = np.random.default_rng(1).uniform(0.3, 1, FIRSTS[-1]).astype("f4")
    increments, terms, _ = run(3, 3, decays)
    segments, fading = (torch.from_numpy(x[None, 8:]).double() for x in (increments, decays[:, None]))
    expected = definition.prefix_signatures(segments, 3, segments.new_zeros(1, terms.shape[1]), fading)
    np.testing.assert_allclose(terms[8:], expected[0], atol=1e-5)
