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

_CLIMBS = 12
_STEPS = 200
_MOST_DENSE = 400


class Peaks(NamedTuple):
    """Where each climb ended, its potential, and the Hessian at the best."""

    points: Any
    potential: Any
    hessian: Any


class Frame(NamedTuple):
    """Coordinates in which the posterior is roughly standard normal. `axes` is a matrix, or its diagonal."""

    origin: Any
    axes: Any

    def point(self, w: Any) -> Any:
        return self.origin + (self.axes @ w if self.axes.ndim == 2 else self.axes * w)


def footholds(target: Target, rng: Generator) -> np.ndarray:
    """The prior's centre, and draws around it."""
    points = np.clip(0.7 * target.draw(rng, _CLIMBS), -2, 2)
    points[0], points[:, target.parameters :] = 0, 0
    return points


def hessian_at(slope: Any, point: Array) -> Array:
    """By central differences of the gradient, which compile far faster than second derivatives."""
    nudges = 1e-5 * jnp.eye(len(point))
    ahead, behind = jnp.split(lax.map(lambda z: slope(z)[1], point[None] + jnp.vstack([nudges, -nudges])), 2)
    return (ahead - behind + (ahead - behind).T) / 4e-5


@kernel("vectorised")
def climb(targets: Target, points: Array, *, vectorised: bool) -> Peaks:
    """Adam from every foothold of every target. It steps over the kinks and walls that stop a line search."""
    optimiser = Adam(lambda step: 0.25 * 0.01 ** (step / _STEPS), b1=0.8, b2=0.9)

    def one_target(target: Target, points: Array) -> Peaks:
        slope = jax.value_and_grad(jax.jit(target.prepared().potential))

        def step(carry: tuple[Any, Array, Array], _: None) -> tuple[Any, None]:
            state, best, lowest = carry
            z = optimiser.get_params(state)
            potential, gradient = slope(z)
            sound = jnp.isfinite(potential) & jnp.isfinite(gradient).all()
            better = sound & (potential < lowest)
            state = optimiser.update(jnp.where(sound, jnp.clip(gradient, -1e12, 1e12), z - best), state)
            return (state, jnp.where(better, z, best), jnp.where(better, potential, lowest)), None

        def from_point(z: Array) -> tuple[Array, Array]:
            return lax.scan(step, (optimiser.init(z), jnp.zeros_like(z), jnp.inf), length=_STEPS)[0][1:]

        ends, potential = over_lanes(from_point, vectorised, points)
        return Peaks(ends, potential, hessian_at(slope, ends[jnp.argmin(potential)]))

    return over_lanes(one_target, vectorised, targets, points)


def starting_frame(peaks: Peaks, chains: int) -> tuple[Frame, np.ndarray]:
    """The frame at the best peak, and in it each chain's start.

    Chains spread over the peaks that are nearly as high as the best, so that a second mode shows up as
    disagreement between chains, while no chain is stranded on a peak that has no weight.
    """
    best = int(np.argmin(peaks.potential))
    hessian, size = np.nan_to_num(peaks.hessian, posinf=0, neginf=0), len(peaks.hessian)
    rivals = peaks.points[peaks.potential <= peaks.potential[best] + 5] - peaks.points[best]
    if size > _MOST_DENSE:
        axes = np.maximum(np.abs(np.diag(hessian)), 1) ** -0.5
        rivals = rivals / axes
    else:
        curvature, directions = np.linalg.eigh(hessian)
        widths = np.clip(np.abs(curvature), 1, 1e16) ** -0.5  # no wider than the prior
        axes, rivals = directions * widths, rivals @ directions / widths
    starts = [np.zeros(size)]
    for _ in range(chains - 1):
        distance = np.min([np.linalg.norm(rivals - start, axis=1) for start in starts], axis=0)
        starts.append(rivals[np.argmax(distance)])
    return Frame(peaks.points[best], axes), np.array(starts)
