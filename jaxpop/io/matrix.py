"""A square table of numbers, with or without its stages' names."""

import re

import numpy as np
import pandas as pd

from jaxpop.errors import InputError, Remark, listed
from jaxpop.io.headers import names_in
from jaxpop.io.labels import clean
from jaxpop.io.numbers import is_number
from jaxpop.io.sheet import Sheet
from jaxpop.io.source import Data, Source
from jaxpop.io.totals import SUMMARY
from jaxpop.table import Column

_OF_A_LIFE_TABLE = {"lx", "mx", "px", "sx", "fx", "survival", "survivorship", "fecundity", "fertility"}


def read_matrix(data: Data) -> pd.DataFrame:
    """The stages' names may head the columns, and stand in a column too. Other columns of text are left out."""
    sheet = Sheet(Source.of(data), ())
    cells, name = sheet.fields.cells, sheet.fields.name
    _refuse_other_tables(list(cells.columns), name)
    is_numeric = np.array([cells.iloc[:, place].map(is_number).any() for place in range(cells.shape[1])])
    texts, numbers = cells.loc[:, ~is_numeric], cells.loc[:, is_numeric]
    headers = list(numbers.columns)
    if len(headers) == len(cells) + 1 and all(map(is_number, headers)):
        first = pd.DataFrame([headers], index=[cells.index[0] - 1], columns=headers)  # the header is a row of numbers
        numbers, headers = pd.concat([first, numbers]), [str(i + 1) for i in range(len(headers))]
    if len(headers) == len(numbers) + 1:  # the stages are numbered
        texts, numbers, headers = numbers.iloc[:, :1], numbers.iloc[:, 1:], headers[1:]
    if len(headers) != len(numbers):
        raise InputError(
            f"{name} has {len(numbers)} rows and {len(headers)} columns of numbers; a projection matrix is square",
            code="invalid-matrix",
        )
    labels = [(header, [clean(cell) for cell in column]) for header, column in texts.items()]
    corner, rows = max(labels, key=lambda each: len({*each[1]} & {*headers}), default=("", []))

    sheet.fields.cells = numbers.set_axis(headers, axis=1)
    table = sheet.table([Column(header, "amount", blanks=True) for header in headers])
    for header in headers:
        table.refuse(np.isnan(table[header]), header, "is blank; write 0 for no transition")
    others = [header for header, column in labels if column != rows and any(column)]
    matrix = table.frame.set_axis(rows if rows and all(rows) else headers)
    matrix.attrs["notes"] = [
        *table.notes,
        *([Remark(f"{name}: not used: {listed(others)}.", code="columns-not-used")] if others else []),
    ]
    matrix.attrs["rows_are_origins"] = bool(re.match(r"from(\W|_|$)", str(corner), re.IGNORECASE))
    return matrix


def _refuse_other_tables(headers: list[str], name: str) -> None:
    if total := next(filter(SUMMARY.fullmatch, headers), None):
        raise InputError(
            f"{name}: '{total}' is no stage; delete that column, and any row of totals", code="invalid-matrix"
        )
    if columns := names_in(headers) & _OF_A_LIFE_TABLE:
        raise InputError(
            f"{name} has the columns of a life table ({listed(sorted(columns))}); give the projection matrix, "
            "with a column for each stage that animals come from, and a row for each that they go to",
            code="invalid-matrix",
        )
