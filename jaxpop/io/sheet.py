"""The one reader: from any source to a checked table."""

import datetime
import operator
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxpop.errors import InputError, listed, unknown
from jaxpop.io import plausible
from jaxpop.io.cells import plain_name, read_cells, without_unit
from jaxpop.io.dates import as_dates
from jaxpop.io.labels import as_labels, clean
from jaxpop.io.numbers import as_numbers, decimal_mark
from jaxpop.io.rows import summed
from jaxpop.io.source import Data, Source
from jaxpop.table import Column, Table

_TESTS = {"<=": operator.le, ">=": operator.ge, "!=": operator.ne, "<": operator.lt, ">": operator.gt}


def read_table(data: Data, columns: Sequence[Column], wide: tuple[str, str] = ("stage", "count")) -> Table:
    """Read these columns. `wide` names the label and the value that a wide table's columns unfold into."""
    return Sheet(Source.of(data), (name for each in columns for name in (each.name, *each.aliases)), wide).table(
        columns
    )


class Sheet:
    """A source's cells, filtered, before anyone has said which columns they need."""

    def __init__(self, source: Source, expected: Iterable[str], wide: tuple[str, str] = ("stage", "count")) -> None:
        self.source = source
        self._mapped = {name: (h,) if isinstance(h, str) else h for name, h in source.columns.items()}
        self._wide = source.wide if isinstance(source.wide, dict) else {clean(h): (h,) for h in source.wide}
        self._unfolded: tuple[str, ...] = (
            (source.wide_names or wide[0], source.wide_values or wide[1]) if self._wide else ()
        )
        named = [header for headers in (*self._mapped.values(), *self._wide.values()) for header in headers]
        cells, self.name, delimiter, self._notes = read_cells(source, [*expected, *named, *source.where])
        self.cells = cells.drop(index=list(source.skip_rows), errors="ignore")
        self._delimiter = delimiter
        self._decimal: str | None = source.decimal
        for name, wanted in source.where.items():
            self.cells = self.cells[self._passing(name, wanted)]
        if self.cells.empty:
            raise InputError(f"{self.name} has no rows{' that pass the where filter; change it' * bool(source.where)}")

    @property
    def names(self) -> set[str]:
        """The columns that could be asked for."""
        own = {name for header in self.cells for name in (plain_name(header), without_unit(header))}
        return own | {*self._mapped, *self._unfolded} | ({"date"} if own >= {"year", "month", "day"} else set())

    def table(self, columns: Sequence[Column], assume: str | None = None) -> Table:
        """These columns, typed and checked. Of two with one name, the later counts.

        `assume` is the unit of temperatures for which neither the source nor the header gives one.
        """
        wanted = {column.name: column for column in columns}
        for name in [*self._mapped, *self.source.sum]:
            if name not in wanted:
                raise unknown("name under columns", name, wanted)
        wanted |= {name: Column(name, "label") for name in self.source.sum_by if name not in wanted}
        headers = {
            name: found
            for name, each in wanted.items()
            if name not in self._unfolded and (found := self._headers(each))
        }
        numeric = [h for name in headers if wanted[name].kind not in ("label", "date") for h in headers[name]]
        self._choose_decimal([*numeric, *(self._header(h) for each in self._wide.values() for h in each)])
        frame = pd.DataFrame(
            {name: self._typed(headers[name], wanted[name].kind) for name in headers}, self.cells.index
        )
        frame = self._unfold(frame) if self._wide else frame
        empty = [name for name in headers if not wanted[name].required and frame[name].isna().all()]
        table = Table(frame.drop(columns=empty), self.name, {n: "+".join(h) for n, h in headers.items()}, self._notes)
        for name in (name for name in wanted if name in table):
            plausible.check(table, wanted[name])
            if wanted[name].kind == "temperature":
                table = plausible.in_celsius(table, name, self.source.temperature_unit, assume)
        if self.source.sum_by:
            table = summed(table, self.source.sum, self.source.sum_by)
        return replace(table, frame=table.frame[[name for name in wanted if name in table]])

    def _find(self, name: str) -> str | None:
        """The header that is `name`: to the letter, or else without case and spacing, or else without a unit."""
        for form, target in ((str, name), (plain_name, plain_name(name)), (without_unit, plain_name(name))):
            found = [header for header in self.cells.columns if form(header) == target]
            if len(found) > 1:
                raise InputError(f"{self.name} has {len(found)} columns like '{name}' ({listed(found)}); rename one")
            if found:
                return found[0]
        return None

    def _header(self, name: str) -> str:
        if (header := self._find(name)) is None:
            raise InputError(f"{self.name}: {unknown('column', name, filter(None, self.cells.columns))}")
        return header

    def _headers(self, column: Column) -> list[str]:
        if column.name in self._mapped:
            return [self._header(name) for name in self._mapped[column.name]]
        if header := next(filter(None, map(self._find, (column.name, *column.aliases))), None):
            return [header]
        if column.kind == "date" and "date" in self.names:
            return [self._header(name) for name in ("year", "month", "day")]
        if column.required:
            raise InputError(
                f"{self.name} has no column '{column.name}', only: {listed(filter(None, self.cells.columns))}; rename "
                f"one, or say which it is under columns (--column {column.name}=HEADER)"
            )
        return []

    def _choose_decimal(self, headers: Collection[str]) -> None:
        texts = (
            cell for header in headers if self.cells[header].dtype.kind == "O" for cell in self.cells[header].unique()
        )
        self._decimal = self.source.decimal or decimal_mark(texts, self._delimiter)

    def _typed(self, headers: Sequence[str], kind: str) -> np.ndarray:
        """Several headers add up as numbers, or join as the parts of a label or a date."""
        if len(headers) > 1 and kind not in ("label", "date"):
            parts = pd.DataFrame({header: self._typed([header], kind) for header in headers})
            return parts.sum(axis=1, min_count=1, skipna=self.source.sum_blanks == "skip").to_numpy()
        cells = (
            self.cells[headers[0]] if len(headers) == 1 else self.cells[list(headers)].map(clean).agg(" ".join, axis=1)
        )

        def refuse(cell: Any, problem: str) -> NoReturn:
            place = f"{self.name}, row {cells.index[(cells == cell).argmax()]}, column '{headers[0]}'"
            raise InputError(f"{place}: '{clean(cell)[:60]}' {problem}")

        if kind == "label":
            return as_labels(cells)
        if kind == "date":
            return as_dates(cells, self.source.date_order, self.source.missing, refuse)
        return as_numbers(cells, self._decimal, self.source.missing, refuse)

    def _unfold(self, frame: pd.DataFrame) -> pd.DataFrame:
        """One row for each filled cell of the wide columns."""
        names, values = self._unfolded
        parts = [
            frame.assign(**{names: label, values: self._typed([self._header(h) for h in headers], "number")})
            for label, headers in self._wide.items()
        ]
        long = pd.concat(parts).dropna(subset=values).sort_index(kind="stable")
        return long.assign(**{names: pd.to_numeric(long[names])}) if names == "time" else long

    def _passing(self, name: str, wanted: Any) -> np.ndarray:
        """The rows that equal one of the plain values wanted, and meet every comparison such as `">= 1990"`."""
        headers = [self._header(header) for header in self._mapped.get(name, (name,))]
        self._choose_decimal(headers)
        equal: list[np.ndarray] = []
        meets: list[np.ndarray] = []
        for each in wanted if isinstance(wanted, list | tuple) else [wanted]:
            test = re.fullmatch(r"\s*(<=|>=|!=|<|>)\s+(.+)", each) if isinstance(each, str) else None
            kind, value = _literal(test[2] if test else each, ordered=test is not None and test[1] != "!=")
            cells = self._typed(headers, kind)
            cells = np.array([(cell or "").casefold() for cell in cells]) if kind == "label" else cells
            (meets if test else equal).append((_TESTS[test[1]] if test else operator.eq)(cells, value))
        return np.all([*meets, np.any(equal, axis=0) if equal else np.ones(len(self.cells), bool)], axis=0)


def _literal(value: Any, ordered: bool) -> tuple[str, Any]:
    if isinstance(value, datetime.date) or re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)):
        return "date", np.datetime64(value)
    try:
        return "number", float(value)
    except (TypeError, ValueError):
        if ordered:
            raise InputError(f"the where filter cannot compare with '{value}'; give a number or a date") from None
        return "label", clean(str(value)).casefold()
