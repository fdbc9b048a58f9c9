"""Animals that each age on their own thermal clock, at a fixed cost per day.

A stage is a ring of classes. A class holds the animals that entered at one point of a regular grid of
accumulated degree-days, so nobody moves between classes and ages do not blur as time passes. Once a class is
older than nearly all animals get, it is emptied and used again.

A day's entrants are shared among the three nearest grid points by a quadratic B-spline. That adds the same small
variance wherever the grid lies, so the likelihood does not ripple as a fit moves it; sharing between two points
does. The error is about `width² / 8 · max|G″|`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.models.demography import multinomial
from jaxpop.models.thermal import Weibull

_LAST_HAZARD = 10.0  # 1 in 22,000 animals would stay longer
_REACH = 1.5  # of the spline, in widths


class Ageing(NamedTuple):
    """For each day and class: the share that stays in the stage, and the share of entrants that it gets."""

    staying: Array
    entering: Array


def cohort_ageing(curve: Weibull, heat: Array, classes: int) -> Ageing:
    """Age from the day of entry, given each day's degree-days."""
    width = curve.age_at(_LAST_HAZARD) / (classes - _REACH)
    elapsed = jnp.append(0.0, jnp.cumsum(heat))
    position = elapsed[:, None] / width - jnp.arange(classes)[None] + _REACH
    lap = jnp.floor(position / classes)
    age = position - classes * lap - _REACH  # in widths; a class just below zero is about to open
    hazard = curve.hazard(age * width)
    staying = jnp.where(lap[1:] == lap[:-1], jnp.exp(hazard[:-1] - hazard[1:]), 0)
    distance = jnp.abs(age[1:])
    return Ageing(staying, jnp.where(distance < 0.5, 0.75 - distance**2, jnp.maximum(_REACH - distance, 0) ** 2 / 2))


def season_ageing(curve: Weibull, heat: Array) -> Ageing:
    """The paper's clock: one class, whose age is the degree-days of the season so far."""
    staying = curve.staying(jnp.cumsum(heat) - heat, heat)[:, None]
    return Ageing(staying, jnp.ones_like(staying))


def draw_entrants(key: Array, entrants: Array, entering: Array) -> Array:
    """Share each stage's whole `entrants` multinomially among its classes. `entering` is by stage and class.

    The spline reaches only the nearest class and its two neighbours on the ring, so only those are drawn.
    """
    classes = entering.shape[1]
    if classes == 1:
        return entrants[:, None]
    nearest = jnp.argmax(entering, axis=1)
    reached = jnp.stack([nearest - 1, nearest + 1, nearest]) % classes
    is_reached = reached[:, :, None] == jnp.arange(classes)[None, None]
    chances = jnp.where(is_reached, entering[None], 0).sum(axis=2)
    counts = multinomial(key, entrants, chances)
    return jnp.where(is_reached, counts[:, :, None], 0).sum(axis=0)


@jax.jit(static_argnames="classes")
def cohort_error(curve: Weibull, classes: int) -> Array:
    """The largest gap between the curve and a cohort that enters half-way between two grid points."""
    heat = jnp.full(4 * classes, curve.age_at(_LAST_HAZARD) / (classes - _REACH) / 4)
    ageing = cohort_ageing(curve, heat, classes)
    left = jnp.cumprod(ageing.staying[2:], axis=0) @ ageing.entering[1]
    return jnp.max(jnp.abs(1 - left - curve.finished(jnp.cumsum(heat[2:]))))
