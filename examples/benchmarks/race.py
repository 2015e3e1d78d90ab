"""CPU seconds to convergence on one core: R-hat at most 1.01 and a bulk ESS of at least 400, in 4 chains.

Every sampler tunes for TUNE draws a chain, and is charged for that and for the fewest draws after which it
had converged. Compiling is not counted. A run that has not converged is made again with more draws while the
time cap allows, and only the last run is charged.
"""

import time
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
from common import sample

from pymc_rt.tools.mixing import Convergence

CHAINS, TUNE, FIRST_DRAWS = 4, 400, 500


class Result(NamedTuple):
    seconds: float
    convergence: Convergence

    def __str__(self):
        if self.convergence.reached:
            return f"{self.seconds:.2f} s"
        rhat = self.convergence.rhat
        return f"not after {self.seconds:.0f} s" + (f" (R-hat {rhat:.3f})" if np.isfinite(rhat) else "")


class Run(NamedTuple):
    # By chain, draw and variable; and the CPU seconds of all chains up to each draw, with tuning.
    draws: np.ndarray
    seconds: np.ndarray


def finish(run):
    """The first of a rising series of lengths at which a run had converged, or else its end."""
    total = run.draws.shape[1]
    for length in [*(n for n in (100 * 1.25 ** np.arange(40)).astype(int) if n < total), total]:
        if (convergence := Convergence.of(run.draws[:, :length])).reached:
            break
    return Result(run.seconds[length - 1], convergence)


def race(run, cap):
    """`run(draws)` gives a Run. Each new one is twice as long or more, and is expected to fit the cap."""
    draws = FIRST_DRAWS
    while not (result := finish(last := run(draws))).convergence.reached:
        each = (last.seconds[-1] - last.seconds[0]) / draws
        longer = min(4 * draws, int((cap - last.seconds[0]) / max(each, 1e-9)))
        if last.draws.shape[1] < draws or longer < 2 * draws:
            break
        draws = longer
    return result


def stacked(posterior, names):
    return np.concatenate([posterior[n].values.reshape(*posterior[n].shape[:2], -1) for n in names], axis=-1)


def step_time(step, model, names, cap, seed=0):
    """For a PyMC step, timed draw by draw. A run is stopped at twice the cap."""
    sample(step, model=model, tune=1, draws=2, chains=1)

    def run(draws):
        spent, last = np.zeros((CHAINS, TUNE + draws)), [0.0]

        def clock(trace, draw):
            now = time.process_time()
            # The first draw of a chain follows PyMC's own compiling.
            spent[draw.chain, draw.draw_idx], last[0] = (now - last[0]) * (draw.draw_idx > 0), now
            if draw.draw_idx % 20 == 0 and spent.sum() > 2 * cap:
                raise TimeoutError

        try:
            idata = sample(step, seed, model=model, tune=TUNE, draws=draws, callback=clock, var_names=names)
        except TimeoutError:
            return Run(np.zeros((CHAINS, 0, 1)), np.array([spent.sum()]))
        return Run(stacked(idata.posterior, names), spent.sum(axis=0).cumsum()[TUNE:])

    return race(run, cap)


@cache
def _for_nutpie(model):
    import nutpie

    return nutpie.compile_pymc_model(model, jitter_rvs=set())


def nutpie_time(model, names, cap, adaptation="diag", seed=0):
    """The time is shared among the draws by their leapfrog steps. A run is stopped at the cap."""
    import nutpie

    compiled = _for_nutpie(model)

    def run(draws):
        began = time.process_time()
        sampler = nutpie.sample(
            compiled, draws=draws, tune=TUNE, chains=CHAINS, cores=1, seed=seed, progress_bar=False,
            adaptation=adaptation, blocking=False,
        )  # fmt: skip
        try:
            idata = sampler.wait(timeout=cap)
        except TimeoutError:
            seconds = time.process_time() - began
            sampler.cancel()
            return Run(np.zeros((CHAINS, 0, 1)), np.array([seconds]))
        seconds = time.process_time() - began
        steps = idata.warmup_sample_stats["n_steps"].values.sum()
        steps = steps + idata.sample_stats["n_steps"].values.sum(axis=0).cumsum()
        return Run(stacked(idata.posterior, names), seconds * steps / steps[-1])

    return race(run, cap)


def pymc_nuts_time(model, names, cap, seed=0):
    return step_time(pm.NUTS(model=model), model, names, cap, seed)


def print_cells(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*columns):
    print_cells(*columns)
    print("|---" * len(columns) + "|", flush=True)


def row(case, ours, rivals):
    """Prints it, and returns the best rival's time over each of ours, or NaN unless both converged."""
    best = min((each.seconds for each in rivals if each.convergence.reached), default=np.nan)
    ratios = [best / each.seconds if each.convergence.reached else np.nan for each in ours]
    cells = [
        f"{each} ({ratio:.1f}×)" if np.isfinite(ratio) else str(each)
        for each, ratio in zip(ours, ratios, strict=True)
    ]
    print_cells(case, *cells, *rivals)
    return ratios
