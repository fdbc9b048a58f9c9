"""One table of a fit: its design and its observation model, before and after the parameters are known."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.arrays import AnyArray
from jaxpop.effects.design_matrices import Influences
from jaxpop.engine.scenario import STATIC
from jaxpop.inference.designs.design import Design, Prediction, Values
from jaxpop.inference.observations.family import Family, Rows
from jaxpop.inference.observations.observer import Observer


class PartAt(NamedTuple):
    """A table at one point: the parameters in its own units, and the coordinates of its latent states."""

    design: Design
    values: Values
    latent: Array
    observer: Observer

    def log_density(self) -> Array:
        """Of its rows and its latent states, given the parameters."""
        return log_density_of(self.observer, self.design.predict(self.values, self.latent, self.observer))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """Tables share parameters, and are independent once those are known.

    Attributes:
        design: From the parameters to each row's prediction.
        family: How a row scatters around that.
        noise: The family's parameters, each with its full name for every label.
        influences: The effects on those, by row.
        units: The positions of its units among those of all tables; None if it is the only one.
    """

    design: Design
    family: Family = field(metadata=STATIC)
    noise: tuple[tuple[str, tuple[str, ...]], ...] = field(metadata=STATIC)
    influences: Influences = field(default_factory=Influences)
    units: AnyArray | None = None

    def at(self, values: Values, deviates: Values, latent: Array) -> PartAt:
        """The table, once the parameters and the deviates are known."""
        rows = self.design.rows
        if self.units is not None:
            values = {name: value[self.units] if jnp.ndim(value) else value for name, value in values.items()}
        wanted = {name for _, names in self.noise for name in names}
        wanted |= {name for effect in self.influences.effects.each for name in effect.parameters}
        by_unit = {id(values[name]): values[name] for name in sorted(wanted)}  # labels that share a value stay one
        spread = {key: value[rows.unit] if jnp.ndim(value) else jnp.asarray(value) for key, value in by_unit.items()}
        by_row = {name: spread[id(values[name])] for name in wanted}
        by_row |= self.influences.given(deviates).values(by_row)
        observer = Observer(self.family, rows, {name: _by_label(by_row, names, rows) for name, names in self.noise})
        return PartAt(replace(self.design, influences=self.design.influences.given(deviates)), values, latent, observer)


def log_density_of(observer: Observer, prediction: Prediction) -> Array:
    """Of the scored rows, and of the latent coordinates behind a prediction."""
    return jnp.sum(prediction.log_latent) + observer.log_likelihood(prediction.mean).sum()


def _by_label(by_row: Values, full_names: tuple[str, ...], rows: Rows) -> Array:
    """One of the observation model's parameters for each row, or as a scalar if all rows share it."""
    each = [by_row[name] for name in full_names]
    if all(other is each[0] for other in each):
        return each[0]
    return jnp.select([rows.label == i for i in range(len(each))], each)
