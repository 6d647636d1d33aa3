"""The linear SDE dX = (A X + b) dt + dW in closed form, with A given by its eigenvalues and eigenvectors.

Shapes: any batch dimensions, then a state of size S.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Spectrum(NamedTuple):
    """A = vectors @ diag(values) @ inverse. Complex entries come in conjugate pairs."""

    values: Tensor  # [..., S]
    vectors: Tensor  # [..., S, S]
    inverse: Tensor  # [..., S, S]

    @classmethod
    def from_real(cls, rates: Tensor, frequencies: Tensor, basis: Tensor) -> "Spectrum":
        """The first P `rates` [..., S - P] and the `frequencies` [..., P] make P conjugate pairs.

        The columns of `basis` [..., S, S] are the real parts of those pairs' vectors, their imaginary
        parts, and then the real eigenvectors.
        """
        values, vectors, pairs = rates, basis, frequencies.shape[-1]
        if pairs:
            values = torch.complex(rates[..., :pairs], frequencies)
            vectors = torch.complex(basis[..., :pairs], basis[..., pairs : 2 * pairs])
            values = torch.cat([values, values.conj(), rates[..., pairs:]], -1)
            vectors = torch.cat([vectors, vectors.conj(), basis[..., 2 * pairs :]], -1)
        return cls(values, vectors, torch.linalg.inv_ex(vectors)[0])


class Step(NamedTuple):
    """X becomes transition @ X + offset, plus a normal vector whose covariance is `noise`."""

    transition: Tensor  # [..., S, S]
    offset: Tensor  # [..., S]
    noise: Tensor  # [..., S, S]


def discretise(spectrum: Spectrum, forcing: Tensor, diffusion: Tensor, dt: Tensor) -> Step:
    """The exact step of length `dt` [..., 1], for a constant `forcing` b and the covariance `diffusion` of dW.

    No difference of eigenvalues is divided by, and no exponential grows unless the solution does.
    """
    values, vectors, inverse = spectrum
    transition = (vectors * (values * dt).exp()[..., None, :]) @ inverse
    offset = vectors @ (_integral(values, dt)[..., None] * (inverse @ forcing.to(inverse)[..., None]))
    sums = values[..., :, None] + values.conj()[..., None, :]
    noise = inverse @ diffusion.to(inverse) @ inverse.mH * _integral(sums, dt[..., None])
    return Step(transition.real, offset.real[..., 0], (vectors @ noise @ vectors.mH).real)


def _integral(rate: Tensor, dt: Tensor) -> Tensor:
    """(exp(rate * dt) - 1) / rate, with its series near zero so that gradients are right there too."""
    z = rate * dt
    small = z.abs() < 1e-3
    near, far = z * small, torch.where(small, 1, z)
    return dt * torch.where(
        small, 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near / 120))), far.expm1() / far
    )
