import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command in a folder that holds cases.csv, with the places North and South."""
    monkeypatch.chdir(tmp_path)
    with open("cases.csv", "w") as file:
        file.write("date,region,cases\n")
        for name, R in (("North", 1.3), ("South", 0.8)):
            for day, count in rt.simulate(R, days=49, cases=300, faults="weekday", random_seed=0)[
                "count"
            ].items():
                file.write(f"{day:%Y-%m-%d},{name},{count:.0f}\n")

    def run(*words, disease="Covid-19", **options):
        words = list(map(str, words))
        fits_a_file = words[0] in ("estimate", "backtest") and not words[1].endswith(".toml")
        if disease and fits_a_file and not {"--disease", "incubation"} & set(words):
            words += ["--disease", disease]
        return CliRunner().invoke(commands, words, catch_exceptions=False, **options)

    return run


@pytest.fixture
def arguments_of(run, monkeypatch):
    """What the command hands to `estimate`, as its data and its options. Nothing is sampled."""

    def arguments_of(*words):
        calls = []

        def stop(data, **options):
            calls.append((data, options))
            raise rt.InputError("The test stops here.")

        monkeypatch.setattr(rt, "estimate", stop)
        assert "The test stops here" in run("estimate", *words, "--out", "out").stderr
        return calls[0]

    return arguments_of
