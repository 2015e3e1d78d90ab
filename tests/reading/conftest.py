import datetime
import io
import itertools

import pandas as pd
import pytest

from pymc_rt import read_counts
from pymc_rt.data.record import count_record

CASES = [12, 30, 25, 41, 38, 60, 22, 75, 64, 90, 81, 55, 102, 97, 130, 88, 120, 140, 111, 150]


def doubts(counts):
    """The warnings that `estimate` would give about what the values are."""
    return count_record(counts).remarks.cautions


@pytest.fixture(scope="session")
def cases():
    return CASES


@pytest.fixture(scope="session")
def table():
    """Write a header, then each row template once for each of 20 dates."""

    def write(header, *rows, start="2020-03-05", step=1):
        lines = [header]
        for i, (n, total) in enumerate(zip(CASES, itertools.accumulate(CASES), strict=True)):
            day = datetime.date.fromisoformat(start) + datetime.timedelta(step * i)
            fields = {"d": day, "i": i, "n": n, "total": total, "few": n // 10, "rate": n / 7}
            fields |= {"twice": 2 * n, "thrice": 3 * n, "many": 37 * n, "serial": day.toordinal() - 693594}
            lines += [row.format(**fields) for row in rows]
        return "\n".join(lines) + "\n"

    return write


@pytest.fixture(scope="session")
def read():
    """read_counts on text or bytes."""

    def from_memory(content, **options):
        return read_counts(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)

    return from_memory


def rows(header, *cells, step=3):
    """A date for each of `cells`, in which a semicolon starts another row of that date."""
    days = pd.date_range("2024-01-15", periods=len(cells), freq=f"{step}D")
    lines = [
        f"{day:%Y-%m-%d},{row}" for day, cell in zip(days, cells, strict=True) for row in cell.split(";")
    ]
    return "\n".join([f"date,{header}", *lines])
