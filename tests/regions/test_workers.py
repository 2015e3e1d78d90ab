import os
import select
import signal
import subprocess
import sys

import pytest

import pymc_rt.estimation.regions.workers

# It leaves out the package's own import, which each process would take seconds over.
PARENT = """
import os, sys, time
from pathlib import Path
from unittest import mock

for name in ("errors", "tools.limits", "estimation.regions.checkpoints"):
    sys.modules[f"pymc_rt.{name}"] = mock.Mock()
exec(Path(sys.argv[1]).read_text(encoding="utf-8"))

def task(seconds):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(seconds)

list(in_processes(task, {0: 600, 1: 0}, 2))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It waits on a pipe")
@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_busy_and_idle_workers_end_with_their_parent(ending):
    command = [sys.executable, "-c", PARENT, pymc_rt.estimation.regions.workers.__file__]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        getattr(parent, ending)()
        # They share its output, which therefore ends when the last of them does.
        ended = select.select([parent.stdout], [], [], 60)[0] and parent.stdout.read() == b""
        if not ended:
            for worker in workers:
                os.kill(worker, signal.SIGKILL)
    assert ended
