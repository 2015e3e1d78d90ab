"""Compiled kernels follow the content of their sources, wherever those are."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba import types

import pymc_rt
from pymc_rt.tools.jit import KernelFiles

PACKAGE = Path(pymc_rt.__file__).parent
HELPER = "from pymc_rt.tools.jit import inner\n@inner\ndef helper():\n    return {}\n"
CALLER = """
from pymc_rt.tools.jit import entry
from pymc_rt.kernels.deep.helper import helper
@entry
def caller():
    return helper()
"""
RUN = "from pymc_rt.kernels.caller import caller; print(caller(), len(caller.stats.cache_hits))"
# Room for an index of Numba's, and not for machine code.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "


@pytest.fixture
def run(tmp_path):
    """Calls a tiny kernel in a new process, and gives its result, its cache hits and what was logged."""
    kernels = tmp_path / "pymc_rt" / "kernels"
    (kernels / "deep").mkdir(parents=True)
    (kernels.parent / "__init__.py").write_text("__version__ = '1'")
    shutil.copytree(PACKAGE / "tools" / "jit", kernels.parent / "tools" / "jit")
    (kernels / "caller.py").write_text(CALLER)
    environment = os.environ | {"PYTHONPATH": ".", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(helper, first="", folder=tmp_path):
        (kernels / "deep" / "helper.py").write_text(HELPER.format(helper))
        command = [sys.executable, "-B", "-c", first + RUN]
        done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr

    return run


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
@pytest.mark.slow
def test_a_changed_helper_recompiles_its_caller_even_after_a_failed_write(run, tmp_path):
    assert [run(1)[0], run(1)[0]] == ["1 0", "1 1"]
    result, logged = run(2, first=FULL_DISK)
    assert result == "2 0" and "could not be saved" in logged
    assert run(2)[0] == "2 0"
    assert not list((tmp_path / "cache").glob("*/*.tmp"))


def test_runs_that_compile_at_once_each_keep_their_own_code(tmp_path):
    keys = [((types.int64,), "here"), ((types.float64,), "here"), ((types.int64,), "another processor")]
    runs = [KernelFiles(tmp_path / "kernel", "sources") for _ in keys]
    assert not any(files.load(key) for files, key in zip(runs, keys, strict=True))
    for number, files in enumerate(runs):
        files.save(keys[number], number)
    assert [runs[0].load(key) for key in keys] == [0, 1, 2]
    assert KernelFiles(tmp_path / "kernel", "other sources").load(keys[0]) is None
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:20])
    assert runs[0].load(keys[0]) is None
    KernelFiles(tmp_path / "kernel", "other sources").save(keys[0], 0)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_another_copy_of_the_sources_uses_the_same_cache(run, tmp_path):
    assert run(1)[0] == "1 0"
    shutil.copytree(tmp_path / "pymc_rt", tmp_path / "elsewhere" / "pymc_rt", copy_function=shutil.copy)
    assert run(1, folder=tmp_path / "elsewhere") == ("1 1", "")


def test_a_pymc_that_lacks_a_private_name_is_reported(monkeypatch):
    monkeypatch.delattr("pymc.logprob.abstract._logprob")
    with pytest.raises(ImportError, match=r"not work with PyMC.*_logprob.*known to work"):
        runpy.run_path(str(PACKAGE / "tools" / "compat.py"))


def test_private_names_stay_in_the_compatibility_modules():
    private = re.compile(
        r"numba\.(core|experimental|extending)|llvmlite|\.jit_fn|\b_nrt\b|\b_logprob\b|\._competence"
        r"|pymc\.(util|initial_point|sampling|logprob|step_methods\.state)"
    )
    users = {file for file in PACKAGE.rglob("*.py") if private.search(file.read_text(encoding="utf-8"))}
    assert users <= {PACKAGE / "tools" / "compat.py", *(PACKAGE / "tools" / "jit").glob("*.py")}
    assert PACKAGE / "tools" / "compat.py" in users
