"""Tables as text, for the terminal and the page alike."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.io.labels import natural_order
from jaxpop.record import number
from jaxpop.table import as_text

MOST_ROWS = 400


class Formatted(NamedTuple):
    """A table's cells as text. `left_out` counts the rows that are not among them."""

    header: list[str]
    is_numeric: list[bool]
    rows: list[list[str]]
    left_out: int


def formatted(table: pd.DataFrame, blank: str = " ") -> Formatted:
    """The first rows in natural order. Numbers are padded with `blank` on the right, so that their points align."""
    if len(table) and table.iloc[:, 0].dtype.kind == "O":
        table = table.iloc[natural_positions(table.iloc[:, 0].astype(str).tolist())]
    is_numeric = [table[name].dtype.kind in "fiu" for name in table]
    columns = [[cell_text(name, cell) for cell in table[name].head(MOST_ROWS).tolist()] for name in table]
    columns = [_aligned(cells, blank) if numeric else cells for cells, numeric in zip(columns, is_numeric, strict=True)]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Formatted(list(table), is_numeric, rows, max(len(table) - MOST_ROWS, 0))


def cell_text(column: str, value: object) -> str:
    """A cell for a person to read."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return as_text(value)
    if np.isnan(value):
        return "–"
    digits = 3 if column.startswith("ess_") else 4
    return f"{value:.3f}" if column == "r_hat" else number(value, digits).replace(",", "")


def _aligned(cells: list[str], blank: str) -> list[str]:
    fractions = [len(re.sub(r"^[-–]?\d*", "", cell)) for cell in cells]
    widest = max(fractions, default=0)
    return [cell + blank * (widest - fraction) for cell, fraction in zip(cells, fractions, strict=True)]


def natural_positions(names: Sequence[str]) -> list[int]:
    """An order in which s2 comes before s10. Only names that differ in their digits alone change places."""
    positions: list[int] = []
    for _, run in groupby(range(len(names)), key=lambda position: re.sub(r"\d+", "", names[position])):
        members = list(run)
        rank = {name: place for place, name in enumerate(natural_order(names[position] for position in members))}
        is_as_sorted = all(_bare(names[a]) <= _bare(names[b]) for a, b in pairwise(members))
        positions += sorted(members, key=lambda position: rank[names[position]]) if is_as_sorted else members
    return positions


def _bare(name: str) -> str:
    return name.removesuffix("]")
