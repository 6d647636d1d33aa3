"""Imports point one way."""

import re

from helpers import ROOT

FRONT_ENDS = ("cli", "forecasting", "streaming", "simulator", "__main__", "__init__")


def layer(name):
    if name in FRONT_ENDS:
        return 4
    return {"errors": 0, "numerics": 1, "models": 3, "datamodules": 3, "callbacks": 3, "configs": 3}.get(
        name, 2
    )


def test_no_module_imports_from_above_or_beside_it():
    checked = 0
    for folder in ("lightning_njode", "datamodules", "callbacks"):
        for path in (ROOT / folder).rglob("*.py"):
            own = (
                path.relative_to(ROOT / folder).with_suffix("").parts[0]
                if folder == "lightning_njode"
                else folder
            )
            for used in re.findall(r"from lightning_njode(?:\.| import )(\w+)", path.read_text()):
                checked += 1
                assert used == own or layer(used) < layer(own) or layer(used) == layer(own) != 3, (path, used)
    assert checked > 300
