"""Simulated emigration experiments, tested as they are drawn."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxpop.analysis.emigration import fleiss
from jaxpop.arrays import ArrayT
from jaxpop.engine.compiling import kernel
from jaxpop.engine.streams import root_key
from jaxpop.errors import within_limit

TESTS = ("poly", "chi1", "chi2")
MOST_REPLICATES = 1024
_TILE = 256
BLOCK = 128 * _TILE

Sums = tuple[Array, Array]


class Experiment(NamedTuple, Generic[ArrayT]):
    """`cdf` tabulates the count from `first` on, by hypothesis (the effect, then none) and density."""

    density: ArrayT
    first: ArrayT
    cdf: ArrayT
    critical_chi: ArrayT
    critical_f: ArrayT
    """By number of replicates."""


@kernel()
def count_rejections(
    experiment: Experiment, seed: Array, block: Array, runs: Array, fewest: Array, most: Array
) -> Array:
    """How many of a block's runs reject, by replicates (from `fewest` to `most`), test and hypothesis."""
    x = experiment.density[:, None, None]
    curve = x**2 - x * (x**3).sum() / (x**2).sum()  # N² made orthogonal to N

    def draw(key: Array) -> Array:
        """Exact inversion by binary search. The result is by density, hypothesis and run."""
        uniform = jax.random.uniform(key, (len(x), 1, _TILE))
        size = experiment.cdf.shape[-1]
        start = position = jnp.arange(2 * len(x), dtype=jnp.int32).reshape(2, -1).T[..., None] * size
        for level in reversed(range(size.bit_length() - 1)):
            below = experiment.cdf.ravel().at[position + (2**level - 1)].get(mode="promise_in_bounds") <= uniform
            position = position + jnp.where(below, 2**level, 0).astype(jnp.int32)
        return experiment.first.T[..., None] + (position - start)

    def rejects(done: Array, leaving: Array, squares: Array) -> Array:
        """By test, hypothesis and run, from the sums of the counts and of their squares."""
        n = done + 1
        linear, curved = ((term * leaving).sum(axis=0) ** 2 / (n * (term**2).sum()) for term in (x, curve))
        residual = jnp.maximum(squares - linear - curved, 1e-12 * squares)
        differ, trend = fleiss(x, n * x, leaving)
        limits = experiment.critical_f[done] * residual, *experiment.critical_chi
        return jnp.stack([value > limit for value, limit in zip((curved, differ, trend), limits, strict=True)])

    def add_tile(tile: Array, rejected: Array) -> Array:
        key = jax.random.fold_in(jax.random.fold_in(root_key(seed), block), tile)
        wanted = tile * _TILE + jnp.arange(_TILE) < runs

        def add_replicate(done: Array, sums: Sums) -> Sums:
            counts = draw(jax.random.fold_in(key, done))
            return sums[0] + counts, sums[1] + counts**2

        def add_and_test(done: Array, carry: tuple[Sums, Array]) -> tuple[Sums, Array]:
            (leaving, squares), rejected = add_replicate(done, carry[0]), carry[1]
            found = (rejects(done, leaving, squares.sum(axis=0)) & wanted[None, None]).sum(axis=-1)
            return (leaving, squares), lax.dynamic_update_index_in_dim(rejected, rejected[done] + found, done, 0)

        sums = lax.fori_loop(0, fewest - 1, add_replicate, (jnp.zeros((len(x), 2, _TILE)),) * 2)
        return lax.fori_loop(fewest - 1, most, add_and_test, (sums, rejected))[1]

    return lax.fori_loop(0, (runs + _TILE - 1) // _TILE, add_tile, jnp.zeros((MOST_REPLICATES, len(TESTS), 2), int))


def tabulate(density: np.ndarray, share: np.ndarray, noise: str, level: float) -> Experiment:
    """The experiment in which this share leaves at each density; without the effect, their pooled share does."""
    shares = np.stack([share, np.full_like(share, density @ share / density.sum())])
    mean, n = density * shares, density[:, None]
    reach = 9 * np.sqrt(mean) + 12  # less than 10⁻¹⁶ lies beyond
    first = np.maximum(np.floor(mean - reach), 0)
    size = 2 ** int(np.ceil(np.log2((np.minimum(mean + reach, density) - first).max() + 1)))
    within_limit("table entries", size * mean.size, 2**26, "use fewer or lower densities")
    k = first[..., None] + np.arange(size)
    cdf = (
        special.pdtr(k, mean[..., None])
        if noise == "poisson"
        else special.betaincc(k + 1, np.maximum(n - k, 1), shares[..., None])
    )
    df = len(density) * np.arange(1, MOST_REPLICATES + 1) - 2
    critical = (special.chdtri([len(density) - 1, 1], level), special.stdtrit(df, level / 2) ** 2 / np.maximum(df, 1))
    return Experiment(density, first, np.where(k >= n, 1.0, cdf), *critical)
