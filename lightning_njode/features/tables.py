"""What the kernel is told of the config, the seasons and the step scale, as records that no row changes."""

from functools import cache

import numpy as np

from lightning_njode.core import Schema, Season
from lightning_njode.features.config import SummaryConfig
from lightning_njode.features.horizon import usual_gap
from lightning_njode.features.scale import StepScale
from lightning_njode.kernels import constants_of, records_of

_SEASON = {"period": 0.0, "bins": 0, "leap_bins": 0, "first_leap": 0}
_PROFILE = {"period": 0.0, "bins": 0, "first": 0, "index": 0, "finest": True, "drifts": True, "forecasts": 0}


def constants_table(
    config: SummaryConfig, schema: Schema, horizon: float, signature_memory: float
) -> np.ndarray:
    gap = usual_gap(schema)
    cycle = min(schema.seasons[0].period / gap, config.longest_cycle) if schema.seasons else 0.0
    times = {
        "time_unit": schema.time_unit,
        "usual_gap": gap,
        "horizon": horizon,
        "signature_memory": signature_memory,
    }
    return _constants(config, cycle, **{name: float(time) for name, time in times.items()})


@cache
def _constants(config: SummaryConfig, cycle: float, **times: float) -> np.ndarray:
    """`cycle` is the number of values in the shortest season."""
    spans = {
        name.removesuffix("_spans"): own for name, own in vars(config).items() if name.endswith("_spans")
    }
    spans["size"] = np.maximum(config.size_spans, cycle)
    spans["error"] = np.maximum(config.error_spans, [cycle, 3 * cycle])
    return constants_of(
        config,
        **{f"{name}_rates": 1 / np.array(own) for name, own in spans.items()},
        drift_places=[config.step_spans.index(span) for span in config.drift_spans],
        mean_places=[config.level_spans.index(span) for span in config.mean_spans],
        longest_baseline=len(config.baseline_spans) - 1,
        baseline_level=config.level_spans.index(config.baseline_spans[-1]),
        **times,
    )


def scale_table(scale: StepScale, schema: Schema) -> np.ndarray:
    columns = {name: buffer.tolist() for name, buffer in scale.named_buffers(recurse=False)}
    columns["zero"] = [-channel.center / channel.scale for channel in schema.channels]
    return np.array(list(zip(*columns.values(), strict=True)), _numbers(*columns))


@cache
def _numbers(*names: str) -> np.dtype:
    return np.dtype([(name, "f8") for name in names], align=True)


@cache
def season_tables(config: SummaryConfig, seasons: tuple[Season, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The seasons and their profiles, each with the place where its bins begin."""
    by_season, by_profile = [], []
    first_leap, first = sum(season.bins for season in seasons[:1]), 0
    for index, season in enumerate(seasons):
        leap_bins = min(season.bins, config.recurrence_bins)
        by_season.append(vars(season) | {"leap_bins": leap_bins, "first_leap": first_leap})
        first_leap += leap_bins
        resolutions = (
            [season.bins, config.coarse_bins] if season.bins > 1.5 * config.coarse_bins else [season.bins]
        )
        for bins in resolutions:
            finest, drifts = bins == season.bins, season.bins <= config.most_drift_bins
            forecasts = 2 + drifts if finest else 0  # the mean, the naive one, and the drift
            roles = {"finest": finest, "drifts": drifts, "forecasts": forecasts}
            by_profile.append({"period": season.period, "bins": bins, "first": first, "index": index} | roles)
            first += bins
    return records_of(by_season, like=_SEASON), records_of(by_profile, like=_PROFILE)
