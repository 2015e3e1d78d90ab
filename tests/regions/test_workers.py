import os
import select
import signal
import subprocess
import sys

import pytest

PARENT = """
import os, time
from pymc_rt.estimation.workers import in_processes

def task(seconds):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(seconds)

list(in_processes({0: lambda: task(600), 1: lambda: task(1)}, 2))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It waits on a pipe")
@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_busy_and_idle_workers_end_with_their_parent(ending):
    command = [sys.executable, "-c", PARENT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        getattr(parent, ending)()
        # They share its output, which therefore ends when the last of them does.
        ended = select.select([parent.stdout], [], [], 60)[0] and parent.stdout.read() == b""
        if not ended:
            for worker in workers:
                os.kill(worker, signal.SIGKILL)
    assert ended
