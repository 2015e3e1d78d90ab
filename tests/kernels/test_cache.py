"""Compiled kernels follow their sources, and a release that lacks a private name is reported."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_rt
from pymc_rt.kernels.compat import key_cache

PACKAGE = Path(pymc_rt.__file__).parent
HELPER = "from pymc_rt.kernels.compile import inner\n@inner\ndef helper():\n    return {}\n"
CALLER = """
from pymc_rt.kernels.compile import entry
from pymc_rt.kernels.deep.helper import helper
@entry
def caller():
    return helper()
"""
RUN = "from pymc_rt.kernels.caller import caller; print(caller(), len(caller.stats.cache_hits))"


def test_a_change_to_a_helper_in_another_folder_recompiles_its_caller(tmp_path):
    kernels = tmp_path / "pymc_rt" / "kernels"
    (kernels / "deep").mkdir(parents=True)
    (kernels.parent / "__init__.py").touch()
    for name in ("__init__.py", "compile.py"):
        shutil.copy(PACKAGE / "kernels" / name, kernels)
    shutil.copytree(PACKAGE / "kernels" / "compat", kernels / "compat")
    (kernels / "caller.py").write_text(CALLER)

    def value_and_hits(value):
        (kernels / "deep" / "helper.py").write_text(HELPER.format(value))
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [value_and_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


@pytest.mark.parametrize(
    ("module", "name", "library"),
    [
        ("compat.py", "pymc.logprob.abstract._logprob", "PyMC"),
        ("kernels/compat/__init__.py", "numba.core.errors.NumbaError", "Numba"),
    ],
)
def test_a_release_that_lacks_a_name_is_reported(module, name, library, monkeypatch):
    monkeypatch.delattr(name)
    with pytest.raises(ImportError, match=f"not work with {library}.*{name.split('.')[-1]}.*Upgrade pymc-rt"):
        runpy.run_path(str(PACKAGE / module))


def test_so_is_a_numba_whose_cache_cannot_be_keyed():
    with pytest.raises(ImportError, match="not work with Numba"):
        key_cache(lambda: None, "key")


def test_private_names_stay_in_the_compatibility_modules():
    private = re.compile(
        r"numba\.(core|experimental|extending)|llvmlite|\.jit_fn|\b_nrt\b|\b_logprob\b|\._competence"
        r"|pymc\.(util|initial_point|sampling|logprob|step_methods\.state)"
    )
    users = {file for file in PACKAGE.rglob("*.py") if private.search(file.read_text(encoding="utf-8"))}
    assert users == {PACKAGE / "compat.py", *(PACKAGE / "kernels" / "compat").glob("*.py")}
