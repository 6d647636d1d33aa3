"""What the kernel is given, and what it fills in.

Shapes: N pairs, D channels.
"""

from typing import Any, NamedTuple

import numpy as np

from lightning_njode.kernels.declared import Doubles2D, Flags2D, Floats1D, Floats2D, Floats3D

Record = Any
Array = np.ndarray


class Constants(NamedTuple):
    """Those of `InputConfig` come first."""

    novelty_margin: float
    large_jump: float
    level_limit: float
    level_term_limit: float
    covariate_limit: float
    recent_limit: float
    least_size: float
    shortest_lead: float
    near_decay: float
    largest_simple_error: float
    reliability: bool
    # Places among the terms ahead, or -1 for one that is omitted.
    simple_term: int
    pending_term: int
    shift_term: int
    timed: bool
    dates: bool


class Limited(NamedTuple):
    """The fields of `Pairs` that the limits change, in place."""

    last: Doubles2D
    level: Doubles2D
    size: Floats2D
    table_step: Floats2D
    context: Floats2D
    past_terms: Floats3D
    ahead_terms: Floats3D


class Given(NamedTuple):
    """Its other fields. Each of the `Ends` is [N, 2, ...]."""

    unit: Doubles2D
    pending: Floats2D
    recent_shift: Floats2D
    naive_error: Floats2D
    new_pattern: Floats2D
    lead: Floats1D
    channel_lead: Floats2D
    volatility: Floats3D
    sampling: Floats3D
    recent: Floats3D
    recent_ago: Floats2D
    signature: Floats2D
    harmonics: Floats3D
    ages: Doubles2D
    times: Doubles2D
    covariates: Floats3D


class Fitted(NamedTuple):
    """The buffers of `Limits` and `Standardiser`."""

    lasting_share: Floats1D
    largest_jump: Floats1D
    between_levels: Floats2D
    settled: Flags2D
    level_ranges: Floats3D
    context_range: Floats2D
    jumps_seen: Flags2D
    feature_ranges: Floats2D
    term_scales: Floats2D
    growth: Floats2D


class Results(NamedTuple):
    lasting_jump: Floats2D  # [N, D], like the next four
    novelty: Floats2D
    widening: Floats2D
    base: Floats2D
    usual_errors: Floats2D
    features: Floats2D  # [N, features]: `level`, `origin` and `later` of `NetworkInputs`
    terms: Floats3D  # [N, D, 1 + terms]
    recent: Floats3D  # [N, rows, D]
    gaps: Floats2D  # [N, rows + 1]
    raw_features: Doubles2D  # [N or 0, features], before they are standardised
