"""Downloads the data of whole_hubs.py from the hubs' own repositories, at pinned commits. It needs git.

    python examples/benchmarks/hub_data.py FOLDER [flu-2024-all] [covid-2025-all]
    PYMC_RT_REFERENCE=FOLDER python examples/benchmarks/whole_hubs.py flu-2024-all

Each table is compared with a checksum of the one that our figures rest on. A hub revises its counts, so those
of a round are the version that has our checksum, among the versions of that week. Whatever differs is written
all the same and named, and the exit status is then 1.

This script has not been run against GitHub, but only against a copy in the hubs' layout that was made from
our own tables. Stored copies of the hubs' files gave the paths and the columns. It is not confirmed that each
file is at the pinned commits, that FluSight's history holds our version of each round's counts, or that the
Covid-19 hub's `as_of` does.

The counts and the visits are the CDC's (NHSN and NSSP), and the ensembles' forecasts are CC BY 4.0.
"""

import argparse
import hashlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

PINS = {
    "flu-2024-all": ("cdcepi/FluSight-forecast-hub", "92469693f9114523f877d69edd5b9d084e7218ad"),
    "covid-2025-all": ("CDCgov/covid19-forecast-hub", "8641100a4d0c1899c4a96fd90d56eb676af33853"),
}
SERIAL_INTERVALS = {"flu-2024-all": (2.6, 1.5), "covid-2025-all": (2.9, 1.6)}
# By the round's date, the checksums of its counts and its visits.
ROUNDS = {
    "flu-2024-all": {
        "2024-11-30": ("dcb77ddbee8c", "ba35e1c3d044"),
        "2024-12-14": ("46655126ba2e", "5682f2aedd9e"),
        "2024-12-28": ("6bf6dfa75c39", "8268fd54550e"),
        "2025-01-11": ("cf3ef89bf401", "a3ed95cf5a19"),
        "2025-02-08": ("f43b390d8a48", "cffb650c5647"),
        "2025-02-22": ("34e81608b485", "554a09c31db6"),
        "2025-03-08": ("8a5152e20fa2", "1d8aec13fd14"),
        "2025-03-22": ("90700e0a50a5", "24615a7efe48"),
        "2025-04-05": ("3960025e51e8", "f9a9dea43691"),
        "2025-04-19": ("c1a1f844cf96", "8b14da35734e"),
        "2025-05-03": ("4666d33d974d", "ee83d6189212"),
    },
    "covid-2025-all": {
        "2025-09-06": ("52e448c30feb", "fc73ddd3b86e"),
        "2025-09-27": ("71e05be7d278", "f5c01cc64885"),
        "2025-11-29": ("c9a8364106a1", "0bdd6b857fed"),
        "2025-12-20": ("23cd4fc1068e", "e77db74a2fea"),
        "2026-01-10": ("9c3185b26d33", "5657969b91b3"),
        "2026-01-31": ("2cb9b633dcb5", "86697279649c"),
        "2026-02-21": ("7fbb4966ce85", "773e805ce7ee"),
        "2026-03-14": ("c21ecb392553", "755ce8c569eb"),
        "2026-04-04": ("2f6dc40e7cbd", "b4acc6321450"),
        "2026-04-25": ("16dcb534125b", "61c269c7424c"),
    },
}
CHECKSUMS = {
    "flu-2024-all": {"final": "fdd7c5b0917f", "quantiles": "21a8f4e327e4", "peaks": "ecf1a31fbf1b"},
    "covid-2025-all": {"final": "c9fb9efe7ef8", "quantiles": "ede4996faa10"},
}
FIPS = """01AL 02AK 04AZ 05AR 06CA 08CO 09CT 10DE 11DC 12FL 13GA 15HI 16ID 17IL 18IN 19IA 20KS 21KY 22LA 23ME
24MD 25MA 26MI 27MN 28MS 29MO 30MT 31NE 32NV 33NH 34NJ 35NM 36NY 37NC 38ND 39OH 40OK 41OR 42PA 44RI 45SC 46SD
47TN 48TX 49UT 50VT 51VA 53WA 54WV 55WI 56WY"""
STATES = {entry[:2]: entry[2:] for entry in FIPS.split()}
SERIES = ["location", "date", "value"]


class Hub:
    """A repository's history. Git fetches a file only when it is read."""

    def __init__(self, url, commit, folder):
        self.commit, self.folder = commit, folder
        self.git("clone", "--quiet", "--bare", "--filter=blob:none", url, ".")

    def git(self, *words):
        return subprocess.run(["git", *words], cwd=self.folder, check=True, stdout=subprocess.PIPE).stdout

    def read(self, path, commit=None):
        """The rows of the states and DC."""
        file = io.BytesIO(self.git("show", f"{commit or self.commit}:{path}"))
        rows = pd.read_parquet(file) if path.endswith(".parquet") else pd.read_csv(file, dtype=str)
        rows["location"] = rows["location"].str.zfill(2).map(STATES)
        return rows.dropna(subset="location")

    def versions(self, path, day):
        """Those that were committed from six days before `day` to six days after it, oldest first."""
        span = f"--since={shifted(day, -6)} 00:00Z", f"--until={shifted(day, 7)} 00:00Z"
        commits = self.git(
            "log", "--reverse", "--full-history", "--format=%H", *span, self.commit, "--", path
        )
        return (self.read(path, commit) for commit in commits.decode().split())


def shifted(day, days):
    return f"{pd.Timestamp(day) + pd.Timedelta(days=days):%Y-%m-%d}"


def tidy(rows, columns):
    """Sorted, without blanks, and with six figures."""
    rows = (
        rows[columns].astype({"value": float}).dropna(subset="value").astype(dict.fromkeys(columns[:-1], str))
    )
    return rows.assign(value=rows.value.map("{:.6g}".format)).sort_values(columns, ignore_index=True)


def checksum(table):
    return hashlib.sha256(table.to_csv(index=False, lineterminator="\n").encode()).hexdigest()[:12]


def as_it_stood(versions, day, wanted):
    """The version with that checksum, or else the first that reaches the week before the round."""
    tables = [tidy(rows[rows.date < day], SERIES) for rows in versions]
    ready = [table for table in tables if (table.date == shifted(day, -7)).any()]
    if not ready:
        sys.exit(f"The hub has no version of its data for the round of {day}.")
    return next((table for table in ready if checksum(table) == wanted), ready[0])


def flu_series(hub):
    """The final counts, and a function from a round's date to the versions of its counts and visits."""
    path, visits = (
        "target-data/target-hospital-admissions.csv",
        hub.read("target-data/target-ed-visits-prop.csv"),
    )
    # The hub published no visits that season, so those are final values.
    return hub.read(path).query("date <= '2025-09-27'"), lambda day: (hub.versions(path, day), [visits])


def covid_series(hub):
    rows = hub.read("target-data/time-series.parquet").rename(columns={"observation": "value"})
    rows = rows.assign(date=rows.target_end_date.astype(str), as_of=rows.as_of.astype(str))
    counts = rows.query("target == 'wk inc covid hosp' and date >= '2024-11-09'")
    visits = rows.query("target == 'wk inc covid prop ed visits'")

    def versions(rows, day):
        week = rows[rows.as_of.between(shifted(day, -6), shifted(day, 6))]
        return [version for _, version in week.groupby("as_of")]

    return counts[counts.as_of == counts.as_of.max()], lambda day: (
        versions(counts, day),
        versions(visits, day),
    )


def tables_of(name, hub):
    """By file name, and the names of the rounds' series that differ from ours."""
    is_flu = name.startswith("flu")
    (final, versions), by_round, different = (flu_series if is_flu else covid_series)(hub), {}, []
    for day, checksums in ROUNDS[name].items():
        for file, candidates, wanted in zip(("counts", "second"), versions(day), checksums, strict=True):
            table = as_it_stood(candidates, day, wanted)
            by_round.setdefault(file, []).append(
                table.assign(reference_date=day)[["reference_date", *SERIES]]
            )
            different += [f"{file} of {day}"] if checksum(table) != wanted else []
    tables = {file: pd.concat(parts) for file, parts in by_round.items()} | {"final": tidy(final, SERIES)}

    model, target = ("FluSight-ensemble", "flu") if is_flu else ("CovidHub-ensemble", "covid")
    sent = pd.concat(hub.read(f"model-output/{model}/{day}-{model}.csv") for day in ROUNDS[name])
    weeks = sent[(sent.target == f"wk inc {target} hosp") & (sent.output_type == "quantile")]
    weeks = weeks[weeks.horizon.isin(list("0123"))].assign(
        model=model, quantile=lambda rows: rows.output_type_id
    )
    tables["quantiles"] = tidy(weeks, ["reference_date", "location", "horizon", "model", "quantile", "value"])
    if is_flu:
        peaks = sent[sent.target.str.startswith("peak")]
        tables["peaks"] = tidy(peaks, ["reference_date", "location", "target", "output_type_id", "value"])
    return tables, different + [
        file for file, wanted in CHECKSUMS[name].items() if checksum(tables[file]) != wanted
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("hubs", nargs="*", default=list(PINS))
    parser.add_argument(
        "--host", default="https://github.com", help="Or a mirror with the same owners and names."
    )
    options, faults = parser.parse_args(), []
    if unknown := set(options.hubs) - set(PINS):
        parser.error(f"There is no hub {min(unknown)}. Choose from {', '.join(PINS)}.")
    for name in options.hubs:
        (repository, commit), out = PINS[name], options.folder / "data" / "hubs" / name
        with tempfile.TemporaryDirectory() as scratch:
            tables, different = tables_of(name, Hub(f"{options.host}/{repository}", commit, scratch))
        out.mkdir(parents=True, exist_ok=True)
        for file, table in tables.items():
            table.to_csv(out / f"{file}.csv.gz", index=False)
        (out / "settings.csv").write_text("kind,si_mean,si_sd\ncount,{},{}\n".format(*SERIAL_INTERVALS[name]))
        print(f"Wrote {out}.")
        faults += [f"{name}: {what}" for what in different]
    if faults:
        sys.exit(f"These are not the tables that our figures rest on: {'; '.join(faults)}.")
