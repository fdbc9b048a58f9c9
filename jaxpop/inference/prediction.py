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
    unit = _unit(facts["unit_names"], settings.unit)
    flat = flat_draws(fit).reshape(facts["chains"] * facts["draws"], -1)
    draws = {name: flat[:, slots[unit]] for name, slots in facts["sources"].items()}
    fixed, notes = facts["values"], _notes(facts, unit, settings)
    lead, timeline, origin = 0, Timeline(), None
    if facts["design"] == "series":
        from_end = (settings.start or ("beginning" if model.weather else "end")) == "end"
        lead = facts["lengths"][unit] if from_end else 0
        steps = steps or (max(facts["lengths"][unit], 1) if from_end and not model.weather else None)
        origin = facts["origins"][unit] if facts["along"] == "date" else None
        timeline = Timeline(0.0 if origin else float(facts["origins"][unit]), facts["time_step"], origin)
        restarted = not from_end and any(name.split("[")[0] == "initial" for name in changes)
        states = fit["states"]["last_abundance" if from_end else "first_abundance"].to_numpy()[:, :, unit]
        draws |= {indexed("fitted_state", label): states[..., i].ravel() for i, label in enumerate(model.labels)}
        model = _forecast(model, facts, None if restarted else lead)
        draws, fixed = _for_every_label(model, draws), _for_every_label(model, fixed)
        notes += notices("time", [f"Metrics count time from the start of the fitted data, {facts['origins'][unit]}."])
    weather, first_date, remarks = weather_from(origin)
    known = elements(model.parameters())
    given = {name: value for name, value in fixed.items() if name in known} | checked_values(
        model.parameters(), changes
    )
    order = np.random.default_rng(0).permutation(len(flat))  # so that a few members do not all come from one chain
    drawn = {name: values[order] for name, values in draws.items() if name in known}
    scenario = Scenario.of(model, given, steps, weather, drawn, lead)
    return Outlook(scenario, timeline._replace(first_date=first_date or origin), notes + remarks)


def _unit(names: list[str], wanted: str | None) -> int:
    if wanted is not None and wanted not in names:
        raise unknown("unit", wanted, filter(None, names))
    return names.index(wanted) if wanted else 0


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
