"""What the kernel is given, and where it keeps things.

The state is z = V^-1 (X - asymptote), in a real eigenbasis V. Its first coordinates come in twos, on which A is
[[rate, frequency], [-frequency, rate]], and on the others A is a rate. A step is then elementwise.

Every matrix has rows of `width` doubles, padded with zeros. *Moments* are the covariance's rows, of which there
is an even number, followed by the mean as one more row. Their gradient has the same form, and is symmetric.
A *step* is three rows: exp(A dt) - I on its diagonal, the same beside it, and the mean that it acts on.
"""

from typing import Any, NamedTuple

from lightning_njode.kernels.simd import Doubles


class System(NamedTuple):
    """The parameters of U regimes, as tensors [U or 1, rows, columns]. In a `Layout`, where each one starts."""

    rates: Any  # [1, S - pairs], negative; the pairs' come first
    frequencies: Any  # [1, pairs]
    readout: Any  # [D, S], the channels' rows of V
    asymptote: Any  # [1, D]
    noise: Any  # [D, D], of observations
    source: Any  # [S, S], the G for which A G + G A^T is the covariance of dW
    push: Any  # [controls, S], A^-1 B
    kick: Any  # [doses, S]
    prior_covariance: Any  # [S, S]
    prior_mean: Any  # [1, S]
    change: Any  # [S, S], from the coordinates of the regime before
    shift: Any  # [1, S], added after that
    relative_noise: Any  # [1, D], on the squares of readout @ z
    relative_diffusion: Any  # [1, D], the same
    least_diffusion: Any  # [1, 1]


class Layout(NamedTuple):
    at: System
    size: int  # S
    pairs: int
    channels: int
    controls: int
    doses: int
    length: int  # of one regime's parameters
    width: int
    mean: int  # where the mean starts within moments
    moments: int  # their length
    slot: int  # the length of moments with a step after them, which is the unit of the tape


class PackedTimeline(NamedTuple):
    """A timeline of B series, N rows and E events. A *stretch* opens a series, or follows an event: B + E.

    These are contiguous arrays, with uint8 for flags. Inside the kernel they are pointers, which compile faster.
    """

    first_row: Any  # [B + 1]
    first_event: Any  # [B + 1]
    event: Any  # [N]
    elapsed: Any  # [N]
    values: Any  # [N, D]
    scored: Any  # [N, D]
    fed: Any  # [E, D]
    first: Any  # [E]
    dose: Any  # [E, doses]
    control: Any  # [B + E, controls]
    regime: Any  # [B + E]


class Scratch(NamedTuple):
    """A thread's working memory: blocks the size of moments. k is the number of channels that a row has chosen."""

    zeros: Doubles
    step_error: Doubles  # the gradient of a step
    readout: Doubles  # [k, S], H
    cross: Doubles  # [k, S], H P
    factor: Doubles  # [k, k], the L of H P H^T + R, with the reciprocals of its diagonal
    whitened: Doubles  # [k, S], L^-1 H P
    surprise: Doubles  # rows 0, 1 and 2: L^-1 times the innovation, H z, and the innovation's gradient
    first: Doubles  # the last three are free between calls
    second: Doubles
    third: Doubles
    entered: Doubles  # moments after a change of regime
    error: Doubles  # the gradient of the moments on the trajectory
    branch_error: Doubles  # and of those at a query


BLOCKS = len(Scratch._fields)
