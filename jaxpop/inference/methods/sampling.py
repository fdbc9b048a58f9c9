"""From posterior densities to draws: find starts, run NUTS, and try harder where that was not enough."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np

from jaxpop.engine.hardware import meanwhile
from jaxpop.engine.jobs import report_progress
from jaxpop.inference.methods import independence, nuts, starts
from jaxpop.inference.methods.funnels import in_centred_coordinates, open_funnels
from jaxpop.inference.methods.metric import first_axes
from jaxpop.inference.methods.nuts import Chain
from jaxpop.inference.methods.posterior import DRAWS, Attempt, Effort, Posterior, separated, summarise
from jaxpop.inference.methods.starts import Survey
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.stacking import stack, take
from jaxpop.inference.target import Target

_MOST_WEIGHED = 100  # unknowns; each peak costs a Hessian


def survey(
    targets: Sequence[Target], numbers: Sequence[int], seed: int, platform: str, steps: int = starts.STEPS
) -> Survey:
    """For targets of one shape: where their climbs end, and what each end weighs."""
    report_progress("Finding starting points", 0, 1)
    rngs, stacked = (np.random.default_rng([seed, number]) for number in numbers), stack(targets)
    points = np.array([starts.footholds(target, rng) for target, rng in zip(targets, rngs, strict=True)])
    ends = starts.peaks(stacked, points, platform, steps)
    return starts.weighed(
        stacked, ends, platform, by_mass=not len(targets[0].inner) and targets[0].size <= _MOST_WEIGHED
    )


def posteriors(
    targets: Sequence[Target], numbers: Sequence[int], settings: FitSettings, seed: int, platform: str
) -> list[Posterior | None]:
    """Sample targets of one shape, each with the random stream of its number. None marks a hopeless one."""
    together, is_small = len(targets) > 1 or platform != "cpu", independence.suits(targets[0], settings)
    with nullcontext() if together or is_small else meanwhile(partial(nuts.rehearse, targets[0])):
        surveyed = survey(targets, numbers, seed, platform)

    def chains_of(i: int, attempt: int, target_accept: float) -> list[Chain]:
        survey = take(surveyed, i)
        axes = first_axes(survey.hessian)
        return [
            Chain(
                targets[i],
                take(survey.ends, climb),
                axes,
                np.array([seed, numbers[i], 256 * attempt + c], np.uint32),
                target_accept,
            )
            for c, climb in enumerate(starts.spread_over(survey, axes, settings.chains))
        ]

    found: list[Posterior | None] = [None] * len(targets)
    if is_small:
        found = independence.posteriors(stack(targets), surveyed, numbers, settings, seed, platform)
    hopeful = [i for i, depths in enumerate(surveyed.depth) if depths.min() < np.inf and found[i] is None]
    pending = dict.fromkeys(hopeful, Effort(settings.draws or DRAWS, settings.target_accept))
    with_funnels: dict[int, tuple[int, ...]] = {}
    for attempt in range(settings.retries + 1):
        if not pending:
            break
        data_sets = [chains_of(i, attempt, effort.target_accept) for i, effort in pending.items()]
        drawn = nuts.sample(
            data_sets, settings.warmup, max(each.draws for each in pending.values()), platform, together
        )
        for k, (i, effort) in enumerate(list(pending.items())):
            of_set = take(drawn, np.s_[k * settings.chains : (k + 1) * settings.chains, : effort.draws])
            summary = summarise(of_set.reported, of_set.stats["diverging"])
            before = found[i]
            earlier = before.earlier_divergences + before.summary.divergences if before else 0
            attempts = (*(before.attempts if before else ()), Attempt(*effort, summary.divergences))
            funnels = open_funnels(targets[i], of_set.points, platform)
            converged = summary.converged and summary.outweighs(earlier) and not funnels
            found[i] = posterior = Posterior(
                "nuts", of_set, summary, effort, converged, earlier, attempts, targets[i].names_of(funnels)
            )
            if funnels:  # no effort in this parameterisation can be trusted
                with_funnels[i] = funnels
                del pending[i]
                continue
            pending[i] = _more_effort(posterior, settings, has_latent_states=targets[i].design.latents > 0)
            if pending[i] == effort:
                del pending[i]
    for i, funnels in with_funnels.items() if settings.retries else ():
        [again] = posteriors([targets[i].non_centred(funnels)], [numbers[i]], settings, seed, platform)
        found[i] = _in_place_of(found[i], again, targets[i], funnels)
    return found


def _in_place_of(
    centred: Posterior | None, non_centred: Posterior | None, target: Target, funnels: tuple[int, ...]
) -> Posterior | None:
    """The draws of the non-centred form, in the coordinates of the centred `target` and with all attempts."""
    if centred is None or non_centred is None:
        return centred
    points = in_centred_coordinates(non_centred.draws.points, target, funnels)
    later = [each._replace(non_centred=(*centred.funnels, *each.non_centred)) for each in non_centred.attempts]
    return non_centred._replace(draws=non_centred.draws._replace(points=points), attempts=(*centred.attempts, *later))


def _more_effort(posterior: Posterior, settings: FitSettings, has_latent_states: bool) -> Effort:
    """Smaller steps after divergences; more draws after poor mixing, unless the user chose their number.

    With latent states, poor mixing takes smaller steps too: chains stick where the process noise is near 0.
    """
    draws, accept = posterior.effort
    if separated(posterior.draws.reported).any():
        return posterior.effort
    sticks = has_latent_states and settings.draws is None and not posterior.summary.mixed
    if posterior.summary.divergences or sticks:
        accept = min(1 - (1 - accept) / 5, max(accept, 0.999))
    summary = posterior.summary
    is_enough = summary.mixed and summary.outweighs(posterior.earlier_divergences + summary.divergences)
    if not is_enough and settings.draws is None:
        draws *= 2
    return Effort(draws, accept)
