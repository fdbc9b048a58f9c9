"""Finding the neck of a funnel that NUTS has not entered.

With centred partial pooling, the group levels are squeezed together as their SD nears 0. If the data allow a small SD,
the posterior has a narrow neck there. Chains can stay out of it with no divergence and a good R-hat, and the lower
limit of the SD is then too high (Betancourt and Girolami 2015).
"""

import numpy as np

from jaxpop.inference.methods import starts
from jaxpop.inference.stacking import stack
from jaxpop.inference.target import Target

_LOWEST_SHARE = 0.1  # of the draws, by their SD
_PROBES = 48
_SHRINKING = 0.25
_LEAST_ACCEPTANCE = 0.02  # a density that is flat down to an SD of 0 gives about 0.25, and one without a neck about 0


def open_funnels(target: Target, points: np.ndarray, platform: str) -> tuple[int, ...]:
    """Return the positions of the centred parameters whose SD has posterior mass near 0.

    The draws with the smallest SDs are moved further in: the SD shrinks, and the levels close in on their mean with
    it. The Metropolis acceptance rate of that move tells whether there is mass at the smaller SD.

    Args:
        target: The posterior density.
        points: Its draws, by chain, draw and coordinate.
        platform: Where to evaluate the density.
    """
    points = points.reshape(-1, target.size)
    found = []
    for number, (unknown, coordinates) in enumerate(zip(target.unknowns, target.slices, strict=True)):
        if unknown.pooling != "centred":
            continue
        mean, log_sd, levels = coordinates.start, coordinates.start + 1, slice(coordinates.start + 2, coordinates.stop)
        ranks = np.linspace(0, _LOWEST_SHARE * len(points), _PROBES).astype(int)
        drawn = points[np.argsort(points[:, log_sd])[ranks]]
        moved = drawn.copy()
        moved[:, log_sd] += np.log(_SHRINKING)
        moved[:, levels] = drawn[:, [mean]] + _SHRINKING * (drawn[:, levels] - drawn[:, [mean]])
        potentials = starts.slopes(stack([target]), np.vstack([drawn, moved])[None], platform).potential[0]
        log_jacobian = unknown.levels * np.log(_SHRINKING)
        log_ratio = potentials[:_PROBES] - potentials[_PROBES:] + log_jacobian
        if np.exp(np.minimum(log_ratio, 0)).mean() > _LEAST_ACCEPTANCE:
            found.append(number)
    return tuple(found)


def in_centred_coordinates(points: np.ndarray, target: Target, funnels: tuple[int, ...]) -> np.ndarray:
    """Convert draws of `target.non_centred(funnels)` to the coordinates of `target` itself."""
    points = points.copy()
    for number in funnels:
        block = points[..., target.slices[number]]  # a view: the mean, the log of the SD, and then the levels
        block[..., 2:] = block[..., :1] + np.exp(block[..., 1:2]) * block[..., 2:]
    return points
