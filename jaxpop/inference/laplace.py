"""The Laplace approximation: a normal law at the posterior's peak, for a first look."""

import jax
import numpy as np
from jax import Array
from scipy import optimize

from jaxpop.engine.compiling import kernel
from jaxpop.inference.convergence import STATISTICS, Summary, describe
from jaxpop.inference.nuts import Draws
from jaxpop.inference.sampling import DRAWS, Effort, Posterior, find_peaks
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.starts import hessian_at, starting_frame
from jaxpop.inference.target import Target


@kernel()
def _slope(target: Target, z: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(target.potential)(z)


@kernel()
def _hessian(target: Target, z: Array) -> Array:
    return hessian_at(jax.value_and_grad(target.prepared().potential), z)


def approximate(
    target: Target, settings: FitSettings, seed: int, platform: str
) -> tuple[Posterior | None, bool]:
    """Draws that are normal on the unconstrained scale, and whether a true peak was found."""
    [peaks] = find_peaks([target], [0], seed, vectorised=platform != "cpu")
    if peaks.potential.min() == np.inf:
        return None, False
    frame, _ = starting_frame(peaks, 1)

    def slope(w: np.ndarray) -> tuple[float, np.ndarray]:
        potential, gradient = jax.device_get(_slope(target, frame.point(w)))
        return potential, gradient @ frame.axes if frame.axes.ndim == 2 else gradient * frame.axes

    best = optimize.minimize(slope, np.zeros(target.size), jac=True, method="L-BFGS-B")
    peak = frame.point(best.x)
    curvature, directions = np.linalg.eigh(np.nan_to_num(_hessian(target, peak)))
    shape = settings.chains, settings.draws or DRAWS
    noise = np.random.default_rng(seed).normal(size=(*shape, target.size))
    points = peak + noise / np.sqrt(np.maximum(np.abs(curvature), 0.01)) @ directions.T
    evaluated = target.evaluate_all(points.reshape(-1, target.size), platform)
    reported = evaluated.reported.reshape(*shape, -1)
    statistics = dict.fromkeys(STATISTICS, np.full(reported.shape[-1], np.nan)) | describe(reported)
    draws = Draws(points, reported, {"lp": evaluated.log_density.reshape(shape)})
    found = curvature.min() > 0 and np.abs(best.jac).max() < 0.5
    return Posterior(draws, Summary(statistics, 0), Effort(shape[1], np.nan)), bool(found)
