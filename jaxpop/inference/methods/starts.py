"""Good starting points: climb from many draws of the prior, and measure the curvature at the best peak."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator
from numpyro.optim import Adam

from jaxpop.engine.compiling import kernel
from jaxpop.engine.hardware import cores, in_parallel
from jaxpop.inference.lanes import over_lanes, take
from jaxpop.inference.target import Target

CLIMBS = 12
STEPS = 300
_CPU_LANES = 48
_NUDGE = 1e-5


class Spot(NamedTuple):
    """A point, with the potential and its gradient there."""

    point: Any
    potential: Any
    gradient: Any


def footholds(target: Target, rng: Generator) -> np.ndarray:
    """The prior's centre, and draws around it."""
    points = np.clip(0.7 * target.draw(rng, CLIMBS), -2, 2)
    points[0], points[:, target.parameters :] = 0, 0
    return points


@kernel("vectorised")
def climb(targets: Target, points: Array, steps: Array, *, vectorised: bool) -> Spot:
    """The best spot that Adam finds from each point of each target; after one step, that is the point itself.

    Adam steps over the kinks and walls that stop a line search. Each point has its own number of `steps`, so that
    one compilation serves any number of points.
    """
    optimiser = Adam(lambda step: 0.2 * 0.01 ** (step / steps.max()), b1=0.9, b2=0.9)

    def one_target(target: Target, points: Array) -> Spot:
        slope = jax.value_and_grad(target.prepared().potential)

        def step(_: Array, carry: tuple[Any, Spot]) -> tuple[Any, Spot]:
            state, best = carry
            z = optimiser.get_params(state)
            here = Spot(z, *slope(z))
            sound = jnp.isfinite(here.potential) & jnp.isfinite(here.gradient).all()
            direction = jnp.where(sound, here.gradient / jnp.maximum(jnp.abs(here.gradient).max(), 1), z - best.point)
            better = sound & (here.potential < best.potential)
            return optimiser.update(direction, state), jax.tree.map(lambda a, b: jnp.where(better, a, b), here, best)

        def from_point(z: Array, steps: Array) -> Spot:
            nowhere = Spot(jnp.zeros_like(z), jnp.array(jnp.inf, z.dtype), jnp.zeros_like(z))
            return lax.fori_loop(0, steps, step, (optimiser.init(z), nowhere))[1]

        return over_lanes(from_point, vectorised, points, steps)

    return over_lanes(one_target, vectorised, targets, points)


def peaks(targets: Target, points: np.ndarray, platform: str, steps: int = STEPS) -> Spot:
    """Where the climbs end, by target and climb. Those of a lone target share a CPU's cores."""
    shares = min(cores(), CLIMBS) if platform == "cpu" and len(points) == 1 else 1
    work = partial(_climbs, jax.device_put(targets), steps=steps, platform=platform)
    return _joined(
        in_parallel(work, np.array_split(points, shares, axis=1), platform) if shares > 1 else [work(points)]
    )


def slopes(targets: Target, points: np.ndarray, platform: str) -> Spot:
    """The potential and gradient at any number of points for each target, with no new compilation."""
    return _climbs(jax.device_put(targets), points, steps=1, platform=platform)


def _climbs(targets: Target, points: np.ndarray, steps: int, platform: str) -> Spot:
    count, lanes = points.shape[1], _CPU_LANES if platform == "cpu" else CLIMBS
    spots = []
    for first in range(0, count, lanes):
        numbers = first + np.arange(lanes)
        some = points[:, np.minimum(numbers, count - 1)]
        found = climb(targets, some, steps * (numbers < count), vectorised=platform != "cpu")
        spots.append(take(jax.device_get(found), np.s_[:, : count - first]))
    return _joined(spots)


def _joined(spots: Iterable[Spot]) -> Spot:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *spots)


def hessians(targets: Target, points: np.ndarray, platform: str) -> np.ndarray:
    """At one point for each target, by central differences of the gradient."""
    nudges = _NUDGE * np.eye(points.shape[1])
    ahead, behind = np.split(
        slopes(targets, points[:, None] + np.vstack([nudges, -nudges]), platform).gradient, 2, axis=1
    )
    return (ahead - behind + (ahead - behind).mT) / (4 * _NUDGE)


def spread_over(ends: Spot, axes: np.ndarray, chains: int) -> list[int]:
    """Which climb each chain starts from.

    Chains spread over the peaks that are nearly as high as the best, so that a second mode shows up as
    disagreement between chains, while no chain is stranded on a peak that has no weight.
    """
    chosen = [int(np.argmin(ends.potential))]
    places = np.linalg.solve(axes, ends.point.T).T if axes.ndim == 2 else ends.point / axes
    distance = np.linalg.norm(places[:, None] - places[None], axis=-1)
    plausible = ends.potential <= ends.potential.min() + 5
    while len(chosen) < chains:
        chosen.append(int(np.argmax(np.where(plausible, distance[chosen].min(axis=0), -1))))
    return chosen
