"""Vectors by stage or species, held in the way that runs fastest for their length.

A short one is a tuple of scalars, so that an ensemble's arithmetic runs along its members. A long one is an array,
so that the program does not grow with it. Equations that use these functions are written once for both.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_SCALARS = 8

Vector = tuple[Array, ...] | Array


def vector(numbers: Array) -> Vector:
    """A state, from the array of its numbers."""
    return tuple(numbers) if len(numbers) <= MOST_SCALARS else numbers


def like(state: Vector, numbers: Any) -> Vector:
    """`numbers`, of any length, held as `state` is."""
    return tuple(numbers) if isinstance(state, tuple) else jnp.asarray(numbers, float)


def each(function: Callable[..., Array], *vectors: Vector) -> Vector:
    """`function` of the vectors' first entries, of their second entries, and so on."""
    return jax.tree.map(function, *vectors)


def total(numbers: Any) -> Array:
    """The sum of the entries."""
    if not isinstance(numbers, tuple | list) and len(numbers) > MOST_SCALARS:
        return numbers.sum()
    first, *others = numbers
    return sum(others, first)


def joined(first: Vector, second: Vector) -> Vector:
    """One after the other."""
    return (*first, *second) if isinstance(first, tuple) else jnp.concatenate([first, jnp.asarray(second)])


def gathered(numbers: Vector, places: Sequence[int]) -> Vector:
    """The entries at these places."""
    if isinstance(numbers, tuple):
        return tuple(numbers[place] for place in places)
    first = places[0] if places else 0
    if list(places) == list(range(first, first + len(places))):
        return numbers[first : first + len(places)]
    return numbers[np.array(places)]


def summed(numbers: Vector, places: Sequence[int], size: int) -> Vector:
    """A vector of `size` entries, each the sum of the `numbers` whose place it is."""
    members = [np.flatnonzero(np.equal(places, place)) for place in range(size)]
    if isinstance(numbers, tuple):
        return tuple(total([numbers[i] for i in group]) if len(group) else jnp.zeros(()) for group in members)
    used = [place for place in range(size) if len(members[place])]
    sums = jnp.append(numbers, 0)[padded([members[place] for place in used], len(numbers))].sum(axis=0)
    if len(used) == size:
        return sums
    return jnp.append(sums, 0)[np.array([used.index(place) if place in used else len(used) for place in range(size)])]


def padded(members: Sequence[Sequence[int] | np.ndarray], filler: int) -> np.ndarray:
    """Lists of places as the columns of one table."""
    table = np.full((max(map(len, members), default=0), len(members)), filler)
    for column, group in enumerate(members):
        table[: len(group), column] = group
    return table


def product(rows: Array, numbers: Vector) -> Vector:
    """A square matrix, whose rows lie end to end, times a vector."""
    size = len(numbers)
    if not isinstance(numbers, tuple):
        return jnp.sum(rows.reshape(size, size) * numbers[None], axis=1)
    return tuple(total([rows[i * size + j] * numbers[j] for j in range(size)]) for i in range(size))
