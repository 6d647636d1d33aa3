"""Callbacks that add what a benchmark row wants to know about a trained model to its results."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from lightning_njode import Batch
from lightning_njode.callbacks import Scores
from lightning_njode.callbacks.drawing import new_figure
from lightning_njode.callbacks.publishing import publish_figure


class EigenvalueError(Callback):
    """The largest distance between NESDE's eigenvalues and the control benchmark's."""

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        learnt = pl_module.spectrum(trainer.datamodule.splits["test"][[0]])[0].numpy()
        true = np.linalg.eigvals(trainer.datamodule.matrix)
        pl_module.log(
            "test/eigenvalue_error", float(abs(np.sort_complex(learnt) - np.sort_complex(true)).max())
        )


class ErrorBreakdown(Scores):
    """The MSE by the number of observations so far, and by the time since the last of them."""

    COUNTS, GAPS = (
        (1, 2, 3, 5, math.inf),
        (0, 0.5, 1, 2, math.inf),
    )  # each bin starts at one, and ends at the next

    def names(self, model: Any) -> list[str]:
        return [f"mse_after_{n}" for n in self.COUNTS[:-1]] + [f"mse_ahead_{gap}" for gap in self.GAPS[:-1]]

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
        targets = outputs["targets"]
        errors = (outputs["forecast"].mean - targets.values).where(targets.mask, 0).square().sum(-1)
        seen = batch.times.where(batch.mask.any(-1), math.inf).sort(1).values
        counts = torch.searchsorted(seen, targets.measured_until.contiguous(), right=True)
        gaps = targets.times - seen.gather(1, (counts - 1).clamp(min=0))
        for name, edges, measure in (("after", self.COUNTS, counts), ("ahead", self.GAPS, gaps)):
            for low, high in pairwise(edges):
                inside = (low <= measure) & (measure < high)
                yield f"mse_{name}_{low}", errors[inside].sum(), targets.mask[inside].sum()


class JointNLL(Scores):
    """The neural SDE's loss for each time, with all channels together, and not for each entry."""

    def names(self, model: Any) -> list[str]:
        return ["joint_nll"]

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
        mask = outputs["targets"].mask
        in_data_units = outputs["loss"] + model.schema.per_channel("scale", batch.values).log().mean()
        yield "joint_nll", in_data_units * mask.sum(), mask.any(-1).sum()


class VaryingNLL(Scores):
    """The NLL without MechVent. That channel is constant, so its NLL is as low as the smallest variance allows."""

    def names(self, model: Any) -> list[str]:
        return ["varying_nll"]

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
        targets = outputs["targets"]
        varying = targets.mask.clone()
        varying[..., model.schema.names["channels"].index("MechVent")] = False
        yield "varying_nll", outputs["forecast"].nll(targets.values)[varying].sum(), varying.sum()


class Modes(Callback):
    """Where 2,000 paths sampled from zero end up, beside the test paths. Draws `modes.png`."""

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        test = trainer.datamodule.splits["test"]  # type: ignore[attr-defined]
        true = test[range(len(test))]
        start = Batch(true.times[:1, :1], true.values[:1, :1], true.mask[:1, :1])
        paths = pl_module.sample(start, true.times[0, 1:], 2000)[:, 0, :, 0]
        figure, ((lines, histogram),) = new_figure(1, 2)
        lines.plot(true.times[0, 1:], paths[:12].T, lw=0.7)
        lines.set(xlabel="time", ylabel="sampled paths")
        for name, values in (("model", paths[:, 50:]), ("true", true.values[:, 51:, 0])):
            histogram.hist(values.flatten(), 40, density=True, histtype="step", label=name)
            for side, inside in (("above", values > 0.5), ("below", values < -0.5)):
                pl_module.log(f"test/{name}_{side}", torch.mean(inside.float()))
        histogram.set(xlabel="value in the second half", ylabel="density")
        histogram.legend(frameon=False)
        publish_figure(trainer, "modes", figure)
