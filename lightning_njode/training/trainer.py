"""The Trainer of a run: the user's options, and the standard callbacks, logger and plugin."""

import logging
from typing import Any

import torch
import yaml
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar

from lightning_njode.callbacks import default_callbacks
from lightning_njode.core import files, write_text
from lightning_njode.models import Forecaster
from lightning_njode.training.checkpointing import Patience, RunCheckpoint, with_checkpoint_io
from lightning_njode.training.data_record import record_data
from lightning_njode.training.loggers import MetricsFile, remember_wandb_run
from lightning_njode.training.progress_lines import default_progress
from lightning_njode.training.resuming import ResumeWarnings
from lightning_njode.training.settings import settings_of

log = logging.getLogger(__name__)


def selection_callbacks(
    given: dict[str, Any],
    folder: files.Location,
    monitor: str,
    mode: str,
    patience: int | None,
    min_delta: float,
) -> list[Callback]:
    """What keeps the best and the last checkpoint, and stops early. `given` are the Trainer's arguments."""
    callbacks: list[Callback] = []
    validating = given["limit_val_batches"] != 0
    if given["enable_checkpointing"] is not False:
        shared: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False}
        if validating:
            callbacks.append(RunCheckpoint(filename="best", monitor=monitor, mode=mode, **shared))
        # `last` goes second, so that it records the state of `best`.
        callbacks.append(RunCheckpoint(filename="last", save_on_train_epoch_end=True, **shared))
    if validating and patience is not None:
        callbacks.append(Patience(monitor, min_delta, patience, strict=False, mode=mode))
    return callbacks


def make_trainer(
    given: dict[str, Any], folder: files.Location, selection: list[Callback], resolved: dict[str, Any]
) -> Trainer:
    """`given` are the Trainer's arguments as the user set them, and `resolved` is the whole config."""
    own = listed(given["callbacks"])
    standard = [
        callback for callback in default_callbacks() if type(callback) not in map(type, own)
    ] + selection
    if given["enable_progress_bar"] is not False and not any(isinstance(c, ProgressBar) for c in own):
        standard.append(default_progress())
    loggers = [logger for logger in listed(given["logger"]) if logger is not True]
    completed: dict[str, Any] = given | {
        "default_root_dir": folder,
        "callbacks": [*standard, *own, ResumeWarnings(), _RecordConfig(resolved)],
        "logger": given["logger"] is not False and [MetricsFile(folder), *loggers],
        "plugins": with_checkpoint_io(listed(given["plugins"]), given["strategy"]),
    }
    return Trainer(**completed)


def accelerator_for(model: Forecaster, given: dict[str, Any]) -> Any:
    """The Trainer's `accelerator`, with `auto` kept off a GPU that would be no help."""
    if given["accelerator"] != "auto":
        return given["accelerator"]
    if torch.backends.mps.is_available():
        return "cpu"  # MPS has no float64 for the times
    alone = given["devices"] in ("auto", 1) and given["strategy"] == "auto"
    if alone and torch.cuda.is_available() and model._has_kernel:
        log.info(
            "Training on the CPU, where this model is compiled. For the GPU, set trainer.accelerator to gpu."
        )
        return "cpu"
    return "auto"


class _RecordConfig(Callback):
    """Saves the resolved config and `data.json`, once the data and the model have accepted each other."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._config, self._done = config, False

    def _record(self, trainer: Trainer, pl_module: Any) -> None:
        if self._done or not trainer.is_global_zero:
            return
        self._done = True
        write_text(
            files.joined(trainer.default_root_dir, "config.yaml"),
            yaml.safe_dump(self._config, sort_keys=False, allow_unicode=True),
        )
        for logger in trainer.loggers:
            logger.log_hyperparams(self._config)
        remember_wandb_run(trainer)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.settings = settings_of(self._config, vars(trainer)["datamodule"])
        if trainer.is_global_zero:
            record_data(trainer.default_root_dir, vars(trainer)["datamodule"])
        self._record(trainer, pl_module)

    on_validation_start = on_test_start = on_predict_start = _record


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []
