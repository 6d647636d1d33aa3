"""The tuned constants of the features. They are groups of the default model's config, which a checkpoint stores.

A span is about how many of the latest values an average is over. A unit is a pair's own, as `Pairs` says.
"""

from dataclasses import dataclass

from lightning_njode.core import require

_MOST_SORTED = 10  # numbers, which the kernel sorts in registers


@dataclass(frozen=True)
class SummaryConfig:
    """The kernel reads each number as `c.name`, and the reciprocals of `x_spans` as `c.x_rates`."""

    omitted: tuple[str, ...] = ()  # the names of summaries that no component is given

    # Averages, slopes and the unit.
    level_spans: tuple[int, ...] = (2, 4, 12, 40, 1000)
    step_spans: tuple[int, ...] = (1, 3, 10, 40)
    size_spans: tuple[int, ...] = (4, 40)  # of the distance from zero: recent and lasting
    longest_cycle: float = (
        24.0  # values. Sizes and errors span a cycle up to this, or nights would swing them
    )
    least_size_share: float = 0.2  # of the lasting size, so that a run of zeros does not make the unit vanish
    most_unit: float = 3.0  # of the series' own large steps, which overrule a prior that is far too large
    least_gap: float = (
        0.2  # usual gaps, added to the time under a slope, since near repeats would make it huge
    )
    unmeasured_wait: float = 10.0  # usual gaps, for a channel that has had no value
    step_size_floor: float = 0.1  # added to a step's relative size, so that its logarithm is finite

    # Limits of `soft_clip`, which bound one value's leverage.
    term_limit: float = 8.0  # units
    ahead_limit: float = 24.0  # units: a holiday or a dose may be many steps large
    jump_limit: float = 8.0  # units, which a jump's term never exceeds
    signature_limit: float = 3.0  # expected steps, which count as a move of 1
    context_limit: float = 3.0  # standard deviations

    # Spikes and level shifts.
    jump_window: int = 32  # steps, of which the fourth largest is a large one
    jump_threshold: float = 3.5  # large steps, or about six standard deviations of normal ones
    jump_prior_steps: float = 24.0  # over which the table's large step gives way to the series' own
    burst_length: int = 3  # values, within which leaps belong to one episode
    episode_length: int = 32  # values, after which a jump is final
    dead_zone: tuple[float, ...] = (
        0.2,
        0.4,
    )  # of a jump: a series this near to its start or its end is there
    earlier_values: int = (
        7  # whose median says where a series was, since the last may have been a dip or a peak
    )
    recurrence_bins: int = 52  # so that a yearly event may move by a week
    recurrence_cycles: float = 2.5  # within which a leap must have been seen before, to be no jump
    usual_cycles: int = 5  # whose median gives the usual step at a phase
    gap_span: float = 10.0  # of the usual gap. After a longer one, a step may be larger in proportion
    covariate_leniency: float = 5.0  # thresholds for each standard deviation by which a covariate has moved
    first_values: int = 3  # a wrong one, the jump from it, and the value that confirms the jump
    largest_shift: float = 10.0  # large steps, or a huge one would never fade
    shift_span: float = 10.0  # over which a shift counts as recent

    # Seasonal profiles.
    coarse_bins: int = 14  # of a second profile, which fills up sooner than one that resolves a holiday
    profile_cycles: tuple[float, ...] = (1.5, 8.0, 2.0)  # the memory of two deviations, and of the value
    deviation_prior: float = (
        0.3  # the weight of no deviation, which a phase reads as that has seldom been seen
    )
    value_prior: float = 0.05  # likewise of the level
    compared_cycles: int = 9  # of which two must show a deviation, so that one odd cycle is not repeated
    cycle_leeway: float = 1.5  # median absolute deviations between them, beyond the second most extreme

    # Seasons and covariates are compared with what they were over these spans.
    baseline_spans: tuple[int, ...] = (1, 4, 40)
    warm_up: int = (
        1  # values that are left out for seasons, since before them a series reads as the table's mean
    )
    effect_ratios: tuple[float, ...] = (0.5, 2.0)  # of the usual level, within which an effect grows with it
    late_penalty: float = 0.01  # on a late covariate's effect, relative to its own sum of squares

    # The simple forecasts. Their spans are among those of the steps and of the levels.
    drift_spans: tuple[int, ...] = (3, 40)
    mean_spans: tuple[int, ...] = (4, 1000)
    mean_cycles: float = 50.0  # the memory of the seasonal mean
    naive_cycles: int = 10  # whose median gives the seasonal drift
    most_drift_bins: int = 200  # for a seasonal drift; between two of more there is mostly noise
    size_ratios: tuple[float, ...] = (
        0.02,
        3.0,
    )  # within which an earlier cycle's change is scaled to today's size
    least_bin_share: float = 0.25  # of a time, that must lie in bins with a value
    difference_spans: tuple[int, ...] = (1, 4, 16)  # of the latest seasonal differences

    # Their weights.
    error_spans: tuple[int, ...] = (6, 20)  # recent and lasting, of at least one cycle and three
    recent_error_factor: float = (
        1.5  # recent errors count if even this multiple of them is below the lasting ones
    )
    error_prior: float = (
        2.0  # units. After n errors, this over n is added, since a few may be small by chance
    )
    weight_power: int = 4  # a forecast's weight is its error to the power of minus this
    untried_error: float = 1e3  # units, of a forecast that cannot be made
    least_error: float = 0.05  # expected steps, which are added to two errors before they are compared
    most_relative_error: float = 3.0  # a logarithm
    few_tries: float = 3.0  # after which a relative error counts half
    pattern_tries: int = 20  # of the seasonal drift, before it can show that the pattern is new

    def __post_init__(self) -> None:
        for name in ("earlier_values", "usual_cycles", "compared_cycles", "naive_cycles"):
            require(
                3 <= getattr(self, name) <= _MOST_SORTED,
                f"summaries.{name} must be from 3 to {_MOST_SORTED}.",
            )
        require(
            {*self.drift_spans} <= {*self.step_spans}
            and {*self.mean_spans, self.baseline_spans[-1]} <= {*self.level_spans},
            "summaries.drift_spans must be among the step_spans, and mean_spans and the last of the baseline_spans "
            "among the level_spans.",
        )


@dataclass(frozen=True)
class ScaleConfig:
    """Of `StepScale`."""

    stretch: int = 24  # measurements that count as one sample of a level and its steps
    long_series: int = 96  # measurements. Shorter ones are one sample each
    power_penalty: float = 0.05  # keeps the power at zero where the sizes hardly differ
    power_rounding: float = 0.02  # a power this near to 0 or 1 is that, which spares a logarithm in each row
    odd_sample: float = 4.0  # median deviations from the regression line, beyond which a sample is left out
    wide_range: float = 100.0  # between small and large series, from which on only a series' own size counts
    proportional_power: float = 0.7  # the least that is taken for 1 in such a table
    most_prior_steps: float = 12.0  # of a series' own, that the table's step is worth where series are alike
    large_step: float = 0.9  # a quantile, which is the prior of a series' own large step


@dataclass(frozen=True)
class EffectConfig:
    """Of `Effects`."""

    spans: tuple[float, ...] = (3.0, 12.0, 48.0)  # usual gaps, over which a known column's averages fade
    width: int = 64
    folds: int = 3
    stretches: int = 24  # of time at most, each of at least the `reach`, since pairs should stay within one
    reach: float = 8.0  # horizons on each side of a row, or the longest span, within which rows share a level
    batch: tuple[int, ...] = (64, 8)  # groups, and rows in each
    rate: float = 0.01
    steps: tuple[int, ...] = (25, 50, 100, 200, 400, 800)  # among which the held-out rows choose
    few_cycles: float = 8.0  # of a season, whose phase then nearly tells the date
    largest_input: float = 6.0  # a rare flag is many standard deviations
    offset: float = 0.02  # of a series' mean, which is added before the logarithm, for the sake of zeros
    largest_log_factor: float = 6.0
    small_factor: float = 0.15  # below which a zero is expected, and errors shrink no further
