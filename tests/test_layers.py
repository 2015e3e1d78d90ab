"""Imports point down the table of docs/architecture.md, and the extension stands without the application."""

import ast
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_rt

APPLICATION = ["__main__", "cli", "estimation", "report", "forecasting", "data", "reading", "options"]
LAYERS = [*APPLICATION, "simulation", "steps", "point", "models", "delays", "tools", "errors"]
PACKAGE = Path(pymc_rt.__file__).parent
TREES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text(encoding="utf-8")
    )
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}
}


def imports():
    """Each module, and one of ours that it imports anywhere, be it in a function or only for annotations."""
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith("pymc_rt.") and name != "pymc_rt.__version__":
                        name = name.removeprefix("pymc_rt.")
                        yield module, name if name in TREES else name.rpartition(".")[0]


def depth(module):
    return LAYERS.index(module.partition(".")[0])


def loaded_by(code):
    program = f"import sys, pymc_rt as rt\n{code}\nprint(*sys.modules)"
    return subprocess.run(
        [sys.executable, "-c", program], capture_output=True, check=True, text=True
    ).stdout.split()


def test_no_module_imports_from_a_higher_layer():
    assert [(module, used) for module, used in imports() if depth(used) < depth(module)] == []


def test_imports_have_no_cycle():
    graph = defaultdict(set)
    for module, used in imports():
        graph[module].add(used)
    assert set(TopologicalSorter(graph).static_order()) <= set(TREES)


@pytest.mark.slow
def test_the_published_model_and_its_step_load_none_of_the_application():
    loaded = loaded_by("with rt.renewal_model([30, 41, 38, 52, 60], infectiousness=[40] * 5): rt.PGdual()")
    assert "pymc_rt.steps" in loaded
    assert not set(loaded) & {f"pymc_rt.{layer}" for layer in APPLICATION}


@pytest.mark.slow
def test_reading_delays_and_point_estimates_do_not_wait_for_pymc():
    loaded = loaded_by("rt.read_counts, rt.read_triangle, rt.Delay, rt.map_estimate, rt.simulate")
    assert "pymc_rt.point" in loaded
    assert not set(loaded) & {"pymc", "pytensor"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, uses in names.items() if uses > 1 or name == "Renewal"] == []
