"""What the kernel is given, and what it fills in.

Shapes: B series, L rows, D channels, C covariates, S seasons, P profiles, N pairs.
"""

from typing import NamedTuple

from lightning_njode.kernels.summaries.primitives import Array


class Tables(NamedTuple):
    """Records that no row changes."""

    constants: Array  # [1]
    scales: Array  # [D]
    seasons: Array  # [S]
    profiles: Array  # [P], each season's finest first


class Observations(NamedTuple):
    times: Array  # [B, L]
    phases: Array  # [B, L, S]
    values: Array  # [B, L, D]
    fed: Array  # [B, L, D] bool
    origins: Array  # [B, L] bool
    planned: Array  # [B, L, C], as the components see them
    every_covariate: Array  # [B, L, C]


class State(NamedTuple):
    series: Array  # [B] records
    planned: Array  # [B, C], at the origin
    recent: Array  # [B, rows, 1 + D]
    signature: Array  # [B, 2 + D]: the time of its last row, and its first level
    channels: Array  # [B, D] records, like the rest
    profiles: Array  # [B, D, P]
    covariates: Array  # [B, D, C]
    jumps: Array  # [B, D, 2]
    step_bins: Array  # [B, D, 2, bins]: the shortest season's, and then those of each season's leaps
    value_bins: Array  # [B, D, bins]


class Queries(NamedTuple):
    """In the order of their series and their slots."""

    firsts: Array  # [B + 1], where each series' begin
    slots: Array  # [N], the number of rows up to the origin
    places: Array  # [N], in the answers
    times: Array  # [N], the later ones
    phases: Array  # [N, S]
    planned: Array  # [N, C]


class Answers(NamedTuple):
    """`Pairs`' fields of the same names. If only `adjusted` is wanted, the others have no pairs."""

    adjusted: Array  # [5, N, D]: the raw and the adjusted value, its own jump, and the gain and the shift
    numbers: Array  # [NUMBERS, N, D]
    times: Array  # [2, N], of the series' start and of the origin
    past_terms: Array  # [N, D, columns], like the next three
    ahead_terms: Array
    volatility: Array
    sampling: Array
    recent: Array  # [N, rows, D]
    recent_ago: Array  # [N, rows]
    signature: Array  # [N, 1 + D], its first level
    planned: Array  # [N, C], at the origin
    steps: Array  # [B or 0, L, D], of the accepted values, in expected steps
