"""The state as NumPy records. Every field is float64, so an array of records is also a plain tensor.

A series that has had no row is all zeros.
"""

from typing import Any, NamedTuple

import numpy as np

from lightning_njode.kernels.summaries.jumps import RANK
from lightning_njode.kernels.summaries.levels import state_fields

FORECASTS = 3  # of each season: the mean, the naive forecast and the drift
MEAN, NAIVE, DRIFT = range(FORECASTS)
READINGS = 4  # of each profile
RECENT, LASTING, VALUE, MEDIAN = range(READINGS)


class Layouts(NamedTuple):
    series: np.dtype
    channel: np.dtype
    jumps: np.dtype  # two for each channel: of its ratios, and of its offsets
    step_bin: np.dtype  # their steps at one phase of a season
    profile: np.dtype  # one for each channel and each resolution of a season
    value_bin: np.dtype  # its values at one phase
    covariate: np.dtype  # one for each channel and covariate


def layouts(config: Any) -> Layouts:
    baselines, differences = len(config.baseline_spans), len(config.difference_spans)
    return Layouts(
        series=_layout("begun start origin gap decay"),
        channel=np.dtype([(name, "f8", shape) for name, shape in state_fields(config).items()], align=True),
        jumps=_layout(
            "values last moves large_step leapt_at before_leaps landed jump total shift before_episode size noise "
            "jumped_at ended_at standing usual share",
            earlier=config.earlier_values,
            window=config.jump_window,
            largest=RANK,
        ),
        step_bin=_layout("when size cycles", means=config.usual_cycles),
        profile=_layout(
            "level level_weight cycles_at_last difference",
            differences=differences,
            difference_weights=differences,
            at_last=config.naive_cycles,
            past=(READINGS, baselines),
            past_weights=baselines,
            errors=(FORECASTS, 2),
            error_weights=(FORECASTS, 2),
            tries=FORECASTS,
            reading=READINGS,
            changes=FORECASTS,
            known=FORECASTS,
        ),
        value_bin=_layout(
            "when size cycles least middle most mean_total mean_weight",
            totals=VALUE + 1,
            weights=VALUE + 1,
            deviations=config.compared_cycles,
            values=config.naive_cycles,
        ),
        covariate=_layout("latest", past=baselines, past_weights=baselines),
    )


def unknown_decays(threads: int, profiles: int) -> np.ndarray:
    """Each thread's latest factors of each profile, with the gaps that they are for. They are no part of the state."""
    layout = _layout("gap level bin_gap mean", totals=VALUE + 1)
    spacing = 2  # records, which keep two threads off one cache line
    return np.full((threads, (profiles + spacing) * layout.itemsize // 8), np.nan).view(layout)


def _layout(numbers: str, **arrays: int | tuple[int, int]) -> np.dtype:
    fields: list[Any] = [(name, "f8") for name in numbers.split()]
    fields += [(name, "f8", np.empty(shape).shape) for name, shape in arrays.items()]
    return np.dtype(fields, align=True)
