"""What a synthetic process provides. Arrays are NumPy float64: N paths, T times, D channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Observed(NamedTuple):
    """Padded observations."""

    times: np.ndarray  # [N, L]
    values: np.ndarray  # [N, L, D]
    mask: np.ndarray  # [N, L, D]
    noise: float = 0.0  # the standard deviation of measurement noise


class Moments(NamedTuple):
    """The conditional mean of a process and, where it is known, its conditional variance."""

    mean: np.ndarray  # [N, Q, D]
    variance: np.ndarray | None = None


def last_rows(observed: Observed, usable: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The last of the `usable` [N, L] rows up to each of `times` [N, Q]."""
    earlier = usable[:, None] & (observed.times[:, None] <= times[..., None])
    return (earlier * np.arange(usable.shape[1])).max(-1)


class Process:
    """Write `sample`, and `condition` if the conditional mean is known.

    If `outputs` lists any channels, only those are forecast, and only the others are fed in.
    """

    channels = 1
    outputs: Sequence[int] = ()

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` paths, [N, T, D], at `times` [N, T] or, shared by all, [1, T]. Times start at 0."""
        raise NotImplementedError

    def condition(self, observed: Observed, times: np.ndarray) -> Moments | None:
        """The moments at `times` [N, Q], given the observations up to and including each. None if unknown."""
        return None


class MarkovProcess(Process):
    """Write `start` and `step`, and `expect` if the conditional mean is known.

    The state is [N, S]; its first `channels` coordinates are the process. Times are [N, 1].
    """

    start: tuple[float, ...]

    def step(self, x: np.ndarray, s: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the state at `t` from the state `x` at `s`."""
        raise NotImplementedError

    def expect(self, x: np.ndarray, s: np.ndarray, t: np.ndarray) -> Moments | None:
        """The moments at `t` [..., 1] given the channels `x` [..., D] at `s`."""
        return None

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        states = [np.tile(np.array(self.start, float), (count, 1))]
        times = np.broadcast_to(times, (count, times.shape[1]))
        for k in range(1, times.shape[1]):
            states.append(self.step(states[-1], times[:, k - 1, None], times[:, k, None], rng))
        return np.stack(states, 1)[..., : self.channels]

    def condition(self, observed: Observed, times: np.ndarray) -> Moments | None:
        complete = np.asarray(observed.mask.all(-1))
        if observed.noise or (complete != observed.mask.any(-1)).any():
            return None  # the last observation no longer gives the state
        last = last_rows(observed, complete, times)[..., None]
        since = np.take_along_axis(observed.times[..., None], last, 1)
        return self.expect(
            np.take_along_axis(observed.values, last, 1), since, np.maximum(times[..., None], since)
        )
