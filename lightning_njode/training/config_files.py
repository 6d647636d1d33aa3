"""Finding configs by name, and resolving their `extends` key."""

from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from lightning_njode.configs import BUNDLED, bundled_names
from lightning_njode.core import InputError, files, require, suggestion, text


def read_config(
    name: str, folder: files.Location = Path(), chain: tuple[files.Location, ...] = ()
) -> dict[str, Any]:
    """A URL, a file relative to `folder`, or else a bundled config, laid over the configs that it extends."""
    beside = files.located(name) if "://" in name else files.joined(folder, name)
    found = [path for path in (beside, BUNDLED / f"{name}.yaml", BUNDLED / name) if files.is_file(path)]
    if not found:
        raise InputError(
            f"--config {name}: no such file or bundled config.{suggestion(name, bundled_names())} "
            "`njode configs` lists the bundled ones."
        )
    path = found[0].resolve() if isinstance(found[0], Path) else found[0]
    require(path not in chain, f"{path} extends itself. Remove the loop.")
    try:
        own = get_loader("yaml")(text.decoded(files.read_bytes(path), str(path))) or {}
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    require(isinstance(own, dict), f"{path} must hold keys such as model, data and trainer.")
    parents = own.pop("extends", [])
    config: dict[str, Any] = {}
    for parent in [parents] if isinstance(parents, str) else parents:
        config = merged(config, read_config(parent, files.folder_of(path), (*chain, path)))
    return merged(config, own)


def merged(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key; anything else is replaced."""
    both = {key for key, value in top.items() if isinstance(value, dict) and isinstance(base.get(key), dict)}
    return base | top | {key: merged(base[key], top[key]) for key in both}
