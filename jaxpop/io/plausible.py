"""What each kind of column may hold."""

import numpy as np
import pandas as pd

from jaxpop.table import Column, Table

MISSING_CODES = (-99.9, -999, -999.9, -999.99, -9999, -9999.9, -99999)
CODE_ADVICE = "{} looks like a code for a missing value; if so, list it under missing"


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
        table.refuse(values < 0, name, "{} is negative; correct it, or leave the cell blank")
    if column.kind == "count":
        table.refuse(values % 1 > 0, name, "{} is not a whole number; correct it")
    if column.kind == "flag":
        table.refuse(~np.isin(values, (0, 1)), name, "{} is neither 1 (yes) nor 0 (no); correct it")
