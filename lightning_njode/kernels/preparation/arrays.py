"""What the kernel is given, and what it fills in. All is float32 unless it is float64 in `Pairs` too.

Shapes: N pairs, D channels.
"""

from typing import Any, NamedTuple

import numpy as np

Record = Any
Array = np.ndarray


class Limited(NamedTuple):
    """The fields of `Pairs` that the limits change, in place."""

    last: Array
    level: Array
    size: Array
    table_step: Array
    context: Array
    past_terms: Array
    ahead_terms: Array


class Given(NamedTuple):
    """Its other fields. Each of the `Ends` is [N, 2, ...]."""

    unit: Array
    pending: Array
    recent_shift: Array
    naive_error: Array
    new_pattern: Array
    lead: Array
    channel_lead: Array
    volatility: Array
    sampling: Array
    recent: Array
    recent_ago: Array
    signature: Array
    harmonics: Array
    ages: Array
    times: Array
    covariates: Array


class Fitted(NamedTuple):
    """The buffers of `Limits` and `Standardiser`."""

    lasting_share: Array
    largest_jump: Array
    between_levels: Array
    settled: Array
    level_ranges: Array
    context_range: Array
    jumps_seen: Array
    feature_ranges: Array
    term_scales: Array
    growth: Array


class Results(NamedTuple):
    lasting_jump: Array  # [N, D], like the next four
    novelty: Array
    widening: Array
    base: Array
    usual_errors: Array
    features: Array  # [N, features]: `level`, `origin` and `later` of `NetworkInputs`
    terms: Array  # [N, D, 1 + terms]
    recent: Array  # [N, rows, D]
    gaps: Array  # [N, rows + 1]
    raw_features: Array  # [N or 0, features] float64, before they are standardised
