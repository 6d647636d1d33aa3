"""A model as the plain values of a checkpoint, and back."""

import json
import warnings
from collections.abc import Collection
from dataclasses import asdict, is_dataclass
from pathlib import Path
from types import FrameType
from typing import IO, Any, Self

import torch
from lightning import LightningModule
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from lightning.pytorch.utilities.parsing import collect_init_args

from lightning_njode.core import InputError, checkpoints, migrations, require
from lightning_njode.models.base.options import Rebuildable, from_plain, plain_part

METADATA = "_extra_state"  # torch's name for what a `state_dict` holds besides weights
_classes: dict[str, type] = {}  # those that have been imported, by their stored names


def register(cls: type) -> None:
    _classes[_stored_name(cls)] = cls


def _stored_name(cls: type) -> str:
    """Bundled models go by their bare names, so that moving a module strands no checkpoint."""
    bundled = cls.__module__.startswith("lightning_njode.")
    return cls.__qualname__ if bundled else f"{cls.__module__}.{cls.__qualname__}"


class Checkpointable(LightningModule):
    """Stores its class, constructor arguments and metadata as plain values, so that loading runs no code."""

    _arguments: dict[str, Any]  # of the outermost constructor
    _own_hparams: set[str]  # the names that `_save_plain_hparams` took

    def _metadata(self) -> dict[str, Any]:
        """The plain values to store besides the arguments and the weights."""
        return {}

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        """Called before the weights are loaded, by a Trainer or by `load_from_checkpoint`."""

    def _metadata_of_weights(self) -> dict[str, Any]:
        """The part of the metadata that forecasts depend on, for `state_dict`."""
        return {}

    def _adopt_metadata(self, metadata: dict[str, Any]) -> None:
        """Called with that part by `load_state_dict`, before the weights are loaded."""

    def _after_rebuilding(self, metadata: dict[str, Any], overridden: Collection[str]) -> None:
        """Called last by `load_from_checkpoint`, whose caller replaced the arguments `overridden`."""

    def _save_plain_hparams(self, constructor: FrameType | None) -> None:
        """Take the plain arguments of the frame `constructor`, and of the subclasses' constructors around it."""
        assert constructor is not None
        try:
            calls = collect_init_args(constructor, [], classes=(type(self),))
        except KeyError:  # one of them has deleted an argument
            calls = []
        given = {name: value for call in calls for name, value in call.items()}
        plain = plain_part(given)
        self.save_hyperparameters(plain)  # loggers get the plain form
        self.hparams.update({name: given[name] for name in plain})
        self._own_hparams = set(plain)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = plain_part(self._arguments)
        checkpoint[checkpoints.KEY] = {
            "format": checkpoints.FORMAT_VERSION,
            "model": _stored_name(type(self)),
            "arguments": arguments,
            "unsaved": [name for name in self._arguments if name not in arguments],
            **self._metadata(),
        }
        # An average of the weights is a copy of the model as it was when training began.
        checkpoint["state_dict"][METADATA] = self._metadata_as_tensor()
        _make_hparams_plain(checkpoint, self._own_hparams - self._arguments.keys())

    def _as_checkpoint(self) -> dict[str, Any]:
        """All that forecasts need, without a Trainer."""
        checkpoint = {"state_dict": self.state_dict()}
        self.on_save_checkpoint(checkpoint)
        return checkpoint

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """The metadata goes with the weights, as a tensor of bytes, since they mean nothing without its scaling."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + METADATA] = self._metadata_as_tensor()

    def _metadata_as_tensor(self) -> torch.Tensor:
        """In JSON, which unlike a pickle spells equal values alike, so that `state_dict`s can be compared."""
        text = json.dumps({"format": checkpoints.FORMAT_VERSION, **self._metadata_of_weights()})
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if (stored := state_dict.pop(prefix + METADATA, None)) is not None:  # torch hands each module a copy
            self._adopt_metadata(json.loads(stored.cpu().numpy().tobytes()))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        metadata = checkpoints.description_of(checkpoint)
        self._load_metadata(metadata)
        ours, theirs = self.state_dict(), checkpoint["state_dict"]
        for weights in (ours, theirs):  # it is loaded already
            weights.pop(METADATA, None)
        unfitted = metadata.get("unfitted", ())  # the prefixes of parts that an earlier format did not have
        for weights in (theirs, checkpoint.get("current_model_state", {})):
            weights.update(
                {name: ours[name] for name in ours.keys() - weights.keys() if name.startswith(unfitted)}
            )
        names = ours.keys() | theirs.keys() if self.strict_loading else ours.keys() & theirs.keys()
        for name in sorted(names):
            require(
                name in ours and name in theirs and ours[name].shape == theirs[name].shape,
                f"The checkpoint ({metadata['model']}) does not fit this model: they differ in {name}. "
                "Use the config.yaml of the run that wrote it.",
            )

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Rebuild a model in evaluation mode.

        Called on `Forecaster`, it finds the class among those already imported.

        Args:
            checkpoint_path: A path, a URL or an open file.
            map_location: As in `torch.load`. By default the CPU.
            hparams_file: A logger's `hparams.yaml`, whose values replace the stored arguments.
            strict: False allows weights to be missing or left over.
            weights_only: Unless this is False, nothing is imported or run.
            **arguments: Constructor arguments that replace the stored ones.
        """
        by_tensor = callable(map_location) or isinstance(map_location, dict)
        checkpoint = checkpoints.read_checkpoint(
            checkpoint_path, map_location if by_tensor else "cpu", weights_only
        )
        if by_tensor:
            map_location = next((tensor.device for tensor in checkpoint["state_dict"].values()), None)
        name = checkpoints.name_of(checkpoint_path)
        model = _rebuild(cls, checkpoint, name, arguments, strict)
        if hparams_file is not None and (changed := _changed_hparams(hparams_file, model)):
            model = _rebuild(cls, checkpoint, name, changed | arguments, strict)
        return model.to("cpu" if map_location is None else map_location).eval()


def _make_hparams_plain(checkpoint: dict[str, Any], inherited: set[str]) -> None:
    """Lightning would pickle them, which no safe reader opens. A LightningCLI takes them as options."""
    for key, left_out in (("hyper_parameters", inherited), ("datamodule_hyper_parameters", set())):
        if key in checkpoint:
            given = checkpoint[key].items()
            checkpoint[key] = plain_part({name: _as_option(v) for name, v in given if name not in left_out})


def _as_option(value: Any) -> Any:
    if isinstance(value, list | tuple) and value and all(isinstance(item, Rebuildable) for item in value):
        return [item.as_option() for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return str(value) if isinstance(value, Path) else value


def _changed_hparams(hparams_file: str | Path, model: Checkpointable) -> dict[str, Any]:
    """The arguments in which a logger's `hparams.yaml` differs from `model`."""
    csv = str(hparams_file).lower().endswith(".csv")
    given = load_hparams_from_tags_csv(hparams_file) if csv else load_hparams_from_yaml(hparams_file, False)
    given, stored = migrations.without_dropped_arguments(given, model.state_dict()), plain_part(model.hparams)
    return {name: from_plain(v) for name, v in given.items() if name not in stored or stored[name] != v}


def _rebuild(
    cls: type, checkpoint: dict[str, Any], path: str, arguments: dict[str, Any], strict: bool | None
) -> Any:
    """The stored model if it is a `cls`, or else a `cls` made from the stored arguments."""
    metadata = checkpoint[checkpoints.KEY]
    stored = _classes.get(metadata["model"])
    chosen = stored if stored is not None and issubclass(stored, cls) else cls
    require(
        _stored_name(chosen) in _classes,
        f"{path} holds the model {metadata['model']}. Import that class first "
        "(`njode forecast --import MODULE`): a checkpoint never imports code.",
    )
    missing = sorted(set(metadata["unsaved"]) - set(arguments))
    require(not missing, f"{path} cannot hold code. Pass {', '.join(missing)} again when loading.")
    try:
        model = chosen(**{name: from_plain(v) for name, v in metadata["arguments"].items()} | arguments)
    except TypeError as error:
        raise InputError(
            f"{path} holds the model {metadata['model']}, which {chosen.__name__} cannot take: {error}."
        ) from error
    _load_weights(model, checkpoint, model.strict_loading if strict is None else strict)
    model._after_rebuilding(metadata, arguments)
    return model


def _load_weights(model: Checkpointable, checkpoint: dict[str, Any], strict: bool) -> None:
    own, model.strict_loading = model.strict_loading, strict
    model.configure_model()
    model.on_load_checkpoint(checkpoint)
    model.strict_loading = own
    weights = checkpoint["state_dict"]
    # Some buffers are float64 in any precision.
    always = {name for name, tensor in model.named_buffers() if tensor.dtype == torch.float64}
    if any(tensor.dtype == torch.float64 for name, tensor in weights.items() if name not in always):
        model.double()
    missing, unexpected = model.load_state_dict(weights, strict)
    for names, fate in ((missing, "lacks"), (unexpected, "holds weights that the model lacks:")):
        if names:
            warnings.warn(f"The checkpoint {fate} {', '.join(names)}.", stacklevel=4)
