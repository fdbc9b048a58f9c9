"""Default priors that hold for a combination of parameters, and not for one by itself.

Such a prior is for a number that the data show directly, and the parameter follows from that number and others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from jaxpop.arrays import AnyArray, Numeric
from jaxpop.effects.terms import moved
from jaxpop.engine.scenario import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Centring:
    """The prior is for `link(intercept) + Σ weight · term`, where the weights are typical values in the data."""

    link: str = field(metadata=STATIC)
    terms: tuple[str, ...] = field(metadata=STATIC)
    weights: AnyArray

    def amount(self, values: Mapping[str, Any]) -> Any:
        return sum(self.weights[i] * values[term] for i, term in enumerate(self.terms))

    def applied(self, value: Array, amount: Numeric) -> Array:
        return moved(self.link, value, -amount)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Remainder:
    """The prior is for a share of what the shares `terms` leave. So shares add up to no more than 1."""

    terms: tuple[str, ...] = field(metadata=STATIC)

    def amount(self, values: Mapping[str, Any]) -> Any:
        return sum(values[term] for term in self.terms)

    def applied(self, value: Array, amount: Numeric) -> Array:
        return value * jax.nn.relu(1 - amount)


Anchor = Centring | Remainder
