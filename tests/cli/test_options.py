"""The public functions, the flags and a job's keys all agree with the table of options."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import pymc_rt as rt
from pymc_rt.cli.commands import commands
from pymc_rt.data.settings import Settings
from pymc_rt.options import OPTIONS, ReadingOptions

SHARED = {each.name for each in fields(Settings)} - {"budget"}
OF_A_FIT = {"imported", "predictors", "random_seed", "progressbar"}
OF_REGIONS = {"neighbours", "lambda_space", "executor", "jobs", "checkpoint"}
OF_A_FILE = {each.name for each in ReadingOptions.declared()}


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (rt.read_counts, OF_A_FILE),
        (rt.read_triangle, OF_A_FILE | {"report_date", "as_of"}),
        (rt.estimate, SHARED | OF_A_FIT),
        (rt.estimate_regions, SHARED | OF_A_FIT | OF_REGIONS | {"total", "population"}),
        (rt.backtest, SHARED | OF_A_FIT | OF_REGIONS | {"dates", "weeks", "window"}),
        (rt.latent_model, SHARED - {"method", "effort", "sample_kwargs"} | {"imported", "priors", "name"}),
    ],
)
def test_a_signature_has_the_tables_names_defaults_and_choices(function, names):
    _, *parameters = inspect.signature(function).parameters.values()
    assert {each.name for each in parameters} == names
    for parameter in parameters:
        assert re.search(rf"\b{parameter.name}\b", function.__doc__)
        # A backtest is quick by default, and its weeks are those ahead.
        is_own = function is rt.backtest and parameter.name in ("effort", "weeks")
        # The command's predictors are files.
        is_own |= parameter.name == "predictors"
        if (option := OPTIONS.get(parameter.name)) and not is_own:
            assert parameter.default == option.default
            if "Literal" in (annotation := str(parameter.annotation)):
                assert tuple(re.findall(r"'(\w+)'", annotation)) == option.kind.choices


def test_every_flag_is_in_the_command_and_in_the_manual():
    flags = {each.name: each.opts + each.secondary_opts for each in commands.commands["estimate"].params}
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    for option in filter(lambda each: each.flag, OPTIONS.values()):
        assert flags[option.name] == option.flag.split("/")
        assert flags[option.name][0] in manual
