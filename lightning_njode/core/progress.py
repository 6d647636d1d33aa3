"""Where training stands, so that a resumed run goes on with the very next batch."""

from typing import Any, NamedTuple

from lightning import Trainer


class Progress(NamedTuple):
    epoch: int  # the first that is not finished
    batches: int  # of that epoch, whose gradients have reached the weights

    @classmethod
    def of(cls, trainer: Trainer) -> "Progress":
        """Unlike `trainer.current_epoch`, this does not count an epoch that was cut short as finished."""
        epochs, batches = trainer.fit_loop.epoch_progress.total, trainer.fit_loop.epoch_loop.batch_progress
        begun, current = vars(epochs)["started"], vars(batches.current)
        done = current["processed"]
        if not begun or epochs.ready > begun or (batches.is_last_batch and done == current["ready"]):
            return cls(begun, 0)
        return cls(begun - 1, done - done % trainer.accumulate_grad_batches)

    def write_into(self, checkpoint: dict[str, Any]) -> None:
        """Set Lightning's counters to this point between two batches, wherever the checkpoint was taken."""
        loop = checkpoint["loops"]["fit_loop"]
        begun = self.epoch + bool(self.batches)
        epochs = {"ready": begun, "started": begun, "processed": self.epoch, "completed": self.epoch}
        loop["epoch_progress"] = {"total": epochs, "current": dict(epochs)}
        batches = loop["epoch_loop.batch_progress"]
        repeated = batches["current"]["processed"] - self.batches if self.batches else 0
        loop["epoch_loop.batch_progress"] = _counters(batches["total"]["processed"] - repeated, self.batches)
        loop["epoch_loop.val_loop.batch_progress"] = _counters(0, 0)
        loop["epoch_loop.state_dict"]["_batches_that_stepped"] = checkpoint["global_step"]


def cut_short(trainer: Trainer) -> bool:
    """Whether training is stopping in mid-epoch, as `max_time` and `max_steps` make it."""
    stopping = trainer.should_stop or trainer.global_step == trainer.max_steps
    return stopping and not trainer.is_last_batch


def _counters(total: int, current: int) -> dict[str, Any]:
    stages = ("ready", "started", "processed", "completed")
    return {
        "total": dict.fromkeys(stages, total),
        "current": dict.fromkeys(stages, current),
        "is_last_batch": False,
    }
