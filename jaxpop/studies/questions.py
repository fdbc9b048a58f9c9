"""The question that each model is fitted to answer, and its answer from a posterior."""

from collections.abc import Iterator
from functools import singledispatch
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.engine.scenario import Scenario
from jaxpop.engine.traits import has_no_rival
from jaxpop.errors import listed
from jaxpop.inference.fitted_effects import StoredEffects
from jaxpop.inference.labelling import flat_draws
from jaxpop.models import Community, DegreeDay, Dispersal, Leslie, Model, Recovery
from jaxpop.models.parameters import elements, indexed
from jaxpop.record import Note, add_notes, facts_of, probability
from jaxpop.studies import competition
from jaxpop.studies.density_dependence import density_dependence, prior_of, too_sure_notes
from jaxpop.studies.quantities import CLEAR, derived, quantity, with_interval

_REGRESSION_BIAS = (
    "Sampling error alone makes survivorship seem to fall with observed density, so this is weak evidence. "
    'Give an se column, and fit with process = "state-space".'
)


@singledispatch
def answer_of(model: Model, fit: xr.DataTree, scenario: Scenario) -> xr.DataTree | None:
    """A sentence, and perhaps the table `derived`; None if the estimates are all that there is to say.

    Args:
        model: The fitted model, whose kind decides the question.
        fit: The fit.
        scenario: Its draws in one unit, at typical covariates.
    """
    return None


def has_question(model: Model) -> bool:
    """A subclass may have another step, of which only one population's growth can still be asked."""
    return type(model) in answer_of.registry or (isinstance(model, Community) and len(model.labels) == 1)


@answer_of.register
def _(model: Community, fit: xr.DataTree, scenario: Scenario) -> xr.DataTree | None:
    if len(model.labels) == 1:
        return density_dependence(fit, model, scenario)
    found = competition.of_community(model, _by_draw(scenario)) if _has_met(fit) else None
    if found is not None:
        add_notes(found, too_sure_notes(fit))
    return found


@answer_of.register
def _(model: Recovery, fit: xr.DataTree, scenario: Scenario) -> xr.DataTree | None:
    if not any(name.startswith(("r[", "K[", "competition")) or name in ("r", "K") for name in scenario.draws):
        return None
    has_rival = len(model.labels) == 2 and not has_no_rival(model, scenario.fixed) and _has_met(fit)
    p = _by_draw(scenario)
    return competition.of_recovery(model, p, together=has_rival and bool(np.any(p.competition)))


@answer_of.register
def _(model: Leslie, fit: xr.DataTree, scenario: Scenario) -> xr.DataTree | None:
    found = _of_slopes(fit, scenario, model.labels, "Survivorship", "falls", sign=-1)
    is_regression = (facts_of(fit)["design"], facts_of(fit)["process"]) == ("life-table", "one-step")
    if found is not None and is_regression and found["derived"]["median"].to_numpy().max() >= CLEAR:
        add_notes(found, [Note("warning", "derived", _REGRESSION_BIAS, code="observation-error-bias")])
    return found


@answer_of.register
def _(model: Dispersal, fit: xr.DataTree, scenario: Scenario) -> xr.DataTree | None:
    if model.emigration == "logistic":
        return _of_slopes(fit, scenario, model.species or ("",), "The share that leaves", "rises", sign=1)
    if "A" in scenario.draws:
        half = scenario.draws["A"] / 2
        answer = (
            f"Half the animals leave at a density of {with_interval(half)}, if the share rises with density as assumed."
        )
        return derived(answer, [quantity("half_density", half, "the density at which half of the animals leave")])
    if "alpha" in scenario.draws:
        return derived(
            f"A share of {with_interval(scenario.draws['alpha'])} leaves, if density has no effect as assumed.", []
        )
    return None


@answer_of.register
def _(model: DegreeDay, fit: xr.DataTree, scenario: Scenario) -> xr.DataTree | None:
    medians = [name for name in elements(model.parameters()) if name.partition("[")[0] == "median"]
    if model.thermal != "linear" or facts_of(fit)["design"] == "phenology" or not scenario.draws.keys() >= set(medians):
        return None
    values = scenario.fixed | scenario.draws
    total = sum(values[name] for name in medians)
    answer = f"Development takes {with_interval(total)} degree-days above {with_interval(values['threshold'])} °C."
    return derived(answer, [quantity("degree_days", total, "the young stages' median lengths, added up")])


def of_covariates(fit: xr.DataTree) -> str:
    """How likely it is that each of the first few covariates acts in the direction that it seems to."""
    names = fit["parameters"]["parameter"].to_numpy().tolist()
    draws = dict(zip(names, flat_draws(fit).reshape(-1, len(names)).T, strict=True))

    def told() -> Iterator[str]:
        for effect in StoredEffects.of(fit).effects.each:
            for name in (slope.coefficient for slope in effect.slopes if slope.coefficient in draws):
                if _is_open(fit, name):
                    rises, term = np.mean(draws[name] > 0), name.removeprefix(f"{effect.target}:")
                    direction, chance = ("rises", rises) if rises > 0.5 else ("falls", 1 - rises)
                    yield f"{effect.target} {direction} with {term} is {probability(chance)}"

    parts = list(told())[:3]
    return f"The probability that {', and that '.join(parts)}." if parts else ""


def _of_slopes(
    fit: xr.DataTree, scenario: Scenario, labels: tuple[str, ...], subject: str, verb: str, sign: int
) -> xr.DataTree | None:
    """Whether a rate depends on density, where the prior leaves the sign of `slope` open."""
    names = {label: indexed("slope", label) for label in labels}
    chances = {
        label: np.mean(sign * scenario.draws[name] > 0)
        for label, name in names.items()
        if name in scenario.draws and _is_open(fit, name)
    }
    if not chances:
        return None
    meaning = f"the probability that {subject.lower()} {verb} with density"
    rows = [quantity(indexed("p_density_dependence", label), chance, meaning) for label, chance in chances.items()]
    clear = [f"{label} ({probability(chance)})" for label, chance in chances.items() if chance >= CLEAR]
    likeliest = max(chances, key=chances.__getitem__)
    if len(labels) == 1:
        answer = f"{subject} {verb} with density with a probability of {probability(chances[likeliest])}."
    elif clear:
        others = f"; in the other {len(chances) - len(clear)} that is not shown" if len(clear) < len(chances) else ""
        answer = f"{subject} {verb} with density, with a probability of 0.95 or more, in {listed(clear, 6)}{others}."
    else:
        answer = (
            f"The data do not show that {subject.lower()} {verb} with density: the probability is highest, "
            f"{probability(chances[likeliest])}, in {likeliest}."
        )
    return derived(answer, rows)


def _is_open(fit: xr.DataTree, name: str) -> bool:
    """Whether a parameter's prior allows either sign. If not, the data cannot be asked."""
    slot, priors = facts_of(fit)["sources"][name][0], fit["parameters"]["prior"].to_numpy()
    if priors[slot] == "pooled":  # the mean's row stands before the SD's, which stands before the levels
        slot = np.flatnonzero(priors[:slot] != "pooled")[-2]
    prior = prior_of(fit, slot)
    return prior is None or prior.bounds[0] < 0 < prior.bounds[1]


def species_by_unit(fit: xr.DataTree) -> np.ndarray:
    """How many species each unit of a time series starts with. A fit of other data has one unit with none."""
    if "states" not in fit.children:
        return np.zeros(1, int)
    return np.count_nonzero(fit["states"]["first_abundance"].to_numpy()[0, 0], axis=-1)


def _has_met(fit: xr.DataTree) -> bool:
    return bool(species_by_unit(fit).max() > 1)


def _by_draw(scenario: Scenario) -> Any:
    """The parameters as attributes, by label where they have any, and then by draw."""
    values, count = scenario.fixed | scenario.draws, max(map(len, scenario.draws.values()), default=1)
    found = {}
    for name, parameter in scenario.model.parameters().items():
        each = np.array([np.broadcast_to(values[full_name], count) for full_name in elements({name: parameter})])
        found[name] = each if parameter.per else each[0]
    return SimpleNamespace(**found)
