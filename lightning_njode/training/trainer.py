"""The Trainer of a run: the user's options, and the standard callbacks, logger and plugin."""

from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ProgressBar, TQDMProgressBar

from lightning_njode.callbacks import default_callbacks
from lightning_njode.core import write_text
from lightning_njode.training.checkpointing import RunCheckpoint, SafeCheckpointIO
from lightning_njode.training.run_folder import MetricsFile


def selection_callbacks(
    folder: Path, monitor: str, mode: str, patience: int | None, saving: bool
) -> list[Callback]:
    """What keeps the best and the last checkpoint, and stops early."""
    callbacks: list[Callback] = []
    if saving:
        shared: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False}
        # `last` goes second, so that it records the state of `best`.
        callbacks += [
            RunCheckpoint(
                filename="best", monitor=monitor, mode=mode, save_on_train_epoch_end=None, **shared
            ),
            RunCheckpoint(filename="last", save_on_train_epoch_end=True, **shared),
        ]
    if patience is not None:
        callbacks.append(EarlyStopping(monitor, patience=patience, strict=False, mode=mode))
    return callbacks


def make_trainer(
    given: dict[str, Any], folder: Path, selection: list[Callback], resolved: dict[str, Any]
) -> Trainer:
    """`given` are the Trainer's arguments as the user set them, and `resolved` is the whole config."""
    own = listed(given["callbacks"])
    standard = [
        callback for callback in default_callbacks() if type(callback) not in map(type, own)
    ] + selection
    if given["enable_progress_bar"] is not False and not any(isinstance(c, ProgressBar) for c in own):
        standard.append(TQDMProgressBar(refresh_rate=10))
    loggers = [logger for logger in listed(given["logger"]) if logger is not True]
    completed: dict[str, Any] = given | {
        "default_root_dir": folder,
        "callbacks": [*standard, *own, _RecordConfig(resolved)],
        "logger": given["logger"] is not False and [MetricsFile(folder), *loggers],
        "plugins": [SafeCheckpointIO(), *listed(given["plugins"])],
    }
    if given["accelerator"] == "auto" and torch.backends.mps.is_available():
        completed["accelerator"] = "cpu"  # MPS has no float64 for the times
    return Trainer(**completed)


class _RecordConfig(Callback):
    """Saves the resolved config, once the data and the model have accepted each other."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._config, self._done = config, False

    def _record(self, trainer: Trainer, pl_module: Any) -> None:
        if self._done or not trainer.is_global_zero:
            return
        self._done = True
        write_text(
            Path(trainer.default_root_dir, "config.yaml"),
            yaml.safe_dump(self._config, sort_keys=False, allow_unicode=True),
        )
        for logger in trainer.loggers:
            logger.log_hyperparams(self._config)

    on_fit_start = on_validation_start = on_test_start = on_predict_start = _record


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []
