"""What a model says about the values that it is fitted at, and what of it a process leaves out."""

from collections.abc import Mapping

from jaxpop.engine.traits import randomness
from jaxpop.inference.problem import Problem
from jaxpop.record import Note, notices


def model_notes(problem: Problem, estimated: Mapping[str, float]) -> list[Note]:
    """For a time series, at the fixed values and these of the estimated parameters."""
    if problem.layout.name != "series":
        return []
    model, process = problem.target.design.model, problem.layout.process
    p = model.bind({**problem.target.fixed, **estimated})
    notes, chance = notices("model", model.cautions(p), "warning"), randomness(model, p)
    if process == "stochastic" and not chance:
        text = (
            'Nothing in the model is random at these values, so process = "stochastic" is the same as a trajectory. '
            'Set noise = "demographic" if the model has that option, or use process = "state-space".'
        )
        return [*notes, Note("warning", "model", text)]
    if process != "stochastic" and chance:
        stand_in = "" if process == "trajectory" else f" The {process} noise stands in for that."
        text = f'The fit leaves out {chance}, and so do its forecasts.{stand_in} Set process = "stochastic" to fit it.'
        return [*notes, Note("warning" if process == "trajectory" else "note", "model", text)]
    return notes
