"""The checkpoint format, and reading checkpoints without running anything that they contain."""

from pathlib import Path
from typing import Any

import torch

from lightning_njode.core.errors import InputError, require

KEY = "lightning_njode"
FORMAT_VERSION = 2  # format 1 lacks the schema's fields from `known` on, whose defaults describe it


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
