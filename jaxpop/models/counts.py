"""Log-probabilities of counts that stay smooth up to 10¹⁰ and beyond.

The textbook form `k log λ − λ − log k!` subtracts numbers near 10¹¹ to leave one near 10, and the rounding
shows as noise in the likelihood. Here every term is small, as in the saddle-point form of Loader (2000), and
the other laws are ratios of Poisson probabilities.
"""

import jax.numpy as jnp
from jax import Array

from jaxpop.models.safe import log_or_zero, ratio

_SHIFT = 8


def _at_own_mean(k: Array) -> Array:
    """`k log k − k − log k!`, by Stirling's series at `k + 8`, where it is good to 10⁻¹²."""
    z = k + _SHIFT
    w = 1 / (z * z)
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z
    rising = jnp.ones_like(z)
    for i in range(1, _SHIFT):
        rising *= (k + i) / z
    power = -k * jnp.log1p(ratio(_SHIFT, k))
    return power + _SHIFT + jnp.log(rising / jnp.sqrt(2 * jnp.pi * z)) - series


def _shortfall(k: Array, mean: Array) -> Array:
    """`k log(mean / k) − (mean − k)`: how much less likely `k` is under `mean` than under its own mean."""
    excess = ratio(mean - k, k)
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), log_or_zero(ratio(mean, k)))
    return jnp.where((k > 0) & (mean <= 0), -jnp.inf, k * log_ratio - (mean - k))


def log_poisson(k: Array, mean: Array) -> Array:
    """log P(k) under a Poisson law. `k` need not be whole."""
    return _shortfall(k, mean) + _at_own_mean(k)


def _log_split(a: Array, b: Array, mean_a: Array, mean_b: Array) -> Array:
    """log P(a and b | their sum) for two Poisson counts. One stacked formula compiles faster than three."""
    a, b, mean_a, mean_b = jnp.broadcast_arrays(a, b, mean_a, mean_b)
    first, second, both = log_poisson(jnp.stack([a, b, a + b]), jnp.stack([mean_a, mean_b, a + b]))
    return first + second - both


def log_binomial(k: Array, n: Array, p: Array) -> Array:
    """log P(k of n), each with chance `p`."""
    return _log_split(k, n - k, n * p, n * (1 - p))


def log_negative_binomial(k: Array, mean: Array, size: Array) -> Array:
    """log P(k) where the variance is `mean + mean² / size`."""
    share = (k + size) / (mean + size)
    return _log_split(k, size, mean * share, size * share) - jnp.log1p(k / size)


def log_beta_binomial(k: Array, n: Array, p: Array, size: Array) -> Array:
    """log P(k of n) where the chance follows Beta(p · size, (1 − p) · size), for 0 < p < 1."""
    return (
        log_negative_binomial(k, n * p, size * p)
        + log_negative_binomial(n - k, n * (1 - p), size * (1 - p))
        - log_negative_binomial(n, n, size)
    )
