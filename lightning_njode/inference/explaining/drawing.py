"""A picture of `explain`'s result."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lightning_njode.callbacks import MOST_SERIES, add_legend, format_time_axis, new_figure, on_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_parts(rows: pd.DataFrame) -> "Figure":
    """For the first few series and variables: the other parts as bars, stacked on the level."""
    *ids, time, _, _, _ = rows.columns
    panels = rows.groupby([*ids, "variable"], sort=False, observed=True)
    shown = [panel for panel, _ in zip(panels, range(MOST_SERIES), strict=False)]
    figure, axes = new_figure(len(shown), wide=True)
    for ((*keys, variable), own), (axis,) in zip(shown, axes, strict=True):
        parts = own.pivot_table("contribution", time, "part", sort=False, observed=True).sort_index()
        at, level = on_axis(parts.index.to_series()), parts.pop("level").to_numpy()
        gaps = np.diff(at)
        width = 0.8 * gaps.min() if len(gaps) else 0.8
        top, bottom = level.copy(), level.copy()
        for i, (name, part) in enumerate(parts.items()):
            edge = np.where(part > 0, top, bottom)
            axis.bar(at, part.to_numpy(), width, edge, color=f"C{i}", alpha=0.8, label=f" {name}")
            top, bottom = top + part.clip(lower=0), bottom + part.clip(upper=0)
        axis.plot(at, level, color="0.3", ls="--", lw=1, label="level")
        axis.plot(at, level + parts.sum(axis=1).to_numpy(), "k.-", lw=1.2, label="forecast")
        axis.use_sticky_edges = False
        format_time_axis(
            axis, np.array([at[0] - width, at[-1] + width]) if len(gaps) else at[[0, 0]], most_ticks=10
        )
        title = ", ".join(f"{name} {key}" for name, key in zip(ids, keys, strict=True))
        axis.set_title(title, parse_math=False, fontsize="medium")
        axis.set_ylabel(variable, parse_math=False)
    axes[-1, 0].set_xlabel(time, parse_math=False)
    add_legend(figure)
    return figure
