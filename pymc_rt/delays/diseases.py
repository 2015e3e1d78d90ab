"""Published serial intervals and incubation periods, in days.

The values were read in epiverse-trace's epiparameterDB (CC0) and in other packages, not in the papers, and
each source says so.
"""

import math
import re
from typing import Literal, NamedTuple

from pymc_rt.errors import InputError

Family = Literal["gamma", "lognormal"]


class Preset(NamedTuple):
    family: Family
    mean: float
    sd: float
    source: str


def _lognormal(meanlog: float, sdlog: float, source: str) -> Preset:
    mean = math.exp(meanlog + sdlog**2 / 2)
    return Preset("lognormal", mean, mean * math.sqrt(math.expm1(sdlog**2)), source)


def _by_median(median: float, dispersion: float, source: str) -> Preset:
    return _lognormal(math.log(median), math.log(dispersion), source)


_DB = ", as given in epiparameterDB"
_CDC = ", as given in the US CDC's ww-inference-model"
_EPIESTIM = ", as given in EpiEstim"
_VINK = "Vink 2014, as given in mitey"

SERIAL_INTERVALS = {
    "Covid-19": Preset("gamma", 6.6, 3.5, "the method's papers"),
    "influenza": Preset("gamma", 2.6, 1.5, "Ferguson 2005" + _EPIESTIM),
    "measles": Preset("gamma", 14.9, 3.9, "Groendyke 2011" + _EPIESTIM),
    "SARS": Preset("gamma", 8.4, 3.8, "Lipsitch 2003" + _EPIESTIM),
    "smallpox": Preset("gamma", 22.4, 6.1, "Riley and Ferguson 2006" + _EPIESTIM),
    "MERS": Preset("gamma", 12.6, 2.8, "Cowling 2015" + _DB),
    "Ebola": Preset("gamma", 14.2, 9.6, "WHO Ebola Response Team 2015" + _DB),
    "mpox": Preset("gamma", 8.5, 5.0, "Madewell 2022" + _DB),
    "chikungunya": Preset("gamma", 14.0, 6.2, "a generation time from Salje 2015" + _DB),
    "RSV": Preset("gamma", 7.5, 2.1, "Vink 2014, as given in Eawag's RespiratoryVirusesWastewater"),
    "Omicron": Preset("gamma", 2.9, 1.6, "a generation time from Park 2023" + _CDC),
    "pertussis": Preset("gamma", 22.8, 6.5, _VINK),
    "mumps": Preset("gamma", 18.0, 3.5, _VINK),
    "rubella": Preset("gamma", 18.3, 2.0, _VINK),
    "varicella": Preset("gamma", 14.0, 2.2, _VINK),
    "Marburg": Preset("gamma", 9.0, 5.4, "a generation time from Ajelli 2012" + _DB),
    "mpox clade I": Preset("gamma", 17.5, 10.5, "for households, from Marziano 2024" + _DB),
    "dengue": Preset("gamma", 21.0, 7.0, "InfoDengue's operational setting, and not an estimate"),
}

INCUBATION_PERIODS = {
    "Covid-19": _lognormal(1.621, 0.418, "Lauer 2020" + _DB),
    "influenza": _by_median(1.4, 1.51, "Lessler 2009" + _DB),
    "measles": _by_median(12.5, 1.23, "Lessler 2009" + _DB),
    "SARS": _by_median(4.0, 1.81, "Lessler 2009" + _DB),
    # This sd gives the published 95th percentile of 12.1 days.
    "MERS": Preset("gamma", 6.7, 2.914, "Cowling 2015" + _DB),
    "Ebola": Preset("gamma", 10.3, 8.2, "WHO Ebola Response Team 2015" + _DB),
    "mpox": _lognormal(1.5, 0.7, "Madewell 2022" + _DB),
    "chikungunya": _by_median(3.0, 1.04, "Rudolph 2014" + _DB),
    "RSV": _by_median(4.4, 1.24, "Lessler 2009" + _DB),
    "Omicron": Preset("gamma", 4.1, 2.7, "Park 2023" + _CDC),
    "mpox clade I": Preset("gamma", 9.8, 2.9, "Marziano 2024" + _DB),
    "dengue": _lognormal(1.75, 0.27, "Chan 2012" + _DB),
}

# In lower case, without spaces or punctuation.
_ALIASES = {
    "Covid-19": "covid sarscov2 2019ncov",
    "influenza": "flu influenzaa flua",
    "measles": "rubeola",
    "SARS": "sarscov sarscov1",
    "smallpox": "variola",
    "MERS": "merscov",
    "Ebola": "evd ebolavirus ebolavirusdisease",
    "mpox": "monkeypox mpox2022",
    "chikungunya": "chik chikv",
    "RSV": "respiratorysyncytialvirus hrsv",
    "Omicron": "covid19omicron covidomicron",
    "pertussis": "whoopingcough",
    "rubella": "germanmeasles",
    "varicella": "chickenpox",
    "Marburg": "mvd marburgvirus marburgvirusdisease",
    "mpox clade I": "mpoxclade1",
    "dengue": "denv denguefever",
}


def look_up(name: str, presets: dict[str, Preset], what: str, remedy: str) -> tuple[str, Preset]:
    """The disease's usual name, and its entry in `presets`."""
    spelt = _plain(name) if isinstance(name, str) else None
    for disease, preset in presets.items():
        if spelt in (_plain(disease), *_ALIASES.get(disease, "").split()):
            return disease, preset
    raise InputError(
        f"There is no preset {what} for {name!r}. Choose from {', '.join(presets)}, or give its mean and sd "
        f"in days, as in {remedy}."
    )


def no_interval(by_name: str, by_moments: str) -> InputError:
    """The error for a serial interval that was left out, with examples of both ways to give one."""
    return InputError(
        f"R depends on the disease's serial interval, and none was given. Name the disease, as in {by_name}. "
        f"The presets are {', '.join(SERIAL_INTERVALS)}. Covid-19 is the first strain, and Omicron is for "
        f"2022 on. For any other disease, give the interval's mean and sd in days, as in {by_moments}."
    )


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
