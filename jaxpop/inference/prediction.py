"""Feeding a posterior to the ensemble engine."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from jaxpop.engine.ensemble import EnsembleSettings
from jaxpop.engine.scenario import Scenario
from jaxpop.engine.timeline import Timeline
from jaxpop.engine.values import checked_values
from jaxpop.errors import InputError, listed, unknown
from jaxpop.inference.families import FAMILIES
from jaxpop.inference.forecast import Forecast
from jaxpop.inference.labelling import flat_draws
from jaxpop.models import Model
from jaxpop.models.parameters import elements, indexed
from jaxpop.record import Note, facts_of, notices


class PredictSettings(EnsembleSettings):
    start: Literal["end", "beginning"] | None = None
    unit: str | None = None


class Outlook(NamedTuple):
    """A posterior as a scenario."""

    scenario: Scenario
    timeline: Timeline
    notes: list[Note]


def outlook(
    fit: xr.DataTree,
    model: Model,
    changes: Mapping[str, Any],
    steps: int | None,
    settings: PredictSettings,
    weather_from: Callable[[str | None], tuple[dict[str, np.ndarray] | None, str | None, list[Note]]],
) -> Outlook:
    """Each member takes one joint draw; `changes` override it, which makes a scenario.

    A time series carries on from its last census, unless it is driven by weather or `start` says otherwise.
    `weather_from(date)` gives the daily weather from the fit's first date, its own first date, and notes.
    """
    facts = facts_of(fit)
    unit = _unit(fit, settings.unit)
    flat = flat_draws(fit).reshape(facts["chains"] * facts["draws"], -1)
    draws = {name: flat[:, slots[unit]] for name, slots in facts["sources"].items()}
    fixed, notes = facts["values"], _notes(facts, unit, settings)
    origin = facts["origins"][unit] if facts["design"] == "series" and facts["along"] == "date" else None
    weather, first_date, remarks = weather_from(origin)
    lead, timeline = 0, Timeline(first_date=first_date or origin)
    if facts["design"] == "series":
        from_end = (settings.start or ("beginning" if model.weather else "end")) == "end"
        restarted = any(name.split("[")[0] == "initial" for name in changes)
        if restarted and from_end:
            raise InputError('initial has no effect on a forecast from the last census; set start = "beginning" too')
        anchor = facts["last_ticks"][unit] if from_end else 0
        lead = -(-anchor // model.steps_per_unit)
        steps = steps or (lead if from_end and not model.weather else None) or None
        timeline = timeline._replace(origin=0.0 if origin else float(facts["origins"][unit]), step=facts["time_step"])
        states = fit["states"]["last_abundance" if from_end else "first_abundance"].to_numpy()[:, :, unit]
        name = "initial" if restarted else "fitted_state"
        draws |= {indexed(name, label): states[..., i].ravel() for i, label in enumerate(model.labels)}
        notes += _series_notes(model, states, timeline)
        model = _forecast(model, facts, None if restarted else anchor)
        draws, fixed = _for_every_label(model, draws), _for_every_label(model, fixed)
    known = elements(model.parameters())
    given = {name: value for name, value in fixed.items() if name in known and name not in draws}
    order = np.random.default_rng(0).permutation(len(flat))  # so that a few members do not all come from one chain
    drawn = {name: values[order] for name, values in draws.items() if name in known}
    scenario = Scenario.of(model, given | checked_values(model.parameters(), changes), steps, weather, drawn, lead)
    return Outlook(scenario, timeline, notes + remarks)


def _unit(fit: xr.DataTree, wanted: str | None) -> int:
    """The unit that is wanted, or else the first of those that hold the most stages or species."""
    names = facts_of(fit)["unit_names"]
    if wanted is not None and wanted not in names:
        raise unknown("unit", wanted, filter(None, names))
    if wanted or "states" not in fit.children:
        return names.index(wanted) if wanted else 0
    return int(fit["states"]["last_abundance"].to_numpy().any(axis=(0, 1)).sum(axis=-1).argmax())


def _series_notes(model: Model, states: np.ndarray, timeline: Timeline) -> list[Note]:
    since = timeline.first_date or f"{timeline.origin:g}"
    scale = f", in units of {timeline.step:g} of the data's time" if timeline.step != 1 else ""
    absent = [label for i, label in enumerate(model.labels) if not states[..., i].any()]
    counted = [metric.series for metric in model.metrics().values()]
    empty = [
        f"The metrics are of {name}, which is absent here; set metrics or unit." for name in absent if name in counted
    ]
    return notices("time", [f"Metrics count time from {since}{scale}."]) + notices("unit", empty, "warning")


def _forecast(model: Model, facts: Mapping[str, Any], anchor: int | None) -> Forecast:
    noise = {"trajectory": (), "one-step": facts["noise_parameters"], "state-space": ["process_sd"]}[facts["process"]]
    return Forecast(model, anchor, facts["process"], tuple(noise), FAMILIES[facts["observation"]])


def _for_every_label(model: Forecast, values: Mapping[str, Any]) -> dict[str, Any]:
    """A label that was not observed on its own takes the noise of the first series that was."""
    filled = dict(values)
    for name in model.noise:
        if own := [value for key, value in values.items() if key.split("[")[0] == name]:
            filled = dict.fromkeys((indexed(name, label) for label in model.labels), own[0]) | filled
    return filled


def _notes(facts: Mapping[str, Any], unit: int, settings: PredictSettings) -> list[Note]:
    notes, names = [], facts["unit_names"]
    if not facts["converged"] or facts["method"] != "nuts":
        notes.append(Note("warning", "fit", f"This rests on a doubtful fit. {facts['verdict']}"))
    differ = facts["design"] == "series" or any(len(set(slots)) > 1 for slots in facts["sources"].values())
    if differ and len(names) > 1 and settings.unit is None:
        notes.append(Note("note", "unit", f"This is for '{names[unit]}'; set unit for another of: {listed(names)}."))
    if facts["design"] != "series":
        if settings.start:
            raise InputError("start needs the fit of a time series; remove it")
        text = "The fit had no time series, so the first state and all that it did not estimate are defaults: set them."
        notes.append(Note("note", "parameters", text))
    return notes
