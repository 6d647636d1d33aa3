"""Drawing forecasts. Figures are made without pyplot, so no window or global state is involved."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, Schema, atomic
from lightning_njode.tables import Labeller

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SERIES, MOST_CHANNELS = 3, 4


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
            axis.tick_params("x", labelrotation=0 if at.dtype.kind == "f" else 30)
    keys = label(ids, times[:, 0].numpy())
    for series, (top, bottom) in enumerate(zip(axes[0], axes[-1], strict=True)):
        title = ", ".join(f"{name} {keys[name].iloc[series]}" for name in keys.columns[:-1])
        top.set_title(title, parse_math=False, fontsize="medium")
        bottom.set_xlabel(keys.columns[-1], parse_math=False)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
