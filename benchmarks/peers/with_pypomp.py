"""The Ricker model in pypomp, which needs Python 3.12 or later: float64, and one JAX device for each core.

Import this before anything computes with JAX. Each core runs pypomp's functional interface on its own share.
"""

import os
import time
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jax.sharding import Mesh, PartitionSpec
from scipy.special import logsumexp

from benchmarks.peers.series_data import RICKER, RICKER_INITIAL, RICKER_PRIORS, ricker_counts

CORES = os.cpu_count() or 1
jax.config.update("jax_num_cpu_devices", CORES)
jax.config.update("jax_enable_x64", True)

import pypomp  # noqa: E402

NAMES = [f"log_{name}" for name in RICKER]
START = np.log(list(RICKER.values()))
SPREAD = np.array([0.089, 0.235, 0.032])
CORRELATION = np.array([[1, -0.06, -0.65], [-0.06, 1, -0.03], [-0.65, -0.03, 1]])
"""With `SPREAD`, the posterior of the logarithms of r, sigma and phi in a pilot run, which is not timed."""

Values = dict[str, Array]


def _first(theta_: Values, key: Array, covars: Values, t0: float) -> Values:
    return {"x": jnp.log(RICKER_INITIAL)}


@pypomp.vectorized
def _step(X_: Values, theta_: Values, key: Array, covars: Values, t: float, dt: float) -> Values:
    x = X_["x"]
    return {"x": theta_["log_r"] + x - jnp.exp(x) + jnp.exp(theta_["log_sigma"]) * jax.random.normal(key, x.shape)}


def _poisson(count: Array, log_mean: Array) -> Array:
    return count * log_mean - jnp.exp(log_mean) - gammaln(count + 1)


def _measure(Y_: Values, X_: Values, theta_: Values, covars: Values, t: float) -> Array:
    return _poisson(Y_["count"], theta_["log_phi"] + X_["x"])


def _at_time_zero(log_phi: Array) -> Array:
    """The first size is known, so its count needs no particles."""
    return _poisson(ricker_counts()[0], log_phi + np.log(RICKER_INITIAL))


def _prior(theta_: Values) -> Array:
    prior = sum(norm.logpdf(theta_[f"log_{name}"], *spread) for name, spread in RICKER_PRIORS.items())
    return prior + _at_time_zero(theta_["log_phi"])


@cache
def _model() -> pypomp.functional.PompStruct:
    counts = pd.DataFrame({"count": ricker_counts()}).iloc[1:]
    theta = pypomp.PompParameters(dict(zip(NAMES, START.tolist(), strict=True)))
    return pypomp.Pomp(counts, theta, ["x"], 0, _first, _step, dmeas=_measure, dprior=_prior, nstep=1).to_struct()


def _on_every_core(function: Callable[[Array], Array], each: int) -> Callable[[int], Array]:
    """Compile a function of a seed that gives each core `each` keys, and joins the cores' results."""
    split = PartitionSpec("core")
    mesh = Mesh(jax.devices("cpu"), "core")
    shared = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.jit(lambda seed: shared(jax.random.split(jax.random.key(seed), CORES * each))).lower(0).compile()


@cache
def _filters(particles: int, each: int) -> Callable[[int], Array]:
    """A core runs its filters in turn, which is faster than side by side."""
    model, theta = _model(), jnp.array([START])
    return _on_every_core(lambda keys: pypomp.functional.pfilter(model, theta, particles, keys[None])["logLik"], each)


@cache
def _chains(particles: int, steps: int) -> Callable[[int], Array]:
    model, theta = _model(), jnp.array([START])
    proposal = pypomp.MVNRWFull(1.3**2 * CORRELATION * np.outer(SPREAD, SPREAD), NAMES)
    return _on_every_core(lambda keys: pypomp.functional.pmcmc(model, theta, proposal, particles, steps, keys)[2], 1)


def _timed(compiled: Callable[[int], Array], seed: int) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    return np.asarray(compiled(seed)), time.perf_counter() - began


def ricker(particles: int, filters: int, seed: int) -> dict[str, object]:
    """The log of the mean likelihood, and the particle-steps. The time is that of filtering, once compiled.

    `filters` is rounded up to a multiple of the cores.
    """
    found, seconds = _timed(_filters(particles, -(-filters // CORES)), seed)
    answer = logsumexp(found, b=1 / found.size) + _at_time_zero(START[2])
    return {"answer": [float(answer)], "work": particles * (len(ricker_counts()) - 1) * found.size, "seconds": seconds}


def ricker_posterior(seed: int, particles: int = 120, draws: int = 40_000, warmup: int = 500) -> dict[str, object]:
    """Particle MCMC, one chain a core: posterior means and the least bulk ESS. Warm-up counts, compilation does not.

    With 120 particles the log-likelihood has a standard deviation near 1.1, about what theory finds best.
    """
    found, seconds = _timed(_chains(particles, warmup + draws), seed)
    values = np.exp(np.moveaxis(found[:, -draws:], -1, 0))
    return {
        "answer": values.mean(axis=(1, 2)).tolist(),
        "sd": values.std(axis=(1, 2)).tolist(),
        "work": float(array_stats.ess(values).min()),
        "seconds": seconds,
    }
