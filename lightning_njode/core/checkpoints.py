"""The checkpoint format, and reading checkpoints without running anything that they contain."""

import io
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import torch

from lightning_njode.core import files, migrations
from lightning_njode.core.errors import InputError, require

KEY = "lightning_njode"
# What an earlier format lacks has a default that describes it. `migrations/` converts what it holds in another form.
FORMAT_VERSION = 4


def read_checkpoint(
    source: str | Path | IO[bytes], map_location: Any = "cpu", weights_only: bool | None = None
) -> dict[str, Any]:
    """From a path, a URL or an open file. Only `weights_only=False` lets it run code."""
    name = name_of(source)
    if isinstance(source, str | os.PathLike):
        require(
            files.is_file(source), f"{name}: this is not a file. A run folder holds best.ckpt and last.ckpt."
        )
        source = io.BytesIO(files.read_bytes(source))
    try:
        require_intact(source)
        checkpoint = torch.load(source, map_location=map_location, weights_only=weights_only is not False)
    except Exception as error:  # a damaged archive can raise nearly any type
        raise InputError(
            f"{name} cannot be read as a checkpoint: it is damaged or cut short, is another kind of file, or "
            "holds code, which is never run. Use the run's other checkpoint, or copy the file again."
        ) from error
    description_of(checkpoint, name)
    return checkpoint


def require_intact(file: IO[bytes]) -> None:
    """Torch writes a checksum for each tensor, but does not read it."""
    start = file.tell()
    if zipfile.is_zipfile(file) and (damaged := zipfile.ZipFile(file).testzip()):
        raise zipfile.BadZipFile(f"{damaged} differs from its checksum")
    file.seek(start)


def name_of(source: str | Path | IO[bytes]) -> str:
    return str(source if isinstance(source, str | os.PathLike) else getattr(source, "name", "The file"))


def description_of(checkpoint: Any, source: str = "The checkpoint") -> dict[str, Any]:
    """This library's part of a checkpoint: `format`, `model`, `arguments`, `schema` and `seed`.

    A checkpoint of an earlier format is migrated first, in place.
    """
    description = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(description, dict) or not isinstance(description.get("format"), int):
        raise InputError(f"{source} was not written by lightning-njode. Give a checkpoint from `njode fit`.")
    require(
        description["format"] <= FORMAT_VERSION,
        f"{source} has format {description['format']}, from a newer lightning-njode; this one reads up to "
        f"{FORMAT_VERSION}. Upgrade the package.",
    )
    if description["format"] < FORMAT_VERSION:
        migrations.migrate_checkpoint(checkpoint, description)
        description["format"] = FORMAT_VERSION
    return description
