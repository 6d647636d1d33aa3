"""Configs that build on each other."""

import inspect
import re

from lightning.pytorch.cli import LightningCLI

from lightning_njode.training.config_files import read_config
from lightning_njode.training.lightning_cli import TrainingCLI


def test_extends_merges_key_by_key(tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "extends: black_scholes/njode\nmodel: {init_args: {optimization: {lr: 1e-4}}}"
    )
    expected = read_config("black_scholes/njode")
    expected["model"]["init_args"]["optimization"]["lr"] = 1e-4
    assert read_config(str(tmp_path / "mine.yaml")) == expected


def test_the_cli_subclass_leans_on_no_private_member_of_lightnings():
    private = {name for name in dir(LightningCLI) if name.startswith("_") and not name.endswith("__")}
    assert len(private) > 5 and not private & set(re.findall(r"\w+", inspect.getsource(TrainingCLI)))
