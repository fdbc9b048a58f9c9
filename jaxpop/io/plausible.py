"""What each kind of column may hold, and the temperatures that are not what they seem."""

import re

import numpy as np
import pandas as pd

from jaxpop.table import Column, Table

_CODES = (-99.9, -999, -999.9, -999.99, -9999, -9999.9, -99999)
_CODE_CURE = "{} looks like a code for a missing value; if so, list it under missing"
_FAHRENHEIT = re.compile(r"℉|fahrenheit|(°|º|deg|[(\[_])\s*f\W*$", re.IGNORECASE)
_CELSIUS = re.compile(r"℃|celsius|(°|º|deg|[(\[_])\s*c\W*$", re.IGNORECASE)


def check(table: Table, column: Column) -> None:
    """Raise for the first value that this column cannot hold."""
    name, values = column.name, table[column.name]
    if not column.blanks:
        table.refuse(pd.isna(values), name, "is blank; fill it in, or leave the row out with skip_rows")
    if column.kind in ("label", "date"):
        return
    table.refuse(np.isin(values, _CODES), name, _CODE_CURE)
    if column.kind in ("amount", "count"):
        table.refuse(values < 0, name, "{} is negative; correct it, or leave the cell blank")
    if column.kind == "count":
        table.refuse(values % 1 > 0, name, "{} is not a whole number; correct it")
    if column.kind == "flag":
        table.refuse(~np.isin(values, (0, 1)), name, "{} is neither 1 (yes) nor 0 (no); correct it")


def in_celsius(table: Table, name: str, unit: str | None, assume: str | None) -> Table:
    """Convert a column that the settings or its header give in °F. One that merely looks like °F is refused."""
    header, values = table.headers[name], table[name]
    table.refuse((values < -90) | (values > 140), name, f"{_CODE_CURE} (temperatures are in °C or °F)")
    unit = unit or ("F" if _FAHRENHEIT.search(header) else "C" if _CELSIUS.search(header) else assume)
    if unit is None:
        cure = 'set temperature_unit = "F" or "C", or list it under missing'
        table.refuse(values > 50, name, f"{{}} looks like °F, or like a code for a missing value; {cure}")
    if unit != "F":
        table.refuse(values > 90, name, _CODE_CURE)
        return table
    converted = table.frame.assign(**{name: (values - 32) / 1.8})
    return Table(converted, table.source, table.headers, table.notes).noting(f"{header} is converted from °F to °C.")
