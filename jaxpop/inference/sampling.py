"""From posterior densities to draws: find starts, run NUTS, and try harder where that was not enough."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.engine.jobs import report_progress
from jaxpop.inference import nuts
from jaxpop.inference.convergence import Summary, separated, summarise
from jaxpop.inference.lanes import stack, take
from jaxpop.inference.nuts import Chain, Draws
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.starts import Peaks, climb, footholds, starting_frame
from jaxpop.inference.target import Target

DRAWS = 1000
NO_START = (
    "the model gives no finite likelihood anywhere near its priors; check the priors and the data's units"
)


class Effort(NamedTuple):
    """How hard the sampler works."""

    draws: int
    target_accept: float


class Posterior(NamedTuple):
    """One data set's draws."""

    draws: Draws
    summary: Summary
    effort: Effort


def find_peaks(targets: Sequence[Target], numbers: Sequence[int], seed: int, vectorised: bool) -> list[Peaks]:
    """Climb each of these targets, which must have one shape."""
    report_progress("Compiling, and finding starting points", 0, 1)
    rngs = (np.random.default_rng([seed, number]) for number in numbers)
    points = np.array([footholds(target, rng) for target, rng in zip(targets, rngs, strict=True)])
    peaks = jax.device_get(climb(stack(targets), points, vectorised=vectorised))
    return [take(peaks, i) for i in range(len(targets))]


def posteriors(
    targets: Sequence[Target], numbers: Sequence[int], settings: FitSettings, seed: int, platform: str
) -> list[Posterior | None]:
    """Sample targets of one shape, each with the random stream of its number. None marks a hopeless one."""
    together = len(targets) > 1 or platform != "cpu"
    peaks = find_peaks(targets, numbers, seed, vectorised=together)
    frames = {
        i: starting_frame(each, settings.chains)
        for i, each in enumerate(peaks)
        if each.potential.min() < np.inf
    }
    found: list[Posterior | None] = [None] * len(targets)
    pending = dict.fromkeys(frames, Effort(settings.draws or DRAWS, settings.target_accept))
    for attempt in range(settings.retries + 1):
        chains = [
            Chain(
                targets[i],
                frames[i][0],
                start,
                np.uint32([seed, numbers[i], 256 * attempt + c]),
                effort.target_accept,
            )
            for i, effort in pending.items()
            for c, start in enumerate(frames[i][1])
        ]
        if not chains:
            break
        longest = max(effort.draws for effort in pending.values())
        drawn = nuts.sample(chains, settings.warmup, longest, platform, together)
        for k, (i, effort) in enumerate(list(pending.items())):
            own = take(drawn, np.s_[k * settings.chains : (k + 1) * settings.chains, : effort.draws])
            found[i] = posterior = Posterior(own, summarise(own.reported, own.stats["diverging"]), effort)
            pending[i] = _more_effort(posterior, settings)
            if pending[i] == effort:
                del pending[i]
    return found


def _more_effort(posterior: Posterior, settings: FitSettings) -> Effort:
    """Smaller steps after divergences; more draws after poor mixing, unless the user chose their number."""
    draws, accept = posterior.effort
    if separated(posterior.draws.reported).any():
        return posterior.effort
    if posterior.summary.divergences:
        accept = min(1 - (1 - accept) / 5, max(accept, 0.998))
    if not posterior.summary.mixed and settings.draws is None:
        draws *= 2
    return Effort(draws, accept)
