"""The manual's code runs, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """Python, jobs, and `console` blocks of pymc-rt commands. Those marked `sh` are not run."""
    return re.findall(
        r"^```(python|console|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


SAMPLING = (
    "README",
    "extending",
    "forecasts",
    "model",
    "nowcast",
    "outbreak",
    "own-model",
    "regions",
    "samplers",
    "signals",
    "wastewater",
    "weekly",
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SAMPLING))
        for page in PAGES
        if blocks(page)
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    for data in page.parent.glob("*.csv"):
        shutil.copy(data, tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        if language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        for command in re.findall(r"^\$ pymc-rt (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(commands, shlex.split(command), catch_exceptions=False)
            assert result.exit_code == 0, result.output
    warned = [str(each.message) for each in recwarn if each.category is rt.ReliabilityWarning]
    assert not [text for text in warned if text not in " ".join(page.read_text(encoding="utf-8").split())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in rt.__all__ if not re.search(rf"`{name}\b", text) or not hasattr(rt, name)] == []


def documented():
    for name in rt.__all__:
        value = getattr(rt, name)
        yield from (vars(value)[each] for each in value.__all__) if inspect.ismodule(value) else [value]


@pytest.mark.parametrize("value", list(documented()), ids=lambda value: value.__name__)
def test_a_public_name_has_its_types_and_an_example_that_runs(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(value)
    assert "Examples\n---" in text
    if inspect.isfunction(value):
        described = ", ".join(re.findall(r"^([\w, *]+?)(?: : .*)?\n    ", text, re.MULTILINE))
        assert "Returns\n---" in text
        assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", described))
    names = vars(inspect.getmodule(value)) | {"rt": rt, "pm": pm, "np": np, "pd": pd}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(value, globs=names):
        runner.run(example)
    assert runner.tries and not runner.failures
