"""The tuned constants of stacking. They are a group of the default model's config, which a checkpoint stores.

"Values" are distinct held-out ones. Where they are few, each choice stays near its default.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class FoldConfig:
    earliest_cut: float = 0.55  # of the training pairs, by time: no member learns from fewer
    fewest_groups: int = 4  # of series, so that a member of a small ensemble still learns from most
    held_out_by_time: float = (
        0.45  # the share of the members that hold out a fold, and so miss the latest rows
    )
    held_out_by_series: float = 0.7


@dataclass(frozen=True)
class WeightConfig:
    """The weights are least squares without negative ones, with a penalty on their distance from a prior."""

    prior_pairs: float = 50.0  # how many held-out pairs the prior is worth
    penalty_by_time: float = (
        0.3  # of the squared error, since a few stretches of time say little about the next
    )
    few_series: float = 30.0  # held-out ones, which move the weights little however many pairs they have
    least_scale: float = 0.05  # of the usual one, so that no pair outweighs all others

    # Each further component then gets a share beside that blend.
    share_spread: float = 0.12  # the standard deviation of its prior
    least_gain: float = (
        0.01  # in the squared error, for which one that was not expected to help is worth its time
    )
    values_in_one: float = (
        5.0  # in a split by time, since neighbouring times, and series at one time, err alike
    )


@dataclass(frozen=True)
class CalibrationConfig:
    # How many of the simple forecast's errors a forecast may depart from it, and the share by which that must lower the
    # held-out error to be chosen.
    tolerances: tuple[float, ...] = (1.0, 1.5, 2.5, 4.0, 8.0, math.inf)
    tolerance_handicaps: tuple[float, ...] = (0.05, 0.03, 0.01, 0.0, 0.002, 0.01)
    explained_factor: float = (
        2.0  # on what covariates and a longer season explain, which simple forecasts lack
    )
    spread_bound: float = 1.5  # of that bound, beyond which the spread is narrowed

    # The shape of the errors.
    skew_share: float = 0.5  # of the networks' skew that is used, since a skew is hard to learn
    errors_to_trust: float = 5.0  # beyond a quantile, at which the sample and the default shape count alike
    quantile_shares: tuple[float, ...] = (0.0, 0.5, 1.0)  # of the networks' own quantiles, that are tried
    quantile_cost: float = 4.0  # over the number of values: the share by which those must lower the loss
    stretched_share: float = 0.01  # of the common shape in them, which keeps their knots apart
    clear_bias: float = 2.5  # standard errors, below which a bias is taken for chance
    largest_for_bias: float = 10.0  # scales. The rare moves of a value that mostly repeats are thousands

    # The width of the errors.
    ensemble_gain: float = 0.96  # the members together err less than each did alone
    inflation_by_series: float = 1.5  # over the root of the number of held-out pairs, for their own error
    inflation_by_time: float = 4.0
    few_values: float = 10.0  # below which the spread is at least a multiple of the simple forecast's error
    least_scale: float = 1.5  # that multiple
    largest_naive_error: float = 3.0  # units, up to which that error counts

    # The score that chooses an epoch.
    step_cost: float = (
        0.25  # for each factor of e in the steps. Few values by time favour a late epoch by chance
    )
    values_for_steps: float = 270.0  # at which that cost is halved
