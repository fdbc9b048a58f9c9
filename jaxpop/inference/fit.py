"""One fit, from a problem to a checked and labelled ArviZ tree."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.engine.hardware import meanwhile
from jaxpop.engine.jobs import Job, Partial
from jaxpop.errors import InputError, within_limit
from jaxpop.inference import labelling, states
from jaxpop.inference.checks import collapse, convergence
from jaxpop.inference.checks.bounds import bound_notes, piles
from jaxpop.inference.checks.information import information_notes
from jaxpop.inference.checks.model import all_die_out, decline_notes, model_notes
from jaxpop.inference.description import description
from jaxpop.inference.fitted import FittedTable
from jaxpop.inference.fitted_effects import FittedEffects
from jaxpop.inference.fixed_values import fit_notes
from jaxpop.inference.methods import evaluating, importance
from jaxpop.inference.methods.choosing import NO_START, can_start, in_coordinates_of, posteriors, predictions
from jaxpop.inference.methods.posterior import DRAWS, Draws, Posterior
from jaxpop.inference.problem import Problem
from jaxpop.inference.target import Evaluation
from jaxpop.record import Note, notices, number, record, tabular

_PRIOR_DRAWS = 500
_MOST_POINTWISE = 100_000_000
_KEPT_POINTWISE = 10_000_000  # rows × draws, unless the user asks for more
_FEWEST_POINTWISE_DRAWS = 400


def fit(problem: Problem, seed: int, platform: str) -> xr.DataTree:
    """Find the posterior by NUTS or the Laplace approximation, check it, and label it."""
    _check_size(problem)
    predicting = problem.target.centred() if problem.settings.method == "laplace" else problem.target
    with meanwhile(partial(evaluating.rehearse, predicting)) if platform == "cpu" else nullcontext():
        posterior = posteriors({0: problem.target.condensed()}, problem.settings, seed, platform)[0]
    return _result(problem, posterior, seed, platform)


@dataclass
class FilterFit(Job):
    """The same through the particle filter. Its chains know nothing of each other, so each is a piece."""

    problem: Problem
    seed: int
    platform: str
    activity = "Weighing parameters by particle filters"

    def __post_init__(self) -> None:
        _check_size(self.problem)

    @property
    def pieces(self) -> int:
        return self.problem.settings.chains

    def compute(self, piece: int) -> Partial:
        search = importance.Search(self.problem.target, self.problem.settings, (self.seed, 0, piece), self.platform)
        if (draws := search.draws()) is None:
            raise _hopeless(self.problem)
        arrays = {"points": draws.points, "reported": draws.reported, **draws.stats}
        return {name: array[None] for name, array in arrays.items()}

    def finish(self, total: Partial) -> xr.DataTree:
        stats = {name: array for name, array in total.items() if name not in ("points", "reported")}
        posterior = importance.judged(Draws(total["points"], total["reported"], stats))
        return _result(self.problem, posterior, self.seed, self.platform)


def refuse_hopeless(problem: Problem, seed: int, platform: str) -> None:
    """Raise what a fit would before it samples: that it is too large, or has nowhere to start."""
    _check_size(problem)
    if not can_start(problem.target.condensed(), problem.settings, seed, platform):
        raise _hopeless(problem)


def _check_size(problem: Problem) -> None:
    pointwise = _rows(problem) * problem.settings.chains * (problem.settings.draws or DRAWS)
    within_limit("rows × draws", pointwise, _MOST_POINTWISE, "lower draws, combine rows, or fit sites apart with `by`")


def _rows(problem: Problem) -> int:
    return sum(len(layout.table) for layout in (problem.layout, *problem.others.values()))


def _thinning(problem: Problem, draws: int) -> int:
    """One in how many of all chains' `draws` keeps its predictions and log-likelihoods of every row."""
    if problem.target.design.needs_filter:
        return 1
    wanted = problem.settings.pointwise_draws or max(_KEPT_POINTWISE // _rows(problem), _FEWEST_POINTWISE_DRAWS)
    return max(draws // wanted, 1) if problem.settings.pointwise_draws else -(-draws // wanted)


def _thinning_notes(every: int, draws: int) -> list[Note]:
    text = (
        f"To spare memory, each row's predictions and log-likelihood are kept for one draw in {every}. "
        f"The estimates use all draws. To keep all, set pointwise_draws = {draws}."
    )
    return [Note("note", "draws", text)] * (every > 1)


def _hopeless(problem: Problem) -> InputError:
    return InputError(f"{problem.layout.table.source}: {NO_START}")


def _result(problem: Problem, posterior: Posterior | None, seed: int, platform: str) -> xr.DataTree:
    if posterior is None:
        raise _hopeless(problem)
    target, summary = problem.target, posterior.summary
    shape = posterior.draws.reported.shape[:2]
    every = _thinning(problem, shape[0] * shape[1])
    fitted, effective_particles = predictions(target, posterior, seed, 0, platform, every)
    tables_from_prior = max(_PRIOR_DRAWS // every, _PRIOR_DRAWS // 4)
    prior = evaluating.from_prior(
        in_coordinates_of(posterior, target), _PRIOR_DRAWS, seed, 0, platform, tables_from_prior
    )
    posterior, unreached = _unreached(problem, posterior, fitted, effective_particles)
    decline = decline_notes(problem)
    if decline and all_die_out(problem):
        posterior = posterior._replace(converged=False)

    each = zip(problem.views().items(), fitted.tables, prior.tables, strict=True)
    main, *others = tables = [FittedTable(name, view, *chains) for (name, view), *chains in each]
    table = pd.DataFrame({"parameter": problem.names} | summary.statistics)
    table = table.assign(unit=[slot.unit for slot in problem.slots], prior=[slot.prior for slot in problem.slots])
    groups = labelling.arviz_groups(problem, posterior, fitted, prior)
    by_observation = [observed.arviz_groups(shape[0], every) for observed in tables]
    groups |= {
        name: xr.merge([of_table[name] for of_table in by_observation if name in of_table])
        for name in by_observation[0]
    }
    groups["parameters"] = tabular(table, "parameter")
    groups |= {name: group for observed in tables for name, group in observed.groups().items()}
    groups |= states.state_groups(problem, fitted.states, shape)
    facts = labelling.problem_facts(problem) | main.facts() | {"equations": description(problem)}
    facts |= {"tables": {other.name: other.facts() for other in others}} if others else {}
    if problem.resolved.effects:
        more_groups, facts["fitted_effects"] = FittedEffects(problem, fitted.reported, fitted.deviates).stored(shape)
        groups |= more_groups
    of_effects = {name for effect in problem.resolved.effects.each for name in (effect.target, *effect.parameters)}
    upper_ends = {
        name: float(summary.statistics["median" if name in of_effects else "high"][slots].max())
        for name, slots in problem.sources.items()
    }
    causes = unreached + decline
    of_method = convergence.method_notes(problem.names, posterior, problem.settings)
    notes = [
        *causes,
        *(note for note in of_method if not causes or note.level != "warning"),  # more effort would not help
        *bound_notes(piles(problem, posterior.draws.reported)),
        *(note for observed in tables for note in observed.notes()),
        *model_notes(problem, upper_ends),
        *information_notes(problem.names, posterior.draws.reported, prior.reported, fitted.log_prior),
        *fit_notes(problem),
        *_thinning_notes(every, shape[0] * shape[1]),
        *notices("data", problem.remarks),
    ]
    return record(
        "fit",
        _answer(table, problem),
        groups,
        notes,
        verdict=convergence.verdict(posterior),
        converged=posterior.converged,
        divergences=summary.divergences,
        method=posterior.method,
        chains=shape[0],
        draws=shape[1],
        target_accept=posterior.effort.target_accept,
        **convergence.method_facts(posterior, problem.settings),
        **facts,
    )


def _unreached(
    problem: Problem, posterior: Posterior, fitted: Evaluation, effective_particles: np.ndarray | None
) -> tuple[Posterior, list[Note]]:
    """Name the rows that the model cannot reach. A filter that fails at one has not converged."""
    each = zip(problem.views().values(), fitted.tables, strict=True)
    notes = [note for view, possible in each for note in collapse.impossible_rows(view.layout, possible)]
    if effective_particles is None:
        return posterior, notes
    if not notes and not posterior.converged:
        particles = int(posterior.draws.stats["particles"].max())
        notes = collapse.collapsed_rows(problem.layout, fitted, effective_particles, particles)
        if not notes and posterior.draws.stats["log_likelihood_sd"].max() > convergence.NOISY_FILTER:
            notes = collapse.noisy_filters(problem.layout, fitted, particles)
    return posterior._replace(converged=posterior.converged and not notes), notes


def _answer(table: pd.DataFrame, problem: Problem) -> str:
    """The first four estimates. Covariates' coefficients lead, since they are what was asked."""
    slopes = [slope.coefficient for effect in problem.resolved.effects.each for slope in effect.slopes]
    asked = table["parameter"].isin(slopes)
    shown = pd.concat([table[asked], table[~asked]]).head(4)
    parts = [
        f"{row.parameter} is {number(row.median)} ({number(row.low)} to {number(row.high)})"
        for row in shown.itertuples()
    ]
    others = f", and {len(table) - len(shown)} more are in the table" if len(table) > len(shown) else ""
    return f"With 95% intervals, {', '.join(parts)}{others}."
