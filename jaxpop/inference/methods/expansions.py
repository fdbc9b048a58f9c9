"""The potential with its first and second derivatives, at any number of points, from one compilation."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.arrays import ArrayT
from jaxpop.engine.compiling import kernel
from jaxpop.inference.target import Target

_TILE = 8
_TOGETHER = 4  # directions that share one evaluation of the potential


class Expansion(NamedTuple, Generic[ArrayT]):
    """By point: the potential, its gradient, and by direction its Hessian times that direction."""

    potential: ArrayT
    gradient: ArrayT
    products: ArrayT


@kernel()
def expand_tile(target: Target, points: Array, directions: Array, count: Array) -> Expansion:
    """The expansions at the first `count` points, each along its own few directions."""
    slope = jax.value_and_grad(target.prepared().potential)

    def along(point: Array, direction: Array) -> Expansion:
        (potential, gradient), (_, product) = jax.jvp(slope, (point,), (direction,))
        return Expansion(potential, gradient, product)

    def add(i: Array, found: Expansion) -> Expansion:
        here = jax.vmap(along, (None, 0), Expansion(None, None, 0))(points[i], directions[i])
        return jax.tree.map(lambda rows, row: rows.at[i].set(row), found, here)

    empty = Expansion(jnp.zeros(len(points)), jnp.zeros_like(points), jnp.zeros_like(directions))
    return lax.fori_loop(0, count, add, empty)


def expand(target: Target, points: np.ndarray, directions: np.ndarray) -> Expansion:
    """The expansion at each row of `points`, along every row of `directions`."""
    if not len(points):
        return Expansion(np.zeros(0), points, np.zeros((0, *directions.shape)))
    sets = max(-(-len(directions) // _TOGETHER), 1)
    padding = np.zeros((sets * _TOGETHER - len(directions), target.size))
    padded = np.vstack([directions, padding]).reshape(sets, _TOGETHER, target.size)

    pairs, parts = len(points) * sets, []
    for first in range(0, pairs, _TILE):
        point, direction_set = np.divmod(np.minimum(first + np.arange(_TILE), pairs - 1), sets)
        count = min(pairs - first, _TILE)
        parts.append(
            [np.asarray(part)[:count] for part in expand_tile(target, points[point], padded[direction_set], count)]
        )
    potential, gradient, products = map(np.concatenate, zip(*parts, strict=True))
    products = products.reshape(len(points), -1, target.size)[:, : len(directions)]
    return Expansion(potential[::sets], gradient[::sets], products)
