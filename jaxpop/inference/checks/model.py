"""What a model says about the values that it is fitted at, and what of it a process leaves out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpop.effects.terms import Effect
from jaxpop.engine.scenario import cautions_at
from jaxpop.engine.traits import has_no_rival, randomness
from jaxpop.errors import listed
from jaxpop.inference.problem import Problem
from jaxpop.record import Note, notices

_FALLEN, _STILL_FALLING = 0.25, 0.7  # the last third of a series over its first, and over its second


def model_notes(problem: Problem, estimated: Mapping[str, float]) -> list[Note]:
    """For a time series, at the fixed values and these of the estimated parameters."""
    if problem.layout.name != "series":
        return []
    model, process = problem.target.design.model, problem.layout.process
    values, resolved = {**problem.target.fixed, **estimated}, problem.resolved
    for effect in resolved.effects.each if estimated else ():
        values[effect.target] = _at_means(effect, values, resolved.inputs(effect.target))
    p = model.bind(values)
    notes, chance = notices("model", cautions_at(model, p)), randomness(model, p)
    if process == "stochastic" and not chance:
        text = (
            'Nothing in the model is random at these values, so process = "stochastic" is the same as a trajectory. '
            'Set noise = "demographic" if the model has that option, or use process = "state-space".'
        )
        return [*notes, Note("warning", "model", text, code="no-stochasticity")]
    if process != "stochastic" and chance:
        stand_in = "" if process == "trajectory" else f" The {process} noise stands in for that."
        text = f'The fit leaves out {chance}, and so do its forecasts.{stand_in} Set process = "stochastic" to fit it.'
        return [
            *notes,
            Note("warning" if process == "trajectory" else "note", "model", text, code="stochasticity-not-fitted"),
        ]
    return notes


def pooling_notes(problem: Problem) -> list[Note]:
    """Return a warning for each SD between groups that is not that of the values reported beside it."""
    notes = []
    for name, where in problem.pooled_combinations.items():
        text = (
            f"{name}_sd is the SD between groups of {name} {where}, which is what the default prior pools. The values "
            f"of {name} itself can differ far more. To pool those, give {name} a prior of your own."
        )
        notes.append(Note("warning", "groups", text, code="pooled-combination"))
    return notes


def _at_means(effect: Effect, values: Mapping[str, float], inputs: Mapping[str, np.ndarray]) -> float:
    return float(effect.value(values, {key: column.mean() for key, column in inputs.items()}))


def decline_notes(problem: Problem) -> list[Note]:
    """A warning if a population dwindles away by itself, and the model has no way to do that."""
    layout, model, rows = problem.layout, problem.layout.design.model, problem.target.design.rows
    instead = model.instead_for_decline(problem.target.fixed)
    if not instead or problem.resolved.effects or layout.name != "series" or layout.process != "trajectory":
        return []
    frame = pd.DataFrame({"value": rows.value / rows.effort, "when": layout.table[layout.along]})
    present = np.sum([~absent for absent in layout.absent.values()], axis=0)
    alone = (present == 1) | has_no_rival(model, problem.target.fixed)
    dwindling = [
        layout.unit_names[unit] or "The population"
        for unit, unit_rows in frame.groupby(rows.unit)
        if alone[unit] and _dwindles(unit_rows.groupby("when")["value"].mean().to_numpy())
    ]
    text = (
        f"{listed(dwindling, 4)} dwindles away, which this model cannot do: its growth rate is never below 0, so it "
        f"falls only towards a capacity. Use {instead}."
    )
    return [Note("warning", "decline", text, code="cannot-decline")] if dwindling else []


def all_die_out(problem: Problem) -> bool:
    """Whether nothing is left at any unit's last census. With `decline_notes`, no estimate then means anything."""
    rows = problem.target.design.rows
    when = pd.Series(problem.layout.table[problem.layout.along])
    return not rows.value[(when == when.groupby(rows.unit).transform("max")).to_numpy()].any()


def _dwindles(values: np.ndarray) -> bool:
    if len(values) < 6:
        return False
    first, second, last = (part.mean() for part in np.array_split(values, 3))
    return bool(last < _FALLEN * first and last <= _STILL_FALLING * second)
