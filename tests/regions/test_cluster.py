"""A real Dask scheduler and workers, on loopback."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """A client, and the workers' processes."""
    file, processes = tmp_path / "scheduler.json", []
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path]
    try:
        for role in (["scheduler", "--port", "0"], worker, worker):
            processes.append(
                subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL)
            )
        with distributed.Client(scheduler_file=str(file), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
@pytest.mark.own_seed
def test_a_worker_killed_part_way_loses_nothing(cluster, tmp_path):
    client, workers = cluster
    frame = pd.DataFrame({f"county {n}": rt.simulate(days=42, random_seed=n)["count"] for n in range(8)})
    options, kept = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False}, tmp_path / "kept"
    with ThreadPoolExecutor(1) as background:
        run = background.submit(rt.estimate_regions, frame, executor=client, checkpoint=kept, **options)
        while not (run.done() or list(kept.glob("*.npz"))):
            time.sleep(0.05)
        workers[0].kill()
        assert not run.done()
        result = run.result(timeout=600)
    assert result.status.converged.all()
    local = rt.estimate_regions(frame.iloc[:, -2:], **options).summary()
    pd.testing.assert_frame_equal(result.summary().loc[local.index], local, check_exact=True)

    frame.iloc[:, :2].to_csv(tmp_path / "two.csv")
    arguments = [
        "estimate",
        tmp_path / "two.csv",
        "--all-regions",
        "--disease",
        "Covid-19",
        "--scheduler",
        client.scheduler.address,
    ]
    assert CliRunner().invoke(commands, [*map(str, arguments), "--out", str(tmp_path / "out")]).exit_code == 0
    assert pd.read_csv(tmp_path / "out" / "status.csv").converged.tolist() == [True, True]
