"""Imports point down the layers of docs/architecture.md."""

import ast
from pathlib import Path

import pymc_rt

LAYERS = [
    "__main__ cli report plots tables demo",
    "surveillance",
    "reading",
    "steps diagnostics",
    "point",
    "model distributions compat series serial_interval graph",
    "kernels",
    "mixing files errors arrays __version__",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
PACKAGE = Path(pymc_rt.__file__).parent


def imports():
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        owner = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((owner, (prefix + alias.name).split(".")) for alias in node.names)


def test_no_module_imports_from_a_higher_layer():
    assert [
        (owner, name) for owner, name in imports() if name[0] == "pymc_rt" and DEPTH[name[1]] < DEPTH[owner]
    ] == []


def test_the_kernels_and_the_reader_know_nothing_of_pymc():
    assert not {owner for owner, name in imports() if name[0] in ("pymc", "pytensor")} & {
        "kernels",
        "reading",
    }
