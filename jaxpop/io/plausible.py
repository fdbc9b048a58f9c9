"""What each kind of column may hold."""

import numpy as np
import pandas as pd

from jaxpop.errors import Caution, Remark, counted
from jaxpop.table import Column, Table

MISSING_CODES = (-99.9, -999, -999.9, -999.99, -9999, -9999.9, -99999)
CODE_ADVICE = "{} looks like a code for a missing value; if so, list it under missing"
NEGATIVE_ADVICE = "{} is negative; correct it, or if it is a code for a missing value, list it under missing"

_POSSIBLE_CODES = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, -1, -9, -99)
_FEWEST_OTHERS = 4
_FAR = 3  # times the largest other value


def check(table: Table, column: Column) -> None:
    """Raise for the first value that this column cannot hold."""
    name, values = column.name, table[column.name]
    if not column.blanks:
        advice = "fill it in, or leave the row out with skip_rows"
        if column.kind in ("label", "date") or name == "time":
            advice += f'. If it continues the row above, set fill_down = "{name}"'
        if column.kind == "label":
            advice += "; if NA is a name, give it another with replace"
        table.refuse(pd.isna(values), name, f"is blank{' or NA' * (column.kind == 'label')}; {advice}")
    if column.kind in ("label", "date", "clock"):
        return
    table.refuse(np.isin(values, MISSING_CODES), name, CODE_ADVICE)
    if column.kind in ("amount", "count"):
        table.refuse(values < 0, name, NEGATIVE_ADVICE)
    if column.kind == "count":
        table.refuse(values % 1 > 0, name, "{} is not a whole number; correct it")
    if column.kind == "flag":
        table.refuse(~np.isin(values, (0, 1)), name, "{} is neither 1 (yes) nor 0 (no); correct it")


def doubts_about_codes(table: Table, name: str) -> list[Remark]:
    """Return a warning for each value of a column, such as 999, that may be a code for a missing value."""
    values = table[name][~np.isnan(table[name])]
    doubts: list[Remark] = []
    for code in _POSSIBLE_CODES:
        rows = int(np.sum(values == code))
        others = values[~np.isin(values, _POSSIBLE_CODES)]
        if rows and len(others) >= _FEWEST_OTHERS and _stands_out(code, rows, others):
            text = (
                f"{table.source}, column '{table.headers.get(name, name)}': {code:g} is taken as a value in "
                f"{counted(rows, 'row')}, but looks like a code for a missing one. If it is, set missing = [{code:g}]; "
                "if not, set missing = []."
            )
            doubts.append(Caution(text, code="missing-value-code"))
    return doubts


def _stands_out(code: float, rows: int, others: np.ndarray) -> bool:
    """Whether a value lies far beyond all others, or is far more common than any other of its size."""
    if code < 0:
        is_the_only_negative = rows > 1 and others.min() >= 0 and np.median(others) > 2
        return bool(is_the_only_negative or (code == -99 and others.min() > code / _FAR))
    if code > _FAR * others.max():
        return True
    _, repeats = np.unique(others[others > code / 2], return_counts=True)
    return bool(code > 100 and rows > 2 * repeats.max(initial=1))
