"""What a forecast says of the fit that it rests on, of its times, and of the noise that it has."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.engine.timeline import Timeline
from jaxpop.errors import Caution, Remark, listed
from jaxpop.inference.continuation import Continuation
from jaxpop.models import Model
from jaxpop.record import Note, notices

NO_SERIES = Note(
    "note",
    "parameters",
    "The fit had no time series, so the first state and all that it did not estimate are defaults: set them.",
    code="default-initial-state",
)
NO_NOISE = Note(
    "note",
    "model",
    "A trajectory has no process noise, so this forecast varies only with the parameters and any covariates, and "
    'understates a risk such as that of extinction. For one, fit with process = "state-space" or "stochastic".',
    code="no-process-noise",
)
TIME_ORIGIN = "Metrics count time from"


def of_the_fit(facts: Mapping[str, Any], unit: int, is_chosen: bool) -> list[Note]:
    """Whether it is sound, and which of its units is forecast, unless the user chose that."""
    notes, names = [], facts["unit_names"]
    if not facts["converged"] or facts["method"] == "laplace":
        notes.append(Note("warning", "fit", f"This rests on a doubtful fit. {facts['verdict']}", code="doubtful-fit"))
    differ = facts["design"] == "series" or any(len(set(slots)) > 1 for slots in facts["sources"].values())
    if differ and len(names) > 1 and not is_chosen:
        notes.append(
            Note(
                "note",
                "unit",
                f"This is for '{names[unit]}'; set unit for another of: {listed(names)}.",
                code="default-site",
            )
        )
    return notes + ([NO_SERIES] if facts["design"] != "series" else [])


def of_the_series(model: Model, timeline: Timeline, abundances: np.ndarray) -> list[Note]:
    """When its time begins, and which metrics are of an absent species. `abundances` are by draw and label."""
    since = timeline.first_date or f"{timeline.origin:g}"
    scale = f", in units of {timeline.step:g} of the data's time" if timeline.step != 1 else ""
    times = Remark(f"{TIME_ORIGIN} {since}{scale}; extinction_time from the forecast's start.", code="time-origin")
    counted = {metric.series for metric in model.metrics().values()}
    empty = [
        Caution(f"The metrics are of {label}, which is absent here; set metrics or unit.", code="absent-species")
        for label, draws in zip(model.labels, abundances.T, strict=True)
        if label in counted and not draws.any()
    ]
    return notices("time", [times]) + notices("unit", empty)


def of_the_process(model: Continuation, fitted_ticks: int, has_year_effects: bool) -> list[Note]:
    """`fitted_ticks` is the usual number of steps between the censuses at which the fit had its noise."""
    if not model.process.is_random:
        return [] if has_year_effects else [NO_NOISE]
    if not model.process.acts_at_censuses:
        return []
    name, ticks = model.process.name, model.plan.ticks
    gap = f"{fitted_ticks / model.steps_per_unit:g} {model.time_unit}s"
    advice = 'For noise in every time unit, fit with process = "state-space" and noise_gap = 1.'
    if ticks != fitted_ticks:
        text = f"The {name} noise was measured over gaps of {gap}, and may be far off for another census_gap. {advice}"
        return [Note("warning", "time", text, code="other-census-gap")]
    text = (
        f"This {name} fit has its noise every {gap}, and none between. The forecast is too narrow between those "
        f"times, and understates the risk of a low point. {advice}"
    )
    return [Note("note", "time", text, code="noise-only-at-censuses")] if ticks > model.steps_per_unit else []
