"""The continuous recurrent unit (Schirmer, Eltayeb, Lessmann and Rudolph, 2022)."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, require, require_positive
from lightning_njode.models.base import MLP, Memory, Sweep, Timeline, check_layout
from lightning_njode.models.baselines.comparator import Comparator, everything_in
from lightning_njode.numerics import State, marginal_nll, pack, run_in_turn, unpack

_PRIOR_VARIANCE = 10.0
_SMALLEST_VARIANCE = 1e-4


class Kalman(nn.Module):
    """A filter whose state has an observed half and a memory half. Its moments move, and its drift matrix is held."""

    band: Tensor

    def __init__(self, observed: int, bases: int, bandwidth: int) -> None:
        super().__init__()
        size, place = 2 * observed, torch.arange(observed).repeat(2)
        self.bases, self.choice = nn.Parameter(0.1 * torch.randn(bases, size, size)), nn.Linear(size, bases)
        self.raw_diffusion = nn.Parameter(torch.zeros(size))
        self.register_buffer("band", (place[:, None] - place).abs() <= bandwidth, persistent=False)

    def prior(self, count: int) -> State:
        ones = torch.ones_like(self.raw_diffusion).expand(count, -1)
        return self._state(0 * ones, torch.diag_embed(_PRIOR_VARIANCE * ones))

    def predict(self, state: State, _: Tensor, dt: Tensor) -> Tensor:
        """The exponential to its second order, and half of the step's noise on either side of it."""
        mean, covariance = unpack(state.moving)
        move = (state.held * dt).view_as(covariance)
        transition = torch.baddbmm(move, move, move, alpha=0.5) + torch.diag_embed(torch.ones_like(mean[:1]))
        noise = torch.diag_embed(nn.functional.softplus(self.raw_diffusion) * dt / 2)
        covariance = torch.baddbmm(noise, transition @ (covariance + noise), transition.mT)
        return pack((transition * mean[:, None]).sum(-1), covariance)

    def update(self, state: State, given: Tensor) -> State:
        """Each observed coordinate is only linked to its own memory, so the update is elementwise."""
        (mean, covariance), (y, noise) = unpack(state.moving), given.chunk(2, -1)
        upper, lower, side = diagonals(covariance).chunk(3, -1)
        gain, memory_gain = upper / (upper + noise), side / (upper + noise)
        surprise = y - mean[:, : y.shape[-1]]
        linked = torch.diag_embed((1 - gain) * side, y.shape[-1])
        variances = torch.cat([(1 - gain) * upper, lower - memory_gain * side], -1)
        mean = mean + torch.cat([gain * surprise, memory_gain * surprise], -1)
        return self._state(mean, torch.diag_embed(variances) + linked + linked.mT)

    def _state(self, mean: Tensor, covariance: Tensor) -> State:
        return State(
            pack(mean, covariance), self.choice(mean).softmax(-1) @ (self.bases * self.band).flatten(1)
        )


def diagonals(covariance: Tensor) -> Tensor:
    """The variances of both halves, and then the covariances between them."""
    return torch.cat([covariance.diagonal(offset, 1, 2) for offset in (0, covariance.shape[-1] // 2)], -1)


class CRU(Comparator):
    """A Kalman filter in a latent space, between an encoder and a decoder. It is trained on the likelihood.

    Args:
        latent_size: Coordinates of a latent observation. The state has twice as many.
        bases: The drift is a mixture of this many matrices, chosen by the state at the last event.
        bandwidth: How far from their diagonals those matrices' four blocks reach.
        width: Units in each hidden layer of the encoder and the decoders.
        depth: Hidden layers in each.
        step_size: The step, in the model's time unit.
    """

    _noise_follows_time = True

    def __init__(
        self,
        *,
        latent_size: int = 5,
        bases: int = 10,
        bandwidth: int = 3,
        width: int = 50,
        depth: int = 2,
        step_size: float = 0.1,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_layout(width, depth, "relu")
        require_positive(latent_size=latent_size, bases=bases, step_size=step_size)
        require(bandwidth >= 0, f"bandwidth must not be negative; got {bandwidth}.")
        self.latent_size, self.width, self.depth, self.step_size = latent_size, width, depth, step_size
        self.bases, self.bandwidth = bases, bandwidth

    def build(self, schema: Schema) -> None:
        channels, latent, layout = len(schema.channels), self.latent_size, (self.width, self.depth)
        self.encoder = MLP(2 * channels + schema.covariate_size, 2 * latent, *layout, "relu")
        self.kalman = Kalman(latent, self.bases, self.bandwidth)
        self.mean_decoder = MLP(2 * latent, channels, *layout, "relu")
        self.variance_decoder = MLP(3 * latent, channels, self.width, 1, "tanh", gain=0.1)

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        sweep = self.sweep(timeline)
        assert sweep.variance is not None
        nll = marginal_nll(timeline.values, timeline.scored, sweep.mean, sweep.variance)
        return nll.sum() / timeline.scored.sum().clamp(min=1)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        kalman, (y, raw) = self.kalman, self.encoder(everything_in(timeline.events)).chunk(2, -1)
        initial = memory["state"] if memory else kalman.prior(len(timeline))
        inputs = torch.cat([y, _positive(raw)], -1)
        path = run_in_turn(
            timeline.schedule(self.step_size), initial, kalman.predict, kalman.update, inputs, 1.0
        )
        mean, covariance = unpack(path.before.moving)
        variance = _positive(self.variance_decoder(diagonals(covariance)))
        return Sweep(self.mean_decoder(mean), variance, {"state": path.final})


def _positive(raw: Tensor) -> Tensor:
    return nn.functional.softplus(raw) + _SMALLEST_VARIANCE
