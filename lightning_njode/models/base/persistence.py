"""A model as the plain values of a checkpoint, and back."""

import warnings
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from lightning.pytorch.utilities.parsing import collect_init_args

from lightning_njode.core import InputError, Schema, checkpoints, require
from lightning_njode.models.base.options import from_plain, plain_part, to_plain

if TYPE_CHECKING:
    from lightning_njode.models.base.forecaster import Forecaster

_classes: dict[str, type] = {}  # those that have been imported, by their stored names


def register(cls: type) -> None:
    _classes[_stored_name(cls)] = cls


def _stored_name(cls: type) -> str:
    """Bundled models go by their bare names, so that moving a module strands no checkpoint."""
    bundled = cls.__module__.startswith("lightning_njode.")
    return cls.__qualname__ if bundled else f"{cls.__module__}.{cls.__qualname__}"


def fill_hparams(model: "Forecaster", constructor: Any) -> set[str]:
    """Take the plain arguments of the frame `constructor` and of those around it, and return their names."""
    try:
        calls = collect_init_args(constructor, [], classes=(type(model),))
    except KeyError:  # one of them has deleted an argument
        calls = []
    given = {name: value for call in calls for name, value in call.items()}
    model.save_hyperparameters(plain := plain_part(given))  # loggers get the plain form
    model.hparams.update({name: given[name] for name in plain})
    return set(plain)


def describe(model: "Forecaster", checkpoint: dict[str, Any]) -> None:
    """Add what `rebuild` needs besides the weights."""
    arguments = plain_part(model._arguments)
    checkpoint[checkpoints.KEY] = {
        "format": checkpoints.FORMAT_VERSION,
        "model": _stored_name(type(model)),
        "arguments": arguments,
        "unsaved": [name for name in model._arguments if name not in arguments],
        "schema": None if model._schema is None else to_plain(asdict(model._schema)),
        "seed": model._seed,
        "correlation": model.correlation,
        "lr": to_plain(model.optimization.lr),
        "method": model.optimization.method,
    }
    _make_hparams_plain(checkpoint, model._own_hparams - model._arguments.keys())


def _make_hparams_plain(checkpoint: dict[str, Any], inherited: set[str]) -> None:
    """Lightning would pickle them, which no safe reader opens. A LightningCLI takes them as options."""
    for key, left_out in (("hyper_parameters", inherited), ("datamodule_hyper_parameters", set())):
        if key in checkpoint:
            given = checkpoint[key].items()
            checkpoint[key] = plain_part({name: _as_option(v) for name, v in given if name not in left_out})


def _as_option(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return str(value) if isinstance(value, Path) else value


def adopt(model: "Forecaster", checkpoint: dict[str, Any]) -> None:
    """Give `model` the checkpoint's schema and seed, and make sure that the weights will fit."""
    description = checkpoints.description_of(checkpoint)
    if model._trainer is not None and model.trainer.state.fn == "fit":
        method = description.get("method", "adam")
        require(
            method == model.optimization.method,
            f"The checkpoint was trained by {method}, and resuming cannot change that. Set "
            f"model.optimization.method to {method}, or start a new run.",
        )
    if description["schema"] is not None:
        stored = Schema.from_dict(description["schema"])
        if model._schema is not None and model.bind(stored).schema.seasons != stored.seasons:
            model._schema = None  # sizes may depend on the seasons, which new data need not share
        model.bind(stored)._schema = stored  # the weights only make sense with their own scaling
    model._seed, model.correlation = description["seed"], description.get("correlation")
    ours, theirs = model.state_dict(), checkpoint["state_dict"]
    for name in sorted(ours.keys() | theirs.keys() if model.strict_loading else ours.keys() & theirs.keys()):
        require(
            name in ours and name in theirs and ours[name].shape == theirs[name].shape,
            f"The checkpoint ({description['model']}) does not fit this model: they differ in {name}. "
            "Use the config.yaml of the run that wrote it.",
        )


def changed_in(hparams_file: str | Path, model: "Forecaster") -> dict[str, Any]:
    """The arguments in which a logger's `hparams.yaml` differs from `model`."""
    csv = str(hparams_file).lower().endswith(".csv")
    given = load_hparams_from_tags_csv(hparams_file) if csv else load_hparams_from_yaml(hparams_file, False)
    stored = plain_part(model.hparams)
    return {name: from_plain(v) for name, v in given.items() if name not in stored or stored[name] != v}


def rebuild(
    cls: type, checkpoint: dict[str, Any], path: str, arguments: dict[str, Any], strict: bool | None
) -> Any:
    """The stored model if it is a `cls`, or else a `cls` made from the stored arguments."""
    description = checkpoint[checkpoints.KEY]
    stored = _classes.get(description["model"])
    chosen = stored if stored is not None and issubclass(stored, cls) else cls
    require(
        _stored_name(chosen) in _classes,
        f"{path} holds the model {description['model']}. Import that class first "
        "(`njode forecast --import MODULE`): a checkpoint never imports code.",
    )
    missing = sorted(set(description["unsaved"]) - set(arguments))
    require(not missing, f"{path} cannot hold code. Pass {', '.join(missing)} again when loading.")
    try:
        model = chosen(**{name: from_plain(v) for name, v in description["arguments"].items()} | arguments)
    except TypeError as error:
        raise InputError(
            f"{path} holds the model {description['model']}, which {chosen.__name__} cannot take: {error}."
        ) from error
    if "lr" in description and arguments.keys().isdisjoint({"optimization", "lr"}):
        model.lr = description["lr"]  # a tuner may have changed it
    _load_weights(model, checkpoint, model.strict_loading if strict is None else strict)
    model._seed = None  # further training is a new run
    return model


def _load_weights(model: "Forecaster", checkpoint: dict[str, Any], strict: bool) -> None:
    own, model.strict_loading = model.strict_loading, strict
    model.configure_model()
    model.on_load_checkpoint(checkpoint)
    model.strict_loading = own
    weights = checkpoint["state_dict"]
    if any(tensor.dtype == torch.float64 for tensor in weights.values()):
        model.double()
    missing, unexpected = model.load_state_dict(weights, strict)
    for names, fate in ((missing, "lacks"), (unexpected, "holds weights that the model lacks:")):
        if names:
            warnings.warn(f"The checkpoint {fate} {', '.join(names)}.", stacklevel=4)
