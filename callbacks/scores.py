"""The base of callbacks that average something over a validation or test set."""

from collections.abc import Iterator, Sequence
from typing import Any

from lightning import Callback, Trainer
from torch import Tensor

from lightning_njode.callbacks.metrics import Ratios
from lightning_njode.core import Batch, doubts

# A score's name, and what one batch adds to its numerator and denominator.
Contribution = tuple[str, Tensor | float, Tensor | float]


class Scores(Callback):
    """Write `names` and `measure`. Each name is logged under `val/`, `test/` or another test set's name.

    Sums and counts are added over batches and devices. A score that nothing contributed to is left out.
    """

    def names(self, model: Any) -> Sequence[str]:
        """Every name that `measure` may yield. All devices must agree on them."""
        raise NotImplementedError

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        """`outputs` is the result of the model's `validation_step`."""
        raise NotImplementedError

    def report(self, trainer: Trainer, model: Any, split: str, scores: dict[str, float]) -> dict[str, float]:
        """What to log, given the finished averages."""
        return scores

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._slots = {name: slot for slot, name in enumerate(self.names(pl_module))}
        self._splits = split_names(trainer)
        self._metrics = [Ratios(len(self._slots)).to(pl_module.device) for _ in self._splits]
        for metric in self._metrics:
            metric.update(0, 0)  # a device may get no series at all

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if outputs is None:
            return
        metric = self._metrics[dataloader_idx]
        added = metric.totals.new_zeros(2, len(self._slots))
        for name, total, count in self.measure(pl_module, doubts.as_measured(batch), outputs):
            added[0, self._slots[name]], added[1, self._slots[name]] = total, count
        metric.update(*added)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        for split, metric in zip(self._splits, self._metrics, strict=True):
            averages = zip(self._slots, *metric.compute().reshape(2, -1).tolist(), strict=True)
            scores = {name: value for name, value, count in averages if count}
            for name, value in self.report(trainer, pl_module, split, scores).items():
                pl_module.log(
                    f"{split}/{name}", value, prog_bar=name in ("loss", "eval_metric"), sync_dist=True
                )

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end


def split_names(trainer: Trainer) -> list[str]:
    """The name under which each of the running DataLoaders is logged."""
    names, loaders = ["val"], trainer.num_val_batches
    if trainer.testing:
        names, loaders = getattr(datamodule_of(trainer), "test_names", ["test"]), trainer.num_test_batches
    return [names[i] if i < len(names) else f"{names[0]}_{i}" for i in range(len(loaders))]


def datamodule_of(trainer: Trainer) -> Any:
    return getattr(trainer, "datamodule", None)
