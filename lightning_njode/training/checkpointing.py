"""Lightning's checkpointing and early stopping, as a run folder needs them."""

from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins import AsyncCheckpointIO, CheckpointIO, TorchCheckpointIO

from lightning_njode.core import atomic, files, progress, read_checkpoint


class RunCheckpoint(ModelCheckpoint):
    """Remembers its best score when the run's folder has moved, which makes Lightning's forget it."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        def here(path: str) -> str:
            return path and str(files.joined(self.dirpath or "", Path(path).name))

        if files.is_file(here(state_dict["best_model_path"])):
            paths = {key: here(state_dict[key]) for key in ("best_model_path", "kth_best_model_path")}
            scores = {here(path): score for path, score in state_dict["best_k_models"].items()}
            super().load_state_dict(state_dict | paths | {"dirpath": self.dirpath, "best_k_models": scores})


class Patience(EarlyStopping):
    """Does not count the extra check that a stop in mid-epoch brings, so that resuming costs no patience."""

    @property
    def state_key(self) -> str:
        return super().state_key.replace(type(self).__name__, EarlyStopping.__name__)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not progress.cut_short(trainer):
            super().on_validation_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not progress.cut_short(trainer):
            super().on_train_epoch_end(trainer, pl_module)


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and reads without running anything."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as partial:
            torch.save(checkpoint, partial)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(path, weights_only=weights_only)


def with_checkpoint_io(plugins: list[Any], strategy: Any) -> list[Any]:
    """`plugins` and, unless the user has one of their own, `SafeCheckpointIO`."""
    own = [plugin for plugin in plugins if isinstance(plugin, CheckpointIO)]
    for plugin in own:
        if isinstance(plugin, AsyncCheckpointIO) and plugin.checkpoint_io is None:
            plugin.checkpoint_io = SafeCheckpointIO()
    return plugins if own or getattr(strategy, "_checkpoint_io", None) else [SafeCheckpointIO(), *plugins]
