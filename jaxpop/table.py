"""A checked table: typed columns that remember where in the user's file each value came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxpop.errors import InputError

Kind = Literal["number", "amount", "count", "flag", "temperature", "label", "date"]


@dataclass(frozen=True)
class Column:
    """A column that a calculation asks for. An `amount` is a number that cannot be negative."""

    name: str
    kind: Kind = "number"
    required: bool = True
    blanks: bool = False
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """Typed columns, indexed by their row number in `source`."""

    frame: pd.DataFrame
    source: str
    headers: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __getitem__(self, column: str) -> np.ndarray:
        return self.frame[column].to_numpy()

    def __len__(self) -> int:
        return len(self.frame)

    def get(self, column: str, default: float) -> np.ndarray:
        """An optional column of numbers."""
        return self[column].astype(float) if column in self else np.full(len(self), default)

    def select(self, rows: Any) -> "Table":
        """The rows at these positions, or where a mask is true."""
        return replace(self, frame=self.frame.iloc[np.asarray(rows)])

    def noting(self, *notes: str) -> "Table":
        """The same table, with more that its user should be told."""
        return replace(self, notes=(*self.notes, *notes))

    def refuse(self, bad: Any, column: str, problem: str) -> None:
        """Raise for the first row where `bad` holds. `{}` in `problem` stands for that row's value."""
        rows = np.flatnonzero(bad)
        if not rows.size:
            return
        first = min(rows, key=lambda position: self.frame.index[position])  # in the file, however rows were sorted
        place = f"{self.source}, row {self.frame.index[first]}, column '{self.headers.get(column, column)}'"
        others = f" ({rows.size - 1} more like it)" if rows.size > 1 else ""
        value = as_text(self.frame[column].iloc[first])
        raise InputError(f"{place}: {problem.replace('{}', value, 1)}{others}")


def as_text(value: object) -> str:
    """A cell as a person would write it: `3`, not `3.0`; a date without midnight."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.15g}"
    return str(value)
