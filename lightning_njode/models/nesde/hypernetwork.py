"""Where NESDE's linear dynamics come from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.numerics import Spectrum, lower_factor

_INNER_WIDTH = 8  # of the generated network
_NOISE_FLOOR = 1e-8


class Personal(NamedTuple):
    """What depends on the context alone. All float64, with N = 1 if there is no context."""

    prior_mean: Tensor  # [N, S]
    prior_covariance: Tensor  # [N, S, S]
    asymptote: Tensor  # [N, S]
    noise: Tensor  # [N, D, D], of observations
    gain: Tensor  # [N, 1], on the control map


class Generated(nn.Module):
    """Named tensors, each a learnt value plus a linear function of an embedding that starts at zero.

    Without an embedding or a shift, all series share one row, so that it is only factorised once.
    """

    def __init__(self, embedding_size: int, **initial: Tensor) -> None:
        super().__init__()
        self.shapes = [value.shape for value in initial.values()]
        self.base = nn.Parameter(torch.cat([value.flatten() for value in initial.values()]))
        self.slope = nn.Parameter(torch.zeros(embedding_size, len(self.base))) if embedding_size else None

    def forward(self, embedding: Tensor, shift: Tensor | float = 0.0) -> list[Tensor]:
        flat = self.base.double()[None] + shift
        if self.slope is not None:
            flat = flat + embedding @ self.slope.double() / len(self.slope)
        parts = flat.split([shape.numel() for shape in self.shapes], -1)
        return [part.reshape(len(flat), *shape) for part, shape in zip(parts, self.shapes, strict=True)]


class Hypernetwork(nn.Module):
    """Embeds the context. The embedding gives the `Personal` parameters, and the weights of a small
    network from the state to the dynamics."""

    def __init__(
        self,
        channels: int,
        size: int,
        pairs: int,
        context: int,
        width: int,
        stable: bool,
        state_dependent: bool,
    ) -> None:
        super().__init__()
        self.stable, embedding = stable, width if context else 0
        self.encoder = nn.Linear(context, width) if context else None
        self.personal = Generated(
            embedding,
            prior_mean=torch.zeros(size),
            prior_factor=torch.zeros(size, size),
            asymptote=torch.zeros(size),
            noise_factor=-1.5 * torch.eye(channels),
            log_gain=torch.zeros(1),
        )
        # Rates from a slow drift to a few typical gaps, and eigenvectors that mix observed and latent parts.
        rates = torch.logspace(math.log10(0.7), math.log10(5), size - pairs)
        self.dynamics = Generated(
            embedding,
            rates=rates.log() if stable else -rates,
            log_frequencies=(3 * torch.arange(1.0, pairs + 1)).log(),
            basis=torch.linalg.qr(torch.eye(size) + torch.randn(size, size) / size**0.5).Q,
            diffusion_factor=torch.zeros(size, size),
        )
        self.inner = None
        if state_dependent:
            first = torch.randn(2 * size + 1, _INNER_WIDTH) / (2 * size) ** 0.5
            self.inner = Generated(
                embedding, first=first, second=torch.zeros(_INNER_WIDTH, len(self.dynamics.base))
            )

    def embed(self, context: Tensor) -> Tensor:
        return (context if self.encoder is None else self.encoder(context).tanh()).double()

    def of_context(self, embedding: Tensor) -> Personal:
        mean, prior, asymptote, noise, log_gain = self.personal(embedding)
        floor = torch.diag_embed(torch.full_like(noise[..., 0], _NOISE_FLOOR))
        return Personal(mean, _covariance(prior), asymptote, _covariance(noise) + floor, log_gain.exp())

    def of_state(self, embedding: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Spectrum, Tensor]:
        """The spectrum of A, and the covariance of dW."""
        shift: Tensor | float = 0.0
        if self.inner is not None:
            first, second = self.inner(embedding)
            seen = torch.cat(
                [mean, covariance.diagonal(dim1=-2, dim2=-1).log1p(), torch.ones_like(mean[:, :1])], -1
            )
            shift = ((seen[:, None] @ first).tanh() @ second)[:, 0] / _INNER_WIDTH
        rates, log_frequencies, basis, diffusion = self.dynamics(embedding, shift)
        spectrum = Spectrum.from_real(-rates.exp() if self.stable else rates, log_frequencies.exp(), basis)
        return spectrum, _covariance(diffusion)


def _covariance(raw: Tensor) -> Tensor:
    factor = lower_factor(raw)
    return factor @ factor.mT
