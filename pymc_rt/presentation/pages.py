"""Fills in the templates."""

import base64
from typing import Any

import jinja2
import pandas as pd

from pymc_rt import __version__
from pymc_rt.estimation.result import Estimate, chance_in_words
from pymc_rt.estimation.sampling import LEAST_ESS, MOST_RHAT
from pymc_rt.presentation import pictures as plots
from pymc_rt.presentation.sketch import sketch
from pymc_rt.regions.result import RegionalEstimates
from pymc_rt.series import day_label

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pymc_rt.presentation"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(version=__version__, most_rhat=MOST_RHAT, least_ess=LEAST_ESS)
_TEMPLATES.filters.update(
    day=day_label,
    chance=chance_in_words,
    shade=plots.shade,
    number=lambda value, digits=0: "" if pd.isna(value) else f"{value:,.{digits}f}",
    png=lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}",
)


def estimate_page(
    fit: Estimate, forecast: pd.DataFrame | None, pictures: tuple[bytes, bytes], reading: str, command: str
) -> str:
    summary = fit.summary()
    return _TEMPLATES.get_template("estimate.html").render(
        account=fit._account,
        interval=fit.serial_interval,
        answer=fit._answer(summary),
        dates=summary.index,
        flagged=summary[summary.flag != ""],
        forecast=forecast,
        wide=pictures[0],
        narrow=pictures[1],
        reading=reading,
        command=command,
    )


def regions_page(result: RegionalEstimates, R: pd.DataFrame, reading: str, command: str) -> str:
    """`R` has a row for each region with an estimate, in the order of the overview."""
    regions: list[dict[str, Any]] = []
    for name, values in R.iterrows():
        fit = result[name]
        summary = fit.summary()
        regions.append(
            {
                "account": fit._account,
                "latest": fit._latest(summary),
                "answer": fit._answer(summary),
                "strip": plots.strip_png(values.to_numpy()),
                "sketch": sketch(summary),
            }
        )
    return _TEMPLATES.get_template("regions.html").render(
        regions=regions,
        account=fit._account,
        interval=fit.serial_interval,
        status=result.status,
        missing=result.status.drop(R.index),
        borders=len(result.borders),
        dates=R.columns,
        legend=plots.LEGEND,
        reading=reading,
        command=command,
    )
