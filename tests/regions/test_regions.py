import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.estimation import workers
from pymc_rt.estimation.task import Task

QUIET = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False}
CURVE = np.interp(np.arange(56), [0, 20, 40], [1.3, 1.3, 0.8])


@pytest.fixture(scope="module")
def frame():
    sizes = {"Town": 900, "Hamlet": 8, "City": 3000, "Port": 200, "Vale": 50}
    counts = {name: rt.simulate(CURVE, cases=size, random_seed=size)["count"] for name, size in sizes.items()}
    return pd.DataFrame(counts).assign(Moor=0.0, Typo="x")


@pytest.fixture(scope="module")
def separate(frame):
    return rt.estimate_regions(frame, jobs=1, **QUIET)


@pytest.fixture(scope="module")
def joined(frame):
    pairs = [("Hamlet", "Town"), ("Hamlet", "City"), ("Moor", "Port")]
    return rt.estimate_regions(frame, neighbours=pairs, jobs=1, **QUIET)


@pytest.fixture
def fitted(monkeypatch):
    """The names of the regions that get fitted. That of "Port" is interrupted the first time."""
    names, fit = [], Task.fitted

    def watched(task):
        names.append(task.counts.name)
        if task.counts.name == "Port" and names.count("Port") == 1:
            raise KeyboardInterrupt
        return fit(task)

    monkeypatch.setattr(Task, "fitted", watched)
    return names


def test_a_region_without_an_estimate_stops_no_other(separate):
    status, summary = separate.status, separate.summary()
    assert status.status.tolist() == ["ok"] * 5 + ["no estimate"] * 2
    assert "all zeros" in status.reason["Moor"] and "numbers" in status.reason["Typo"]
    assert summary.index.names == ["region", "date"]
    assert abs(summary.R["City"] - CURVE)[14:].max() < 0.06
    pd.testing.assert_frame_equal(
        separate["Port"].summary(0.5), separate.summary(0.5).loc["Port"], check_freq=False
    )
    with pytest.raises(KeyError, match="all zeros"):
        separate["Moor"]


@pytest.mark.slow
@pytest.mark.own_seed
def test_results_depend_on_the_seed_and_the_region_alone(frame, separate, monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_WORKERS", -np.inf)
    in_processes = rt.estimate_regions(frame.iloc[:, ::-1], jobs=2, **QUIET).summary()
    pd.testing.assert_frame_equal(
        in_processes.sort_index(), separate.summary().sort_index(), check_exact=True
    )
    with ThreadPoolExecutor(2) as executor:
        two = rt.estimate_regions(frame[["Vale", "Town"]], executor=executor, **QUIET).summary()
    pd.testing.assert_frame_equal(two.loc["Vale"], in_processes.loc["Vale"], check_exact=True)


def test_a_place_may_have_the_name_of_a_week(frame):
    places = frame[["Town", "Port"]].set_axis(["SE", "KW"], axis=1)
    assert rt.estimate_regions(places, effort="quick", jobs=1, **QUIET).summary().index.levels[0].size == 2


def test_an_unexpected_error_and_a_short_run_are_reported(frame, monkeypatch):
    fit = Task.fitted
    monkeypatch.setattr(Task, "fitted", lambda task: fit(task) if task.counts.name == "Town" else 1 / 0)
    with pytest.warns(rt.ReliabilityWarning, match="2 of 2 regions"):
        status = rt.estimate_regions(frame[["Town", "City"]], draws=20, tune=20, **QUIET).status
    assert status.status.tolist() == ["not converged", "failed"]
    assert "R-hat" in status.reason["Town"] and "ZeroDivisionError" in status.reason["City"]


@pytest.mark.slow
def test_a_process_that_dies_takes_only_its_own_task():
    tasks = {number: partial(pow, number, 2) for number in range(6)}
    results = dict(workers.in_processes(tasks | {3: partial(os._exit, 1)}, 2))
    assert isinstance(results.pop(3), Exception) and results == {0: 0, 1: 1, 2: 4, 4: 16, 5: 25}


@pytest.mark.slow
def test_workers_are_kept_for_the_next_call():
    tasks = dict.fromkeys(range(4), os.getpid)
    processes = {process for _ in range(3) for _, process in workers.in_processes(tasks, 2)}
    assert len(processes) <= 2 and os.getpid() not in processes


def test_an_interrupted_run_resumes(frame, separate, fitted, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        rt.estimate_regions(frame, jobs=1, checkpoint=tmp_path, **QUIET)
    resumed = rt.estimate_regions(frame, jobs=1, checkpoint=tmp_path, **QUIET)
    assert fitted == ["Town", "Hamlet", "City", "Port", "Port", "Vale", "Moor", "Typo"]
    pd.testing.assert_frame_equal(resumed.summary(), separate.summary(), check_exact=True)


def test_a_run_without_a_seed_resumes_too(frame, fitted, tmp_path):
    options = QUIET | {"random_seed": None, "effort": "quick"}
    first, again, other = (
        rt.estimate_regions(frame[["Town"]], checkpoint=tmp_path / name, **options).summary()
        for name in "aab"
    )
    assert len(fitted) == 2 and first.equals(again) and not first.equals(other)


def test_other_data_or_options_or_a_damaged_file_are_fitted_again(frame, fitted, tmp_path):
    town = frame[["Town"]]
    changes = [
        {},
        {"random_seed": 1},
        {"serial_interval": [0.5, 0.5]},
        {"start": "2021-01-20"},
        {"tune": 300},
    ]
    for change in changes:
        rt.estimate_regions(town, checkpoint=tmp_path, **QUIET | change)
    rt.estimate_regions(town + np.eye(56, 1), checkpoint=tmp_path, **QUIET)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:999])
    assert rt.estimate_regions(town, checkpoint=tmp_path, **QUIET).status.converged.all()
    assert len(fitted) == len(changes) + 2


def test_a_small_region_learns_from_its_neighbours(separate, joined):
    alone, helped = (result["Hamlet"].summary() for result in (separate, joined))
    assert joined.status.converged[:5].all()
    assert abs(helped.R - CURVE).mean() < 2 / 3 * abs(alone.R - CURVE).mean()
    assert ((helped.R_lower < CURVE) & (helped.R_upper > CURVE)).mean() > 0.9
    assert joined.model.coords["region"] == ("Town", "Hamlet", "City")
    pd.testing.assert_frame_equal(joined["Port"].summary(), separate["Port"].summary())


@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
@pytest.mark.slow
def test_the_published_model_can_be_joined_at_a_chosen_rate(frame):
    options = {"neighbours": [("Hamlet", "Vale")], "method": "paper", "jobs": 1} | QUIET
    loose, tight = (
        rt.estimate_regions(frame[["Hamlet", "Vale"]], lambda_space=rate, **options) for rate in (0, 30)
    )
    gaps = [
        (result.summary().R["Hamlet"] - result.summary().R["Vale"]).abs().mean() for result in (loose, tight)
    ]
    assert gaps[1] < 0.2 * gaps[0] and tight.summary().denoised.notna().all()


def test_saving_keeps_everything(joined, tmp_path):
    joined.save(tmp_path / "all.nc")
    for copy in (rt.load(tmp_path / "all.nc"), pickle.loads(pickle.dumps(rt.load(tmp_path / "all.nc")))):
        for table in ("status", "borders"):
            pd.testing.assert_frame_equal(getattr(copy, table), getattr(joined, table))
        pd.testing.assert_frame_equal(copy.summary(), joined.summary(), check_exact=True)
        pd.testing.assert_frame_equal(copy["Vale"].forecast(2), joined["Vale"].forecast(2))
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "all.nc").posterior["R"], joined.idata.posterior["R"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": [("Town", "Citty")]}, "Did you mean 'City'"),
        ({"start": "1999-01-01"}, "outside the data"),
        ({"jobs": 0}, "jobs"),
        ({"executor": "cluster"}, "executor"),
        ({"lambda_space": 1.0}, "without neighbours"),
    ],
)
def test_what_would_fail_everywhere_is_refused_at_once(frame, options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.estimate_regions(frame, **QUIET | options)
