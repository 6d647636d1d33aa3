"""Scores and pictures of filled gaps.

A model that fills gaps scores values that it has hidden from itself, and adds the straight `line` through them to its
validation outputs. Callbacks that need a forecast stand back then.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

import torch
from lightning import Trainer
from torch import Tensor

from lightning_njode.callbacks.drawing import MOST_SERIES, plot_forecasts, regular_step
from lightning_njode.callbacks.predictions import labeller_of
from lightning_njode.callbacks.publishing import publish_figure
from lightning_njode.callbacks.scores import Contribution, Scores
from lightning_njode.core import Batch, Targets, doubts, within_measurements
from lightning_njode.tables import Labeller

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_ROWS, _POINTS = 150, 300
_ROUNDING = 1e-6  # of a channel's scale; with smaller errors the line is exact


class GapScores(Scores):
    """For hidden values: `median_mae`, beside the straight line's `line_mae` and `line_mse`.

    `line_relative_mse` is the mean over channels of mse / line_mse, in which no channel's unit dominates. The test
    set also gets `gaps.png`, with the band through the hidden values of a few series.
    """

    def names(self, model: Any) -> Sequence[str]:
        channels = range(len(model.schema.channels))
        return (
            "median_mae",
            "line_mae",
            "line_mse",
            *(f"{kind} {i}" for kind in ("model", "line") for i in channels),
        )

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        if "line" not in outputs:
            return
        forecast, targets, schema = outputs["forecast"], outputs["targets"], model.schema
        mask = targets.exact & schema.per_channel("scored", targets.mask)
        mean, median, line = (
            schema.difference(values, targets.values).double().where(mask, 0)
            for values in (forecast.mean, forecast.quantiles([0.5])[..., 0], outputs["line"])
        )
        for name, errors in (("median_mae", median.abs()), ("line_mae", line.abs()), ("line_mse", line**2)):
            yield name, errors.sum(), mask.sum()
        for kind, errors in (("model", mean), ("line", line)):
            for i, sums in enumerate(zip(errors.square().sum((0, 1)), mask.sum((0, 1)), strict=True)):
                yield f"{kind} {i}", *sums

    def report(self, trainer: Trainer, model: Any, split: str, scores: dict[str, float]) -> dict[str, float]:
        ratios = []
        for i, channel in enumerate(model.schema.channels):
            ours, line = scores.pop(f"model {i}", 0.0), scores.pop(f"line {i}", 0.0)
            if line > (_ROUNDING * channel.scale) ** 2:
                ratios.append(ours / line)
        return scores | ({"line_relative_mse": fmean(ratios)} if ratios else {})

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        super().on_test_batch_end(trainer, pl_module, outputs, batch, batch_idx, dataloader_idx)
        middle = (min(trainer.num_test_batches[0], 1000) - 1) // 2  # batches come sorted by length
        due = (dataloader_idx, batch_idx) == (0, middle) and trainer.is_global_zero
        if not (due and outputs and "line" in outputs):
            return
        batch = doubts.as_measured(batch)
        if batch.targets is None:  # the first draw
            hidden = outputs["targets"].mask[:, : batch.times.shape[1]]
            batch = replace(
                batch, mask=batch.mask & ~hidden, targets=Targets(batch.times, batch.values, hidden)
            )
        publish_figure(trainer, "gaps", plot_gaps(pl_module, batch[-MOST_SERIES:], labeller_of(trainer)))


def plot_gaps(model: Any, batch: Batch, label: Labeller, level: float = 0.9) -> "Figure":
    """The stretch of each series that has most gaps, or most `targets`, which are drawn as held out."""
    history, schema = batch.history(), model.schema
    shown = history.between(*_busiest_stretch(batch))
    start, end, step = shown.times[:, :1], shown.times[:, -1:], regular_step(shown)
    times = start + (end - start) * torch.linspace(0, 1, _POINTS).to(start)
    if step is not None:  # between rows on a grid there is nothing to draw
        grid = (start + step * ((times - start) / step).round()).minimum(end)
        distance, nearest = (grid[..., None] - shown.times[:, None]).abs().min(-1)
        times = shown.times.gather(1, nearest).where(distance < step / 2, grid)
    curves = within_measurements(model.smooth(history, times), history, times, schema)
    targets: Targets | None = batch.targets
    if targets is not None:
        shown.targets = replace(targets, mask=targets.mask & (targets.times <= end)[..., None])
    return plot_forecasts(shown, times, curves, schema, label, level, smoothed=True)


def _busiest_stretch(batch: Batch) -> tuple[Tensor, Tensor]:
    """The times [B] after which it begins, and at which it ends. Gaps count where there are values beside them."""
    length = min(_PLOTTED_ROWS, batch.times.shape[1])
    wanted = ~batch.mask
    if batch.targets is not None and batch.targets.mask.shape == wanted.shape:
        wanted = batch.targets.mask
    gaps, values = (torch.nn.functional.pad(cells.cumsum(1), (0, 0, 1, 0)) for cells in (wanted, batch.mask))
    first = (
        (gaps[:, length:] - gaps[:, :-length])
        .minimum(values[:, length:] - values[:, :-length])
        .sum(-1)
        .argmax(1)
    )
    edges = torch.nn.functional.pad(batch.times, (1, 0), value=-torch.inf)
    after, until = edges.gather(1, torch.stack([first, first + length], 1)).T
    return after, until
