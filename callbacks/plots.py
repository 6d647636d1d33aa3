"""Pictures of a few forecasts."""

from dataclasses import replace
from typing import Any

import torch
from lightning import Callback, Trainer

from lightning_njode.callbacks.drawing import (
    MOST_SERIES,
    last_measured,
    new_figure,
    plot_forecasts,
    spanning_times,
)
from lightning_njode.callbacks.predictions import labeller_of, scored_rows
from lightning_njode.callbacks.publishing import publish_figure, publish_table
from lightning_njode.core import Batch, Targets, doubts
from lightning_njode.tables import labelled

_PLOTTED_ROWS = 200


class ForecastPlots(Callback):
    """Draws `forecasts.png` for a few test series of typical length, and `spectrum.png` if the model has one.

    If the data has a horizon, the picture shows a forecast of each series' last one.

    Args:
        every_n_epochs: Also draw validation series this often during training.
    """

    def __init__(self, every_n_epochs: int | None = None) -> None:
        self.every_n_epochs = every_n_epochs

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        due = self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if due and batch_idx == dataloader_idx == 0 and not trainer.sanity_checking:
            _draw(trainer, pl_module, batch, outputs, "validation_forecasts")

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        middle = (min(trainer.num_test_batches[0], 1000) - 1) // 2  # batches come sorted by length
        if dataloader_idx == 0 and batch_idx == middle:
            _draw(trainer, pl_module, batch, outputs, "forecasts")


def _draw(trainer: Trainer, model: Any, batch: Batch, outputs: Any, name: str) -> None:
    if outputs is None or "line" in outputs or not trainer.is_global_zero:
        return
    if hasattr(model, "spectrum"):
        _draw_spectrum(trainer, model.spectrum(batch.history()).cpu())
    chosen = slice(2 * (len(batch) - MOST_SERIES) // 3 if len(batch) > MOST_SERIES else 0, None)
    parts: list[Any] = [batch, outputs["targets"], outputs["forecast"]]
    batch, targets, forecast = (part[chosen][:MOST_SERIES] for part in parts)
    label = labeller_of(trainer)
    history, shown = batch, doubts.as_measured(batch)
    if batch.targets is batch.truth is None:
        history = _with_last_horizon_held_out(batch, model.scored_horizon) if model.scored_horizon else batch
        fed = shown if history.targets is None else replace(shown, mask=shown.mask & ~history.targets.mask)
        shown = replace(fed.between(_first_shown(fed), batch.times[:, -1]), targets=history.targets)
    ends = [part.times for part in (batch, batch.targets, batch.truth) if part is not None]
    times = spanning_times(shown, torch.cat(ends, 1).amax(1))
    if model._slow:
        times = times.maximum(last_measured(history)[:, None])
    with model._held_out():
        curves = model.schema.constrain(model.predict(history.history(), times), history, times)
    publish_figure(trainer, name, plot_forecasts(shown, times, curves, model.schema, label))
    publish_table(trainer, name, labelled(scored_rows(batch, targets, forecast, model.schema), label))


def _with_last_horizon_held_out(batch: Batch, horizon: float) -> Batch:
    """The measurements of each series' last `horizon` become targets. The first half of a series stays."""
    end = last_measured(batch)
    cut = (end - horizon).maximum((batch.times[:, 0] + end) / 2)
    if batch.scored_after is not None:
        cut = cut.maximum(batch.scored_after)
    later = doubts.as_measured(batch).mask & (batch.times > cut[:, None])[..., None]
    history = (batch if batch.doubt is None else doubts.as_judged_at(batch, cut)).as_of(cut)
    return replace(history, targets=Targets(batch.times, batch.values, later))


def _first_shown(batch: Batch) -> torch.Tensor:
    """The time after which each series has no more measurements than a plot has room for."""
    later = batch.mask.any(-1).flip(1).cumsum(1).flip(1)
    return batch.times.where(later > _PLOTTED_ROWS, -torch.inf).amax(1)


def _draw_spectrum(trainer: Trainer, eigenvalues: torch.Tensor) -> None:
    figure, ((axis,),) = new_figure()
    axis.axvline(0, color="grey", lw=1)
    axis.plot(eigenvalues.real.flatten(), eigenvalues.imag.flatten(), ".")
    axis.set(xlabel="real part", ylabel="imaginary part", title="Eigenvalues, per unit of the data's time")
    publish_figure(trainer, "spectrum", figure)
