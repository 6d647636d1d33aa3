"""The components that are fitted directly, by the compiled kernel. `Components.prepare` is the definition."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import preparation as kernel
from lightning_njode.kernels import records_of
from lightning_njode.models.anchored.components import inputs, limits, mean_curve, persistence, regressors
from lightning_njode.models.anchored.components.inputs import NetworkInputs
from lightning_njode.models.anchored.features.pairs import Columns, Ends, Pairs

_CONSTANTS = {
    "largest_pending": persistence.LARGEST_PENDING,
    "grace": limits.GRACE,
    "level_limit": inputs.LEVEL_LIMIT,
    "level_term_limit": inputs.LEVEL_TERM_LIMIT,
    "covariate_limit": inputs.COVARIATE_LIMIT,
    "recent_limit": inputs.RECENT_LIMIT,
    "least_size": inputs.LEAST_SIZE,
    "shortest_lead": inputs.SHORTEST_LEAD,
    "aimless": inputs.AIMLESS,
    "near_decay": inputs.NEAR_DECAY,
    "neighbour_limit": regressors.NEIGHBOUR_LIMIT,
    "curve_limit": regressors.CURVE_LIMIT,
    "most_growth": regressors.MOST_GROWTH,
    "most_step": regressors.MOST_STEP,
    "most_factor": regressors.MOST_FACTOR,
    "longest_lead": regressors.LONGEST_LEAD,
    "usual_nearness": regressors.USUAL_NEARNESS,
    "usual_shortness": regressors.USUAL_SHORTNESS,
    "ramp_limit": mean_curve.RAMP_LIMIT,
}


class Preparation(NamedTuple):
    pairs: Pairs  # adjusted
    inputs: NetworkInputs
    ridge: Tensor  # [N, D], like the next two
    explained: Tensor
    novelty: Tensor


def prepare(components: Any, pairs: Pairs, members: list[int]) -> Preparation:
    standardiser, (count, channels) = components.standardiser, pairs.last.shape
    adjusted = kernel.Adjusted(*(_array(getattr(pairs, name)).copy() for name in kernel.Adjusted._fields))
    given = kernel.Given(*(_array(getattr(pairs, name)) for name in kernel.Given._fields))
    fitted = _fitted(components, members)
    shapes = {
        "features": fitted.feature_ranges.shape[1:],
        "terms": fitted.term_scales.shape,
        "recent": (standardiser.rows, channels),
        "gaps": (standardiser.rows + 1,),
    }
    results = kernel.Results(
        *(np.empty((count, *shapes.get(name, (channels,))), np.float32) for name in kernel.Results._fields)
    )
    names = (own.names for own in (pairs.past_terms, pairs.ahead_terms, pairs.volatility, pairs.sampling))
    flags = bool(standardiser.timed), standardiser.dates, bool(components.ridge.comparable)
    kernel.prepare(_constants(*names, *flags), adjusted, given, fitted, results)

    changed: dict[str, Any] = dict(zip(adjusted._fields, map(torch.from_numpy, adjusted), strict=True))
    for name in ("past_terms", "ahead_terms"):
        changed[name] = Columns(changed[name], getattr(pairs, name).names)
    novelty, ridge, explained, base, usual, features, terms, recent, gaps = map(torch.from_numpy, results)
    level, origin, later = features.tensor_split([standardiser.sizes["level"], standardiser.origin_size], 1)
    level_term, other_terms = terms[..., :1], standardiser.whitened(terms[..., 1:])
    pairs = replace(pairs, **changed)
    standardised = NetworkInputs(
        level, origin, later, level_term, other_terms, base, usual, recent, gaps, standardiser.standing(pairs)
    )
    return Preparation(pairs, standardised, ridge, explained, novelty)


def _array(field: Tensor | Columns | Ends) -> np.ndarray:
    if isinstance(field, Columns):
        field = field.values
    elif isinstance(field, Ends):
        field = field.stacked()
    return np.ascontiguousarray(field.numpy())


def _fitted(components: Any, members: list[int]) -> kernel.Fitted:
    def buffers(module: Any) -> dict[str, np.ndarray]:
        return {name: np.ascontiguousarray(own.numpy()) for name, own in module._buffers.items()}

    ranges, scaling = buffers(components.limits), buffers(components.standardiser)
    ridge, curve = buffers(components.ridge), buffers(components.ridge.mean_curve)
    coefficients = ridge["coefficients"][..., members].mean(-1).reshape(*ridge["scales"].shape, -1)
    return kernel.Fitted(
        **buffers(components.persistence),
        **{
            name: ranges[name]
            for name in ("between_levels", "settled", "context_range", "jumps_seen", "ceilings")
        },
        level_ranges=ranges["ranges"],
        feature_ranges=scaling["ranges"],
        term_scales=scaling["term_scales"],
        growth=scaling["growth"],
        neighbours=ridge["neighbours"],
        coefficients=np.ascontiguousarray(coefficients * ridge["scales"][..., None]),
        knots=curve["knots"],
        curve=curve["coefficients"],
    )


@cache
def _constants(
    past: tuple[str, ...],
    ahead: tuple[str, ...],
    volatility: tuple[str, ...],
    sampling: tuple[str, ...],
    timed: bool,
    dates: bool,
    comparable: bool,
) -> np.ndarray:
    """With the places of the columns that the kernel looks for, from their names."""

    def span(name: str) -> tuple[int, int]:
        first = ahead.index(name) if name in ahead else 0
        return first, first + ahead.count(name)

    constants = {name: float(value) for name, value in _CONSTANTS.items()} | {
        "shared_terms": [i for i, name in enumerate(past) if name in regressors.SHARED_WITH_NEIGHBOURS],
        "simple_term": ahead.index("simple"),
        "jump_terms": ahead.index("pending"),
        "covariate_terms": span("covariate"),
        "longer_terms": span("longer season"),
        "recent_step_size": volatility.index(limits.RECENT_STEP_SIZE),
        "inverse_count": sampling.index("1 / count"),
        "timed": timed,
        "dates": dates,
        "comparable": comparable,
    }
    return records_of([constants], like=constants)
