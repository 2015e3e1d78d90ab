"""The options that all the signals of a command share, and the delays that options give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from pathlib import Path

from pymc_rt.cli.sources import SignalFile
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval, papers_interval_unless
from pymc_rt.errors import InputError
from pymc_rt.options.table import RunOptions
from pymc_rt.reading import read_weights
from pymc_rt.reading.side_files import is_code

_INCUBATION = "incubation"


@dataclass(frozen=True, kw_only=True)
class Run(RunOptions):
    # A job's [[predictor]] tables.
    predictor_files: Sequence[SignalFile] = ()
    # The values that pick the first signal's rows, one of which may be a hub's age group.
    selected: Sequence[str] = ()
    # For errors: where in a job each option was given.
    origins: Mapping[str, str] = field(default_factory=dict)

    @property
    def several(self) -> bool:
        return self.all_regions or self.neighbours is not None

    @property
    def holiday_file(self) -> str | None:
        return (
            self.holidays if isinstance(self.holidays, str) and not is_code(self.holidays, Path()) else None
        )


def serial_interval(run: RunOptions) -> SerialInterval:
    errors = {"mean_se": run.si_mean_se or 0.0, "sd_se": run.si_sd_se or 0.0}
    if run.si_file is None and run.si_mean is not None and run.si_sd is not None:
        return SerialInterval.gamma(run.si_mean, run.si_sd, None, **errors)
    if run.si_mean is not None or run.si_sd is not None:
        raise InputError("Give --si-mean with --si-sd, or else --si-file alone.")
    if run.si_file is not None:
        if any(errors.values()):
            raise InputError("--si-file has no standard errors. Use --si-mean and --si-sd with them.")
        return SerialInterval(read_weights(run.si_file))
    return papers_interval_unless(run.disease).with_errors(**errors)


def whole_delay(texts: Sequence[str], flag: str, disease: str | None = None) -> Delay | None:
    """The sum of the stages. `flag` is the option or the key that gave them."""
    words = [text.strip().casefold() for text in texts]
    if words.count(_INCUBATION) > 1:
        raise InputError(f"{flag} incubation is given twice, and a case incubates once. Give it once.")
    if _INCUBATION in words and "delay" in flag and disease is None:
        key = "--disease" if flag.startswith("-") else "disease"
        raise InputError(f"{flag} incubation needs {key}, to know whose incubation period to take.")
    stages = [
        Delay.incubation(str(disease)) if text == _INCUBATION and "delay" in flag else _gamma(flag, text)
        for text in words
    ]
    return reduce(add, stages) if stages else None


def _gamma(flag: str, text: str) -> Delay:
    try:
        mean, sd = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"{flag} takes a mean and a standard deviation in days, as in 4.5,2, not {text!r}."
        ) from None
    return Delay.gamma(mean, sd)
