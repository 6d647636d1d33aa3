"""Where NESDE's linear dynamics come from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.numerics import gaussian, lower_factor

_INNER_WIDTH = 8  # of the generated network
_NOISE_FLOOR = 1e-8
_LEAST_LOG_RATE = math.log(1e-7)  # no data can tell a slower decay, and the kernel divides by it


class Personal(NamedTuple):
    """What depends on the context alone. All float64, with N = 1 if there is no context."""

    prior_mean: Tensor  # [N, S]
    prior_covariance: Tensor  # [N, S, S]
    asymptote: Tensor  # [N, S]
    noise: Tensor  # [N, D, D], of observations
    gain: Tensor  # [N, 1], on the control map


class Dynamics(NamedTuple):
    """A, as `Spectrum.from_real` takes it, and the covariance of dW."""

    rates: Tensor  # [N, S - pairs]
    frequencies: Tensor  # [N, pairs]
    basis: Tensor  # [N, S, S]
    diffusion: Tensor  # [N, S, S]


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
        separate: bool,
    ) -> None:
        super().__init__()
        self.stable, embedding = stable, width if context else 0
        # Too much noise at the start is shed fastest by damping every mode, from which an oscillation never returns.
        self.log_noise = log_noise = -2.0 if separate else 0.0
        self.encoder = nn.Linear(context, width) if context else None
        self.personal = Generated(
            embedding,
            prior_mean=torch.zeros(size),
            prior_factor=torch.zeros(size, size),
            asymptote=torch.zeros(size),
            noise_factor=(log_noise - 1.5) * torch.eye(channels),
            log_gain=torch.zeros(1),
        )
        rates, frequencies, basis = (_separate_modes if separate else _mixed_modes)(channels, size, pairs)
        self.dynamics = Generated(
            embedding,
            rates=rates.log() if stable else -rates,
            log_frequencies=frequencies.log(),
            basis=basis,
            diffusion_factor=log_noise * torch.eye(size),
        )
        self.inner = None
        if state_dependent:
            first = torch.randn(2 * size + 1, _INNER_WIDTH) / (2 * size) ** 0.5
            self.inner = Generated(
                embedding, first=first, second=torch.zeros(_INNER_WIDTH, len(self.dynamics.base))
            )

    @torch.no_grad()
    def calm(self) -> None:
        """For data that will not oscillate: slow the pairs to near decays, and start with the full noise."""
        rates, frequencies, (size, _), _ = self.dynamics.shapes
        channels = self.personal.shapes[3][0]
        self.dynamics.base[rates.numel() :][: frequencies.numel()] -= 3
        self.dynamics.base[-(size**2) :: size + 1] -= self.log_noise
        self.personal.base[-(channels**2) - 1 : -1 : channels + 1] -= self.log_noise

    def embed(self, context: Tensor) -> Tensor:
        return (context if self.encoder is None else self.encoder(context).tanh()).double()

    def of_context(self, embedding: Tensor) -> Personal:
        mean, prior, asymptote, noise, log_gain = self.personal(embedding)
        floor = torch.diag_embed(torch.full_like(noise[..., 0], _NOISE_FLOOR))
        return Personal(mean, _covariance(prior), asymptote, _covariance(noise) + floor, log_gain.exp())

    def dynamics_of(self, embedding: Tensor, moments: Tensor | None = None) -> Dynamics:
        """The packed `moments` are needed if the dynamics depend on the state."""
        shift: Tensor | float = 0.0
        if self.inner is not None and moments is not None:
            mean, covariance = gaussian.unpack(moments)
            first, second = self.inner(embedding)
            seen = torch.cat(
                [mean, covariance.diagonal(dim1=-2, dim2=-1).log1p(), torch.ones_like(mean[:, :1])], -1
            )
            shift = ((seen[:, None] @ first).tanh() @ second)[:, 0] / _INNER_WIDTH
        rates, log_frequencies, basis, diffusion = self.dynamics(embedding, shift)
        if self.stable:
            rates = -rates.clamp(min=_LEAST_LOG_RATE).exp()
        return Dynamics(rates, log_frequencies.exp(), basis, _covariance(diffusion))


def _mixed_modes(channels: int, size: int, pairs: int) -> tuple[Tensor, Tensor, Tensor]:
    """Rates from a slow drift to a few typical gaps, and eigenvectors that mix observed and latent parts."""
    basis = torch.linalg.qr(torch.eye(size) + torch.randn(size, size) / size**0.5).Q
    return (
        torch.logspace(math.log10(0.7), math.log10(5), size - pairs),
        3 * torch.arange(1.0, pairs + 1),
        basis,
    )


def _separate_modes(channels: int, size: int, pairs: int) -> tuple[Tensor, Tensor, Tensor]:
    """A slow mode for each channel alone, and faster latent modes that every channel sees a little of.

    Their periods run from twenty typical gaps to five, and they are damped enough to feel others nearby.
    """
    latent = size - channels
    basis = torch.eye(size).roll(latent, 1)
    basis[:channels, :latent] = 0.3 * torch.randn(channels, latent) / max(latent, 1) ** 0.5
    rates = torch.full((size - pairs,), 0.5)
    rates[: max(latent - pairs, 0)] = 2.0
    return rates, torch.logspace(math.log10(3), math.log10(12), pairs), basis


def _covariance(raw: Tensor) -> Tensor:
    factor = lower_factor(raw)
    return factor @ factor.mT
