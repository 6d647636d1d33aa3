"""The neural SDE with deterministic inference (Look, Qiu, Rudolph, Peters and Kandemir, 2020)."""

from dataclasses import replace
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Forecast, Schema, require, require_choice, require_positive
from lightning_njode.models.base import (
    Activation,
    Filter,
    Memory,
    Sweep,
    Timeline,
    check_layout,
    require_reachable,
)
from lightning_njode.models.nsde.decoders import AnchoredDecoder, FrameDecoder, Persistence
from lightning_njode.models.nsde.dynamics import Dynamics, Increments, TorchSDE
from lightning_njode.models.nsde.encoders import FrameEncoder, RecurrentEncoder, SummaryEncoder
from lightning_njode.models.nsde.inference import Method, Moments, Particles
from lightning_njode.models.nsde.snippets import random_snippets, snippet_rows
from lightning_njode.numerics import State, Trajectory, gaussian, run_in_turn, run_side_by_side, sigma_points

_DIRAC = 1e-4  # the variance that stands for an exact observation
_GATED_FROM = 0.63  # of the snippet's length. On shorter pieces the gate would do the state's work
_MOST_AUGMENTED = 8  # channels; each adds two sigma points and a row to every Cholesky factor

Form = Literal["direct", "latent", "augmented", "anchored", "auto"]


class DeterministicNSDE(Filter):
    """An SDE with neural drift and diffusion, whose moments are propagated without sampling.

    The moments are float64 whatever the model's dtype.

    Args:
        form: `direct` runs on the observations themselves. `latent` has an encoder of the last `frames`
            observations and an unscented decoder. `augmented` has a GRU-ODE-Bayes encoder and extra
            coordinates, and suits noisy or partial observations. `anchored` has a small state that moves each
            channel from its own running averages, and suits many channels. `auto` is augmented up to eight
            channels, and anchored beyond.
        inference: Moment matching with the mean by `cubature` or `linearised`; the moment ODEs
            `ode_cubature` and `ode_linearised`; or `monte_carlo`.
        diffusion: The shape of the diffusion matrix.
        state_size: The SDE's size. By default the channels, plus four if augmented; six if latent or anchored.
        width: Units in each hidden layer.
        depth: Hidden layers in the drift, the frame encoder and the decoder.
        activation: Their nonlinearity.
        step_size: The step, in the model's time unit.
        snippet: Train on random pieces of this many rows, each forecast from its start.
        first_snippet: A curriculum: start with pieces of this many rows, and lengthen them to `snippet`.
        frames: Observations that the latent form's encoder sees.
        jitter: In training, shift each channel of those frames at random, by this share of its deviation. The
            encoder then learns to ignore how one series is set apart from another.
        persistent: Let the latent form keep a learnt share of what its decoder missed in the last frame. With
            `gated`, that share depends on the state.
        particles: Paths for `monte_carlo`.
        kappa: The spread of the sigma points.
        noise_floor: The least observation variance, in scaled units, for the forms that learn one.
        clip: Limit the values that are fed in and trained on to this many standard deviations.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import DeterministicNSDE, forecast
        >>> history = pd.DataFrame({"id": "a", "time": [0.0, 0.4], "x0": [1.0, 2.0]})
        >>> forecast(DeterministicNSDE(input_size=1), history, horizon=0.5)["time"].tolist()  # not yet trained
        [0.9]
    """

    step_size: float

    _noise_follows_time = True

    def __init__(
        self,
        *,
        form: Form = "direct",
        inference: Method = "cubature",
        diffusion: Literal["diagonal", "full"] = "diagonal",
        state_size: int | None = None,
        width: int = 50,
        depth: int = 2,
        activation: Activation = "silu",
        step_size: float = 0.05,
        snippet: int | None = None,
        first_snippet: int | None = None,
        frames: int = 3,
        jitter: float = 0.0,
        persistent: Persistence = False,
        particles: int = 32,
        kappa: float = 0.0,
        noise_floor: float = 1e-4,
        clip: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_layout(width, depth, activation)
        require_choice("form", form, get_args(Form))
        require_choice("inference", inference, get_args(Method))
        require_choice("diffusion", diffusion, ("diagonal", "full"))
        require_choice("persistent", persistent, (False, True, "gated"))
        require_positive(
            state_size=state_size, step_size=step_size, frames=frames, noise_floor=noise_floor, clip=clip
        )
        require(kappa >= 0, f"kappa must not be negative, or the covariance could be too; got {kappa}.")
        require(
            form == "latent" or not (jitter or persistent),
            f"jitter and persistent need form=latent; got {form}.",
        )
        self.jitter, self.persistent = jitter, persistent
        self.fed_rows = frames if form == "latent" else 1
        require(
            snippet is None or snippet > self.fed_rows,
            f"snippet must exceed {self.fed_rows} rows; got {snippet}.",
        )
        require(
            first_snippet is None or self.fed_rows < first_snippet <= (snippet or 0),
            f"first_snippet must exceed {self.fed_rows} rows, and needs a snippet at least as long; "
            f"got {first_snippet} and {snippet}.",
        )
        self.form, self.inference, self.full = form, inference, diffusion == "full"
        self.state_size, self.first_snippet = state_size, first_snippet
        self.layout, self.noise_floor, self.clip = (width, depth, activation), noise_floor, clip
        self.step_size, self.snippet, self.particles, self.kappa = step_size, snippet, particles, kappa

    def build(self, schema: Schema) -> None:
        channels = len(schema.channels)
        if self.form == "auto":
            self.form = "augmented" if channels <= _MOST_AUGMENTED else "anchored"
        size = self.state_size or {"direct": channels, "augmented": channels + 4}.get(self.form, 6)
        require(
            self.form in ("latent", "anchored") or size >= channels,
            f"state_size must hold the {channels} channels; got {size}.",
        )
        require(
            self.inference != "monte_carlo" or self.particles > size,
            f"particles must exceed the state's size, {size}.",
        )
        self.dynamics = Dynamics(size, schema.covariate_size, *self.layout, self.full)
        self.encoder: nn.Module | None = None
        self.decoder: AnchoredDecoder | FrameDecoder | None = None
        if self.form == "anchored":
            self.encoder = SummaryEncoder(schema, size, *self.layout)
            self.decoder = AnchoredDecoder(channels, SummaryEncoder.ANCHORS, size)
        elif self.form == "latent":
            self.encoder = FrameEncoder(schema, size, self.fed_rows, self.jitter, *self.layout)
            self.decoder = FrameDecoder(size, channels, self.persistent, *self.layout)
        elif self.form == "augmented":
            self.encoder = RecurrentEncoder(schema, size, self.layout[0], self.step_size)
        if self.encoder is not None:
            self.log_noise = nn.Parameter(torch.full((channels,), -1.5))

    def timeline(self, batch: Batch, **options: Any) -> Timeline:
        timeline = super().timeline(batch, **options)
        if self.clip is None:
            return timeline
        events = replace(timeline.events, values=timeline.events.values.clamp(-self.clip, self.clip))
        return replace(timeline, values=timeline.values.clamp(-self.clip, self.clip), events=events)

    def loss(self, batch: Batch) -> Tensor:
        if self.training and self.snippet is not None:
            length = snippet_rows(self.first_snippet, self.snippet, self._trainer)
            if isinstance(self.decoder, FrameDecoder):
                self.decoder.gate_open = length >= _GATED_FROM * self.snippet
            batch = random_snippets(batch, length)
            later = batch.mask.any(-1).cumsum(1) > self.fed_rows
            timeline = self.timeline(batch, withheld=later)
        else:
            timeline = self.training_timeline(batch)
        rows = timeline.scored.any(-1) & timeline.started
        x, scored = timeline.values[rows].double(), timeline.scored[rows]
        mean, covariance = self._observation(self._run(timeline, {})[0].before.take(rows))
        density = gaussian.marginal_nll if covariance.ndim == 2 else gaussian.joint_nll
        return (density(x, scored, mean, covariance).sum() / scored.sum().clamp(min=1)).to(self.dtype)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        path, kept = self._run(timeline, memory or {})
        mean, covariance = self._observation(path.before)
        return Sweep(
            mean, covariance if covariance.ndim == 2 else covariance.diagonal(dim1=-2, dim2=-1), kept
        )

    def encode(self, batch: Batch) -> Tensor:
        timeline = self.timeline(batch, queries=batch.times)
        mean, covariance = self._carrier.moments(self._run(timeline, {})[0].before.moving)
        return torch.cat([mean, covariance.diagonal(dim1=-2, dim2=-1)], -1)[timeline.queries].to(self.dtype)

    @torch.no_grad()
    def sample(self, batch: Batch, offsets: Tensor, count: int) -> Tensor:
        """`count` paths, [count, B, Q, D], at increasing `offsets` [Q] after each series' last event.

        They leave out observation noise, and controls keep their last values.
        """
        import torchsde

        ts = nn.functional.pad(offsets.double(), (1, 0)) / self.schema.time_unit
        require(len(offsets) and (ts.diff() > 0).all(), "offsets must be positive and increasing.")
        require_reachable(float(ts[-1]), self.step_size)
        final = self._run(self.timeline(batch.history()), {})[0].final
        size = self.dynamics.size
        covariates, anchors = self._parts(final)
        start = Particles(count, size, self.step_size).lift(*self._carrier.moments(final.moving))
        sde = TorchSDE(self.dynamics.given(covariates), len(batch), self.full)
        start = start.reshape(-1, size)
        noise = Increments(start.shape, lambda: torch.randn_like(start))
        states = torchsde.sdeint(sde, start, ts, noise, "euler", dt=self.step_size)[1:]
        points = states.unflatten(1, (len(batch), count)).permute(1, 2, 0, 3).flatten(1, 2)
        paths = self._decode(points, anchors).unflatten(1, (count, -1)).transpose(0, 1)
        return self.schema.restore(Forecast(paths), batch.values.dtype).mean

    @property
    def _noise(self) -> Tensor:
        return self.log_noise.exp() + self.noise_floor

    @property
    def _carrier(self) -> Moments | Particles:
        if self.inference == "monte_carlo":
            return Particles(self.particles, self.dynamics.size, self.step_size)
        return Moments(self.inference, self.kappa)

    def _run(self, timeline: Timeline, memory: Memory) -> tuple[Trajectory, Memory]:
        """The distribution moves, and the covariates and the anchors are held."""
        carrier, events, schedule = self._carrier, timeline.events, timeline.schedule(self.step_size)
        if isinstance(carrier, Particles) and not self.training:
            carrier = carrier.repeatable(int(schedule.whole.max()) if len(schedule.whole) else 0, events.gap)
        initial = memory.get("state")
        if initial is None:
            zeros = events.gap.new_zeros(len(timeline), self.dynamics.size)
            held = self.schema.covariate_size + (0 if self.decoder is None else self.decoder.anchor_size)
            idle = events.values.new_zeros(len(timeline), held)
            initial = State(carrier.lift(zeros, torch.diag_embed(zeros + 1)), idle)

        def step(state: State, elapsed: Tensor, dt: Tensor) -> Tensor:
            return carrier.step(self.dynamics.given(self._parts(state)[0]), state.moving, elapsed, dt)

        def jump(state: State, given: Tensor) -> State:
            return self._observe(carrier, state, given)

        if self.encoder is None:
            inputs = torch.cat([events.values, events.mask, events.covariates], -1)
            path, kept = run_in_turn(schedule, initial, step, jump, inputs), {}
        else:
            mean, variance, anchors, kept = self.encoder(timeline, memory)
            lifted = carrier.lift(mean.double(), torch.diag_embed(variance.double()))
            after = State(lifted, torch.cat([events.covariates, anchors], -1))
            path = run_side_by_side(schedule, initial, step, after)
        gaussian.require_finite(path.before.moving, path.final.moving)
        return path, kept | {"state": path.final}

    def _observe(self, carrier: Moments | Particles, state: State, given: Tensor) -> State:
        """Observed coordinates restart from their values, and the others are conditioned on them."""
        channels, extra = len(self.schema.channels), self.dynamics.size - len(self.schema.channels)
        x, mask, covariates = given.tensor_split([channels, 2 * channels], -1)
        x, mask = x.double(), mask > 0
        noise = torch.diag_embed(torch.full_like(x, _DIRAC))
        mean, covariance = gaussian.condition(*carrier.moments(state.moving), x, mask, noise)
        x, seen = nn.functional.pad(x, (0, extra)), nn.functional.pad(mask, (0, extra))
        covariance = covariance * ~(seen[:, :, None] | seen[:, None]) + torch.diag_embed(
            seen.double() * _DIRAC
        )
        return State(carrier.lift(torch.where(seen, x, mean), covariance), covariates)

    def _parts(self, state: State) -> tuple[Tensor, ...]:
        """The covariates and the anchors."""
        return state.held.tensor_split([self.schema.covariate_size], -1)

    def _decode(self, points: Tensor, anchors: Tensor) -> Tensor:
        """[N, P, S] to [N, P, D]."""
        if self.decoder is None:
            return points[..., : len(self.schema.channels)]
        return self.decoder.decode(points.to(self.dtype), anchors)

    def _observation(self, state: State) -> tuple[Tensor, Tensor]:
        """The channels' mean and covariance or, for a decoder's many channels, just their variance."""
        (mean, covariance), channels = self._carrier.moments(state.moving), len(self.schema.channels)
        if self.decoder is not None:
            points, weights = sigma_points(mean, covariance, self.kappa)
            decoded, weights = self._decode(points, self._parts(state)[1]), weights.to(self.dtype)
            mean = (weights * decoded).sum(1)
            return mean, (weights * (decoded - mean[:, None]) ** 2).sum(1) + self._noise
        noise = 0 if self.encoder is None else torch.diag(self._noise)
        return mean[:, :channels], covariance[:, :channels, :channels] + noise
