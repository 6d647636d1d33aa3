"""Finding a model of the package `chronos-forecasting`, at one revision, on the Hugging Face hub or in a folder."""

import hashlib
import importlib.util
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from lightning_njode.core import InputError, require

_FILES = ("config.json", "model.safetensors")  # neither of which can hold code
_CHECKSUM = "sha256:"


def revision_of(name: str) -> str:
    """The hub's latest commit or, for a folder, a checksum of its files."""
    _require_package()
    if not Path(name).is_dir():
        return _downloaded(name, None).name
    digest = hashlib.sha256()
    for file in (Path(name) / own for own in _FILES):
        require(file.is_file(), f"{name} has no {file.name}. Name a folder that `save_pretrained` wrote.")
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return _CHECKSUM + digest.hexdigest()[:32]


@lru_cache(maxsize=2)
def pipeline_of(name: str, revision: str, device: torch.device) -> Any:
    """A folder may stand in for the hub, on a machine without a network. It is then taken on trust."""
    _require_package()
    folder = Path(name)
    if revision.startswith(_CHECKSUM):
        require(
            folder.is_dir() and revision_of(name) == revision,
            f"The folder {name} does not hold the pretrained weights that this model was fitted with. Restore them, "
            "load the checkpoint with pretrained=THEIR_FOLDER, or fit again.",
        )
    elif not folder.is_dir():
        folder = _downloaded(name, revision)
    from chronos import BaseChronosPipeline

    try:
        with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng([]):
            pipeline = BaseChronosPipeline.from_pretrained(folder, dtype=precision(device))
    except ValueError as error:
        raise InputError(
            f"{name} is no model of chronos-forecasting: {error}. Name one such as amazon/chronos-2."
        ) from error
    pipeline.inner_model.to(device)
    return pipeline


def precision(device: torch.device) -> torch.dtype:
    """bfloat16 is quicker only where the processor has instructions for it. Elsewhere it is many times slower."""
    if device.type == "cuda":
        quick = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        quick = torch.cpu._is_avx512_bf16_supported()
    return torch.bfloat16 if quick else torch.float32


def _require_package() -> None:
    require(
        importlib.util.find_spec("chronos") is not None,
        'A pretrained model needs the extra "pretrained". Run pip install "lightning-njode[pretrained]", or train '
        "table/auto, which needs no download.",
    )


def _downloaded(name: str, revision: str | None) -> Path:
    """The folder in the hub's cache. A commit that is there already needs no network."""
    from huggingface_hub import hf_hub_download

    try:
        for file in _FILES:
            folder = Path(hf_hub_download(name, file, revision=revision)).parent
            revision = folder.name
    except Exception as error:  # the hub's and the network's errors share no other base
        at = f" at its revision {revision}" if revision else ""
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{name}{at} is no folder here, and could not be fetched from the Hugging Face hub ({cause}). Check the "
            "name and the network. Without a network, copy the model's files to a folder, and name that as "
            "model.pretrained or in load_from_checkpoint(..., pretrained=FOLDER)."
        ) from error
    return folder
