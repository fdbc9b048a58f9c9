"""What is counted of a population, and what a process knows of one census."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.arrays import Numeric, PyTree
from jaxpop.engine.stepping import pick, series_names, series_parts
from jaxpop.inference.observations.observer import Observer
from jaxpop.inference.processes.innovation import Innovation
from jaxpop.models import Model, Parameters
from jaxpop.models.safe import ratio


class Tally(NamedTuple):
    """By series: the abundance that its rows show, and their summed weight, which is 0 if it was not counted."""

    abundance: Array
    weight: Array

    @classmethod
    def of(cls, observer: Observer, weight: Array, cell: tuple[Array, ...], shape: tuple[int, ...]) -> "Tally":
        """The weighted mean of the rows in each cell of a grid, each divided by its effort and detection."""
        shown = jnp.where(weight > 0, observer.rows.value / observer.exposure, 0)
        total = jnp.zeros(shape).at[cell].add(weight * shown)
        weight = jnp.zeros(shape).at[cell].add(weight)
        return cls(ratio(total, weight), weight)


class Census(NamedTuple):
    """What a process knows at the end of a step. Each process reads the parts that it needs.

    Attributes:
        gap: The time since the census before, or 0 if no census follows this step.
        tally: What the known rows show.
        coordinate: By label, the sampler's coordinate for the true abundance.
        innovation: The process noise that it stands for.
        ahead: Whether no row is known from this census on, so that nothing but chance decides it.
        key: The random key of a simulation. A fit has none.
        observer: The rows of this census, in a simulation.
    """

    gap: Numeric
    tally: Tally | None = None
    coordinate: Array | None = None
    innovation: Innovation | None = None
    ahead: Array | bool = True
    key: Array | None = None
    observer: Observer | None = None


@dataclass(frozen=True)
class Counted:
    """The series that a table holds. `members` are the labels that each adds up; none if it is no such sum."""

    names: tuple[str, ...]
    members: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: Model, names: tuple[str, ...]) -> "Counted":
        return cls(names, tuple(_members(model, name) for name in names))

    def alone(self, labels: int) -> np.ndarray:
        """By label and series: 1 where the series is that label by itself."""
        return np.array([[members == (label,) for members in self.members] for label in range(labels)], float)


def _members(model: Model, series: str) -> tuple[int, ...]:
    sums = model.totals() | {label: (label,) for label in model.labels}
    parts = series_parts(series_names(model), series)
    if not all(part in sums for part in parts):
        return ()
    return tuple(model.labels.index(label) for part in parts for label in sums[part])


class Population(NamedTuple):
    """A model in one unit: its parameters `p` there, those of the process, and what is counted of it."""

    model: Model
    p: Parameters
    process_parameters: Parameters
    counted: Counted

    def abundance(self, state: PyTree) -> Array:
        """By label."""
        return jnp.asarray(self.model.abundance(state))

    def expected(self, state: PyTree) -> Array:
        """By counted series."""
        series = self.model.observe(self.p, state)
        return jnp.stack([pick(series, name) for name in self.counted.names])

    def as_counted(self, abundance: Array, tally: Tally) -> Array:
        """Put what was counted in place of what was predicted. A counted sum rescales its parts."""
        members = self.counted.members
        widest_first = sorted(range(len(members)), key=lambda series: -len(members[series]))
        for series in widest_first:
            if members[series]:
                inside = np.isin(np.arange(len(abundance)), members[series])
                share = ratio(abundance, jnp.sum(abundance * inside), 1 / inside.sum())
                was_counted = inside & (tally.weight[series] > 0)
                abundance = jnp.where(was_counted, share * tally.abundance[series], abundance)
        return abundance
