"""`estimate`: from one place's reported counts to its R."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pymc_rt.data.context import Predictors, checked
from pymc_rt.data.holidays import HolidaysLike
from pymc_rt.data.inputs import prepared
from pymc_rt.data.latent import data_of
from pymc_rt.data.settings import DelayLike, Settings, Truncation
from pymc_rt.data.signal import Data, records_of
from pymc_rt.delays.serial_interval import IntervalLike
from pymc_rt.errors import ReliabilityWarning
from pymc_rt.estimation.history import informed, lessons_among
from pymc_rt.estimation.methods import method_named
from pymc_rt.estimation.result import Estimate
from pymc_rt.estimation.task import Task
from pymc_rt.models.latent.terms import table_of
from pymc_rt.steps.chains import Seed
from pymc_rt.tools.series import Counts, Day

if TYPE_CHECKING:
    import pymc as pm


def estimate(
    counts: Data,
    *,
    serial_interval: IntervalLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: Counts | None = None,
    delay: DelayLike | None = None,
    truncation: Truncation | None = None,
    covariates: pd.DataFrame | None = None,
    predictors: Predictors | None = None,
    holidays: HolidaysLike | None = None,
    complete: bool = False,
    dated_by: Literal["start", "end"] | None = None,
    method: Literal["robust", "latent", "paper"] | None = None,
    effort: Literal["quick", "default", "thorough"] = "default",
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Estimate:
    """Estimate R day by day, with credibility intervals, from counts as they were published.

    Parameters
    ----------
    counts : Series, DataFrame, array_like, Signal or list of Signal
        New cases, daily or as totals: a date-indexed Series, a table of dates and counts, or a list. Blanks,
        absent dates, corrections and other reporting faults are expected, and are named in the result.
        A `Signal` may also be a level, and several share one epidemic.
    serial_interval : SerialInterval, str or array_like
        The time from a case to those it causes: an interval, a preset's name such as "measles", or weights
        for lags 1, 2, ... Only `method="paper"` can go without. It takes the papers' interval for Covid-19.
    start, end : str, date or int, optional
        The first and last days to estimate. Earlier counts inform them. Later ones are not fitted, and only
        show whether the days before are complete.
    imported : Series or array_like, optional
        How many of each day's `counts` were infected elsewhere. They infect others but do not count toward R.
    delay : Delay or array_like, optional
        From infection to the date that the counts carry. With it, R is dated by infection.
    truncation : Delay, array_like or DataFrame, optional
        From that date to the day a case enters the data, or a triangle from `read_triangle` to learn it from.
    covariates : DataFrame, optional
        By date of infection, columns that act on log R. A value holds until the next.
    predictors : dict of Series, optional
        By their names, other series on any scale that may foretell this one, such as emergency visits. They
        inform the forecast and not R, as far as their past has proved them. Give their whole history.
    holidays : str or list of dates, optional
        A code of the `holidays` package, such as "DE" or "US-CA", or the days. "paper" refuses them.
    complete : bool
        The last counts are final, so none is doubted for being low. With an `end` after the last count, it
        says that there have been no cases since.
    dated_by : {"start", "end"}, optional
        Which day of its period dates a total. The default is what the reader found, else "end".
    method : {"robust", "latent", "paper"}, optional
        The default is "latent" if there is a delay, a truncation, a `Signal` or covariates, which the others
        refuse, and otherwise "robust". "paper" is the published settings.
    effort : {"quick", "default", "thorough"}
        How long the chains run. "quick" is for exploring, and "thorough" for figures that will be published.
        The model is the same, and each has its own limits for `converged`.
    random_seed, progressbar, **sample_kwargs
        As for `pm.sample`. `draws`, `tune` and `chains` override those of `effort`. Any other option but
        `cores` makes the fit slower.

    Returns
    -------
    Estimate
        Whatever is in its `warnings` is also issued as a `ReliabilityWarning`.

    Examples
    --------
    >>> counts = rt.simulate(1.3, days=50, random_seed=0)["count"]
    >>> fit = rt.estimate(counts, serial_interval="Covid-19", random_seed=0, progressbar=False)
    >>> print(round(fit.summary().R.iloc[-7], 1))
    1.3
    """
    task = Task.of(counts, imported, Settings.of(locals()), random_seed)
    lessons = lessons_among({"": task}, {"": checked(predictors)}, 0).get("")
    fit, groups = task.fitted(progressbar)
    result = Estimate(informed(fit, lessons), groups)
    for caution in result.warnings:
        warnings.warn(caution, ReliabilityWarning, stacklevel=2)
    return result


def latent_model(
    counts: Data,
    *,
    serial_interval: IntervalLike | None = None,
    delay: DelayLike | None = None,
    truncation: Truncation | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: Counts | None = None,
    covariates: pd.DataFrame | None = None,
    holidays: HolidaysLike | None = None,
    complete: bool = False,
    dated_by: Literal["start", "end"] | None = None,
    priors: Mapping[str, object] | None = None,
    name: str | None = None,
) -> "pm.Model":
    r"""The latent renewal model, in which R is dated by infection. A plain `pm.sample()` has a step for it.

    $$\log I_t \sim \mathrm{Normal}\left(\log\left(R_t \sum_u w_u I_{t-u}\right) - v_t / 2,\ v_t\right)$$

    The infections $I$ reach each signal through its delay and its reporting factors, and each count is a
    mixture of negative binomials. The renewal equation with delays follows Abbott et al. (2020),
    and the Laplace trend Abry et al. (2022). The manual's page on the models has every term.

    Parameters
    ----------
    counts : Series, DataFrame, array_like, Signal or list of Signal
        As for `estimate`. Gaps and totals are recognised in the same way.
    serial_interval, delay, truncation, start, end, imported, covariates, holidays, complete, dated_by
        As for `estimate`. The standard errors of a serial interval or a delay are not part of the model.
    priors : dict, optional
        By a scalar's name, a `.dist()` or a fixed number, such as `{"lambda_R": pm.Gamma.dist(4, 0.01)}`.
    name : str, optional
        With one, the model is added to the enclosing model, and its variables are called `name::R` and so on.

    Returns
    -------
    pymc.Model
        With `R`, `infections` and `denoised` by `date`, which begins a serial interval before `start`, and
        the reports `Z` by `report_date`. A second signal's variables end in `_2`, and so on.

    Examples
    --------
    >>> delay = rt.Delay.gamma(5, 2)
    >>> counts = rt.simulate(1.3, days=40, delay=delay, random_seed=0)["count"]
    >>> model = rt.latent_model(counts, serial_interval="Covid-19", delay=delay)
    >>> len(model.coords["date"]), [variable.name for variable in model.observed_RVs]
    (40, ['Z'])
    """
    from pymc_rt.models.latent.graph import model_of

    settings = Settings.of(locals())
    records = records_of(counts, imported, settings)
    # A modeller gets every count that was given, even if the last ones look incomplete.
    inputs = prepared(records, method_named("latent"), settings, lambda *_: None)
    cautions = list(inputs.cautions)
    if inputs.interval.uncertain or any(signal.lag.uncertain for signal in inputs.signals):
        cautions.append("latent_model leaves out the standard errors of the delays. estimate uses them.")
    for caution in cautions:
        warnings.warn(caution, ReliabilityWarning, stacklevel=2)
    return model_of(table_of(data_of(inputs)), priors, name)
