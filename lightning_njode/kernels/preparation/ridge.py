"""The ridge regression's columns for the channel `d` of the pair `n`, and its forecast. `c` holds the constants.

    change = sum over regressors i and shapes k of  coefficient[i, k] * regressor[i] * shape[k](lead)

A regressor that is multiplied by the table's step has the same effect in every series. Any other has an effect in
proportion to the series' own steps.
"""

import math
from typing import Any, NamedTuple

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.preparation.arrays import Array, Limited, Record
from lightning_njode.kernels.preparation.inputs import put
from lightning_njode.kernels.preparation.launch import divided
from lightning_njode.kernels.scalars import greater, lesser, soft_clip
from lightning_njode.kernels.threads import Launcher

LEAD_SHAPES = 4
Shapes = tuple[float, float, float]  # all but the first, which is 1


class Regression(NamedTuple):
    constants: Array  # [1] records
    limited: Limited
    # Further fields of `Pairs`.
    volatility: Array
    harmonics: Array
    channel_lead: Array
    counts: Array
    of_age: Array  # [N, channels, regressors], of which there are none unless series are comparable
    neighbours: Array  # [D, few]
    coefficients: Array  # [D, regressors, shapes], times the regressors' scales
    channels: Array  # those to go through
    # The results.
    change: Array  # [N, D]
    explained: Array  # [N, D], the part that covariates give
    design: Array  # [N or 0, regressors + shapes], of the last of the `channels`


class _Job(NamedTuple):
    regression: Regression
    bounds: Array  # [threads + 1], of the pairs
    scratch: Array  # [threads, numbers]


def regress(regression: Regression) -> None:
    bounds, scratch = divided(regression.counts.shape, regression.coefficients.shape[1])
    _launcher.variant(regression.constants.dtype)(_Job(regression, bounds, scratch), len(scratch))


def _regress_share(job: _Job, thread: int) -> int:
    for n in range(job.bounds[thread], job.bounds[thread + 1]):
        for i in range(len(job.regression.channels)):
            _regress(job.regression, job.regression.constants[0], n, i, job.scratch[thread])
    return 0


_launcher = Launcher(_regress_share)


@inlined
def _regress(job: Regression, c: Record, n: int, i: int, x: Array) -> None:
    """`x` is room for the regressors. The shapes are roughly centred."""
    d = job.channels[i]
    count = put(x, _regressors(job, c, n, d, x), job.of_age[n, i])
    lead = lesser(job.channel_lead[n, d], c.longest_lead)
    near = math.exp(-c.near_decay * lead) - c.usual_nearness
    short_history = 1 / greater(job.counts[n, d], 1.0) - c.usual_shortness if c.comparable else 0.0
    shapes = (2 * lead - 1, near, short_history)
    job.change[n, d] = _change(x, job.coefficients[d], shapes, 0, count)
    job.explained[n, d] = _change(x, job.coefficients[d], shapes, c.covariate_terms[0], c.covariate_terms[1])
    if len(job.design):
        row = job.design[n]
        put(row, 0, x[:count])
        row[-4], row[-3], row[-2], row[-1] = 1.0, shapes[0], shapes[1], shapes[2]


@inlined
def _change(x: Array, coefficients: Array, shapes: Shapes, first: int, last: int) -> float:
    plain = slope = near = short = 0.0
    for i in range(first, last):
        plain, slope = plain + x[i] * coefficients[i, 0], slope + x[i] * coefficients[i, 1]
        near, short = near + x[i] * coefficients[i, 2], short + x[i] * coefficients[i, 3]
    return plain + slope * shapes[0] + near * shapes[1] + short * shapes[2]


def regressor_counts(sizes: Any, neighbours: int, shared_terms: int) -> dict[str, int]:
    """By group, as `_regressors` writes them. Those of age follow."""
    return {
        "terms": len(sizes.names["past_terms"]) + len(sizes.names["ahead_terms"]),
        "constant": 1,
        "phase_change": sizes.harmonics,
        "phase": sizes.harmonics,
        "neighbour_terms": neighbours * shared_terms,
        "growth": 2,
        "volatility": len(sizes.names["volatility"]),
        "context": 2 * sizes.context,
        "level": 2,
        "neighbour_levels": neighbours,
    }


@inlined
def _regressors(job: Regression, c: Record, n: int, d: int, x: Array) -> int:
    own = job.limited
    step, harmonics, context = own.table_step[n, d], job.harmonics[n], own.context[n]
    place = put(x, put(x, 0, own.past_terms[n, d]), own.ahead_terms[n, d])
    x[place] = 1
    for i in range(harmonics.shape[1]):
        x[place + 1 + i] = harmonics[1, i] - harmonics[0, i]
    place = put(x, place + 1 + harmonics.shape[1], harmonics[1])
    for other in job.neighbours[d]:
        for i in range(len(c.shared_columns)):
            x[place] = soft_clip(own.past_terms[n, other, c.shared_columns[i]], c.neighbour_limit)
            place += 1
    x[place], x[place + 1] = lesser(own.size[n, d] * step, c.most_growth), lesser(step, c.most_step)
    place = put(x, put(x, place + 2, job.volatility[n, d]), context)
    for i in range(len(context)):
        x[place + i] = context[i] * lesser(step, c.most_factor)
    place += len(context)
    x[place] = soft_clip(own.level[n, d] * step, c.level_term_limit)
    x[place + 1] = math.log(own.size[n, d] + c.least_size)
    for i, other in enumerate(job.neighbours[d]):
        x[place + 2 + i] = soft_clip(own.level[n, other], c.neighbour_limit)
    return place + 2 + job.neighbours.shape[1]
