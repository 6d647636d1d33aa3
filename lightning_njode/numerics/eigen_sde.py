"""The linear SDE dX = (A X + b) dt + dW in closed form, with A given by its eigenvalues and eigenvectors.

Shapes: any batch dimensions, then a state of size S.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.numerics.gaussian import symmetric


class Spectrum(NamedTuple):
    """A = vectors @ diag(values) @ inverse(vectors). Complex entries come in conjugate pairs."""

    values: Tensor  # [..., S]
    vectors: Tensor  # [..., S, S]

    @classmethod
    def from_real(cls, rates: Tensor, frequencies: Tensor, basis: Tensor) -> "Spectrum":
        """The first P `rates` [..., S - P] and the `frequencies` [..., P] make P conjugate pairs.

        The columns of `basis` [..., S, S] are the real parts of those pairs' vectors, their imaginary
        parts, and then the real eigenvectors.
        """
        pairs = frequencies.shape[-1]
        if not pairs:
            return cls(rates, basis)
        values = torch.complex(rates[..., :pairs], frequencies)
        vectors = torch.complex(basis[..., :pairs], basis[..., pairs : 2 * pairs])
        return cls(
            torch.cat([values, values.conj(), rates[..., pairs:]], -1),
            torch.cat([vectors, vectors.conj(), basis[..., 2 * pairs :]], -1),
        )


def propagate(
    spectrum: Spectrum, forcing: Tensor, diffusion: Tensor, mean: Tensor, covariance: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor]:
    """The moments after `dt` [..., 1], for a constant `forcing` b and the covariance `diffusion` of dW.

    No difference of eigenvalues is divided by, and no exponential grows unless the solution does.
    """
    values, vectors = spectrum
    inverse = torch.linalg.inv(vectors)
    transition = ((vectors * (values * dt).exp()[..., None, :]) @ inverse).real
    drift = ((vectors * _integral(values, dt)[..., None, :]) @ inverse).real
    sums = values[..., :, None] + values.conj()[..., None, :]
    noise = (
        vectors @ (inverse @ diffusion.to(inverse) @ inverse.mH * _integral(sums, dt[..., None])) @ vectors.mH
    )
    mean = (transition @ mean[..., None] + drift @ forcing[..., None])[..., 0]
    return mean, symmetric(transition @ covariance @ transition.mT + noise.real)


def _integral(rate: Tensor, dt: Tensor) -> Tensor:
    """(exp(rate * dt) - 1) / rate, with its series near zero so that gradients are right there too."""
    z = rate * dt
    small = z.abs() < 1e-3
    near, far = z * small, torch.where(small, 1, z)
    return dt * torch.where(
        small, 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near / 120))), far.expm1() / far
    )
