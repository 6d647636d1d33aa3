"""How the channels' errors go together."""

from typing import Any

import torch
from lightning import Callback, Trainer

from lightning_njode.core import Batch


class Dependence(Callback):
    """While training, keeps the model's `correlation` at that of the validation errors, as normal scores."""

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        channels = len(pl_module.schema.channels)
        self._sums = torch.zeros(3, channels, channels, dtype=torch.float64, device=pl_module.device)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if outputs is None or outputs["forecast"].variance is None or self._sums.shape[-1] == 1:
            return
        targets = outputs["targets"]
        ends = (torch.special.ndtr(z.double()) for z in outputs["forecast"].to_normal(targets.values))
        scores = torch.special.ndtri(sum(ends) / 2).clamp(-4, 4)
        z, seen = scores.where(targets.exact, 0).flatten(0, 1), targets.exact.flatten(0, 1).double()
        self._sums += torch.stack([z.T @ z, z.square().T @ seen, seen.T @ seen])

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        products, squares, counts = trainer.strategy.reduce(self._sums, reduce_op="sum").cpu()
        if trainer.state.fn != "fit" or not counts.any():
            return
        # Each pair of channels has its own rows, so the matrix need not be positive, and few rows say little.
        pairwise = (products / (squares * squares.T).sqrt()).nan_to_num() * counts / (counts + 5)
        values, vectors = torch.linalg.eigh(pairwise.fill_diagonal_(1))
        positive = vectors * values.clamp(min=1e-4) @ vectors.T
        pl_module.correlation = (positive / positive.diag().outer(positive.diag()).sqrt()).tolist()
