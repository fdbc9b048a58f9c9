"""NumPyro's NUTS, for any number of chains and data sets of one shape."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from jaxpop.engine.compiling import kernel
from jaxpop.engine.hardware import in_parallel
from jaxpop.engine.jobs import report_progress
from jaxpop.engine.stepping import root_key
from jaxpop.inference.lanes import over_lanes, stack, take
from jaxpop.inference.starts import Frame
from jaxpop.inference.target import Target

_LEG = 250  # iterations between reports of progress
_MOST_DENSE = 40  # with more unknowns, warm-up is too short to learn a dense mass matrix


class Chain(NamedTuple):
    """One lane of the sampler. `stream` is the seed, the data set's number and the chain's."""

    target: Target
    frame: Frame
    start: Any
    stream: Any
    target_accept: Any


class Draws(NamedTuple):
    """Arrays by chain and draw. `stats` has ArviZ's names."""

    points: Any
    reported: Any
    stats: dict[str, Any]


def _kernels(chain: Chain, warmup: int) -> tuple[Any, Any, Any]:
    target = chain.target.prepared()
    potential = jax.jit(lambda w: target.potential(chain.frame.point(w)))
    initialise, step = hmc(potential)
    dense = target.size <= _MOST_DENSE
    options = {"dense_mass": dense, "target_accept_prob": chain.target_accept, "trajectory_length": None}
    return potential, partial(initialise, num_warmup=warmup, step_size=0.5, **options), step


@kernel("warmup", "vectorised")
def begin(chains: Chain, *, warmup: int, vectorised: bool) -> Any:
    """Each chain's first state: scattered around its start, unless that lands somewhere hopeless."""

    def one(chain: Chain) -> Any:
        potential, initialise, _ = _kernels(chain, warmup)
        seed, data_set, number = chain.stream
        scatter, key = jax.random.split(
            jax.random.fold_in(jax.random.fold_in(root_key(seed), data_set), number)
        )
        points = jnp.stack([chain.start, chain.start + jax.random.normal(scatter, chain.start.shape)])
        potentials, gradients = lax.map(jax.value_and_grad(potential), points)
        choice = (potentials[1] < potentials[0] + 20 + 2 * len(chain.start)).astype(int)
        return initialise(ParamInfo(points[choice], potentials[choice], gradients[choice]), rng_key=key)

    return over_lanes(one, vectorised, chains)


@kernel("warmup", "vectorised")
def advance(chains: Chain, states: Any, *, warmup: int, vectorised: bool) -> tuple[Any, Draws]:
    """One leg of every chain, without leaving the device."""

    def one(chain: Chain, state: Any) -> tuple[Any, Draws]:
        _, initialise, step = _kernels(chain, warmup)
        initialise(
            ParamInfo(state.z, state.potential_energy, state.z_grad), rng_key=state.rng_key
        )  # arms `step`

        def iterate(state: Any, _: None) -> tuple[Any, Draws]:
            state = step(state)
            point = chain.frame.point(state.z)
            stats = {
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }
            return state, Draws(point, chain.target.reported(point), stats)

        return lax.scan(iterate, state, length=_LEG)

    return over_lanes(one, vectorised, chains, states)


def sample(chains: Sequence[Chain], warmup: int, draws: int, platform: str, together: bool) -> Draws:
    """Run the chains: `together` in one vectorised call, or else each on a core of its own."""
    stacked = stack(chains)
    groups = [stacked] if together else [take(stacked, slice(i, i + 1)) for i in range(len(chains))]
    options = {"warmup": warmup, "vectorised": together and len(chains) > 1}
    states: list[Any] = [None] * len(groups)

    def leg(group: int) -> Draws:
        state = begin(groups[group], **options) if states[group] is None else states[group]
        states[group], found = advance(groups[group], state, **options)
        return jax.device_get(found)

    legs, total = [], -(-(warmup + draws) // _LEG)
    for done in range(total):
        report_progress("Sampling", done, total)
        found = map(leg, [0]) if together else in_parallel(leg, range(len(groups)), platform)
        legs.append(jax.tree.map(lambda *parts: np.concatenate(parts), *found))
    report_progress("Sampling", total, total)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, warmup : warmup + draws], *legs)
