"""The test scores of a run on a table, in plain words."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from lightning import Trainer

from lightning_njode.callbacks import SeriesScores
from lightning_njode.core import Schema, spoken_span
from lightning_njode.training.diagnosis import Loss, likely_cause
from lightning_njode.training.outcome_verdict import report_outcome_verdict

log = logging.getLogger(__name__)

_RELATIVE_SCORES = {"last_value": "test/relative_mse", "seasonal_naive": "test/seasonal_relative_mse"}
_MOST_NAMED = 3
_LEAST_COVERAGE = 0.75  # of 90 % intervals, which then miss two and a half times too often
_FEW_VALUES = 5  # with fewer forecasts than this, a naive one is often far better by luck
_FAR_WORSE = 3  # a ratio of errors
_TOLERATED_SHARE = 0.05  # of the series, which may pass that ratio unremarked


def report_verdict(
    results: dict[str, float], schema: Schema, horizon: float | None, trainer: Trainer | None = None
) -> None:
    """Print how the model compares with the naive forecasts, and warn if it loses or the test was no test."""
    if "test/brier" in results:
        report_outcome_verdict(results, schema, horizon)
    elif "test/line_mse" in results:
        _compare_with_line(results)
    else:
        _compare_with_naive(results, schema, horizon, trainer)
    if schema.table and (held := results.get("test/coverage_90", 1)) < _LEAST_COVERAGE:
        log.warning(
            f"The 90 % intervals hold only {100 * held:.0f} % of the test values, so they are far too narrow. The test "
            "set is unlike the rest, or too small to tell. Check with backtest, and until then ask for a higher level."
        )
    if schema.table and (share := results.get("test/trained_on")):
        log.warning(
            f"About {100 * share:.0f} % of these rows are the model's own training rows, so the scores flatter it. "
            "Score it on new rows."
        )


def _compare_with_line(results: dict[str, float]) -> None:
    """For a model that fills gaps."""
    if "test/line_relative_mse" not in results:
        print(
            "\nThe straight line between neighbours is exact on the test set, so no model can beat it.",
            flush=True,
        )
        return
    ratio = round(results["test/line_relative_mse"] ** 0.5, 2)
    print(
        f"\nOn values hidden in the test set, the model's error is {ratio:.2f} times that of the straight line "
        f"between their neighbours{_coverage(results)}.",
        flush=True,
    )
    if ratio > 1:
        log.warning(
            "The model loses to the straight line, so use its intervals rather than its means. More rows, or "
            "columns that move with these, would help it."
        )


def _coverage(results: dict[str, float]) -> str:
    held = results.get("test/coverage_90")
    return "" if held is None else f", and its 90 % intervals hold {100 * held:.0f} % of the values"


def _compare_with_naive(
    results: dict[str, float], schema: Schema, horizon: float | None, trainer: Trainer | None
) -> None:
    rivals = _rivals(schema)
    ratios = {
        rivals[rival]: round(
            results.get(relative, results["test/mse"] / results[f"test/{rival}_mse"]) ** 0.5, 3
        )
        for rival, relative in _RELATIVE_SCORES.items()
        if rival in rivals and results.get(f"test/{rival}_mse")
    }
    if not schema.table or not ratios:
        return
    reach = f"Up to {spoken_span(horizon, schema.dates)} ahead" if horizon else "One step ahead"
    errors = " and ".join(f"{ratio:.2f} times that of {rival}" for rival, ratio in ratios.items())
    print(f"\n{reach}, the model's error on the test set is {errors}{_coverage(results)}.", flush=True)
    callbacks = getattr(trainer, "callbacks", ())
    series = next((c.comparison for c in callbacks if isinstance(c, SeriesScores)), None)
    if trainer is not None and series is not None and len(series):
        if len(series) > 1:
            print(_by_series(series, rivals, vars(trainer)["datamodule"]), flush=True)
        if loss := _loss(ratios, series):
            log.warning(f"The model loses {loss.extent}. {likely_cause(loss, series, results, trainer)}")
    elif winners := _winners(ratios):
        log.warning(f"The model loses {winners}.")


def _rivals(schema: Schema) -> dict[str, str]:
    """Their names in words. A model is not shown an output column, so there the rival is the training mean."""
    fed = [channel.fed for channel in schema.channels if channel.scored]
    if not any(fed):
        return {"last_value": "the training mean"}
    aside = "" if all(fed) else " (for output columns, the training mean)"
    return {"last_value": f"the last value{aside}", "seasonal_naive": "the seasonal naive forecast"}


def _by_series(series: pd.DataFrame, rivals: dict[str, str], datamodule: Any) -> str:
    losers = series[series["ratio"] > 1]
    if not len(losers):
        return f"It loses to a naive forecast on none of the {len(series):,} series."
    evidence = np.log(losers["ratio"]) * (losers["values"] / _FEW_VALUES).clip(upper=1)
    worst = losers.loc[evidence.nlargest(_MOST_NAMED).index].sort_values("ratio", ascending=False)
    named = [
        f"{_name(number, datamodule)} ({ratio:,.2f} times the error of {rivals[rival]})"
        for number, ratio, rival in zip(worst["series"], worst["ratio"], worst["rival"], strict=True)
    ]
    return (
        f"It loses to a naive forecast on {len(losers):,} of {len(series):,} series "
        f"({100 * len(losers) / len(series):.0f} %). Worst: {'; '.join(named)}."
    )


def _name(series: int, datamodule: Any) -> str:
    if series < 0 or not hasattr(datamodule, "label_rows"):
        return "a series without an id"
    ids = datamodule.label_rows(np.array([series]), np.zeros(1)).iloc[:, :-1]
    return ", ".join(f"{column} {values.iloc[0]}" for column, values in ids.items())


def _winners(ratios: dict[str, float]) -> str:
    return " and ".join(f"to {rival}" for rival, ratio in ratios.items() if ratio > 1)


def _loss(ratios: dict[str, float], series: pd.DataFrame) -> Loss | None:
    """Pooled errors are those of the largest series, so a model can also lose where they do not show it."""
    losers = series[series["ratio"] > 1]
    far_worse = losers[(losers["ratio"] > _FAR_WORSE) & (losers["values"] >= _FEW_VALUES)]
    if len(series) > 1 and len(far_worse) > _TOLERATED_SHARE * len(series) and not _winners(ratios):
        extent = f"by over {_FAR_WORSE} times on {len(far_worse):,} of {len(series):,} series"
        return Loss(extent, far_worse, far_worse["ratio"].median())
    if winners := _winners(ratios):
        return Loss(
            winners, losers if len(losers) else series, max(*ratios.values(), series["ratio"].median())
        )
    if len(losers) > len(series) / 2:
        return Loss("to a naive forecast on most series", losers, series["ratio"].median())
    return None
