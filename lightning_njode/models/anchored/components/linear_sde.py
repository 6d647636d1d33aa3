"""A stationary linear SDE that is seen through noise, in the eigenbasis of its drift.

    dz_k = (rate_k z_k + the controls' push) dt + diffusion_k . dW,    y = Re(sum of loadings_k z_k) + noise

Its mean and covariance at any times have closed forms. Shapes: N pairs, R rows, K modes, D channels, A controls and
doses.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_JITTER = 1e-3
_FORGOTTEN = -20.0  # the least exponent, since subnormal numbers are slow


class LinearSDE(NamedTuple):
    """A leading axis of 2 holds the real and the imaginary parts, but for the `rates`."""

    rates: Tensor  # [2, K]: the logarithms of the decay rates, and the frequencies
    loadings: Tensor  # [2, K, D]
    log_noise: Tensor  # [D]
    coupling: Tensor  # [2, K, 2 K], added to the diffusion of independent modes
    gains: Tensor  # [2, K, A], the jump of each mode's distance from its rest, for a unit step or dose

    def covariance(self, times: Tensor) -> Tensor:
        """Of all channels at the `times` [N, R]: [N, R D, R D]."""
        (count, rows), channels = times.shape, len(self.log_noise)
        later, earlier = torch.tril_indices(
            rows, rows, device=times.device
        )  # the other half mirrors this one
        lags = times[:, later] - times[:, earlier]
        # Cov(y(t + lag), y(t)) = Re(sum of exp(rate_k lag) loadings_k Cov(z_k, y)), for lag >= 0.
        by_mode = torch.complex(*self.loadings)[:, :, None] * self._modes_with_channels()[:, None]
        blocks = self._waves(lags.abs()) @ torch.cat([by_mode.real, -by_mode.imag]).flatten(1)
        blocks = blocks.unflatten(-1, (channels, channels))
        blocks = blocks.where(lags[..., None, None] >= 0, blocks.mT)
        places, own = later.new_empty(rows, rows), torch.arange(len(later), device=times.device)
        places[earlier, later] = own + len(later)
        places[later, earlier] = own
        blocks = (
            torch.cat([blocks, blocks.mT], 1).index_select(1, places.flatten()).unflatten(1, (rows, rows))
        )
        signal = blocks.transpose(2, 3).reshape(count, rows * channels, rows * channels)
        return signal + torch.diag_embed(((2 * self.log_noise).exp() + _JITTER).repeat(rows))

    def response(self, lags: Tensor, actions: Tensor, controls: int) -> Tensor:
        """The mean [N, R, D] at `lags` [N, R, actions] after the `actions` [N, actions, A], of which the first
        columns are steps of the `controls`. An action at the time of a row comes after it, unless that row is the last.
        """
        last_row = torch.arange(lags.shape[1], device=lags.device)[:, None] == lags.shape[1] - 1
        begun = ((lags > 0) | last_row).to(lags)
        by_mode = torch.complex(*self.gains)[:, :, None] * torch.complex(*self.loadings)[:, None]  # [K, A, D]
        waves = self._waves(lags.clamp(min=0)) * begun[..., None]
        excited = waves.mT @ actions[:, None]  # [N, R, 2 K, A]
        fading = excited.flatten(2) @ torch.cat([by_mode.real, -by_mode.imag]).flatten(0, 1)
        # A step moves the rest by as much as it moves the distance from it, so the mean stays continuous.
        return fading - begun @ actions[..., :controls] @ by_mode.real.sum(0)[:controls]

    def _waves(self, lags: Tensor) -> Tensor:
        """The real parts of exp(rate lag), and then the imaginary ones: [..., 2 K]."""
        log_decay, frequency = self.rates
        kept = (-lags[..., None] * log_decay.exp()).clamp(min=_FORGOTTEN).exp()
        turned = lags[..., None] * frequency
        return torch.cat([kept * turned.cos(), kept * turned.sin()], -1)

    def _modes_with_channels(self) -> Tensor:
        """The stationary Cov(z_k, y), [K, D], from Lyapunov's equation."""
        log_decay, frequency = self.rates
        rate, loadings = torch.complex(-log_decay.exp(), frequency), torch.complex(*self.loadings)
        own = torch.eye(len(rate), dtype=frequency.dtype, device=rate.device)
        independent = torch.cat([own, 1j * own], 1)
        diffusion = (2 * log_decay.exp()).sqrt()[:, None] * (independent + torch.complex(*self.coupling))
        with_modes = -(diffusion @ diffusion.T) / (rate[:, None] + rate)
        with_conjugates = -(diffusion @ diffusion.mH) / (rate[:, None] + rate.conj())
        return (with_modes @ loadings + with_conjugates @ loadings.conj()) / 2
