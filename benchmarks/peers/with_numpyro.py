"""The same fits written for NumPyro, at its defaults: four chains in turn, 1,000 + 1,000 draws, a diagonal metric.

Chains start at the priors' medians. From NumPyro's random starts, those of `competition` stick and never agree.
"""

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

numpyro.enable_x64()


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
def _sampler(model: Callable[..., None], jit: bool) -> Callable[..., dict[str, Array]]:
    """`MCMC.run` compiles anew for each chain of each fit, unless the whole of it is put under `jax.jit`."""

    def sample(key: Array, *data: Any) -> dict[str, Array]:
        nuts = NUTS(model, init_strategy=init_to_median)
        mcmc = MCMC(
            nuts, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="sequential", progress_bar=False
        )
        mcmc.run(key, *data)
        return mcmc.get_samples(group_by_chain=True)

    return jax.jit(sample) if jit else sample


def fit(run: str, seed: int, jit: bool = False) -> dict[str, object]:
    sample = _sampler({"season": season, "competition": competition}[run], jit)
    found = sample(jax.random.key(seed), jax.tree.map(jnp.asarray, getattr(fit_data, run)()))
    draws = {name: np.asarray(x).reshape(4, 1000, -1) for name, x in found.items()}
    ess = array_stats.ess(np.moveaxis(np.concatenate(list(draws.values()), axis=-1), -1, 0)).min()
    return {
        "answer": [np.median(draws[name][..., 0]) for name in ("k_max" if run == "season" else "K", "extra_cv")],
        "work": ess,
    }


def emigration_fits(initial: np.ndarray, emigrants: np.ndarray, jit: bool = False) -> list[float]:
    """One fit after another, each with its diagnostics. The answer is the posterior means."""
    means = []
    for i, counts in enumerate(emigrants):
        draws = np.asarray(_sampler(emigration, jit)(jax.random.key(i), initial, counts)["A"])
        means.append((draws.mean(), array_stats.ess(draws), array_stats.rhat(draws))[0])
    return means
