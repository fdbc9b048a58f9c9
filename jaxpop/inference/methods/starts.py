"""Good starting points: climb from many draws of the prior, and measure the curvature at the best peak."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator
from numpyro.optim import Adam

from jaxpop.engine.compiling import kernel
from jaxpop.inference.lanes import over_lanes
from jaxpop.inference.target import Target

CLIMBS = 12
_STEPS = 300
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

    Adam steps over the kinks and walls that stop a line search.
    """
    optimiser = Adam(lambda step: 0.2 * 0.01 ** (step / _STEPS), b1=0.9, b2=0.9)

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

        def from_point(z: Array) -> Spot:
            nowhere = Spot(jnp.zeros_like(z), jnp.array(jnp.inf, z.dtype), jnp.zeros_like(z))
            return lax.fori_loop(0, steps, step, (optimiser.init(z), nowhere))[1]

        return over_lanes(from_point, vectorised, points)

    return over_lanes(one_target, vectorised, targets, points)


def peaks(targets: Target, points: np.ndarray, vectorised: bool) -> Spot:
    """Where the climbs end, by target and climb."""
    return jax.device_get(climb(targets, points, _STEPS, vectorised=vectorised))


def slopes(targets: Target, points: np.ndarray, vectorised: bool) -> Spot:
    """The potential and gradient at any number of points for each target, with no new compilation."""
    count = points.shape[1]
    batches = (points[:, np.minimum(first + np.arange(CLIMBS), count - 1)] for first in range(0, count, CLIMBS))
    spots = jax.device_get([climb(targets, batch, 1, vectorised=vectorised) for batch in batches])
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :count], *spots)


def hessians(targets: Target, points: np.ndarray, vectorised: bool) -> np.ndarray:
    """At one point for each target, by central differences of the gradient."""
    nudges = _NUDGE * np.eye(points.shape[1])
    ahead, behind = np.split(
        slopes(targets, points[:, None] + np.vstack([nudges, -nudges]), vectorised).gradient, 2, axis=1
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
