"""The default model's tuned constants. A checkpoint stores them all, so retuning changes no stored model.

Leads and times are in horizons, changes in a pair's unit, and the networks' errors in the regression's usual error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from lightning_njode.core import InputError, require, suggestion
from lightning_njode.features import EffectConfig, ScaleConfig, SummaryConfig
from lightning_njode.models.stacking.config import CalibrationConfig, FoldConfig, WeightConfig


@dataclass(frozen=True)
class ModeConfig:
    """The thresholds of `modes.py`."""

    few_rows: int = 20_000  # Up to so many, a table is small: networks would learn its noise by heart
    few_series: int = 200  # More of these, or of rows, guard against that as the noise on the inputs does
    head_channels: int = 16  # With so many, and so many training values, each channel gets a head
    head_values: int = 200_000
    head_members: int = (
        3  # at most, since such a table gains more from further pairs than from further members
    )
    head_batches: int = 2  # in one, since few of a batch's pairs measure any one channel
    forest_channels: int = 16  # at most, since each has trees of its own
    kalman_rows: int = 16  # at most, that the filter goes through
    kalman_values: int = 42  # in those rows together, since the cost grows with their cube

    # Series are comparable unless they share a calendar, or are both unlike and long.
    calendar_horizons: float = 4.0  # side by side. Networks would take such series' shocks for effects of age
    alike_steps: float = (
        3.0  # `prior_steps`. Below it, the series' steps differ by more than a factor of about 1.8
    )
    long_rows: int = 12  # from which on a series knows more of itself than unlike ones do

    # The networks' prior weight beside the regression. It is over a half, since together they gain more over one
    # held-out member than the regression does, but they need many values to get there.
    prior_of_networks: float = 0.62
    values_for_networks: float = 700.0  # held-out ones, at which it is halved


@dataclass(frozen=True)
class PairConfig:
    """Which pairs are trained on, and for how long."""

    most_pairs: int = 100_000  # that are held at a time
    most_numbers: int = 60_000_000  # in all of them together, for the memory's sake
    most_rows: int = 400_000  # that are scanned for them
    candidates: int = 20  # pairs that are listed for each that is kept, so that those kept have many origins
    longer_leads: float = 0.3  # pairs for each that is one step ahead, where no horizon is given
    many_leads: int = 76  # Among more, the first would be rare, but `sample` chains it
    nearest_weight: float = 1.5  # which each further lead adds to the first one's chance
    fitted: int = (
        25_000  # pairs for the regression and the trees, which are plenty for a few hundred coefficients
    )
    sample: int = 20_000  # pairs, which are enough for what has few parameters
    held_out: int = 10_000  # pairs at most, since they are forecast after every epoch
    steps: tuple[int, ...] = (10, 32, 128)  # in an epoch: the fewest, the usual and the most
    pairs_for_a_step: int = (
        1000  # up to the usual steps. A small table is soon learnt by heart, so is checked often
    )
    rows_for_a_step: int = 1200  # up to the most
    few_rows: int = 5000  # whose pairs are never drawn afresh, since others would end in the same values
    rows_for_a_pair: int = 2  # that are scanned when they are


@dataclass(frozen=True)
class InfluenceConfig:
    """Bounds on how much one jump, or one odd episode, can teach."""

    recurring: int = 4  # a size that so many jumps or episodes reach is part of the distribution
    least_cap: float = 3.0  # units, up to which any jump counts
    stretch: int = 12  # usual gaps, which are judged together
    fewest_values: int = 6  # in a stretch, for it to be judged
    odd_ratio: float = 3.0  # to the usual stretch's errors, beyond which its weight falls
    least_odd: float = 1.5  # units, since most stretches of an intermittent series have next to no error
    censored_rounds: int = 4  # of stochastic EM


@dataclass(frozen=True)
class InputConfig:
    """The limits on a pair's features, and what the networks are given of them."""

    margin: float = 0.25  # of its range, by which a level may leave that range
    tail: float = 0.001  # of the training pairs, whose averages may lie further apart than the limit
    least_limit: float = 0.25  # units between two averages
    settled_spans: float = 2.0  # Until a series is so long, a trend makes an average lag, which is no novelty
    novelty_margin: float = 0.2  # added to a limit's logarithm, so that ordinary histories have no novelty
    large_jump: float = 4.0  # units beyond those of training, which double the spread
    enough_origins: tuple[int, ...] = (
        10,
        100,
    )  # with a pending jump, and after a shift, to learn what follows

    # How much of a pending jump stays. A share's price keeps its jump, and the number of shares traded does not.
    recurring_jumps: int = 4  # a size that so many reach is usual
    beyond_usual: float = 2.5  # usual sizes, from which on a jump says less and less
    lasting_ratios: tuple[float, ...] = (
        -1.0,
        2.0,
    )  # of a change to its jump, which bound one pair's influence
    prior_jumps: float = 2.0  # that did not stay

    reliability: bool = True  # whether the networks are told how the simple forecasts have been doing
    largest_simple_error: float = 20.0  # units, beyond which its size does not matter
    withheld_if_small: tuple[str, ...] = ("seasonal difference", "relative error")  # too noisy for networks
    recurrent_rows: int = 6  # that a recurrent network jumps at
    least_scale: float = 0.3  # so that an input that hardly varies in training is not blown up
    least_variance: float = 0.03  # likewise for a direction among the terms
    least_size: float = 0.05  # of the usual one, added before the logarithm
    shortest_lead: float = 0.005  # so that the usual error stays above zero
    near_decay: float = 6.0  # exp(-6 * lead) tells the first sixth of the horizon from the rest
    # Limits of `soft_clip`, in standard deviations or in units.
    level_limit: float = 2.0
    level_term_limit: float = 8.0
    covariate_limit: float = 3.0
    recent_limit: float = 3.0
    widest_level: float = 30.0  # a hard limit, for a head for each channel
    # Among comparable series, large ones count for more, by their unit over the table's step within this range.
    error_weights: tuple[float, ...] = (0.2, 5.0)
    curve_pieces: int = 6  # of the mean curve by age
    ramp_limit: float = 2.0  # lengths of its last piece, beyond which it flattens


@dataclass(frozen=True)
class NetworkConfig:
    head_gain: float = 0.01  # so that an untrained network gives the simple forecast
    term_gain: float = 0.1  # on the coefficients, since there are many and their effects add up
    mixtures: int = 16  # of all channels' terms, through which one channel moves another
    averaged_share: float = 5.0  # forecasts use the weights' average over about the last fifth of training
    most_averaged_steps: int = 500
    warm_penalty: float = 0.03  # beside the whitened terms' mean squares, which are at most 1

    # A head for each channel.
    channel_width: int = 48
    channel_sharing: float = (
        5000.0  # training values, at which a channel's own weights learn at half the pace
    )
    channel_head_gain: float = 0.03
    channel_term_gain: float = 0.3

    # The loss.
    large_error: float = 6.0  # beyond it the loss grows linearly
    least_scale: float = 0.05  # so that no pair outweighs all others
    most_scale: float = (
        40.0  # beyond it the loss grows with the scale, which would otherwise be free to drift
    )
    tail: float = 0.05  # the quantile that trains the scale on each side
    scales_to_tail: float = (
        1.6  # about the normal distribution's, so that a scale is near a standard deviation
    )


@dataclass(frozen=True)
class RidgeConfig:
    neighbours: int = 6  # other channels whose terms a channel is given
    likeness_term: str = "level 4"  # by whose correlation they are chosen
    shared_terms: tuple[str, ...] = ("level 2", "level 4", "level 40", "level 1000")
    least_scale: float = 0.1  # so that a regressor that hardly varies in training is not blown up
    near_lead: float = 0.05  # A pair weighs 1 / (lead + this), or long leads would drown what short ones show
    recency: float = 5.0  # on a shared calendar, the latest pair counts this many times the earliest

    # The candidates, which are averaged by their held-out errors.
    log_penalties: tuple[float, ...] = (-0.5, 5.0)  # the least and the most, as powers of ten
    penalties: int = 12
    centres: tuple[str, ...] = (
        "simple",
        "level 1000",
    )  # that a penalty may draw towards, beside the last value
    huber: float = 1.25  # mean absolute errors, beyond which a pair weighs less in the robust ones
    temperature: float = 0.02  # one whose held-out error is this much larger counts 1 / e as much
    freedom_cost: float = 2.0  # for each effective parameter, as in Akaike's criterion

    # The standard deviation of the coefficients, beside 1 for the channel's own terms.
    change_prior: float = 0.55  # of growth, and of the change in the seasons' phases
    other_prior: float = 0.3

    # Limits on the regressors, so that no pair has much leverage.
    neighbour_limit: float = 3.0
    curve_limit: float = 8.0
    most_growth: float = 20.0  # the size in the unit
    most_step: float = 5.0  # the table's step in the unit
    most_factor: float = 10.0  # the same as a factor
    longest_lead: float = 2.0
    usual_nearness: float = 0.2  # which centre the last two shapes of the lead
    usual_shortness: float = 0.3


@dataclass(frozen=True)
class KalmanConfig:
    most_modes: int = 12  # of the SDE, which has two for each channel and two more
    steps: int = 200  # of Adam, whose rate falls to zero
    batch: int = 96
    first_rate: float = 0.06
    coupling_penalty: float = 1.0  # on its squares, over the number of series: few keep the modes independent
    shift_pace: float = 0.1  # of the others', since the mean curve is nearly right


@dataclass(frozen=True)
class ForestConfig:
    own_trees: int = 10  # of each member, which only give its held-out errors
    final_trees: int = 60  # of the member that has seen the most, which give forecasts
    depth: int = 24  # at most
    least_leaf: float = 16.0  # pairs
    column_share: float = 0.3  # that are tried at each cut
    most_columns: int = 160  # beyond which other channels' are left out, for speed
    fewest_pairs: int = 200  # in the training set
    pairs_for_a_tree: int = 8000
    ordinary: float = 3.0  # usual errors. A leaf is a mean, and would water down a larger effect that is rare
    large_error: float = 6.0  # up to which the regression's errors are learnt
    # A large table's networks learn what trees would, and forecast sooner. So there the first member's trees are a
    # trial: at this share they must lower the regression's validation error by that much.
    trial_share: float = 0.4
    least_gain: float = 0.003


@dataclass(frozen=True)
class OutputConfig:
    # The damped trend, for origins older than any in training.
    trend_term: str = "slope 3"
    damping: float = 0.5
    explained_by_age: tuple[float, ...] = (
        0.2,
        0.5,
    )  # of a channel's variance, as the trend's share goes to 1
    takeover: float = 0.5  # horizons beyond the oldest origin, by which it has its full share

    # New series.
    fewest_series: int = 3  # to learn a level from
    enough_pairs: int = 50  # without a value, from which the components learn that case as well
    least_spread: float = 0.05  # between series of the same context, in logarithms

    knee: float = (
        0.1  # standard deviations from zero, at which the mean of a positive value bends away from it
    )


@dataclass(frozen=True)
class FeedbackConfig:
    """`output/feedback.py` has the formulas. A z is an error over the absolute error that its forecast expected."""

    rows: int = 16  # whose one-step errors a series carries. Zero turns feedback off
    largest_z: float = 3.75  # so that one spike is no evidence
    clear_bias: float = 4.1  # the t at which the correction has half its gain
    gain: float = 1.8  # above 1, since the limit understates a large bias
    lead_power: float = 0.7  # a bias grows with the lead as this power of the spread
    handicap: float = 4.3  # the log odds against a simple forecast, while it and the model err as expected
    surprise_power: float = 4.6  # in those odds, of the model's errors over those that it expected
    error_power: float = 3.2  # likewise of its errors over the simple forecast's
    novelty_power: float = 30.0  # and of 1 plus the novelty, which shows before the errors do
    widening_power: float = 0.4  # of the errors' size, by which the interval grows
    narrowing_power: float = 0.1  # less, since the latest rows are often those of training


@dataclass(frozen=True)
class Config:
    """A constant's name is that of its group and its own, as in `forest.final_trees`."""

    summaries: SummaryConfig = SummaryConfig()
    scale: ScaleConfig = ScaleConfig()
    effects: EffectConfig = EffectConfig()
    modes: ModeConfig = ModeConfig()
    pairs: PairConfig = PairConfig()
    influence: InfluenceConfig = InfluenceConfig()
    inputs: InputConfig = InputConfig()
    networks: NetworkConfig = NetworkConfig()
    ridge: RidgeConfig = RidgeConfig()
    kalman: KalmanConfig = KalmanConfig()
    forest: ForestConfig = ForestConfig()
    folds: FoldConfig = FoldConfig()
    weights: WeightConfig = WeightConfig()
    calibration: CalibrationConfig = CalibrationConfig()
    output: OutputConfig = OutputConfig()
    feedback: FeedbackConfig = FeedbackConfig()

    def by_name(self) -> dict[str, Any]:
        return {
            f"{group}.{name}": value for group, own in vars(self).items() for name, value in vars(own).items()
        }

    def updated(self, changes: Mapping[str, Any]) -> Self:
        present = self.by_name()
        by_group: dict[str, dict[str, Any]] = {group.name: {} for group in fields(self)}
        for key, value in changes.items():
            if key not in present:
                raise InputError(
                    f"tuning: the model has no constant {key!r}.{suggestion(key, list(present))}"
                )
            group, name = key.split(".")
            by_group[group][name] = _like(present[key], value, key)
        return replace(
            self, **{group: replace(getattr(self, group), **own) for group, own in by_group.items()}
        )


def _like(present: Any, value: Any, key: str) -> Any:
    """`value` in the type of the `present` one, since kernels are compiled for those types."""
    if isinstance(present, tuple):
        require(isinstance(value, list | tuple), f"tuning: {key} must be a list; got {value!r}.")
        return tuple(_like(present[0] if present else "", item, key) for item in value)
    allowed = (int, float) if type(present) is float else (type(present),)
    require(type(value) in allowed, f"tuning: {key} must be of the kind of {present!r}; got {value!r}.")
    return type(present)(value)
