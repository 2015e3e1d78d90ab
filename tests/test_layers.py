"""Imports point down the table of docs/architecture.md, and no folder is crowded."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import pymc_rt

LAYERS = [
    "__main__",
    "cli",
    "presentation",
    "evaluation",
    "regions",
    "estimation simulation diagnostics",
    "forecasting",
    "fits",
    "sampling reporting",
    "steps",
    "point",
    "models",
    "holiday",
    "series neighbours",
    "reading",
    "options",
    "delays",
    "kernels",
    "compat mixing limits progress files errors arrays __version__",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
WITHOUT_PYMC = ["reporting", "point", "series", "reading", "delays", "kernels", "simulation"]
PACKAGE = Path(pymc_rt.__file__).parent
# A result's plot and its repr are presentation, reached from it when they are called.
UPWARD = {("estimation/result.py", "presentation"), ("evaluation/result.py", "presentation")}
# `latest` also takes the path of an earlier result.
UPWARD |= {("estimation/latest.py", "regions")}


def imports():
    """Each import's file, that file's layer, and the dotted name imported."""
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        path = file.relative_to(PACKAGE)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.as_posix(), path.parts[0].removesuffix(".py"), (prefix + alias.name).split(".")


def test_no_module_imports_from_a_higher_layer():
    ours = [(file, owner, name[1]) for file, owner, name in imports() if name[0] == "pymc_rt"]
    assert {(file, used) for file, owner, used in ours if DEPTH[used] < DEPTH[owner]} == UPWARD


@pytest.mark.parametrize("layer", WITHOUT_PYMC)
@pytest.mark.slow
def test_pymc_stays_out_of(layer):
    edges = {(owner, name[1] if name[0] == "pymc_rt" else name[0]) for _, owner, name in imports()}
    reached = {layer}
    while more := {used for owner, used in edges if owner in reached} - reached:
        reached |= more
    assert not reached & {"pymc", "pytensor", "models"}


def test_no_folder_holds_more_than_a_dozen_modules():
    for root in (PACKAGE, Path(__file__).parent):
        for folder in {file.parent for file in root.rglob("*.py")}:
            assert len([file for file in folder.glob("*.py") if file.stem != "__init__"]) <= 12, folder


def test_no_two_classes_share_a_name():
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in PACKAGE.rglob("*.py")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, uses in names.items() if uses > 1 or name == "Renewal"] == []
