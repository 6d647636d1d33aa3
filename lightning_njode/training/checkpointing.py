"""Lightning's checkpoint callback and plugin, as a run folder needs them."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from lightning_njode.core import atomic, read_checkpoint


class RunCheckpoint(ModelCheckpoint):
    """Remembers its best score when the run's folder has moved, which makes Lightning's forget it."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        def here(path: str) -> str:
            return path and str(Path(self.dirpath or "", Path(path).name))

        if Path(here(state_dict["best_model_path"])).is_file():
            paths = {key: here(state_dict[key]) for key in ("best_model_path", "kth_best_model_path")}
            scores = {here(path): score for path, score in state_dict["best_k_models"].items()}
            super().load_state_dict(state_dict | paths | {"dirpath": self.dirpath, "best_k_models": scores})


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and reads without running anything."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as partial:
            torch.save(checkpoint, partial)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)
