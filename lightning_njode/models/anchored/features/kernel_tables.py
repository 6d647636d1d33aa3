"""What the summaries' kernel is told of the definition's constants and of a model's settings."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from lightning_njode.core import Season
from lightning_njode.kernels import records_of
from lightning_njode.kernels import summaries as kernel
from lightning_njode.models.anchored.features import (
    jumps,
    levels,
    naive,
    reading,
    regular,
    seasons,
    signature,
)
from lightning_njode.models.anchored.features.scale import STD_PER_MEAN_ERROR
from lightning_njode.models.anchored.features.scan import BASELINE_SPANS
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.anchored.horizon import usual_gap


def _rates(spans: Iterable[float]) -> tuple[float, ...]:
    return tuple(1 / span for span in spans)


_CONSTANTS = {
    "window": jumps.WINDOW,
    "rank": jumps.RANK,
    "threshold": jumps.THRESHOLD,
    "prior_steps": jumps.PRIOR_STEPS,
    "burst": jumps.BURST,
    "episode": jumps.EPISODE,
    "dead_zone": jumps.DEAD_ZONE,
    "earlier_values": jumps.EARLIER_VALUES,
    "recurrence_cycles": jumps.RECURRENCE_CYCLES,
    "usual_cycles": jumps.USUAL_CYCLES,
    "gap_span": regular.GAP_SPAN,
    "covariate_allowance": regular.COVARIATE_ALLOWANCE,
    "first_values": regular.FIRST_VALUES,
    "largest_shift": regular.LARGEST_SHIFT,
    "shift_span": regular.SHIFT_SPAN,
    "level_rates": _rates(levels.LEVEL_SPANS),
    "step_rates": _rates(levels.STEP_SPANS),
    "least_size": levels.LEAST_SIZE,
    "profile_cycles": tuple(seasons.CYCLES.values()),
    "deviation_prior": seasons.DEVIATION_PRIOR,
    "value_prior": seasons.VALUE_PRIOR,
    "compared_cycles": seasons.COMPARED_CYCLES,
    "leeway": seasons.LEEWAY,
    "drift_places": [levels.STEP_SPANS.index(span) for span in naive.DRIFT_SPANS],
    "mean_places": [levels.LEVEL_SPANS.index(span) for span in naive.MEAN_SPANS],
    "mean_cycles": naive.MEAN_CYCLES,
    "difference_rates": _rates(naive.DIFFERENCE_SPANS),
    "naive_cycles": naive.CYCLES,
    "size_ratios": naive.SIZE_RATIOS,
    "enough": naive.ENOUGH,
    "baseline_rates": _rates(BASELINE_SPANS),
    "step_limit": signature.STEP_LIMIT,
    "most_steps": max(levels.STEP_SPANS),
    "most_unit": levels.MOST_UNIT,
    "least_gap": levels.LEAST_GAP,
    "unmeasured_wait": levels.UNMEASURED_WAIT,
    "term_limit": levels.TERM_LIMIT,
    "calm": levels.CALM,
    "drift_spans": naive.DRIFT_SPANS,
    "lasting_span": naive.LASTING_SPAN,
    "recent_doubt": naive.RECENT_DOUBT,
    "doubt": naive.DOUBT,
    "sharpness": naive.SHARPNESS,
    "untried": naive.UNTRIED,
    "least_error": naive.LEAST_ERROR,
    "most_relative_error": naive.MOST_RELATIVE_ERROR,
    "few_tries": naive.FEW_TRIES,
    "std_per_mean_error": STD_PER_MEAN_ERROR,
    "ahead_limit": reading.AHEAD_LIMIT,
    "jump_limit": reading.JUMP_LIMIT,
    "effect_ratios": reading.SIZE_RATIOS,
    "longest_baseline": BASELINE_SPANS.index(max(BASELINE_SPANS)),
    "baseline_level": levels.LEVEL_SPANS.index(max(BASELINE_SPANS)),
}
LAYOUTS = kernel.layouts(_CONSTANTS)
_SCALES = ("step", "power", "typical_size", "least_size", "large_step", "prior_steps")
_FLAGS = ("non_negative", "proportional", "scale_free")
_SCALE = np.dtype([(name, "f8") for name in (*_SCALES, *_FLAGS, "zero")], align=True)
_SEASON = {"period": 0.0, "bins": 0, "leap_bins": 0, "first_leap": 0}
_PROFILE = {"period": 0.0, "bins": 0, "first": 0, "index": 0, "finest": True, "drifts": True, "forecasts": 0}


def tables_of(settings: Settings) -> kernel.Tables:
    schema, memory = settings.schema, settings.signature.signature.memory
    fitted: dict[str, Any] = settings.step_scale._buffers
    zeros = [-channel.center / channel.scale for channel in schema.channels]
    scales = np.array(
        list(zip(*(fitted[name].tolist() for name in _SCALES + _FLAGS), zeros, strict=True)), _SCALE
    )
    constants = _constants(
        size_rates=_rates(map(settings.at_least_a_cycle, levels.SIZE_SPANS)),
        error_rates=_rates(naive.error_spans(settings)),
        time_unit=float(schema.time_unit),
        signature_memory=float(memory or np.inf),
        usual_gap=float(usual_gap(schema)),
        horizon=float(settings.horizon),
    )
    return kernel.Tables(constants, scales, *_season_tables(tuple(schema.seasons)))


@cache
def _constants(**of_model: float | tuple[float, ...]) -> np.ndarray:
    return records_of([_CONSTANTS | of_model], like=_CONSTANTS | of_model)


@cache
def _season_tables(cycles: tuple[Season, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The seasons and their profiles, each with the place where its bins begin."""
    by_season, by_profile = [], []
    first_leap, first = sum(season.bins for season in cycles[:1]), 0
    for index, season in enumerate(cycles):
        leap_bins = min(season.bins, jumps.RECURRENCE_BINS)
        by_season.append(vars(season) | {"leap_bins": leap_bins, "first_leap": first_leap})
        first_leap += leap_bins
        for profile in seasons.resolutions(season):
            roles = {"finest": profile is season, "drifts": season.bins <= naive.MOST_BINS}
            forecasts = roles["finest"] * (2 + roles["drifts"])  # the mean, the naive one, and the drift
            by_profile.append(
                vars(profile) | roles | {"first": first, "index": index, "forecasts": forecasts}
            )
            first += profile.bins
    return records_of(by_season, like=_SEASON), records_of(by_profile, like=_PROFILE)
