"""NESDE (Belogolovsky, Greenberg, Eitan and Mannor, 2023)."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, require, require_positive
from lightning_njode.models.base import Filter, Memory, Sweep, Timeline
from lightning_njode.models.nesde.hypernetwork import Hypernetwork
from lightning_njode.numerics import State, Trajectory, gaussian, propagate, run_in_turn


class NESDE(Filter):
    """A piecewise linear SDE, dX = (A (X - asymptote) + B u) dt + dW, solved in closed form and filtered.

    The first coordinates of X are the channels. The moments are float64 whatever the model's dtype.

    Args:
        state_size: The size of X. By default two more than the channels.
        complex_pairs: How many conjugate pairs of eigenvalues A has. The others are real.
        stable: Keep every eigenvalue's real part negative.
        refresh: Let A and the noise depend on the state, renewed at each event and after this much model
            time. By default they depend on the context alone.
        control_mask: The coordinates of X that controls and doses act on directly. By default, all.
        personal_gain: Let the context scale the control map B, as body weight does for a dose.
        width: The size of the context's embedding.
    """

    def __init__(
        self,
        *,
        state_size: int | None = None,
        complex_pairs: int = 0,
        stable: bool = True,
        refresh: float | None = None,
        control_mask: tuple[bool, ...] | None = None,
        personal_gain: bool = True,
        width: int = 16,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(state_size=state_size, refresh=refresh, width=width)
        self.state_size, self.complex_pairs, self.stable, self.step_size = (
            state_size,
            complex_pairs,
            stable,
            refresh,
        )
        self.control_mask, self.personal_gain, self.width = control_mask, personal_gain, width

    def build(self, schema: Schema) -> None:
        channels = len(schema.channels)
        size = self.state_size or channels + 2
        require(
            size >= channels, f"model.state_size is {size}, but must hold the {channels} channels. Raise it."
        )
        require(
            0 <= 2 * self.complex_pairs <= size,
            f"complex_pairs must be between 0 and {size // 2} for this state.",
        )
        require(
            self.control_mask is None or len(self.control_mask) == size,
            f"control_mask needs one entry for each of the state's {size} coordinates.",
        )
        self.hypernetwork = Hypernetwork(
            channels,
            size,
            self.complex_pairs,
            len(schema.context),
            self.width,
            self.stable,
            self.step_size is not None,
        )
        self.control_map = nn.Parameter(0.1 * torch.randn(len(schema.controls) + len(schema.doses), size))

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        rows = timeline.scored.any(-1)
        mean, covariance = self._observation(self._filter(timeline).before.take(rows))
        nll = gaussian.joint_nll(timeline.values[rows].double(), timeline.scored[rows], mean, covariance)
        return (nll.sum() / timeline.scored.sum().clamp(min=1)).to(self.dtype)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        path = self._filter(timeline, memory["state"] if memory else None)
        mean, covariance = self._observation(path.before)
        return Sweep(mean, covariance.diagonal(dim1=-2, dim2=-1), {"state": path.final})

    @torch.no_grad()
    def spectrum(self, batch: Batch) -> Tensor:
        """The eigenvalues of A after each series' last event, [B, S], per unit of the data's time."""
        final = self._filter(self.timeline(batch.history())).final
        spectrum, _ = self.hypernetwork.of_state(self._parts(final)[1], *gaussian.unpack(final.moving))
        return spectrum.values.to(torch.complex128).expand(len(batch), -1) / self.schema.time_unit

    def _filter(self, timeline: Timeline, initial: State | None = None) -> Trajectory:
        """The moments move; the control and the context's embedding are held."""
        events, network = timeline.events, self.hypernetwork
        if initial is None:
            embedding = network.embed(timeline.context)
            idle = embedding.new_zeros(len(timeline), len(self.schema.controls))
            prior = gaussian.pack(*network.of_context(embedding)[:2]).expand(len(timeline), -1)
            initial = State(prior, torch.cat([idle, embedding], -1))
        parts = (
            events.values,
            events.mask,
            events.first[:, None],
            events.dose,
            events.control,
            network.embed(events.context),
        )
        widths = [part.shape[-1] for part in parts]

        def jump(state: State, given: Tensor) -> State:
            values, mask, first, dose, control, embedding = given.split(widths, -1)
            personal = network.of_context(embedding)
            moments = torch.where(first > 0, gaussian.pack(*personal[:2]), state.moving)
            mean, covariance = gaussian.condition(*gaussian.unpack(moments), values, mask > 0, personal.noise)
            mean = mean + self._effect(dose, slice(control.shape[-1], None), personal.gain)
            return State(gaussian.pack(mean, covariance), torch.cat([control, embedding], -1))

        inputs = torch.cat([part.double() for part in parts], -1)
        return run_in_turn(timeline.schedule(self.step_size), initial, self._step, jump, inputs)

    def _step(self, state: State, elapsed: Tensor, dt: Tensor) -> Tensor:
        (mean, covariance), (control, embedding) = gaussian.unpack(state.moving), self._parts(state)
        personal = self.hypernetwork.of_context(embedding)
        spectrum, diffusion = self.hypernetwork.of_state(embedding, mean, covariance)
        forcing = self._effect(control, slice(control.shape[-1]), personal.gain)
        mean, covariance = propagate(spectrum, forcing, diffusion, mean - personal.asymptote, covariance, dt)
        return gaussian.pack(mean + personal.asymptote, covariance)

    def _effect(self, amounts: Tensor, rows: slice, gain: Tensor) -> Tensor:
        effect = amounts @ self.control_map[rows].double()
        if self.control_mask is not None:
            effect = effect * effect.new_tensor(self.control_mask)
        return effect * gain if self.personal_gain else effect

    def _parts(self, state: State) -> tuple[Tensor, ...]:
        """The control and the embedding."""
        return state.held.tensor_split([len(self.schema.controls)], -1)

    def _observation(self, state: State) -> tuple[Tensor, Tensor]:
        (mean, covariance), channels = gaussian.unpack(state.moving), len(self.schema.channels)
        noise = self.hypernetwork.of_context(self._parts(state)[1]).noise
        return mean[:, :channels], covariance[:, :channels, :channels] + noise
