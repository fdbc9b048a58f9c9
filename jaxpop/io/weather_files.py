"""A weather record in several files. Each is read by itself, since each may have its own layout and unit."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from jaxpop.errors import InputError, Remark, counted, listed, unknown
from jaxpop.io.files import numbered_through
from jaxpop.io.headers import names_in
from jaxpop.io.services import EXPECTED
from jaxpop.io.sheet import Sheet
from jaxpop.io.source import WeatherSource
from jaxpop.table import Table

Read = Callable[[WeatherSource], tuple[Table, str | None]]
"""From one file to its readings, and the policy for repeated ones."""


def read_each_file(source: WeatherSource, read: Read) -> tuple[Table, str | None]:
    """Return the readings of all files, with one row for each time, and the policy for those that conflict."""
    duplicates: str | None = source.duplicates
    tables, emptied, rows_before = [], [], 0
    for part in _with_own_columns(source):
        skipped = tuple(row - rows_before for row in source.skip_rows)
        try:
            table, policy = _in_its_own_unit(part.model_copy(update={"skip_rows": skipped}), read)
        except InputError as error:
            if error.code == "no-data" and source.where:
                emptied.append(error)
                continue
            if error.code != "invalid-cell" or not rows_before:
                raise
            raise InputError(f"{error}. For skip_rows, add {rows_before} to its rows", code=error.code) from None
        tables.append(table)
        duplicates = duplicates or policy
        rows_before += int(table.ledger.rows.max())
    if not tables:
        raise emptied[0]
    remarks = [
        Remark(f"{counted(len(emptied), 'file')} had no rows that pass the where filter.", code="files-left-out")
    ]
    return _merged(tables).noting(*remarks if emptied else ()), duplicates


def _with_own_columns(source: WeatherSource) -> list[WeatherSource]:
    """Each file with those of the `columns` that it has, as when one holds the minima and another the maxima."""
    parts = []
    found: set[str] = set()
    headers: set[str] = set()
    for part in source.each_file():
        if not any(map(str.isdigit, _headers(source))) and source.columns:
            fields = Sheet(part.model_copy(update={"columns": {}}), [*EXPECTED, *_headers(source)]).fields
            own = {name: given for name, given in source.columns.items() if all(map(fields.find, _as_tuple(given)))}
            part = part.model_copy(update={"columns": own})
            headers |= names_in(fields.cells.columns)
        found |= part.columns.keys()
        parts.append(part)
    for name in source.columns.keys() - found:
        raise unknown("column", listed(_as_tuple(source.columns[name])), sorted(headers))
    return parts


def _as_tuple(given: str | tuple[str, ...]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else given


def _headers(source: WeatherSource) -> list[str]:
    return [header for given in source.columns.values() for header in _as_tuple(given)]


def _in_its_own_unit(part: WeatherSource, read: Read) -> tuple[Table, str | None]:
    """`temperature_unit` is needed for the files that state no unit, and must not override those that do."""
    if part.temperature_unit:
        with suppress(InputError):
            table, policy = read(part.model_copy(update={"temperature_unit": None}))
            if all(remark.code != "temperature-unit-assumed" for remark in table.remarks):
                return table, policy
    return read(part)


def _merged(tables: Sequence[Table]) -> Table:
    """Rows of one time in different files become one, unless they give different values for the same column."""
    ledger, offsets = numbered_through([(table.source, table.ledger, table.frame.index) for table in tables])
    frames = [table.frame.set_axis(table.frame.index + offset) for table, offset in zip(tables, offsets, strict=True)]
    frame = pd.concat(frames)
    # The hour that repeats as the clocks go back stays two rows.
    repeat = pd.concat([each.groupby("date").cumcount() for each in frames]).to_numpy()
    same_time = frame.groupby([frame["date"].to_numpy(), repeat])
    values = frame.columns.drop("date")
    agree = (same_time[values].transform("nunique") <= 1).all(axis=1).to_numpy()
    frame.loc[agree, values] = same_time[values].transform("first").to_numpy()[agree]

    unread = [table.ledger.unread for table in tables]
    unread = [cells.loc[:, ~cells.columns.duplicated()] for cells in unread]
    shifted = [cells.set_axis(cells.index + offset) for cells, offset in zip(unread, offsets, strict=True)]
    name = listed((table.source for table in tables), 3)
    text = f"{len(tables)} files are read as one record, each in its own unit: {name}."
    merged = Table(
        frame=frame,
        source=name,
        headers={column: header for table in reversed(tables) for column, header in table.headers.items()},
        remarks=(
            *dict.fromkeys(each for table in tables for each in table.remarks),
            Remark(text, code="several-files"),
        ),
        ledger=replace(ledger, unread=pd.concat(shifted)),
    )
    return merged.absorbing(agree & (same_time.cumcount() > 0).to_numpy())
