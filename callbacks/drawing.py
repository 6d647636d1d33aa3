"""Drawing forecasts. Figures are made without pyplot, so no window or global state is involved."""

from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, Schema, atomic
from lightning_njode.tables import Labeller, Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SERIES, MOST_CHANNELS = 3, 4
_DOSE_HEIGHT = 0.1


def new_figure(rows: int = 1, columns: int = 1) -> tuple["Figure", Any]:
    """A figure and its [rows, columns] axes."""
    from matplotlib.figure import Figure  # half a second that most commands need not wait

    figure = Figure(figsize=(1.2 + 4.2 * columns, 1.0 + 2.4 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: "Figure", path: str | Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, format=Path(path).suffix[1:] or "png", dpi=110)


def spanning_times(batch: Batch, end: Tensor, points: int = 200) -> Tensor:
    """An even grid from each series' first row to `end` [B], with both sides of every row."""
    start = batch.times[:, :1]
    grid = start + (end[:, None] - start) * torch.linspace(0, 1, points).to(start)
    earlier = batch.times.nextafter(start - 1).maximum(start)
    return torch.cat([grid, batch.times, earlier], 1).sort(1).values


def plot_forecasts(
    batch: Batch,
    times: Tensor,
    forecast: Forecast,
    schema: Schema,
    label: Labeller,
    level: float = 0.9,
) -> "Figure":
    """A column for each series and a row for each of the most observed output channels."""
    batch, forecast, times = batch.to("cpu"), forecast.to("cpu"), times.cpu()
    ids = np.arange(len(batch)) if batch.ids is None else batch.ids.numpy()

    def to_axis(stamps: Tensor) -> np.ndarray:
        column = label(np.full(len(stamps), ids[0]), stamps.numpy()).iloc[:, -1]
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.dt.start_time.to_numpy()
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy() / 3600
        return (column.dt.tz_localize(None) if column.dtype.kind == "M" else column).to_numpy()

    counts = batch.mask.sum((0, 1)).tolist()
    outputs = [i for i, channel in enumerate(schema.channels) if channel.scored]
    shown = sorted(sorted(outputs, key=lambda i: -counts[i])[:MOST_CHANNELS])
    figure, axes = new_figure(len(shown), len(batch))
    band = None if forecast.variance is None else forecast.interval(level)
    for row, channel in enumerate(shown):
        axes[row, 0].set_ylabel(schema.channels[channel].name, parse_math=False)
        for series, axis in enumerate(axes[row]):
            at, entry = to_axis(times[series]), (series, slice(None), channel)
            if band is not None:
                legend = f"{level:.0%} interval"
                axis.fill_between(
                    at, band[0][entry], band[1][entry], color="C0", alpha=0.2, lw=0, label=legend
                )
            axis.plot(at, forecast.mean[entry], color="C0", label="prediction")
            if batch.truth is not None:
                grid = to_axis(batch.truth.times[series])
                axis.plot(
                    grid, batch.truth.mean[entry], "--", color="C1", lw=1, label="true conditional mean"
                )
            for points, style, legend in ((batch, "k.", "observed"), (batch.targets, "C3x", "held out")):
                if points is not None:
                    seen = points.mask[entry]
                    when = to_axis(points.times[series, seen])
                    axis.plot(when, points.values[entry][seen], style, markersize=5, label=legend)
            _mark_doses(axis, batch, series, to_axis(batch.times[series]), at[-1], schema)
            axis.tick_params("x", labelrotation=30 if at.dtype.kind == "M" else 0)
    keys = label(ids, times[:, 0].numpy())
    for series, (top, bottom) in enumerate(zip(axes[0], axes[-1], strict=True)):
        title = ", ".join(f"{name} {keys[name].iloc[series]}" for name in keys.columns[:-1])
        top.set_title(title, parse_math=False, fontsize="medium")
        bottom.set_xlabel(
            keys.columns[-1] + " (hours)" * (keys.dtypes.iloc[-1].kind == "m"), parse_math=False
        )
    entries = {
        name: handle
        for axis in axes[0]
        for handle, name in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    box = figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=min(3 * len(batch), 6), frameon=False
    )
    for text in box.get_texts():
        text.set_parse_math(False)
    return figure


def _mark_doses(axis: Any, batch: Batch, series: int, at: np.ndarray, end: Any, schema: Schema) -> None:
    """Along the bottom, a stem for each dose and a bar for each infusion, as tall as the amount or rate."""
    dosing, names = Layout.of(schema).dosing, schema.names
    along, colours = axis.get_xaxis_transform(), cycle(("C2", "C4", "C5", "C6"))
    for i, name in enumerate(names["doses"] if batch.dose is not None else ()):
        height, colour = _heights(batch.dose, series, i), next(colours)
        if (given := height > 0).any():
            axis.vlines(at[given], 0, height[given], colour, lw=2, transform=along, label=f"dose ({name})")
    for name in dosing.infusion_names if dosing else ():
        height, colour = _heights(batch.control, series, names["controls"].index(name)), next(colours)
        if height.any():
            style = {"step": "post", "color": colour, "alpha": 0.6, "lw": 0, "label": f"infusion ({name})"}
            axis.fill_between(np.append(at, end), np.append(height, 0), transform=along, **style)
    if batch.dose is not None or dosing:
        low, high = axis.get_ylim()
        axis.set_ylim(low - _DOSE_HEIGHT * (high - low), high)


def _heights(inputs: Any, series: int, column: int) -> np.ndarray:
    """As shares of an axis' height, on one scale for all series."""
    sizes = inputs[..., column].nan_to_num().abs()
    return (_DOSE_HEIGHT * sizes[series] / sizes.max().clamp(min=1e-30)).numpy()
