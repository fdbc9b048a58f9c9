"""NumPyro's own `MCMC(NUTS)` on the same density, as a cross-check of jaxpop's sampler.

Nothing in it is changed: it has NumPyro's warm-up and diagonal mass matrix, splits no steps and makes no second try.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC, NUTS

from jaxpop.engine.compiling import kernel
from jaxpop.engine.hardware import in_parallel
from jaxpop.engine.jobs import with_progress
from jaxpop.inference.methods import starts
from jaxpop.inference.methods.funnels import open_funnels
from jaxpop.inference.methods.leapfrog import MOST_TREE_DEPTH
from jaxpop.inference.methods.metric import first_axes
from jaxpop.inference.methods.posterior import DRAWS, Attempt, Draws, Effort, Posterior, summarise
from jaxpop.inference.methods.sampling import survey
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.stacking import stack, take
from jaxpop.inference.target import Target

METHOD = "numpyro"
_FIELDS = ("diverging", "energy", "potential_energy", "num_steps", "accept_prob", "adapt_state.step_size")


def posterior(target: Target, number: int, settings: FitSettings, seed: int, platform: str) -> Posterior | None:
    """Sample one data set, or return None if its density is nowhere finite.

    The chains start where jaxpop's own would. Random starts strand chains of a population model in minor modes.
    """
    optimised = take(survey([target], [number], seed, platform), 0)
    if not optimised.depth.min() < np.inf:
        return None
    first_points = optimised.ends.point[starts.spread_over(optimised, first_axes(optimised.hessian), settings.chains)]
    effort = Effort(settings.draws or DRAWS, settings.target_accept)
    run = partial(_run_chain, warmup=settings.warmup, draws=effort.draws, target_accept=effort.target_accept)

    def of_chain(chain: int) -> Draws:
        return jax.device_get(run(target, first_points[chain], np.array([seed, number, chain], np.uint32)))

    chains = in_parallel(of_chain, range(settings.chains), platform)
    draws = stack(list(with_progress(chains, "Sampling with NumPyro", settings.chains)))
    summary = summarise(draws.reported, draws.stats["diverging"])
    funnels = open_funnels(target, draws.points, platform)
    attempts = (Attempt(*effort, summary.divergences),)
    converged = summary.converged and not funnels
    return Posterior(METHOD, draws, summary, effort, converged, attempts=attempts, funnels=target.names_of(funnels))


@kernel("warmup", "draws", "target_accept")
def _run_chain(target: Target, start: Array, stream: Array, *, warmup: int, draws: int, target_accept: float) -> Draws:
    target = target.prepared()
    sampler = NUTS(potential_fn=target.potential, target_accept_prob=target_accept, max_tree_depth=MOST_TREE_DEPTH)
    mcmc = MCMC(sampler, num_warmup=warmup, num_samples=draws, progress_bar=False)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(stream[0]), stream[1]), stream[2])
    mcmc.run(key, init_params=start, extra_fields=_FIELDS)
    points, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    depth = jnp.floor(jnp.log2(fields["num_steps"] + 0.5)).astype(int) + 1
    stats = {
        "diverging": fields["diverging"],
        "energy": fields["energy"],
        "lp": -fields["potential_energy"],
        "n_steps": fields["num_steps"],
        "tree_depth": depth,
        "reached_max_treedepth": depth >= MOST_TREE_DEPTH,
        "acceptance_rate": fields["accept_prob"],
        "step_size": fields["adapt_state.step_size"],
    }
    return Draws(points, jax.vmap(target.setting)(points).reported, stats)
