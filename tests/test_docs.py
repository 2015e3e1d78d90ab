"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Python blocks, and `console` blocks of pymc-rt commands. Those marked `sh` need more than a folder."""
    return re.findall(
        r"^```(python|console)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        for command in re.findall(r"^\$ pymc-rt (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(commands, shlex.split(command), catch_exceptions=False)
            assert result.exit_code == 0, result.output
    assert not [warning for warning in recwarn if warning.category is rt.ReliabilityWarning]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in rt.__all__ if not re.search(rf"`{name}\b", text) or not hasattr(rt, name)] == []
