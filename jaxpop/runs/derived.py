"""What follows from a model's parameters, with the uncertainty of a fit: the answer to its question."""

from dataclasses import replace

import numpy as np
import xarray as xr

from jaxpop.engine.scenario import Scenario
from jaxpop.errors import InputError, listed
from jaxpop.inference.fitted_effects import FIT_MEANS, StoredEffects
from jaxpop.inference.forecast import ForecastSettings
from jaxpop.inference.labelling import flat_draws
from jaxpop.models import Matrix, Model
from jaxpop.models.parameters import elements, parameter_of
from jaxpop.record import Note, add_notes, facts_of, notes_of
from jaxpop.runs.forward import Forward
from jaxpop.runs.request import Request
from jaxpop.studies.demography import STEPS, demography
from jaxpop.studies.questions import answer_of, has_question, of_covariates, species_by_unit


def with_derived(fit: xr.DataTree, request: Request, model: Model) -> xr.DataTree:
    """A fit whose answer begins with that to its model's question, and that has any `derived` quantities."""
    bare = Request(request.run.model_copy(update={"predict": type(request.run.predict)()}), "predict")
    has_a_course, found = isinstance(model, Matrix), None
    try:
        if has_a_course:
            found = demography_of(bare, model, fit)
        elif has_question(model):
            found = answer_of(model, fit, typical_scenario(bare, model, fit))
    except InputError as error:
        add_notes(
            fit, [Note("note", "derived", f"There are no derived quantities: {error}.", code="no-derived-quantities")]
        )
    answers = [of_covariates(fit), fit.attrs["answer"]]
    if found is not None:
        for name in found.children:
            fit[name] = found[name].to_dataset()
        add_notes(fit, [note for note in notes_of(found) if note.topic == "derived"])
        place = _where_it_holds(fit, model, has_a_course)
        answer = found.attrs["answer"]
        if place:
            answer = f"{answer.removesuffix('.')}, {'all for' if '; ' in answer else 'for'} {place}."
        answers.insert(0, answer)
    fit.attrs["answer"] = " ".join(filter(None, answers))
    return fit


def _where_it_holds(fit: xr.DataTree, model: Model, has_a_course: bool) -> str:
    """The unit and the covariates that the derived quantities are for.

    Demography `has_a_course`: that of a forecast's unit, in which only the covariates of single rows are typical.
    """
    facts, stored = facts_of(fit), StoredEffects.of(fit)
    differing = {parameter_of(name) for name, slots in facts["sources"].items() if len(set(slots)) > 1}
    by_place = any(len(each.places.columns) for each in stored.covariates.known.values()) or stored.facts.get("units")
    is_local = differing - {"initial", *facts["noise_parameters"]} or (has_a_course and by_place)
    of_rows = {name for name, each in stored.covariates.known.items() if each.source == FIT_MEANS}
    held = (read for read in stored.effects.reads if read.variable in of_rows or not has_a_course)
    unit = [facts["unit_names"][_fullest_unit(fit, model)]] if is_local and len(facts["unit_names"]) > 1 else []
    return listed([*unit, *(f"{read.key} = {stored.typical_text(read)}" for read in held)])


def demography_of(request: Request, model: Model, fit: xr.DataTree | None) -> xr.DataTree:
    """In a long run whose covariates are drawn from past years, and whose trends stand still."""
    if model.weather or model.dim != "stage":
        raise InputError(
            "demography needs a model with stages, and without daily weather; simulate this one instead",
            code="unsupported-model",
        )
    covariates = request.run.covariates and request.run.covariates.model_copy(update={"future": "resample"})
    run = request.run.model_copy(update={"steps": STEPS, "covariates": covariates})
    settings = ForecastSettings(unit=run.predict.unit, observation=run.predict.observation or run.fit.observation)
    outlook = Forward(replace(request, run=run), model, fit, settings, holds_trends=True).outlook()
    tree = demography(outlook.scenario, model, run.seed)
    carried = (note._replace(topic="derived") if note.topic == "unit" else note for note in outlook.notes)
    add_notes(tree, [note for note in carried if note.topic in ("derived", "source", "fit", "covariates")])
    return tree


def typical_scenario(request: Request, model: Model, fit: xr.DataTree | None) -> Scenario:
    """A model's own parameters at typical covariates; of a fit, in the first unit that has the most species."""
    known = elements(model.parameters())
    if fit is None:
        scenario = Forward(request, model, None, ForecastSettings()).outlook().scenario
        values = {name: float(x) for name, x in scenario.typical(scenario.centre()).items() if name in known}
        return Scenario.of(model, values) if scenario.adjusted else scenario

    facts, flat, unit = facts_of(fit), flat_draws(fit), _fullest_unit(fit, model)
    draws = {name: flat[..., slots[unit]].ravel() for name, slots in facts["sources"].items()}
    values = dict(facts["values"])
    for name, typical in StoredEffects.of(fit).at_typical(values | draws, known).items():
        if typical.ndim:
            draws[name] = typical
        else:
            values[name] = float(typical)
    fixed = {name: value for name, value in values.items() if name in known and name not in draws}
    return Scenario.of(
        model,
        fixed | request.parameters(model, base=False),
        weather=dict.fromkeys(model.weather, np.zeros(1)),  # which no question reads
        draws={name: values for name, values in draws.items() if name in known},
    )


def _fullest_unit(fit: xr.DataTree, model: Model) -> int:
    """A monoculture's values say nothing of competition where they differ between cultures."""
    return int(species_by_unit(fit).argmax()) if model.dim == "species" else 0
