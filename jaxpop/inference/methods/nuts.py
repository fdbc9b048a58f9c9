"""NumPyro's NUTS, for any number of chains and data sets of one shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc_util import dual_averaging

from jaxpop.engine.compiling import kernel
from jaxpop.engine.hardware import in_parallel
from jaxpop.engine.jobs import report_progress
from jaxpop.engine.streams import stream_key
from jaxpop.inference.lanes import over_lanes, stack, take
from jaxpop.inference.methods.leapfrog import MOST_PARTS, transition
from jaxpop.inference.methods.metric import corrected_axes, first_axes
from jaxpop.inference.methods.posterior import Draws
from jaxpop.inference.methods.starts import Spot
from jaxpop.inference.target import Target

_LEG = 250
_WINDOWS = (0.15, 0.25, 0.35, 0.25)  # shares of the warm-up; the last one tunes the step size alone
_STEADINESS = 0.2  # of the step size in warm-up; at the usual 0.05 it swings widely, and ends needlessly small


class Chain(NamedTuple):
    """One lane of the sampler. `stream` is the seed, the data set's number and the chain's.

    While it runs, the gradient at its `spot` is that along its `axes`.
    """

    target: Target
    spot: Spot
    axes: Any
    stream: Any
    target_accept: Any
    step_size: Any = 0.5


@kernel("vectorised")
def advance(chains: Chain, leg: Array, length: Array, tuning: Array, *, vectorised: bool) -> tuple[Spot, Array, Draws]:
    """Up to 250 iterations of every chain, without leaving the device: its last spot, step size and draws."""
    start_tuning, tune = dual_averaging(gamma=_STEADINESS)
    most_parts = jnp.where(tuning, 1, MOST_PARTS)  # the step size is tuned on whole steps, so that few are split

    def one(chain: Chain) -> tuple[Spot, Array, Draws]:
        target, key = chain.target.prepared(), jax.random.fold_in(stream_key(chain.stream), leg)

        def along(axes: Array, w: Array) -> Array:
            return axes @ w if axes.ndim == 2 else axes * w

        def point(w: Array) -> Array:
            return chain.spot.point + along(chain.axes, w)

        def potential(w: Array) -> Array:
            return target.potential(point(w))

        @jax.jit  # traced once, for both its shape and its use
        def step(i: Array, here: Spot, size: Array) -> tuple[Spot, Draws]:
            here, stats = transition(potential, here, size, most_parts, jax.random.fold_in(key, i))
            return here, Draws(point(here.point), target.setting(point(here.point)).reported, stats)

        def iterate(i: Array, carry: tuple[Spot, Array, Any, Draws]) -> tuple[Spot, Array, Any, Draws]:
            here, size, tuner, draws = carry
            here, drawn = step(i, here, size)
            draws = jax.tree.map(lambda all_, new: lax.dynamic_update_index_in_dim(all_, new, i, 0), draws, drawn)
            tuner = tune(chain.target_accept - drawn.stats["acceptance_rate"], tuner)
            tuned = jnp.exp(jnp.where(i < length - 1, tuner[0], tuner[1]))
            return here, jnp.where(tuning, tuned, size), tuner, draws

        here = Spot(jnp.zeros(target.size), chain.spot.potential, chain.spot.gradient)
        shapes = step.eval_shape(length, here, chain.step_size)[1]
        empty = jax.tree.map(lambda x: jnp.zeros((_LEG, *x.shape), x.dtype), shapes)
        first = here, chain.step_size, start_tuning(jnp.log(2 * chain.step_size)), empty
        here, size, _, draws = lax.fori_loop(0, length, iterate, first)
        return here._replace(point=point(here.point)), size, draws

    return over_lanes(one, vectorised, chains)


def rehearse(target: Target) -> None:
    """Compile the kernel for one CPU chain of this target."""
    zero = np.zeros(target.size)
    chain = Chain(target, Spot(zero, 0.0, zero), first_axes(np.diag(zero)), np.zeros(3, np.uint32), 0.9)
    advance.compile(stack([chain]), 0, 0, True, vectorised=False)


def sample(data_sets: Sequence[Sequence[Chain]], warmup: int, draws: int, platform: str, together: bool) -> Draws:
    """Run each data set's chains: `together` in this thread, or else each on a core of its own.

    A CPU takes one data set in a call, so that any number of them share a compilation.
    """
    chains, per_set = stack([chain for own in data_sets for chain in own]), len(data_sets[0])
    chains = _turned(chains, chains.spot.gradient, chains.axes)
    count = len(chains.step_size)
    per_call = count if platform != "cpu" else per_set if together else 1
    lanes = [slice(first, first + per_call) for first in range(0, count, per_call)]
    windows = [max(round(share * warmup), 2) for share in _WINDOWS]
    done = legs = 0

    def run(iterations: int, tuning: bool) -> Draws:
        nonlocal chains, done, legs
        parts = []
        for length in map(len, np.array_split(np.arange(iterations), -(-iterations // _LEG))):
            report_progress("Sampling", done, sum(windows) + draws)

            def leg(lane: slice, chains: Chain = chains, number: int = legs, length: int = length) -> Any:
                return jax.device_get(advance(take(chains, lane), number, length, tuning, vectorised=platform != "cpu"))

            found = map(leg, lanes) if together else in_parallel(leg, lanes, platform)
            spot, step_size, drawn = jax.tree.map(lambda *each: np.concatenate(each), *found)
            chains = chains._replace(spot=spot, step_size=step_size)
            parts.append(take(drawn, np.s_[:, :length]))
            done, legs = done + length, legs + 1
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)

    for window in windows[:-1]:
        points = np.split(run(window, tuning=True).points[:, window // 5 :], len(data_sets))
        axes = [corrected_axes(old, own) for old, own in zip(chains.axes[::per_set], points, strict=True)]
        chains = _turned(chains, _from_axes(chains.axes, chains.spot.gradient), np.repeat(axes, per_set, axis=0))
    run(windows[-1], tuning=True)
    chains = chains._replace(step_size=_pooled(chains.step_size.reshape(-1, per_set)).ravel())
    return run(draws, tuning=False)


def _turned(chains: Chain, gradients: np.ndarray, axes: np.ndarray) -> Chain:
    """The chains with new axes. `gradients` are those of the target's own coordinates."""
    along = (gradients[:, None] @ axes)[:, 0] if axes.ndim == 3 else gradients * axes
    return chains._replace(spot=chains.spot._replace(gradient=along), axes=axes)


def _pooled(step_sizes: np.ndarray) -> np.ndarray:
    """By data set and chain. Chains that share a metric need one step size, unless they are in unlike places."""
    usual = np.exp(np.median(np.log(step_sizes), axis=1, keepdims=True))
    return np.where(np.abs(np.log2(step_sizes / usual)) < 1, usual, step_sizes)


def _from_axes(axes: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Gradients along each lane's axes, as gradients of the target's own coordinates."""
    return np.linalg.solve(axes.mT, gradients[..., None])[..., 0] if axes.ndim == 3 else gradients / axes
