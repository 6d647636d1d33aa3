"""A backtest's scores. They are made from sums, so that the rows need not be in memory together."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from lightning_njode.callbacks import MOST_CHANNELS, new_figure
from lightning_njode.core import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

By = Literal["horizon", "series"]

_FORECASTS = {"mean": "rmse", "last_value": "last_value_rmse", "seasonal_naive": "seasonal_naive_rmse"}
_MOST_LEADS, _LEAD_BINS = 14, 8
_MOST_EXACT_LEADS, _LEAD_BITS = 100_000, 10  # beyond so many, leads are rounded up by at most 0.2 %
_TURN = 360


class Summary(pd.DataFrame):
    """A DataFrame that prints all its columns, however narrow the terminal is."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def __repr__(self) -> str:
        most = pd.get_option("display.max_rows")
        return self.to_string(
            index=any(self.index.names) or self.index.dtype.kind != "i",
            float_format=pd.get_option("display.float_format") or _short,
            max_rows=most,
            show_dimensions="truncate",
        )


def _short(number: float) -> str:
    """Four significant digits, but all of those before the point."""
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:#.4g}"


class Sums:
    """Of the errors and the covered values, by lead or by series. `add` each part of a backtest."""

    def __init__(self, by: By, angles: list[str]) -> None:
        require_choice("by", by, ("horizon", "series"))
        self._by, self._angles = by, angles
        self._parts: list[pd.DataFrame] = []

    def add(self, rows: pd.DataFrame) -> None:
        rows = pd.DataFrame(rows[rows["censored"] == 0] if "censored" in rows else rows)
        rows = _the_short_way_round(rows, self._angles)
        ids = list(rows)[: list(rows).index("variable") - 1]  # the time column follows them
        keys = [rows[name] for name in ((*ids, "variable") if self._by == "series" else ("variable", "lead"))]
        errors = {score: rows[name] - rows["observed"] for name, score in _FORECASTS.items() if name in rows}
        inside = rows["observed"].between(rows["lower"], rows["upper"]).where(rows["lower"].notna())
        terms = (pd.DataFrame(errors) ** 2).assign(
            coverage=inside.astype(float),
            mae=errors["rmse"].abs(),
            wape=rows["observed"].abs(),
            bias=errors["rmse"],
        )
        terms.insert(0, "values", 1)
        self._parts.append(terms.groupby(keys, observed=True).sum(min_count=1))
        if self._by == "horizon" and len(self._parts) > 1:
            sums = pd.concat(self._parts)
            leads = sums.index.get_level_values("lead").to_numpy()
            self._parts = [
                _by_lead(sums, _rounded_up(leads) if len(sums) > _MOST_EXACT_LEADS else leads, "lead")
            ]

    def summary(self) -> Summary:
        sums = pd.concat(self._parts)
        if self._by == "horizon":
            leads = sums.index.get_level_values("lead").to_numpy()
            sums = _by_lead(sums, _horizons(leads, sums["values"].to_numpy()), "horizon")
        table = sums.div(sums["values"], axis=0).assign(values=sums["values"])
        errors = list(table.filter(like="rmse"))
        table[errors] **= 0.5
        table["wape"] = table["mae"] / table["wape"].where(table["wape"] > 0)
        if self._by == "series":
            table["relative_rmse"] = table["rmse"] / table[errors[1:]].min(axis=1)
            table = table.sort_values("relative_rmse", ascending=False, kind="stable")
        return Summary(table.reset_index(allow_duplicates=True))


def _by_lead(sums: pd.DataFrame, leads: np.ndarray, name: str) -> pd.DataFrame:
    return sums.groupby([sums.index.get_level_values("variable"), pd.Index(leads, name=name)]).sum(
        min_count=1
    )


def _rounded_up(leads: np.ndarray) -> np.ndarray:
    fraction, exponent = np.frexp(leads.astype(np.int64) if leads.dtype.kind == "m" else leads)
    rounded = np.ldexp(np.ceil(np.ldexp(fraction, _LEAD_BITS)), exponent - _LEAD_BITS)
    return rounded.astype(np.int64).astype(leads.dtype) if leads.dtype.kind == "m" else rounded


def _horizons(leads: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each lead or, if they are many, the end of its bin. The bins hold equal numbers of values."""
    if len(np.unique(leads)) <= _MOST_LEADS:
        return leads
    order = leads.argsort()
    last = np.maximum(np.arange(1, _LEAD_BINS + 1) * counts.sum() // _LEAD_BINS, 1)
    ends = np.unique(leads[order][np.searchsorted(counts[order].cumsum(), last)])
    return ends[np.searchsorted(ends, leads)]


def _the_short_way_round(rows: pd.DataFrame, angles: list[str]) -> pd.DataFrame:
    """Moves the variables `angles` by whole turns, so that each error is at most half a turn."""
    if not angles:
        return rows
    turns = _TURN * rows["variable"].isin(angles)
    for name, reference in (("observed", "mean"), ("last_value", "observed"), ("seasonal_naive", "observed")):
        if name in rows:
            rows = rows.assign(
                **{name: rows[name] + turns * ((rows[reference] - rows[name]) / _TURN).round()}
            )
    return rows


def plot_summary(summary: pd.DataFrame, level: float) -> "Figure":
    unit = ""
    if summary["horizon"].dtype.kind == "m":
        unit, size = (
            (" (days)", "1D") if summary["horizon"].max() > pd.Timedelta("2D") else (" (hours)", "1h")
        )
        summary = summary.assign(horizon=summary["horizon"] / pd.Timedelta(size))
    variables = list(summary.groupby("variable"))[: 2 * MOST_CHANNELS]
    figure, axes = new_figure(len(variables), 2)
    for (name, own), (errors, coverage) in zip(variables, axes, strict=True):
        for score, label in zip(_FORECASTS.values(), ("model", "last value", "seasonal naive"), strict=True):
            if score in own:
                errors.plot(own["horizon"], own[score], ".-", label=label)
        errors.set_ylabel(f"RMSE of {name}", parse_math=False)
        errors.set_ylim(bottom=0)
        coverage.axhline(100 * level, color="grey", lw=1)
        coverage.plot(own["horizon"], 100 * own["coverage"], ".-")
        coverage.set(ylabel=f"inside the {level:.0%} interval (%)", ylim=(0, 102))
    for axis in axes[-1]:
        axis.set_xlabel(f"horizon{unit}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
