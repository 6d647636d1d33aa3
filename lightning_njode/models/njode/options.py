"""NJ-ODE's option groups. Every default is the published choice."""

from dataclasses import dataclass
from typing import Literal

from lightning_njode.core import require, require_choice, require_positive
from lightning_njode.models.base import Options


@dataclass(frozen=True)
class Inputs(Options):
    """What the networks are given. Times are in the model's time unit.

    Attributes:
        squash: Pass the last observation and the hidden state through tanh.
        squash_jump: The same for the jump network. By default it follows `squash` unless recurrent.
        impute: Fill unobserved channels with the model's own prediction, or else with zero.
        last: The field sees the last filled-in `observation`, or the `output` just after the jump.
        age: The field sees the time from the series' start to the last observation. Turn it off for
            dynamics that do not change with time, and to run on series longer than those in training.
        jump_times: The jump network sees that time too, and the gap that it closes.
        channel_times: Both networks see how long ago each channel was last observed.
        decays: For each time scale s here, the field sees exp(-(t - tau) / s). These resolve what
            happens just after an observation.
        averages: For each n here, both networks see each channel's last value minus its average over
            roughly its last n observations. Any entry also adds the last values themselves.
        clip: Limit the scaled observations that are fed in to this size. Targets are left alone.
    """

    squash: bool = True
    squash_jump: bool | None = None
    impute: bool = True
    last: Literal["observation", "output"] = "observation"
    age: bool = True
    jump_times: bool = False
    channel_times: bool = False
    decays: tuple[float, ...] = ()
    averages: tuple[float, ...] = ()
    clip: float | None = None

    def __post_init__(self) -> None:
        require_choice("inputs.last", self.last, ("observation", "output"))
        require_positive(clip=self.clip, decays=min(self.decays, default=None))
        require(
            min(self.averages, default=1) >= 1, f"inputs.averages must be 1 or more; got {self.averages}."
        )


@dataclass(frozen=True)
class Architecture(Options):
    """How the three networks are joined.

    Attributes:
        jump_residual: Add the observation to the jump's result. By default, only when not recurrent.
        readout_residual: Add the hidden state's first coordinates to the readout's result.
        readout_depth: The readout's hidden layers, if not `depth`. Zero is a linear map.
        bound: Limit the norm of the field's and the jump's results, as the convergence theory does.
        gain: Scales each network's initial last layer. With both residual links, a small gain makes
            the untrained model predict the last value.
    """

    jump_residual: bool | None = None
    readout_residual: bool = True
    readout_depth: int | None = None
    bound: float | None = None
    gain: float = 1.0

    def __post_init__(self) -> None:
        require_positive(bound=self.bound)
        require((self.readout_depth or 0) >= 0, "architecture.readout_depth must not be negative.")


@dataclass(frozen=True)
class Signature(Options):
    """How the signature of (time, forward-filled values) is computed.

    Attributes:
        backend: Batched `torch`, or the `iisignature` package.
        channels: The channels in the path, by name. By default, all that are fed in.
        memory: Let the path fade over this time, so that long series keep a bounded signature.
        compress: Pass the terms through asinh.
    """

    backend: Literal["torch", "iisignature"] = "torch"
    channels: tuple[str, ...] | None = None
    memory: float | None = None
    compress: bool = False

    def __post_init__(self) -> None:
        require_choice("signature.backend", self.backend, ("torch", "iisignature"))
        require_positive(memory=self.memory)
        require(self.memory is None or self.backend == "torch", "signature.memory needs the torch back end.")


@dataclass(frozen=True)
class Objective(Options):
    """The loss, from a = |x - after| and b = |x - before| at each observation x.

    Attributes:
        form: `original` is (a + |after - before|)^2 and `equivalent` is (a + b)^2. `squared` is
            a^2 + b^2, which also suits inputs that differ from outputs. `noisy` is b^2, for
            observations with measurement noise. A withheld observation always scores b^2.
        weighting: `series` averages within each series first, and `row` over all rows at once. `score`
            follows the data set's own score: its units and its averaging.
        relative: Divide errors by 1 + (the channel's last value)^2. The weight depends only on the
            past, so the minimiser is the same, and heavy tails are tamed.
        fed_weight: The weight of observations that are fed in, relative to withheld ones.
        variance_weight: The weight of the variance output's loss.
    """

    form: Literal["original", "equivalent", "squared", "noisy"] = "original"
    weighting: Literal["series", "row", "score"] = "series"
    relative: bool = False
    fed_weight: float = 1.0
    variance_weight: float = 0.3

    def __post_init__(self) -> None:
        require_choice("objective.form", self.form, ("original", "equivalent", "squared", "noisy"))
        require_choice("objective.weighting", self.weighting, ("series", "row", "score"))
        require(
            min(self.fed_weight, self.variance_weight) >= 0, "The objective's weights must not be negative."
        )
