"""The Laplace approximation: a normal law at the posterior's peak, for a first look."""

import numpy as np
from scipy import optimize

from jaxpop.inference import starts
from jaxpop.inference.convergence import STATISTICS, Summary, describe
from jaxpop.inference.lanes import stack, take
from jaxpop.inference.metric import first_axes
from jaxpop.inference.nuts import Draws
from jaxpop.inference.sampling import DRAWS, Effort, Posterior, survey
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.target import Target


def approximate(target: Target, settings: FitSettings, seed: int, platform: str) -> tuple[Posterior | None, bool]:
    """Draws that are normal on the unconstrained scale, and whether a true peak was found."""
    stacked, vectorised = stack([target]), platform != "cpu"
    ends, hessian = take(survey([target], [0], seed, vectorised), 0)
    if ends.potential.min() == np.inf:
        return None, False
    origin, axes = ends.point[ends.potential.argmin()], first_axes(hessian)
    axes = axes if axes.ndim == 2 else np.diag(axes)

    def slope(w: np.ndarray) -> tuple[float, np.ndarray]:
        spot = take(starts.slopes(stacked, (origin + axes @ w)[None, None], vectorised), (0, 0))
        return spot.potential, spot.gradient @ axes

    best = optimize.minimize(slope, np.zeros(target.size), jac=True, method="L-BFGS-B")
    peak = origin + axes @ best.x
    curvature, directions = np.linalg.eigh(starts.hessians(stacked, peak[None], vectorised)[0])
    shape = settings.chains, settings.draws or DRAWS
    noise = np.random.default_rng(seed).normal(size=(*shape, target.size))
    points = peak + noise / np.sqrt(np.maximum(np.abs(curvature), 0.01)) @ directions.T
    evaluated = target.evaluate_all(points.reshape(-1, target.size), platform)
    reported = evaluated.reported.reshape(*shape, -1)
    statistics = dict.fromkeys(STATISTICS, np.full(reported.shape[-1], np.nan)) | describe(reported)
    draws = Draws(points, reported, {"lp": evaluated.log_density.reshape(shape)})
    found = curvature.min() > 0 and np.abs(best.jac).max() < 0.5
    return Posterior(draws, Summary(statistics, 0), Effort(shape[1], np.nan)), bool(found)
