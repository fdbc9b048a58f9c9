"""Systematic resampling in linear time (Kitagawa 1996)."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def systematic_ancestors(key: Array, weights: Array) -> Array:
    """For each new particle, the old one that it is a copy of.

    The cumulative weights are scaled to the number of particles, and shifted by one uniform number. The whole part
    of each is then the number of offspring so far, which needs no search.
    """
    count = len(weights)
    cumulative = _running_sum(weights)
    offspring_so_far = (cumulative * (count / cumulative[-1]) + jax.random.uniform(key)).astype(jnp.int32)
    families_ending = jnp.zeros(count + 2, jnp.int32).at[offspring_so_far].add(1, mode="promise_in_bounds")
    return jnp.minimum(_running_sum(families_ending[:count]), count - 1)


def _running_sum(values: Array) -> Array:
    """A CPU adds fastest one after another; `cumsum` makes several passes, which suits a GPU."""

    def in_turn(values: Array) -> Array:
        return lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=lambda values: jnp.cumsum(values, dtype=values.dtype))
