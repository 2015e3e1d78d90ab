"""Tables as CSV in which a user's text stays text."""

import pandas as pd

# What makes a spreadsheet run a cell as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_COUNTS = ("count", "last_week", "observed", "value")


def as_csv(table: pd.DataFrame) -> str:
    """The index comes first. Counts keep every digit, and estimates six."""
    table = table.reset_index()
    for name, column in table.items():
        if column.dtype.kind == "f":
            table[name] = column.map((f"{{:.{15 if name in _COUNTS else 6}g}}").format, na_action="ignore")
        elif column.dtype.kind not in "biuM":
            table[name] = column.map(_inert)
    return table.to_csv(index=False, lineterminator="\n")


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
