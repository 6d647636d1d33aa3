"""Turning a command line's configs into one that LightningCLI can read."""

from pathlib import Path
from typing import Any

import yaml

from lightning_njode.core import files, migrations, read_checkpoint, require
from lightning_njode.training.config_files import merged, read_config


def with_configs_read(arguments: list[str], own_data: bool) -> tuple[list[str], str]:
    """The same arguments with all configs merged and put first, so that options override them; and a title.

    A checkpoint given without a model's config brings the `config.yaml` beside it.
    """
    command, *words = (part for word in arguments for part in _split(word))
    names, others, checkpoint = [], [], None
    while words:
        word = words.pop(0)
        if word in ("--config", "-c") and words:
            names.append(words.pop(0))
        else:
            checkpoint = words[0] if word == "--ckpt_path" and words else checkpoint
            others.append(word)
    config: dict[str, Any] = {}
    for name in names:
        config = merged(config, read_config(name))
    if checkpoint is not None:
        config = _with_saved_config(config, others, checkpoint)
    config = migrations.config_of(config)
    complete = any(
        word.startswith(("--model", "--help", "-h", "--print_config")) or ".help" in word for word in others
    )
    require(
        "model" in config or complete,
        f"njode {command} needs --config, such as black_scholes/njode. See `njode configs`.",
    )
    require(
        own_data or "data" in config or complete or any(word.startswith("--data") for word in others),
        "The config has no data, as when a run was given a DataModule in Python. Add --data TableDataModule "
        "and its options, such as --data.path.",
    )
    if own_data:
        config.pop("data", None)
    title = "-".join(Path(names[0]).with_suffix("").parts[-2:]) if names and command == "fit" else command
    return [command, *[f"--config={yaml.safe_dump(config)}"] * bool(config), *others], title


def _with_saved_config(config: dict[str, Any], others: list[str], checkpoint: str) -> dict[str, Any]:
    saved = files.joined(files.folder_of(checkpoint), "config.yaml")
    needed = "class_path" not in config.get("model", {}) and not any(
        word.startswith("--model=") or word == "--model" for word in others
    )
    if needed and files.is_file(saved):
        config, needed = merged(read_config(str(saved)), config), False
    trainer = config.get("trainer") or {}
    own_reader = trainer.get("plugins") or isinstance(trainer.get("strategy"), dict)
    if not own_reader and not any(word.startswith("--trainer.plugins") for word in others):
        read_checkpoint(checkpoint)  # so that a bad one is refused before the data is read
    require(not needed, f"There is no {saved}. Give the run's config with --config.")
    return config


def _split(word: str) -> list[str]:
    return word.split("=", 1) if word.startswith(("--config=", "--ckpt_path=")) else [word]
