"""Events in randomly drawn years, kept as one bit a year so that their number and window can be arrays."""

import jax
import jax.numpy as jnp
from jax import Array, lax

_BITS = 32


def draw_calendar(key: Array | None, events: Array, window: Array, years: int) -> Array:
    """Mark `events` years out of the first `window`, drawn with replacement. Without a key, mark none."""
    words = jnp.arange(years // _BITS + 1, dtype=jnp.uint32)
    if key is None:
        return jnp.zeros_like(words)

    def mark(event: Array, calendar: Array) -> Array:
        uniform = jax.random.uniform(jax.random.fold_in(key, event))
        word, bit = _place(jnp.minimum(uniform * jnp.round(window), years))
        return jnp.where(words == word, calendar | bit, calendar)

    count = jnp.where(jnp.round(window) >= 1, jnp.round(events), 0).astype(jnp.uint32)
    return lax.fori_loop(jnp.uint32(0), count, mark, jnp.zeros_like(words))


def is_marked(calendar: Array, t: Array) -> Array:
    """Whether the year that contains time `t` has an event."""
    word, bit = _place(t)
    return lax.dynamic_index_in_dim(calendar, word, keepdims=False) & bit != 0


def _place(t: Array) -> tuple[Array, Array]:
    year = jnp.asarray(t).astype(jnp.uint32)
    return year // _BITS, jnp.uint32(1) << year % _BITS
