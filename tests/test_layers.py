"""Imports point one way, and enter a room through an `__init__.py`."""

import ast
import graphlib
from collections import defaultdict

import pytest
from helpers import ROOT

TIERS = (
    ("numerics", "configs"),
    ("core",),
    ("kernels", "tables"),
    ("features",),
    ("models", "datamodules", "callbacks"),
    ("training",),
    ("inference",),
    ("cli",),
)
TIER = {room: tier for tier, rooms in enumerate(TIERS) for room in rooms}
FRONT = {"__init__.py", "__main__.py", "files.py", "mlflow.py", "simulator.py"}


def folder_of(room):
    return ROOT / room if room in ("datamodules", "callbacks", "configs") else ROOT / "lightning_njode" / room


def imports_in(path):
    """The library's modules that a file imports, each as the parts after `lightning_njode`."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            )
            yield from (name.split(".")[1:] for name in names if name.split(".")[0] == "lightning_njode")


@pytest.mark.parametrize("room", TIER)
def test_a_room_uses_only_the_doors_of_lower_rooms(room):
    files = list(folder_of(room).rglob("*.py"))
    assert files
    for path in files:
        for parts in imports_in(path):
            assert parts, f"{path} imports the package's root"
            if parts[0] != room:
                assert TIER[parts[0]] < TIER[room], (path, parts)
                assert folder_of(parts[0]).joinpath(*parts[1:], "__init__.py").is_file(), (path, parts)


def import_graph():
    """Each module, and the modules that it names in any import, even one inside a function or for typing."""
    paths = {}
    for room in TIER:
        for path in folder_of(room).rglob("*.py"):
            parts = path.relative_to(folder_of(room)).with_suffix("").parts
            paths[".".join(("lightning_njode", room, *parts)).removesuffix(".__init__")] = path
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else node.module for name in names}
    return graph


def test_no_modules_import_each_other():
    graph = import_graph()
    assert "lightning_njode.models.base.persistence" in graph["lightning_njode.models.base.forecaster"]
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError lists the modules


def test_no_folders_import_each_other():
    """Within each folder, its files and its subfolders, each taken as one, can be put in order."""
    graph = defaultdict(set)
    for module, imported in import_graph().items():
        for other in imported:
            own, theirs = module.split("."), other.split(".")
            differing = [i for i, (a, b) in enumerate(zip(own, theirs, strict=False), 1) if a != b]
            if differing:
                graph[tuple(own[: differing[0]])].add(tuple(theirs[: differing[0]]))
    anchored = ("lightning_njode", "models", "anchored")
    assert (*anchored, "inputs") in graph[(*anchored, "components")]
    graphlib.TopologicalSorter(graph).prepare()


def test_all_code_is_in_a_room_and_numba_only_in_kernels():
    found = {path.name for path in (ROOT / "lightning_njode").iterdir()} - {"__pycache__", "py.typed"}
    assert found <= FRONT | set(TIER)
    users = {
        room for room in TIER for path in folder_of(room).rglob("*.py") if "import numba" in path.read_text()
    }
    assert users == {"kernels"}


def test_the_tests_mirror_the_rooms():
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested == set(TIER)
