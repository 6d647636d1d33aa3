"""Forecasts as long tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Forecast, Outcome, Schema
from lightning_njode.tables.cells import Cells, frame_of
from lightning_njode.tables.parsing.names import read_ids

# (series [N], times [N]) -> their id and time columns
Labeller = Callable[[np.ndarray, np.ndarray], pd.DataFrame]


def plain_labels(series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"id": series, "time": times})


def number_columns(quantiles: Sequence[float]) -> list[str]:
    return list(dict.fromkeys(_names(quantiles)))


def _names(quantiles: Sequence[float]) -> list[str]:
    return ["mean", "std", "lower", "upper", *(f"q{p:g}" for p in quantiles)]


def sorted_by_id(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """As the series of one table are. Each keeps the order of its own rows."""
    series = read_ids(Cells(rows, "The result"), columns)[0]
    return rows.take(series.argsort(kind="stable")).reset_index(drop=True)


def forecast_rows(*arguments: Any, **options: Any) -> pd.DataFrame:
    """`forecast_columns` as a table."""
    return pd.DataFrame(forecast_columns(*arguments, **options))


def forecast_columns(
    forecast: Forecast,
    schema: Schema,
    ids: Tensor,
    times: Tensor,
    wanted: Tensor,
    level: float = 0.9,
    quantiles: Sequence[float] = (),
) -> dict[str, np.ndarray]:
    """An entry for each `wanted` [B, Q, D] one, with the provisional columns `series` and `at`.

    A model without a variance leaves `std`, `lower` and `upper` empty.
    """
    chosen = wanted.cpu().numpy()
    series, query, channel = chosen.nonzero()
    spread = [torch.full_like(forecast.mean, torch.nan)] * 3
    if forecast.variance is not None:
        spread = [forecast.variance.sqrt(), *forecast.interval(level)]
    columns = [forecast.mean, *spread, *(forecast.quantiles(quantiles).unbind(-1) if len(quantiles) else ())]
    numbers = dict(zip(_names(quantiles), columns, strict=True))
    return {
        "series": ids.cpu().numpy()[series],
        "at": times.cpu().numpy()[series, query],
        "variable": np.array(schema.names["channels"], dtype=object)[channel],
    } | {name: column.detach().cpu().numpy()[chosen] for name, column in numbers.items()}


def probability_rows(outcome: Outcome, ids: Tensor, times: Tensor, probabilities: Tensor) -> pd.DataFrame:
    """One row for each of `probabilities` [N, K], under the same provisional columns."""
    count, kinds = probabilities.shape
    return pd.DataFrame(
        {
            "series": ids.cpu().numpy().repeat(kinds),
            "at": times.cpu().numpy().repeat(kinds),
            outcome.header: np.tile(outcome.values, count),
            "probability": probabilities.flatten().cpu().numpy(),
        }
    )


def labelled(rows: pd.DataFrame | dict[str, np.ndarray], label: Labeller) -> pd.DataFrame:
    """Sort by series and time, and put the data's own id and time columns in front. An `origin` is a time too.

    If `label` has `dials`, its method `as_read` takes those meters and angles back to their readings. Its own `label`
    then gives the columns without the cost of a DataFrame.
    """
    columns, columns_at = _columns_of(rows), getattr(label, "label", label)
    keys = [np.asarray(columns[name]) for name in ("series", "origin", "at") if name in columns]
    order = slice(None) if _is_sorted(keys) else np.lexsort(keys[::-1])
    columns = {name: column[order] for name, column in columns.items()}
    if getattr(label, "dials", None):
        columns = _columns_of(label.as_read(pd.DataFrame(columns)))  # type: ignore[attr-defined]
    series = np.asarray(columns.pop("series"))
    if "origin" in columns:
        columns["origin"] = label(series, np.asarray(columns["origin"])).iloc[:, -1].array
    labels = _columns_of(columns_at(series, np.asarray(columns.pop("at"))))
    front = {f"{name}_key" if name in columns else name: own for name, own in labels.items()}
    return frame_of(front | columns, len(series), copy=not isinstance(rows, dict))


def _columns_of(frame: pd.DataFrame | dict[str, Any]) -> dict[str, Any]:
    return frame if isinstance(frame, dict) else {name: column.array for name, column in frame.items()}


def _is_sorted(keys: list[np.ndarray]) -> bool:
    """By the first key, then the second, and so on."""
    in_order: Any = True
    for key in reversed(keys):
        in_order = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & in_order)
    return bool(np.all(in_order))
