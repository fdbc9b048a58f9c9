"""From posterior densities to draws: find starts, run NUTS, and try harder where that was not enough."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np

from jaxpop.engine.hardware import meanwhile
from jaxpop.engine.jobs import report_progress
from jaxpop.inference.lanes import stack, take
from jaxpop.inference.methods import nuts, starts
from jaxpop.inference.methods.metric import first_axes
from jaxpop.inference.methods.nuts import Chain
from jaxpop.inference.methods.posterior import DRAWS, Effort, Posterior, separated, summarise
from jaxpop.inference.methods.starts import Spot
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.target import Target


def survey(
    targets: Sequence[Target], numbers: Sequence[int], seed: int, platform: str, steps: int = starts.STEPS
) -> tuple[Spot, np.ndarray]:
    """For targets of one shape: where their climbs end, and the Hessian at the best end of each."""
    report_progress("Compiling, and finding starting points", 0, 1)
    rngs, stacked = (np.random.default_rng([seed, number]) for number in numbers), stack(targets)
    points = np.array([starts.footholds(target, rng) for target, rng in zip(targets, rngs, strict=True)])
    ends = starts.peaks(stacked, points, platform, steps)
    best = ends.point[np.arange(len(targets)), ends.potential.argmin(axis=1)]
    return ends, starts.hessians(stacked, best, platform)


def posteriors(
    targets: Sequence[Target], numbers: Sequence[int], settings: FitSettings, seed: int, platform: str
) -> list[Posterior | None]:
    """Sample targets of one shape, each with the random stream of its number. None marks a hopeless one."""
    together = len(targets) > 1 or platform != "cpu"
    with nullcontext() if together else meanwhile(partial(nuts.rehearse, targets[0])):
        ends, hessians = survey(targets, numbers, seed, platform)

    def chains_of(i: int, attempt: int, target_accept: float) -> list[Chain]:
        own, axes = take(ends, i), first_axes(hessians[i])
        return [
            Chain(
                targets[i],
                take(own, climb),
                axes,
                np.array([seed, numbers[i], 256 * attempt + c], np.uint32),
                target_accept,
            )
            for c, climb in enumerate(starts.spread_over(own, axes, settings.chains))
        ]

    found: list[Posterior | None] = [None] * len(targets)
    hopeful = np.flatnonzero(ends.potential.min(axis=1) < np.inf).tolist()
    pending = dict.fromkeys(hopeful, Effort(settings.draws or DRAWS, settings.target_accept))
    for attempt in range(settings.retries + 1):
        if not pending:
            break
        data_sets = [chains_of(i, attempt, effort.target_accept) for i, effort in pending.items()]
        drawn = nuts.sample(
            data_sets, settings.warmup, max(each.draws for each in pending.values()), platform, together
        )
        for k, (i, effort) in enumerate(list(pending.items())):
            own = take(drawn, np.s_[k * settings.chains : (k + 1) * settings.chains, : effort.draws])
            summary = summarise(own.reported, own.stats["diverging"])
            found[i] = posterior = Posterior("nuts", own, summary, effort, summary.converged)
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
        accept = min(1 - (1 - accept) / 5, max(accept, 0.999))
    if not posterior.summary.mixed and settings.draws is None:
        draws *= 2
    return Effort(draws, accept)
