"""Arithmetic whose value and gradient stay finite at the edges, and which never hides an overflow."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def non_negative(x: Array) -> Array:
    """`max(x, 0)`, except that −∞ becomes NaN: a population that overflowed has failed, not died out."""
    return x - jnp.where(x < 0, x, 0)


def at_least(x: Array, low: ArrayLike) -> Array:
    """`max(x, low)` for a hot loop: cheaper than `jnp.maximum`, which passes on a NaN from `low` too."""
    return jnp.where(x < low, low, x)


def at_most(x: Array, high: ArrayLike) -> Array:
    """`min(x, high)`, likewise. A NaN in `x` stays."""
    return jnp.where(x > high, high, x)


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive."""
    positive = jnp.greater(bottom, 0)
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def log_or_zero(x: ArrayLike) -> Array:
    """`log x` where `x` is positive."""
    return jnp.log(jnp.where(jnp.greater(x, 0), x, 1.0))
