"""NESDE (Belogolovsky, Greenberg, Eitan and Mannor, 2023)."""

import logging
from collections.abc import Collection
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from lightning_njode.core import (
    Batch,
    Forecast,
    Schema,
    just_before,
    measured_at,
    require,
    require_choice,
    require_positive,
)
from lightning_njode.models.base import Filter, Memory, Sweep, Timeline
from lightning_njode.models.nesde import filtering
from lightning_njode.models.nesde.exposure import find_drug_levels
from lightning_njode.models.nesde.hypernetwork import Hypernetwork
from lightning_njode.models.nesde.levels import Levels
from lightning_njode.models.nesde.problem import Problem, regimes
from lightning_njode.models.nesde.smoothing import Smoother
from lightning_njode.numerics import Spectrum, gaussian

log = logging.getLogger(__name__)

_AUTO_PAIRS = 2
_LARGEST_STATE = 160  # a full row then takes milliseconds, and an epoch on a small table a minute


class NESDE(Filter):
    """A piecewise linear SDE, dX = (A (X - asymptote) + B u) dt + dW, solved in closed form and filtered.

    The first coordinates of X are the channels. The moments are float64 whatever the model's dtype.

    Args:
        state_size: The size of X. By default two more than the channels, or four with `auto` pairs.
        complex_pairs: How many conjugate pairs of eigenvalues A has. The others are real. `auto` is two, if
            the state has room: a pair that the data does not need slows into a decay or a trend.
        stable: Keep every eigenvalue's real part negative.
        refresh: Let A and the noise depend on the state, renewed at each event and after this much model
            time. By default they depend on the context alone.
        control_mask: The coordinates of X that controls and doses act on directly. By default, all.
        personal_gain: Let the context scale the control map B, as body weight does for a dose.
        width: The size of the context's embedding.
        drug_levels: Channels that are never negative, return to zero without doses and controls, and have noise
            in proportion to their size. `auto` finds them in the DataModule's training set. Data without
            doses or controls has none.
        start: Whether training starts from modes that are `mixed` at random, or from a `separate` one for each
            channel, which suits many channels.
        clip: Limit the values that are fed in and trained on to this many standard deviations.
        fast: Use the compiled CPU kernel where it applies.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import NESDE, forecast
        >>> history = pd.DataFrame({"id": "a", "time": [0.0, 0.4], "x0": [1.0, 2.0]})
        >>> forecast(NESDE(input_size=1, fast=False), history, horizon=0.5)["time"].tolist()  # not yet trained
        [0.9]
    """

    _noise_follows_time = True

    def __init__(
        self,
        *,
        state_size: int | None = None,
        complex_pairs: int | Literal["auto"] = 0,
        stable: bool = True,
        refresh: float | None = None,
        control_mask: tuple[bool, ...] | None = None,
        personal_gain: bool = True,
        width: int = 16,
        drug_levels: tuple[str, ...] | Literal["auto"] = (),
        start: Literal["mixed", "separate"] = "mixed",
        clip: float | None = None,
        fast: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(state_size=state_size, refresh=refresh, width=width, clip=clip)
        require_choice("start", start, ("mixed", "separate"))
        require(
            drug_levels == "auto" or not isinstance(drug_levels, str),
            f"drug_levels takes 'auto' or a list of channels, such as [{drug_levels}].",
        )
        self.state_size, self.complex_pairs, self.stable = state_size, complex_pairs, stable
        self.control_mask, self.personal_gain, self.width = control_mask, personal_gain, width
        self.step_size, self.drug_levels, self.start = refresh, drug_levels, start
        self.clip, self.fast = clip, fast

    def build(self, schema: Schema) -> None:
        channels, drugs = len(schema.channels), len(schema.controls) + len(schema.doses)
        size = self.state_size or channels + (2 * _AUTO_PAIRS if self.complex_pairs == "auto" else 2)
        pairs = min(_AUTO_PAIRS, size // 2) if self.complex_pairs == "auto" else self.complex_pairs
        require(
            size <= _LARGEST_STATE,
            f"NESDE's state would have {size} coordinates for {channels} channels, and its cost grows with their "
            f"cube; the limit is {_LARGEST_STATE}. Forecast fewer columns, or use table/nsde or table/njode.",
        )
        require(
            size >= channels, f"model.state_size is {size}, but must hold the {channels} channels. Raise it."
        )
        require(0 <= 2 * pairs <= size, f"complex_pairs must be between 0 and {size // 2} for this state.")
        require(
            self.control_mask is None or len(self.control_mask) == size,
            f"control_mask needs one entry for each of the state's {size} coordinates.",
        )
        refreshed, separate = self.step_size is not None, self.start == "separate"
        self.hypernetwork = Hypernetwork(
            channels, size, pairs, len(schema.context), self.width, self.stable, refreshed, separate
        )
        self.control_map = nn.Parameter(0.1 * torch.randn(drugs, size))
        self.levels = Levels(channels) if self.drug_levels and drugs else None

    def bind(self, schema: Schema) -> Self:
        super().bind(schema)
        if self.levels is not None and self.drug_levels != "auto":
            self._take_as_levels(self.drug_levels)
        return self

    def setup(self, stage: str) -> None:
        super().setup(stage)
        splits = getattr(self.trainer.datamodule, "splits", None)  # type: ignore[attr-defined]
        if stage == "fit" and splits and self.levels is not None and not self.levels.decided:
            self._take_as_levels(names := find_drug_levels(splits["train"], self.schema))
            if names:
                log.info(
                    f"Taking {', '.join(names)} as drug levels, which return to zero. If they are not, set "
                    "--model.drug_levels to a list of those that are, or to []."
                )

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        problem = self._problem(timeline)
        if self._compiled(problem, timeline):
            from lightning_njode.models.nesde import bridge  # other models and GPUs need not import Numba

            nll = bridge.summed_nll(problem, timeline, self.hypernetwork.dynamics_of(problem.embedding))
        else:
            rows = timeline.scored.any(-1)
            mean, covariance, _ = filtering.run(problem, timeline, self.hypernetwork, self.step_size)
            parts = (problem.values, timeline.scored, mean, covariance)
            nll = gaussian.joint_nll(*(part[rows] for part in parts)).sum()
        gaussian.require_finite(nll)
        return (nll / timeline.scored.sum().clamp(min=1)).to(self.dtype)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        problem, stretch = self._problem(timeline, memory), timeline.schedule(None).anchors()[1]
        regime = problem.regime[stretch]
        if self._compiled(problem, timeline) and not torch.is_grad_enabled():
            from lightning_njode.models.nesde import bridge

            dynamics = self.hypernetwork.dynamics_of(problem.embedding)
            mean, variance, final = bridge.forecasts(problem, timeline, dynamics, regime)
            gaussian.require_finite(variance, final)
        else:
            mean, covariance, final = filtering.run(problem, timeline, self.hypernetwork, self.step_size)
            variance = covariance.diagonal(dim1=-2, dim2=-1)
        kept = {"moments": final, "control": problem.control[stretch], "embedding": problem.embedding[regime]}
        return Sweep(mean if self.levels is None else self.levels.floor(mean), variance, kept)

    def encode(self, batch: Batch) -> Tensor:
        timeline = self.timeline(batch, queries=batch.times)
        moments, _ = filtering.states(self._problem(timeline), timeline, self.hypernetwork, self.step_size)
        mean, covariance = gaussian.unpack(moments)
        return torch.cat([mean, covariance.diagonal(dim1=-2, dim2=-1)], -1)[timeline.queries].to(self.dtype)

    @torch.no_grad()
    def smooth(self, batch: Batch, times: Tensor, wanted: Tensor | None = None) -> Forecast:
        """The distribution of a measurement at `times` [B, Q], given all rows of `batch`, in closed form.

        A dose acts after the values of its own time. The channels come together, so `wanted` saves nothing.
        """
        timeline = self.timeline(batch, queries=just_before(times))
        smoother = Smoother(self._problem(timeline), timeline, self.hypernetwork, self.step_size)
        fed = measured_at(batch, times) & self.schema.per_channel("fed", batch.mask)
        mean, variance = smoother.moments(on_row=fed.any(-1))
        gaussian.require_finite(mean, variance)
        mean = mean if self.levels is None else self.levels.floor(mean)
        if batch.known is not None:
            mean = mean + self.schema.lift(batch.known_at(times))
        return self.schema.restore(Forecast(mean, variance), batch.values.dtype)

    @torch.no_grad()
    def spectrum(self, batch: Batch) -> Tensor:
        """The eigenvalues of A after each series' last event, [B, S], per unit of the data's time."""
        memory = self.sweep(self.timeline(batch.history())).memory
        dynamics = self.hypernetwork.dynamics_of(memory["embedding"], memory["moments"])
        values = Spectrum.from_real(*dynamics[:3]).values
        return values.to(torch.complex128).expand(len(batch), -1) / self.schema.time_unit

    def _take_as_levels(self, names: Collection[str]) -> None:
        assert self.levels is not None
        if not self.levels.decided and len(names) == len(self.schema.channels):
            self.hypernetwork.calm()
        self.levels.choose(self.schema, names)

    @property
    def _has_kernel(self) -> bool:
        return self.fast and self.stable and self.step_size is None

    def _compiled(self, problem: Problem, timeline: Timeline) -> bool:
        """Whether the kernel computes what `filtering` would. It gives no gradients with respect to the data."""
        data = (problem.values, problem.control, timeline.elapsed, timeline.events.dose)
        return (
            self._has_kernel
            and problem.values.device.type == "cpu"
            and not any(part.requires_grad for part in data)
            and not torch.compiler.is_compiling()
            and not torch._C._are_functorch_transforms_active()
        )

    def _problem(self, timeline: Timeline, memory: Memory | None = None) -> Problem:
        memory, values, control = memory or {}, timeline.values.double(), timeline.events.control.double()
        regime, predecessor, embedding = regimes(timeline, self.hypernetwork, memory.get("embedding"))
        personal, spread = self.hypernetwork.of_context(embedding), None
        if self.levels is not None:
            personal, spread = self.levels.pin(personal), self.levels.spread()
        effects = self.control_map.double().expand(len(embedding), -1, -1)
        if self.control_mask is not None:
            effects = effects * effects.new_tensor(self.control_mask)
        if self.personal_gain:
            effects = effects * personal.gain[..., None]
        opening = memory["control"] if memory else control.new_zeros(len(timeline), control.shape[-1])
        return Problem(
            values if self.clip is None else values.clamp(-self.clip, self.clip),
            torch.cat([opening, control]),
            regime,
            predecessor,
            embedding,
            personal,
            effects[:, : control.shape[-1]],
            effects[:, control.shape[-1] :],
            spread,
            memory.get("moments"),
        )
