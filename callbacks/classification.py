"""Scores for series that carry a label."""

from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from torchmetrics import CatMetric
from torchmetrics.functional.classification import multiclass_f1_score

from lightning_njode.callbacks.drawing import new_figure
from lightning_njode.callbacks.publishing import publish_figure
from lightning_njode.core import Batch


class Classification(Callback):
    """Support-weighted `f1`, for a model whose `validation_step` also returns `logits`.

    The test set also gets the mean true and forecast change of the first channel by label, from the last
    observation to the first target, and a histogram of the errors.
    """

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._seen = CatMetric(nan_strategy="disable").to(pl_module.device)
        self._seen.update(torch.full((1, 4), -1.0, device=pl_module.device))  # a device may get no series

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if outputs is None or "logits" not in outputs or batch.label is None or dataloader_idx:
            return
        targets = outputs["targets"]
        last = batch.last_values(targets.times, pl_module.schema.per_channel("mean", batch.values))
        changes = ((values - last)[:, 0, 0] for values in (targets.values, outputs["forecast"].mean))
        columns = batch.label, outputs["logits"].argmax(-1), *changes
        self._seen.update(torch.stack([column.float() for column in columns], 1))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not hasattr(pl_module, "classify"):
            return
        seen = self._seen.compute().reshape(-1, 4)
        seen = seen[seen[:, 0] >= 0]
        if not len(seen):
            return
        labels, guesses = seen[:, :2].long().T
        f1 = multiclass_f1_score(guesses, labels, max(int(seen[:, :2].max()) + 1, 2), average="weighted")
        pl_module.log("test/f1" if trainer.testing else "val/f1", f1, sync_dist=True)
        if not trainer.testing:
            return
        for label in labels.unique().tolist():
            true, forecast = seen[labels == label, 2:].mean(0)
            pl_module.log_dict(
                {f"test/true_change_{label}": true, f"test/forecast_change_{label}": forecast}, sync_dist=True
            )
        if trainer.is_global_zero:
            _draw_errors(trainer, labels.cpu().numpy(), (seen[:, 3] - seen[:, 2]).cpu().numpy())

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end


def _draw_errors(trainer: Trainer, labels: np.ndarray, errors: np.ndarray) -> None:
    figure, ((histogram, boxes),) = new_figure(1, 2)
    histogram.hist(errors, bins=40, density=True)
    histogram.set(xlabel="forecast - true value", ylabel="density")
    present = np.unique(labels)
    boxes.boxplot([errors[labels == label] for label in present], tick_labels=present)
    boxes.set(xlabel="label", ylabel="forecast - true value")
    publish_figure(trainer, "errors", figure)
