"""Reading and writing checkpoints: atomically, and without running anything that they contain."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from lightning_njode.errors import InputError, require
from lightning_njode.files import atomic

KEY = "lightning_njode"
FORMAT_VERSION = 1


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    require(Path(path).is_file(), f"{path}: this is not a file. A run folder holds best.ckpt and last.ckpt.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can raise nearly any type
        raise InputError(
            f"{path} cannot be read as a checkpoint: it is cut short, is another kind of file, or holds code, "
            "which is never run. Use the run's other checkpoint, or copy the file again."
        ) from error
    description_of(checkpoint, str(path))
    return checkpoint


def description_of(checkpoint: Any, source: str = "The checkpoint") -> dict[str, Any]:
    """This library's part of a checkpoint: `format`, `model`, `arguments`, `schema` and `seed`."""
    description = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(description, dict) or not isinstance(description.get("format"), int):
        raise InputError(f"{source} was not written by lightning-njode. Give a checkpoint from `njode fit`.")
    require(
        description["format"] <= FORMAT_VERSION,
        f"{source} has format {description['format']}, from a newer lightning-njode; this one reads up to "
        f"{FORMAT_VERSION}. Upgrade the package.",
    )
    return description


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
    """Lightning's checkpoint plugin, with the guarantees above."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as partial:
            torch.save(checkpoint, partial)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)
