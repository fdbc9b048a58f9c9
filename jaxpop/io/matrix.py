"""A square table of numbers, with or without its stages' names."""

import re

import pandas as pd

from jaxpop.errors import InputError, listed
from jaxpop.io.headers import names_in
from jaxpop.io.labels import clean
from jaxpop.io.sheet import Sheet
from jaxpop.io.source import Data, Source
from jaxpop.io.totals import SUMMARY
from jaxpop.table import Column

_OF_A_LIFE_TABLE = {"lx", "mx", "px", "sx", "fx", "survival", "survivorship", "fecundity", "fertility"}


def read_matrix(data: Data) -> pd.DataFrame:
    """The stages' names may head the columns, and stand in a first column too."""
    sheet = Sheet(Source.of(data), ())
    cells, name = sheet.fields.cells, sheet.fields.name
    headers = list(cells.columns)
    if len(headers) == len(cells) + 1 and all(header.lstrip("-.,")[:1].isdigit() for header in headers):
        first = pd.DataFrame([headers], index=[cells.index[0] - 1], columns=headers)  # the header is a row of numbers
        cells, headers = pd.concat([first, cells]), [str(i + 1) for i in range(len(headers))]
    if total := next(filter(SUMMARY.fullmatch, headers), None):
        raise InputError(f"{name}: '{total}' is no stage; delete that column, and any row of totals")
    if columns := names_in(headers) & _OF_A_LIFE_TABLE:
        raise InputError(
            f"{name} has the columns of a life table ({listed(sorted(columns))}); give the projection matrix, "
            "with a column for each stage that animals come from, and a row for each that they go to"
        )
    rows, corner = None, headers[0]
    if len(headers) == len(cells) + 1:
        rows, cells, headers = [clean(cell) for cell in cells.iloc[:, 0]], cells.iloc[:, 1:], headers[1:]
    if len(headers) != len(cells):
        raise InputError(f"{name} has {len(cells)} rows and {len(headers)} columns; a projection matrix is square")
    sheet.fields.cells = cells.set_axis(headers, axis=1)
    table = sheet.table([Column(header, "amount", blanks=True) for header in headers])
    matrix = table.frame.set_axis(rows or headers)
    matrix.attrs["notes"] = list(table.notes)
    matrix.attrs["rows_are_origins"] = rows is not None and bool(re.match(r"from(\W|_|$)", corner, re.IGNORECASE))
    return matrix
