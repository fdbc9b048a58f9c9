"""Any supported file as cells under a header, still untyped and indexed by their row in the file."""

import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpop.errors import InputError, listed, unknown, within_limit
from jaxpop.io.public import MOST_BYTES, locate
from jaxpop.io.source import Source
from jaxpop.io.text import Grid, decode, split
from jaxpop.table import as_text

MOST_ROWS = 2_000_000
_FEWER_ROWS = "save only the rows that are needed, or sum them first"


class Cells(NamedTuple):
    """`delimiter` is empty where the file has typed cells."""

    frame: pd.DataFrame
    name: str
    delimiter: str = ""
    notes: tuple[str, ...] = ()


def plain_name(header: object) -> str:
    """A header without its letter case, spacing and punctuation between words."""
    return re.sub(r"[\s_.\-\u200b]+", "_", unicodedata.normalize("NFKC", as_text(header)).casefold()).strip("_'")


def without_unit(header: object) -> str:
    """`Temperature (°C)` as `temperature`."""
    return plain_name(re.sub(r"(\(.*\)|\[.*\]|[°º]\s*[CF]|[℃℉])\s*$", "", as_text(header)))


def read_cells(source: Source, expected: Collection[str]) -> Cells:
    """Read a source. The header is the row that has most of the `expected` names."""
    if source.frame is not None:
        return _from_frame(source.frame, "the data frame")
    path = locate(source)
    if path.suffix.lower() in (".rds", ".rda", ".rdata"):
        return _from_frame(_read_r(path, source.sheet), path.name)
    raw, wanted = path.read_bytes(), {plain_name(name) for name in expected}
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheets = {name: grid for name, grid in _read_workbook(path).items() if grid}
        best = max((_header(grid, wanted)[1] for grid in sheets.values()), default=0)
        fitting = {name: grid for name, grid in sheets.items() if source.sheet or _header(grid, wanted)[1] == best}
        return Cells(_under_header(_chosen(fitting, source.sheet, path), wanted, path.name), path.name)
    text, guess = decode(raw, path.name, source.encoding, expected)
    within_limit(f"rows in {path.name}", max(text.count("\n"), text.count("\r")), MOST_ROWS, _FEWER_ROWS)
    grid, delimiter = split(text, path.name, lambda head: _header(head, wanted)[1])
    notes = (f"{path.name} is read as {guess}; set encoding if its labels look wrong.",) if guess else ()
    return Cells(_under_header(grid, wanted, path.name), path.name, delimiter, notes)


def _from_frame(frame: pd.DataFrame, name: str) -> Cells:
    within_limit(f"rows in {name}", len(frame), MOST_ROWS, _FEWER_ROWS)
    if isinstance(frame.index, pd.DatetimeIndex) and not frame.index.name:
        frame = frame.rename_axis("date")
    frame = frame.reset_index(drop=not all(level and level not in frame for level in frame.index.names))
    return Cells(frame.set_axis(map(str, frame.columns), axis=1).set_axis(np.arange(1, len(frame) + 1)), name)


def _chosen(tables: Mapping[str, Any], sheet: str | None, path: Path) -> Any:
    if sheet is not None and sheet not in tables:
        raise unknown(f"sheet of {path.name}", sheet, tables)
    if sheet is None and len(tables) != 1:
        raise InputError(f"{path.name} has {len(tables)} tables that could be meant ({listed(tables)}); set sheet")
    return tables[sheet or next(iter(tables))]


def _read_workbook(path: Path) -> dict[str, Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            within_limit(f"unpacked bytes in {path.name}", unpacked, 5 * MOST_BYTES, "save the sheet as CSV")
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} cannot be opened as a workbook ({error}); save it again, or as CSV") from None


def _read_r(path: Path, sheet: str | None) -> pd.DataFrame:
    import rdata

    def times(values: Any, attributes: Mapping[str, Any]) -> Any:
        zone = str(np.ravel(attributes.get("tzone", "UTC"))[0]) or "UTC"
        return pd.to_datetime(values, unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()

    classes: dict[Any, Any] = {"Date": lambda days, _: pd.to_datetime(days, unit="D").to_numpy(), "POSIXct": times}
    try:
        with warnings.catch_warnings(action="ignore"):
            read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
            found = read(path, constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    except Exception as error:  # the parser has no error of its own, and fails in many ways
        raise InputError(f"{path.name} cannot be read as R data ({error}); save it with write.csv") from None
    objects = found if isinstance(found, dict) else {path.stem: found}
    table = _chosen({str(name): each for name, each in objects.items() if getattr(each, "ndim", 0) == 2}, sheet, path)
    return table.to_pandas().rename_axis(index=None) if hasattr(table, "to_pandas") else pd.DataFrame(table)


def _filled(row: list[object]) -> list[object]:
    return [cell for cell in row if not isinstance(cell, str) or cell.strip()]


def _header(grid: Grid, wanted: Collection[str]) -> tuple[int, int]:
    """Which row is the header, and how many wanted names it has. Failing that, the first full row is."""
    head = [_filled(row) for row in grid[:100]]
    matches = [
        len({name for cell in row for name in (plain_name(cell), without_unit(cell)) if name in wanted}) for row in head
    ]
    widest = max(map(len, head), default=0)
    merit = [(count, len(row) >= max(widest - 1, min(widest, 2))) for count, row in zip(matches, head, strict=True)]
    return (merit.index(max(merit)), max(matches)) if head else (0, 0)


def _under_header(grid: Grid, wanted: Collection[str], name: str) -> pd.DataFrame:
    top, _ = _header(grid, wanted)
    rows = {
        number: row for number, row in enumerate(grid[top + 1 :], start=top + 2) if _filled(row) and row != grid[top]
    }
    if not rows:
        raise InputError(f"{name} has no rows under a header; add the data")
    header = [" ".join(as_text(cell).split()) for cell in grid[top]]
    if all(len(row) == len(header) + 1 and row[0] == str(i) for i, row in enumerate(rows.values(), start=1)):
        header.insert(0, "")  # R's write.table gives its row numbers no header
    for number, row in rows.items():
        if _filled(row[len(header) :]):
            raise InputError(
                f"{name}, row {number}: {len(row)} cells under {len(header)} headers; put quotation marks around "
                "cells that hold the delimiter, such as decimal commas"
            )
    padded = [[*row, *[""] * len(header)][: len(header)] for row in rows.values()]
    return pd.DataFrame(padded, index=list(rows), columns=header, dtype=object)
