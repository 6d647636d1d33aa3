"""Explicit Runge-Kutta steps in which each stage uses only the one before it."""

from collections.abc import Callable
from typing import Literal

from torch import Tensor

Solver = Literal["euler", "midpoint", "rk4"]

# Per stage: how far into the step it looks, and its weight in the result.
STAGES: dict[str, tuple[tuple[float, float], ...]] = {
    "euler": ((0, 1),),
    "midpoint": ((0, 0), (1 / 2, 1)),
    "rk4": ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)),
}


def ode_step(
    field: Callable[[Tensor, Tensor], Tensor], state: Tensor, time: Tensor, dt: Tensor, solver: Solver
) -> Tensor:
    """Advance `state` [N, S] by `dt` [N, 1] along `field(state, time)`."""
    result, slope = state, None
    for reach, weight in STAGES[solver]:
        slope = field(state, time) if slope is None else field(state + reach * dt * slope, time + reach * dt)
        if weight:
            result = result.addcmul(dt, slope, value=weight)
    return result
