"""The optimiser and its schedule."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from lightning import LightningModule

from lightning_njode.core import require, require_choice, require_positive
from lightning_njode.models.base.options import Options


@dataclass(frozen=True)
class Optimization(Options):
    """Adam and its schedule.

    Attributes:
        lr: The learning rate, or its peak under `one_cycle`.
        weight_decay: The strength of weight decay.
        decoupled: Decay weight matrices as AdamW does. False adds an L2 penalty on every parameter.
        schedule: `one_cycle` warms up, then anneals until the last step. `plateau` halves the rate
            when the validation loss stalls, and suits early stopping.
        patience: The number of validations without progress that `plateau` waits.
    """

    lr: float = 3e-3
    weight_decay: float = 0.0
    decoupled: bool = True
    schedule: Literal["one_cycle", "plateau", "constant"] = "one_cycle"
    patience: int = 5

    def __post_init__(self) -> None:
        require_positive(lr=self.lr)
        require(self.weight_decay >= 0, f"weight_decay must not be negative; got {self.weight_decay}.")
        require_choice("optimization.schedule", self.schedule, ("one_cycle", "plateau", "constant"))


def optimizers_of(model: LightningModule, options: Optimization) -> Any:
    """The result of `configure_optimizers`."""
    trained = [p for p in model.parameters() if p.requires_grad]
    require(trained, f"{type(model).__name__} has nothing to train. Give it input_size or a DataModule.")
    decayed = [p for p in trained if p.ndim > 1 or not options.decoupled]
    free = [p for p in trained if p.ndim <= 1 and options.decoupled]
    groups: list[dict[str, Any]] = [{"params": decayed}, {"params": free, "weight_decay": 0.0}]
    adam = torch.optim.AdamW if options.decoupled else torch.optim.Adam
    optimizer = adam(groups, lr=options.lr, weight_decay=options.weight_decay, fused=True)
    schedules = torch.optim.lr_scheduler
    if options.schedule == "constant":
        return optimizer
    if options.schedule == "plateau":
        halve = schedules.ReduceLROnPlateau(optimizer, factor=0.5, patience=options.patience)
        every = model.trainer.check_val_every_n_epoch or 1
        return [optimizer], [{"scheduler": halve, "monitor": "val/loss", "frequency": every}]
    steps = model.trainer.estimated_stepping_batches
    require(0 <= steps < float("inf"), "The one_cycle schedule needs trainer.max_epochs or max_steps.")
    cycle = schedules.LambdaLR(optimizer, lambda step: _one_cycle(step, steps))
    return [optimizer], [{"scheduler": cycle, "interval": "step"}]


def _one_cycle(step: int, steps: float) -> float:
    """Rise over the first twentieth, then fall linearly to nearly zero."""
    return max(min((step + 1) / max(0.05 * steps, 1), (steps - step) / max(0.95 * steps, 1), 1.0), 0.0)
