"""The same fits written for NumPyro, with four chains of 1,000 + 1,000 draws and a diagonal metric.

A whole chain is under `jax.jit`, without which NumPyro would compile anew for each. Chains run on all cores.
Chains start at the priors' medians. From NumPyro's random starts, those of `competition` stick and never agree.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from jax import Array, lax
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks.peers import fit_data
from benchmarks.peers.shared import answer_and_ess, on_all_cores

numpyro.enable_x64()
_tracing = threading.Lock()


def _counts(mean: Array, count: Array) -> None:
    extra_cv = numpyro.sample("extra_cv", dist.HalfNormal(0.7))
    numpyro.sample("count", dist.NegativeBinomial2(mean + 1e-10, extra_cv**-2), obs=count)


def season(data: dict[str, Array]) -> None:
    fertility = numpyro.sample("fertility", dist.LogNormal(0, 1))
    survival = numpyro.sample("adult_survival", dist.Beta(4, 1.2).expand([2]))
    k_max = numpyro.sample("k_max", dist.LogNormal(data["log_peak"], 1))
    first = numpyro.sample("initial", dist.LogNormal(data["log_first"], 1))

    def step(state: tuple[Array, Array], day: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (young, adults), (staying, entering, eggs, daily_survival) = state, day
        laid = fertility * eggs * jnp.maximum(1 - (young[1].sum() + adults) / k_max, 0) * adults
        hatched, matured = (young * (1 - staying)).sum(axis=1)
        young = young * staying + jnp.stack([laid, hatched])[:, None] * entering
        adults = daily_survival * adults + matured
        return (young, adults), jnp.append(young.sum(axis=1), adults)

    days = data["staying"], data["entering"], data["eggs"], survival[data["hot"]]
    _, path = lax.scan(step, (jnp.zeros((2, 48)).at[:, 0].set(first[:2]), first[2]), days)
    _counts(jnp.vstack([first, path])[data["day"]], data["count"])


def competition(data: dict[str, Array]) -> None:
    r = jnp.tile(numpyro.sample("r", dist.TruncatedNormal(0.6, 0.6, low=0, high=2).expand([2])), 2)
    capacity = jnp.tile(numpyro.sample("K", dist.LogNormal(data["log_peak"], 1)), 2)
    loss = numpyro.sample("competition", dist.HalfNormal(data["loss_scale"]))
    first = numpyro.sample("initial", dist.LogNormal(data["log_first"], 1))

    def step(n: Array, _: None) -> tuple[Array, Array]:
        return jnp.maximum(n + n * (r * (1 - n / capacity) - jnp.append(jnp.zeros(2), loss * n[:1:-1])), 0), n

    _counts(lax.scan(step, first, length=len(data["count"]))[1], data["count"])


def emigration(initial: Array, emigrants: Array) -> None:
    saturation = numpyro.sample("A", dist.LogNormal(jnp.log(jnp.sum(initial**2) / (emigrants.sum() + 0.5)), 1.5))
    numpyro.sample("emigrants", dist.Binomial(initial, jnp.minimum(initial / saturation, 1 - 1e-10)), obs=emigrants)


@cache
def _chain(model: Callable[..., None]) -> Callable[..., dict[str, Array]]:
    def sample(key: Array, *data: Any) -> dict[str, Array]:
        mcmc = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=1000, num_samples=1000, progress_bar=False)
        mcmc.run(key, *data)
        return mcmc.get_samples()

    compiled, jitted = [], jax.jit(sample)

    def run(*arguments: Any) -> dict[str, Array]:
        with _tracing:  # NumPyro's handlers are one stack for all threads
            compiled.extend([] if compiled else [jitted.lower(*arguments).compile()])
        return jax.device_get(compiled[0](*arguments))

    return run


def fit(run: str, seed: int) -> dict[str, object]:
    chain = _chain({"season": season, "competition": competition}[run])
    data = jax.tree.map(jnp.asarray, getattr(fit_data, run)())
    chains = on_all_cores(lambda key: chain(key, data), jax.random.split(jax.random.key(seed), 4))
    return answer_and_ess(run, jax.tree.map(lambda *each: np.stack(each), *chains))


def emigration_fits(initial: np.ndarray, emigrants: np.ndarray, one_core: bool = False) -> list[float]:
    """A loop over fits, each with its diagnostics. The answer is the posterior means."""
    chain = _chain(emigration)

    def one(site: int) -> float:
        keys = jax.random.split(jax.random.key(site), 4)
        draws = np.array([chain(key, initial, emigrants[site])["A"] for key in keys])
        return (draws.mean(), array_stats.ess(draws), array_stats.rhat(draws))[0]

    return list((map if one_core else on_all_cores)(one, range(len(emigrants))))
