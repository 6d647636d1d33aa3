"""A model as the plain values of a checkpoint, and back."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lightning_njode.core import InputError, Schema, checkpoints, require
from lightning_njode.models.base.options import from_plain, to_plain

if TYPE_CHECKING:
    from lightning_njode.models.base.forecaster import Forecaster

_classes: dict[str, type] = {}  # those that have been imported, by their stored names


def register(cls: type) -> None:
    _classes[_stored_name(cls)] = cls


def _stored_name(cls: type) -> str:
    """Bundled models go by their bare names, so that moving a module strands no checkpoint."""
    bundled = cls.__module__.startswith("lightning_njode.")
    return cls.__qualname__ if bundled else f"{cls.__module__}.{cls.__qualname__}"


def describe(model: "Forecaster", checkpoint: dict[str, Any]) -> None:
    """Add what `rebuild` needs besides the weights."""
    arguments, unsaved = {}, []
    for name, value in model._arguments.items():
        try:
            arguments[name] = to_plain(value)
        except TypeError:
            unsaved.append(name)
    checkpoint[checkpoints.KEY] = {
        "format": checkpoints.FORMAT_VERSION,
        "model": _stored_name(type(model)),
        "arguments": arguments,
        "unsaved": unsaved,
        "schema": None if model._schema is None else to_plain(asdict(model._schema)),
        "seed": model._seed,
    }


def adopt(model: "Forecaster", checkpoint: dict[str, Any]) -> None:
    """Give `model` the checkpoint's schema and seed, and make sure that the weights will fit."""
    description = checkpoints.description_of(checkpoint)
    if description["schema"] is not None:
        stored = Schema.from_dict(description["schema"])
        if model._schema is not None and model.bind(stored).schema.seasons != stored.seasons:
            model._schema = None  # sizes may depend on the seasons, which new data need not share
        model.bind(stored)._schema = stored  # the weights only make sense with their own scaling
    model._seed = description["seed"]
    ours, theirs = model.state_dict(), checkpoint["state_dict"]
    for name in sorted(ours.keys() | theirs.keys()):
        require(
            name in ours and name in theirs and ours[name].shape == theirs[name].shape,
            f"The checkpoint ({description['model']}) does not fit this model: they differ in {name}. "
            "Use the config.yaml of the run that wrote it.",
        )


def rebuild(cls: type, path: str | Path, arguments: dict[str, Any]) -> Any:
    """The stored model if it is a `cls`, or else a `cls` made from the stored arguments."""
    checkpoint = checkpoints.read_checkpoint(path)
    description = checkpoint[checkpoints.KEY]
    stored = _classes.get(description["model"])
    chosen = stored if stored is not None and issubclass(stored, cls) else cls
    require(
        _stored_name(chosen) in _classes,
        f"{path} holds a {description['model']}. Import that class first "
        "(`njode forecast --import MODULE`): a checkpoint never imports code.",
    )
    missing = sorted(set(description["unsaved"]) - set(arguments))
    require(not missing, f"{path} cannot hold code. Pass {', '.join(missing)} again when loading.")
    try:
        model = chosen(**{name: from_plain(v) for name, v in description["arguments"].items()} | arguments)
    except TypeError as error:
        raise InputError(
            f"{path} holds a {description['model']} that {chosen.__name__} cannot take: {error}."
        ) from error
    model.on_load_checkpoint(checkpoint)
    if any(tensor.dtype == torch.float64 for tensor in checkpoint["state_dict"].values()):
        model.double()
    model.load_state_dict(checkpoint["state_dict"])
    return model
