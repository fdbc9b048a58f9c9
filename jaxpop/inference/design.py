"""A design says how the rows of a table relate to a model. This is what all designs share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpop.engine.scenario import STATIC
from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value
from jaxpop.errors import InputError, unknown
from jaxpop.inference.families import FAMILIES
from jaxpop.inference.observation import Rows
from jaxpop.models import Model, Parameter
from jaxpop.table import Column, Table, as_text

Suggestions = dict[tuple[str, str], Spread]
"""Weak priors by a parameter's role and label. The label "" serves any label that has none of its own."""


class Prediction(NamedTuple):
    """`ends` holds each unit's first and last abundances, where a design has them."""

    mean: Array
    log_latent: Any = 0.0
    ends: Array | None = None


@dataclass(frozen=True)
class Design(ABC):
    """A pytree of the data's arrays. A unit is a set of rows that share all parameter values."""

    model: Model = field(metadata=STATIC)
    latents: int = field(metadata=STATIC)
    rows: Rows

    @abstractmethod
    def predict(self, values: Mapping[str, Array], latent: Array, variance: Callable[[], Array]) -> Prediction:
        """Each row's expected value. A parameter is a scalar, or has one value for each unit.

        `latent` holds standard normal coordinates; `variance()` gives that of each row as it was observed.
        """

    def prepared(self, fixed: Mapping[str, Array], free: Sequence[str]) -> Self:
        """The design with all that no free parameter affects worked out, once, before sampling."""
        return self

    def condensed(self) -> Self:
        """A design with the same total likelihood in fewer rows, where there is one."""
        return self


@dataclass(frozen=True)
class Layout:
    """A design, and what the host needs to know about it. `table` has the rows of `design.rows`."""

    name: str
    design: Design
    table: Table
    column: str
    """The measured column."""
    along: str
    """The column that measurements are plotted against."""
    observation: str
    process: str
    units: dict[str, np.ndarray]
    """For each column that tells units apart, its value in each unit."""
    labels: tuple[str, ...]
    """What `rows.label` counts through."""
    suggestions: Suggestions
    parameters: dict[str, tuple[Parameter, Value]] = field(default_factory=dict)
    """The design's own parameters, with their priors."""
    absent: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each label, the units that lack it."""
    counted_first: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each label, the units that start from a count of it, and so need no parameter for that."""
    rounds: np.ndarray | None = None
    """Where rows feed into later predictions, the order in which they can be simulated."""
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def unit_names(self) -> list[str]:
        return [", ".join(values) for values in zip(*self.units.values(), strict=True)] or [""]

    def unused(self, parameter: Parameter, label: str) -> np.ndarray:
        """The units in which this label's value of a parameter has no effect."""
        nowhere = np.zeros(len(self.unit_names), bool)
        counted = self.counted_first if parameter.role == "initial" else {}
        return self.absent.get(label, nowhere) | counted.get(label or self.design.model.labels[0], nowhere)


def observation_columns(observation: str, trials: str = "trials") -> list[Column]:
    """The columns, beside the measurement, that an observation model reads."""
    if observation not in FAMILIES:
        raise unknown("observation", observation, FAMILIES)
    family = FAMILIES[observation]
    if observation == "censored":
        return [Column("completed", "flag", required=False)]
    extra = [Column("effort", "amount", required=False, blanks=True)]
    extra += [Column("se", "amount", required=False, blanks=True)] * family.takes_se
    return extra + [Column(trials, "count", blanks=True)] * family.needs_trials


def measured(table: Table, column: str, needed: Sequence[str] = ()) -> Table:
    """The rows that have a measurement. Blanks are left out here, so they can add nothing to a fit."""
    blank = np.isnan(table[column])
    if blank.all():
        raise InputError(f"{table.source}: column '{table.headers.get(column, column)}' has no values to fit")
    if blank.any():
        table = table.select(~blank).noting(f"{blank.sum()} blank values of {column} are left out.")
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
    known = {label.casefold(): i for i, label in enumerate(labels)}
    found = np.array([known.get(text.casefold(), -1) for text in table[column]])
    if (found < 0).any():
        table.refuse(found < 0, column, str(unknown(column, table[column][found < 0][0], labels)))
    return found


def innovation(draw: Array, sd: Array, residual: Array, precision: Array) -> tuple[Array, Array]:
    """Standard normal process noise and its log density, from a coordinate that is easy to sample.

    The coordinate measures from where the noise probably is, given the `residual` of an observation with this
    `precision`. That is the centred form where data are exact and the non-centred one where they are vague or
    absent, so neither extreme makes a funnel. It changes the sampler's geometry, not the posterior.
    """
    sharpening = 1 + sd**2 * precision
    noise = sd * precision * residual / sharpening + draw / jnp.sqrt(sharpening)
    return noise, -0.5 * (noise**2 + jnp.log(sharpening))
