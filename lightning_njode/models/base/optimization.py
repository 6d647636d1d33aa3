"""The optimiser and its schedule."""

import logging
import math
import sys
from dataclasses import dataclass
from typing import Any, Literal

import torch
from lightning import Callback, LightningModule, Trainer

from lightning_njode.core import require, require_choice, require_positive
from lightning_njode.models.base.options import Options
from lightning_njode.models.base.packing import PackedAdamW

log = logging.getLogger(__name__)

_NEVER = sys.maxsize  # the frequency at which Lightning steps a scheduler that `PlateauSteps` sees to
_MAX_PRECONDITION_DIM = 1024  # SOAP leaves a longer axis as it is, since a basis costs the cube of its size


@dataclass(frozen=True)
class Optimization(Options):
    """The optimiser and its schedule.

    Attributes:
        lr: The learning rate, or its peak under `one_cycle`.
        weight_decay: The strength of weight decay.
        decoupled: Decay weight matrices as AdamW does. False adds an L2 penalty on every parameter.
        schedule: `one_cycle` warms up, then anneals until the last step. `plateau` halves the rate
            when the validation loss stalls, and suits early stopping. Without validation it
            gives way to `one_cycle`.
        patience: The number of validations without progress that `plateau` waits.
        method: `soap` is Adam in the eigenbasis of each weight matrix's gradients. It fits more in each
            step, so give it several times the weight decay.
    """

    lr: float = 3e-3
    weight_decay: float = 0.0
    decoupled: bool = True
    schedule: Literal["one_cycle", "plateau", "constant"] = "one_cycle"
    patience: int = 5
    method: Literal["adam", "soap"] = "adam"

    def __post_init__(self) -> None:
        require_positive(lr=self.lr)
        require(self.weight_decay >= 0, f"weight_decay must not be negative; got {self.weight_decay}.")
        require_choice("optimization.schedule", self.schedule, ("one_cycle", "plateau", "constant"))
        require_choice("optimization.method", self.method, ("adam", "soap"))
        require(
            self.decoupled or self.method == "adam",
            "The soap method has no L2 penalty. Set optimization.decoupled to true, or the method to adam.",
        )


def optimizers_of(model: LightningModule, options: Optimization, packed: bool = False) -> Any:
    """The result of `configure_optimizers`. `packed` allows `PackedAdamW`."""
    optimizer = _optimizer(model, options, packed)
    if options.schedule == "constant":
        return optimizer
    schedules, trainer = torch.optim.lr_scheduler, model.trainer
    if options.schedule == "plateau" and trainer.enable_validation:
        halve = schedules.ReduceLROnPlateau(optimizer, factor=0.5, patience=options.patience)
        return [optimizer], [{"scheduler": halve, "monitor": "val/loss", "frequency": _NEVER}]
    steps = trainer.estimated_stepping_batches
    if (trainer.max_epochs or 0) > 0 and trainer.num_training_batches < math.inf:
        # `max_steps` then only stops the run, which goes on along the same schedule when it is resumed.
        steps = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches) * (
            trainer.max_epochs or 0
        )
    if options.schedule == "plateau":
        log.info("Without validation there is no plateau to find, so the learning rate follows one_cycle.")
    require(0 <= steps < float("inf"), "The one_cycle schedule needs trainer.max_epochs or max_steps.")
    cycle = schedules.LambdaLR(optimizer, lambda step: _one_cycle(step, steps))
    return [optimizer], [{"scheduler": cycle, "interval": "step"}]


def _optimizer(model: LightningModule, options: Optimization, packed: bool) -> torch.optim.Optimizer:
    trained = [p for p in model.parameters() if p.requires_grad]
    require(trained, f"{type(model).__name__} has nothing to train. Give it input_size or a DataModule.")
    decayed = [p for p in trained if p.ndim > 1 or not options.decoupled]
    free = [p for p in trained if p.ndim <= 1 and options.decoupled]
    groups: list[dict[str, Any]] = [{"params": decayed}, {"params": free, "weight_decay": 0.0}]
    if options.method == "soap":
        from pytorch_optimizer import SOAP  # which imports transformers, where that is installed

        return SOAP(
            groups,
            lr=options.lr,
            weight_decay=options.weight_decay,
            betas=(0.95, 0.99),
            precondition_frequency=20,
            max_precondition_dim=_MAX_PRECONDITION_DIM,
        )
    if packed and options.decoupled:
        return PackedAdamW(groups, list(trained), lr=options.lr, weight_decay=options.weight_decay)
    adam = torch.optim.AdamW if options.decoupled else torch.optim.Adam
    return adam(groups, lr=options.lr, weight_decay=options.weight_decay, fused=True)


class PlateauSteps(Callback):
    """Steps the `plateau` schedule before an epoch's checkpoint is written.

    Lightning does so afterwards, and not at all in a resumed epoch, so each resume would lose a step.
    """

    def __init__(self) -> None:
        self._losses: list[tuple[torch.Tensor, int]] = []

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """A run that is resumed without validation joins `one_cycle` at its own step."""
        for state in checkpoint.get("lr_schedulers", ()):
            if "patience" in state and trainer.state.fn == "fit" and not trainer.enable_validation:
                state |= {"lr_lambdas": [], "last_epoch": checkpoint["global_step"]}

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._losses = []

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if (
            isinstance(outputs, dict)
            and "loss" in outputs
            and not dataloader_idx
            and not trainer.sanity_checking
        ):
            self._losses.append((outputs["loss"], len(batch)))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        due = (
            trainer.is_last_batch
            and (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
        )
        for config in trainer.lr_scheduler_configs:
            if due and config.frequency == _NEVER and (loss := self._loss(trainer, pl_module)) is not None:
                pl_module.lr_scheduler_step(config.scheduler, loss)

    def _loss(self, trainer: Trainer, model: LightningModule) -> torch.Tensor | None:
        """The latest validation loss, even in a Trainer without the callback that logs it."""
        if "val/loss" in trainer.callback_metrics:
            return trainer.callback_metrics["val/loss"]
        sums = [sum(float(loss) * size for loss, size in self._losses), sum(size for _, size in self._losses)]
        total, count = trainer.strategy.reduce(torch.tensor(sums, dtype=torch.float64, device=model.device))
        return total / count if count else None


def set_peak_lr(trainer: Trainer, lr: float) -> None:
    """Tell a `one_cycle` schedule that has been made already of a new rate."""
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, torch.optim.lr_scheduler.LambdaLR):
            config.scheduler.base_lrs = [lr] * len(config.scheduler.base_lrs)


def _one_cycle(step: int, steps: float) -> float:
    """Rise over the first twentieth, then fall linearly to nearly zero."""
    return max(min((step + 1) / max(0.05 * steps, 1), (steps - step) / max(0.95 * steps, 1), 1.0), 0.0)
