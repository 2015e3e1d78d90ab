"""Builds the table that the forecast's law is learnt from.

    python examples/law/table.py TABLE.npz

It downloads each source at its pinned commit and checks its checksum. If PYMC_RT_REFERENCE names a folder
that has the files in data/weekly/, it reads those instead. Nothing dated after October 2024 is used.
"""

import hashlib
import io
import os
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_rt as rt
from pymc_rt.estimation.history import of_the_others
from pymc_rt.forecasting import law

# By the local file's name: the repository on GitHub, its commit, the path in it, and the file's SHA-256.
PINS = {
    "flu-admissions.csv.gz": (
        "cdcepi/FluSight-forecast-hub",
        "92469693f9114523f877d69edd5b9d084e7218ad",
        "target-data/target-hospital-admissions.csv",
        "35d93cdb12dbb7a091d576e0d5b8b239138aebf1f686268a9f0200d73c90509c",
    ),
    "flu-visits.csv.gz": (
        "cdcepi/FluSight-forecast-hub",
        "92469693f9114523f877d69edd5b9d084e7218ad",
        "target-data/target-ed-visits-prop.csv",
        "e0f44bbb829b759926623638023f0f14c48ad0a39bffc311a17445be1aa76f0a",
    ),
    "covid-visits.parquet": (
        "CDCgov/covid19-forecast-hub",
        "8641100a4d0c1899c4a96fd90d56eb676af33853",
        "target-data/time-series.parquet",
        "bf7efaa10ed63a8a17b11565935f240cf557c490e1d43b54d056b5846d1ac405",
    ),
    "rsv-visits.parquet": (
        "CDCgov/rsv-forecast-hub",
        "07be3ef15552a34500fdfa732865835ea3ec9fba",
        "target-data/time-series.parquet",
        "4b15b38c3fea644ce9a0817ecc30f0ee43e3b709e663f3372877306882027516",
    ),
    "ili-states.csv.gz": (
        "reichlab/flusion",
        "ab82656e4724f1c33b4cf8b133f49befc4dc8e63",
        "data-raw/influenza-ilinet/ilinet_state.csv",
        "c7420fe40aceaed125be0a8dacd2c93a37a02e0938b5dbd00b938150df79b244",
    ),
    "flu-germany.tsv.gz": (
        "robert-koch-institut/Influenzafaelle_in_Deutschland",
        "3cf890773bb3b462964a50862ba81226fa771aa7",
        "IfSG_Influenzafaelle.tsv",
        "34cd6841eadb359dd1c838acd7450a821faa3c842c112d2a9ea304c56da14007",
    ),
    "illness-germany.tsv.gz": (
        "robert-koch-institut/GrippeWeb_Daten_des_Wochenberichts",
        "e498aef08029620a57b414f8801eb310d69962a9",
        "GrippeWeb_Daten_des_Wochenberichts.tsv",
        "7a6a0fb46e9042d045624e488a945e0d3c10a5b8c0ea9ef067673f063c030a73",
    ),
    "outbreaks.csv.gz": (
        "NSSAC/IDOBE",
        "6d7ff165a46cdf00778a63c4888aba5aa9aa8ed1",
        "raw_data/outbreaks_disease_location.csv",
        "ef3f5cd3d9eb5d94bfc246695b3116a9b531e2d3dc602813b684e2540e6e2183",
    ),
}
# The archive has not changed since March 2023.
HOPKINS = (
    "https://raw.githubusercontent.com/CSSEGISandData/COVID-19/master/csse_covid_19_data/"
    "csse_covid_19_time_series/time_series_covid19_confirmed_global.csv",
    "e6234a59eec4359d2577358b5220e1a7e3da74c162913cdb7d882db1413f98c2",
)
# The European hub's forecasts are a test, so the countries in it are left out.
EUROPE = (
    "Belgium,Bulgaria,Croatia,Cyprus,Denmark,Estonia,Finland,France,Germany,Greece,Iceland,Ireland,Italy,Latvia,"
    "Liechtenstein,Lithuania,Luxembourg,Malta,Netherlands,Norway,Poland,Portugal,Romania,Slovenia,Spain,Sweden,"
    "United Kingdom"
)
MOST_ROWS = 8000
# Users' series are often short or alone, so these shares of the rows lose their earlier past and their peers.
SHORTENED, ALONE, PEERS = 0.4, 0.4, 10


def download(url, checksum):
    content = urllib.request.urlopen(url).read()
    if hashlib.sha256(content).hexdigest() != checksum:
        sys.exit(f"{url} is not the file that was pinned.")
    return io.BytesIO(content)


def source(name):
    repository, commit, path, checksum = PINS[name]
    folder, url = (
        os.environ.get("PYMC_RT_REFERENCE"),
        f"https://raw.githubusercontent.com/{repository}/{commit}/{path}",
    )
    file = Path(folder, "data", "weekly", name) if folder else download(url, checksum)
    return (
        pd.read_parquet(file) if "parquet" in name else pd.read_csv(file, sep="\t" if ".tsv" in name else ",")
    )


def by_week(rows, date, places, value):
    """A row a week and a column a place."""
    labels = rows[date].astype(str)
    days = (
        pd.to_datetime(labels + "-7", format="%G-W%V-%u") if "W" in labels.iloc[0] else pd.to_datetime(labels)
    )
    table = rows.assign(day=days)[days <= law.LAST_DAY].pivot_table(value, "day", places, "last")
    return table.asfreq("7D").sort_index(axis=1)


def visits(name):
    rows = source(name)
    rows = rows[rows["target"].str.contains("prop ed visits") & (rows["as_of"] == rows["as_of"].max())]
    return by_week(rows, "target_end_date", "location", "observation")


def outbreaks(diseases, event="CASES"):
    """Each was cut out with hindsight, so it rises and falls. They overlap, and are joined up again here."""
    rows = source("outbreaks.csv.gz")
    rows = rows[rows["disease"].str.contains(diseases) & (rows["event"] == event)]
    rows = rows.melt(["disease", "location", "start_date"], list(map(str, range(60))), "week").dropna()
    rows["date"] = pd.to_datetime(rows["start_date"]) + pd.to_timedelta(7 * rows["week"].astype(int), "D")
    # A fraction is a missing week that was interpolated.
    return by_week(rows[rows["value"] % 1 == 0], "date", ["disease", "location"], "value")


def hopkins_days():
    folder = os.environ.get("PYMC_RT_REFERENCE")
    file = Path(folder, "data", HOPKINS[0].rpartition("/")[2]) if folder else download(*HOPKINS)
    return rt.read_counts(file).drop(columns=EUROPE.split(","))


def hopkins():
    """Without the weeks in which nothing was reported, or a backlog. The package repairs those."""
    weeks = hopkins_days().resample("W-SAT").sum(min_count=7)
    around = weeks.rolling(5, center=True, min_periods=3).median()
    faulty = (weeks < 0) | ((weeks < around / 4) & (around > 10)) | (weeks > 4 * around + 40)
    return weeks.mask(faulty).loc[:, (weeks > 0).mean() > 0.8]


def steady_epidemics(pace, weeks_between_turns):
    """Invented ones, whose growth holds for weeks or months and whose counts are nearly Poisson.

    No real series is that clean, so without them the law would guess at a textbook outbreak.
    """
    rng, weeks, places = np.random.default_rng(0), 40, 300
    turns = np.cumsum(rng.random((weeks, places)) < 1 / weeks_between_turns, axis=0)
    growth = np.take_along_axis(rng.normal(0, pace, (weeks + 1, places)), turns, axis=0)
    logs = pd.DataFrame(growth).ewm(halflife=0.7).mean().cumsum()
    logs += rng.uniform(4, 11, places) - logs.mean().to_numpy()
    logs += rng.normal(0, 0.02 * rng.random(places), logs.shape)
    return pd.DataFrame(rng.poisson(np.exp(logs.clip(upper=30))), dtype=float).where(logs.abs() < 20)


def endemic_diseases():
    """Invented too: years at a level that wanders a little, like tuberculosis, which no source has."""
    rng, weeks, places = np.random.default_rng(1), 260, 60
    wander = pd.DataFrame(rng.normal(0, 0.5 * rng.random(places), (weeks, places))).ewm(halflife=20).mean()
    counts = pd.DataFrame(rng.poisson(np.exp(wander + rng.uniform(1, 8, places)))[52:], dtype=float)
    # A third are monthly totals, shared among their weeks.
    months = counts.groupby(counts.index * 12 // 52).transform("mean")
    return pd.concat([counts.iloc[:, : -places // 3], months.iloc[:, -places // 3 :]], axis=1)


def sources():
    """By name: the weekly values, and whether they are levels."""
    flu = source("flu-germany.tsv.gz").query("Altersgruppe != 'Unbekannt'")
    ili, illness = source("ili-states.csv.gz"), source("illness-germany.tsv.gz")
    return {
        "flu admissions": (by_week(source("flu-admissions.csv.gz"), "date", "location", "value"), False),
        "flu visits": (by_week(source("flu-visits.csv.gz"), "date", "location", "value"), True),
        "covid visits": (visits("covid-visits.parquet"), True),
        "rsv visits": (visits("rsv-visits.parquet"), True),
        "ili": (by_week(ili[ili.total_patients > 0], "week_start", "region", "unweighted_ili"), True),
        "german flu": (by_week(flu, "Meldewoche", ["Region", "Altersgruppe"], "Fallzahl").fillna(0), False),
        "german illness": (
            by_week(illness, "Kalenderwoche", ["Erkrankung", "Region", "Altersgruppe"], "Inzidenz"),
            True,
        ),
        "childhood diseases": (outbreaks("MEASLES|VARICELLA|RUBELLA|PERTUSSIS|SCARLET"), False),
        "rarer diseases": (outbreaks("POLIO|DIPHTHERIA|SMALLPOX|TYPHOID"), False),
        "covid admissions": (outbreaks("COVID", "HOSPITALIZATIONS"), False),
        "covid cases": (hopkins(), False),
        "invented epidemics": (steady_epidemics(0.25, 15), False),
        # As fast as the first weeks of Omicron, which no population bears for long.
        "invented fast epidemics": (steady_epidemics(1.5, 5), False),
        "invented endemics": (endemic_diseases(), False),
    }


def rows_of(table, is_level, are_related, rng):
    """For weeks drawn at random: their past, the others' recent changes, and their future."""
    table = table.loc[:, table.sum() > 0]
    pasts = [law.windows(column.to_numpy(float)) for _, column in table.items()]
    futures = [law.later_weeks(column.to_numpy(float)) for _, column in table.items()]
    is_active, known, found = table.rolling(8, min_periods=3).sum() > 0, table.notna().to_numpy(), []
    usable = np.argwhere(is_active & table.notna() & table.shift(-1).notna())
    # Only places that have the same disease are peers.
    disease = table.columns.get_level_values("disease") if "disease" in table.columns.names else None
    for week, place in rng.permutation(usable)[:MOST_ROWS]:
        kept = round(3 * 15 ** rng.random()) if rng.random() < SHORTENED else law.PAST_WEEKS
        hidden = np.where(np.arange(law.PAST_WEEKS)[::-1] < kept, 1.0, np.nan)
        is_peer = known[week] & (np.arange(len(pasts)) != place)
        others = np.flatnonzero(is_peer if disease is None else is_peer & (disease == disease[place]))
        peers = np.full(law.PEER_WEEKS, np.nan)
        if are_related and len(others) and rng.random() > ALONE:
            others = np.array(
                [pasts[other][week] for other in rng.permutation(others)[: rng.integers(3, PEERS + 5)]]
            )
            peers = of_the_others(law.recent_changes(others * hidden, is_level))
        if np.nansum(past := pasts[place][week] * hidden) > 0:
            found.append((past, peers, futures[place][week], is_level))
    return [np.array(column) for column in zip(*found, strict=True)]


def main(path):
    rng = np.random.default_rng(0)
    parts = {name: rows_of(*each, "invented" not in name, rng) for name, each in sources().items()}
    weeks, peers, future, is_level = map(np.concatenate, zip(*parts.values(), strict=True))
    names = np.repeat(list(parts), [len(each[0]) for each in parts.values()])
    np.savez(path, weeks=weeks, peers=peers, future=future, is_level=is_level, source=names)
    print(pd.Series(names).value_counts(sort=False).to_string())


if __name__ == "__main__":
    main(sys.argv[1])
