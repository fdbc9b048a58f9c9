"""The weights of particles, and systematic resampling in linear time (Kitagawa 1996)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.arrays import PyTree

_SAFE = 1e100  # sums of weights up to this far from 1 can be squared
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Weights(NamedTuple):
    """The particles' weights divided by `exp(log_scale)`, and their running sum."""

    relative: Array
    cumulative: Array
    log_scale: Array

    @classmethod
    def of(cls, log_weights: Array) -> "Weights":
        """Most weights need no scaling, which spares a pass over the particles."""
        plain = cls._from(log_weights, jnp.zeros(()))
        total = plain.cumulative[-1]
        return lax.cond((total > 1 / _SAFE) & (total < _SAFE), lambda: plain, lambda: cls._rescued(log_weights))

    @classmethod
    def _from(cls, log_relative: Array, log_scale: Array) -> "Weights":
        relative = jnp.exp(log_relative)
        return cls(relative, _running_sum(relative), log_scale)

    @classmethod
    def _rescued(cls, log_weights: Array) -> "Weights":
        """A particle that overflowed has no weight. If none has any, they all go on alike."""
        log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
        largest = log_weights.max()
        return cls._from(jnp.where(largest > -jnp.inf, log_weights - largest, 0), largest)

    @property
    def log_mean(self) -> Array:
        return self.log_scale + jnp.log(self.cumulative[-1] / len(self.relative))

    @property
    def effective_particles(self) -> Array:
        return self.cumulative[-1] ** 2 / jnp.sum(self.relative**2)

    def ancestors(self, key: Array) -> Array:
        """For each new particle, the old one that it is a copy of.

        The running sum is scaled to the number of particles, and shifted by one uniform number. The whole part of
        each term is then the number of offspring so far, which needs no search.
        """
        count = len(self.relative)
        shifted = self.cumulative * (count / self.cumulative[-1]) + jax.random.uniform(key)
        families_ending = jnp.zeros(count + 2, jnp.int32).at[shifted.astype(jnp.int32)].add(1, **_UNCHECKED)
        return jnp.minimum(_running_sum(families_ending[:count]), count - 1)


def copies(states: PyTree, ancestors: Array) -> PyTree:
    """The state of each new particle."""
    return jax.tree.map(lambda leaf: leaf.at[ancestors].get(**_UNCHECKED), states)


def _running_sum(values: Array) -> Array:
    """A CPU adds fastest one after another; `cumsum` makes several passes, which suits a GPU."""

    def in_turn(values: Array) -> Array:
        return lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values, unroll=4)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=lambda values: jnp.cumsum(values, dtype=values.dtype))
