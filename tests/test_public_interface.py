"""What a release made public stays. Add a file to tests/stored/interface for each release; never edit one."""

import importlib
import inspect
import json

import pytest
from helpers import ROOT, python

from lightning_njode.configs import bundled_names

RELEASES = [json.loads(path.read_text()) for path in sorted((ROOT / "tests/stored/interface").glob("*.json"))]
NAMES = [pytest.param(name, then, id=name) for release in RELEASES for name, then in release["names"].items()]
# These came by inheritance from PD-NJ-ODE, and raised an error when called. The changelog must name each.
WITHDRAWN = dict.fromkeys(
    ("AnchoredPDNJODE", "AnchoredEnsemble"), ("run", "arrivals", "integrate", "loss_from")
)


def arguments(function):
    """Each argument as `name`, after `*` if it is keyword-only, and before `=` if it has a default."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def assert_callable_as_before(function, then):
    now = arguments(function)
    positional = [[name.strip("=") for name in names if name[0] != "*"] for names in (then, now)]
    assert positional[1][: len(positional[0])] == positional[0]
    assert {name.strip("*=") for name in then} <= {name.strip("*=") for name in now}
    required = [{name.strip("*") for name in names if name[-1] != "="} for names in (then, now)]
    assert required[1] <= required[0]


@pytest.mark.parametrize(("name", "then"), NAMES)
def test_a_name_takes_the_arguments_that_it_took(name, then):
    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    if then["arguments"] or Exception not in getattr(found, "__mro__", ()):
        assert_callable_as_before(found, then["arguments"])
    for member, taken in then["members"].items():
        if member in WITHDRAWN.get(attribute, ()):
            assert f"`{member}`" in (ROOT / "CHANGELOG.md").read_text()
            continue
        assert hasattr(found, member), member
        if taken is not None:
            assert_callable_as_before(getattr(found, member), taken)


@pytest.mark.parametrize("release", RELEASES)
def test_no_bundled_config_has_gone(release):
    assert set(release["configs"]) <= set(bundled_names())


def test_subpackages_are_attributes_of_the_package():
    python(
        "-c",
        "import lightning_njode as n; n.models.Inputs, n.datamodules.synthetic.Heston, n.callbacks.Scores",
    )
