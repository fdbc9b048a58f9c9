"""Reading the columns that every design has: the measurement, the units and the labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpop.errors import Caution, InputError, unknown
from jaxpop.inference.observations import family_of
from jaxpop.inference.observations.bounded import Bounded, with_values_between
from jaxpop.inference.observations.categories import Multinomial
from jaxpop.inference.observations.family import Family
from jaxpop.inference.observations.times import Censored
from jaxpop.io.headers import names_in
from jaxpop.io.labels import spelt_as
from jaxpop.table import Column, Kind, Table, as_text


def observation_columns(observation: object, censored: bool, trials: str = "trials") -> list[Column]:
    """The columns, beside the measurement, that an observation model reads."""
    family = family_of(observation)
    kind: Kind = "number" if family.kind == "number" else "amount"
    bounds = [Column(name, kind, required=False, blanks=True) for name in ("lower", "upper") if censored]
    if isinstance(family, Multinomial):
        return [Column("count", "count", required=False)]
    if isinstance(family, Censored):
        return [Column("completed", "flag", required=False), *bounds]
    extra = [Column("effort", "amount", required=False, blanks=True), *bounds]
    if family.takes_se:
        extra.append(Column("se", "amount", required=False, blanks=True))
    if family.needs_trials:
        extra.append(Column(trials, "count", blanks=True))
    return extra


def with_family(table: Table, column: str, observation: object, censored: bool) -> tuple[Table, Family]:
    """The observation model of a table, which has a value in each of its censored rows from here on."""
    family = family_of(observation)
    if not censored:
        return table, family
    if isinstance(family, Multinomial):
        raise InputError("categories have no bounds; remove censored", code="conflicting-settings")
    return with_values_between(table, column, family), Bounded.of(family, table)


def measured(table: Table, column: str, needed: Sequence[str] = ()) -> Table:
    """The rows that have a measurement. Blanks are left out here, so they can add nothing to a fit."""
    blank = pd.isna(table[column])
    if blank.all():
        raise InputError(
            f"{table.source}: column '{table.headers.get(column, column)}' has no values to fit", code="no-data"
        )
    if blank.any() and names_in(table.ledger.unread.columns) & {"lower", "upper"}:
        text = f"{table.source}: if the rows without a {column} lie between lower and upper, set censored = true."
        table = table.noting(Caution(text, code="unused-bounds"))
    table = table.without(blank, f"no {column}")
    for name in dict.fromkeys(("se", "effort", "trials", *needed)):
        if name in table:
            table.refuse(pd.isna(table[name]), name, f"is blank beside a {column}; fill it in, or blank both")
            if name in ("se", "effort"):
                table.refuse(table[name] == 0, name, f"must be above 0; correct it, or blank the {column}")
    return table


def find_units(table: Table, columns: Sequence[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's unit, and each unit's value of these columns. Row order does not matter."""
    if not columns:
        return np.zeros(len(table), int), {}
    texts = {name: np.array([as_text(value) for value in table[name]]) for name in columns}
    codes = np.column_stack([pd.factorize(values, sort=True)[0] for values in texts.values()])
    _, first, unit = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return unit, {name: values[first] for name, values in texts.items()}


def positions(table: Table, column: str, labels: Sequence[str]) -> np.ndarray:
    """Where each row's label stands among `labels`, whatever its letter case."""
    places = {label: place for place, label in enumerate(labels)}
    known = {text: places.get(spelt_as(text, places) or "", -1) for text in set(table[column])}
    found = np.array([known[text] for text in table[column]])
    if (found < 0).any():
        table.refuse(found < 0, column, str(unknown(column, table[column][found < 0][0], labels)))
    return found
