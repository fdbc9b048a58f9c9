"""Time series: from a table of counts at times to the arrays that `Dynamics` runs on."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from jaxpop.engine.spreads import Spread
from jaxpop.engine.stepping import series_names, series_parts, sets_abundance
from jaxpop.engine.traits import has_no_rival
from jaxpop.errors import InputError, unknown
from jaxpop.inference.designs.columns import find_units, measured, observation_columns, with_family
from jaxpop.inference.designs.design import Layout
from jaxpop.inference.designs.dynamics import Dynamics
from jaxpop.inference.designs.schedule import (
    Schedule,
    short_and_long,
    time_notes,
    times_since_start,
    unit_weather,
    whole_ticks,
)
from jaxpop.inference.observations import name_of
from jaxpop.inference.observations.family import OwnParameters, Rows
from jaxpop.inference.parameters import suggestions
from jaxpop.inference.parameters.interactions import for_community
from jaxpop.inference.parameters.suggestions import Suggestions
from jaxpop.inference.processes import PROCESSES, Process, Trajectory
from jaxpop.inference.processes.census import Counted
from jaxpop.inference.settings import FitSettings
from jaxpop.io.labels import spelt_as
from jaxpop.io.weather import Weather
from jaxpop.models import Model
from jaxpop.models.contract import without_step
from jaxpop.table import Column, Table, as_text

UNIT_COLUMNS = ("culture", "site", "replicate", "cohort")


def columns(model: Model, settings: FitSettings, names: Collection[str]) -> list[Column]:
    """The columns that a series reads from a table with these column `names`."""
    dated = bool(model.weather) or ("date" in names and "time" not in names)
    value = _measurement(settings, names)
    units = UNIT_COLUMNS if settings.units is None else settings.units
    paper = None if settings.preset else model.paper_values()
    has_several = (
        model.dim == "species" and len(model.labels) > 1 and not (paper and has_no_rival(model, paper.neutral))
    )
    return [
        Column("date", "date") if dated else Column("time", aliases=("year",)),
        Column(value, required=not settings.censored, blanks=True),
        Column(model.dim, "label", required=has_several and "culture" in names),
        *(Column(name, "label", required=settings.units is not None) for name in units),
        *observation_columns(_observation(settings, value), settings.censored),
    ]


def _measurement(settings: FitSettings, names: Collection[str]) -> str:
    return "density" if "density" in names and "count" not in names else "count"


def _observation(settings: FitSettings, column: str) -> object:
    if settings.observation in ("censored", "multinomial"):
        raise InputError(
            f'observation = "{settings.observation}" does not suit a time series; for bounds, set censored = true'
        )
    return settings.observation or ("negative-binomial" if column == "count" else "lognormal")


def lay_out(
    model: Model, table: Table, settings: FitSettings, groups: Sequence[str], weather: Weather | None
) -> Layout:
    """Arrange a table of time series. `groups` are further columns that tell units apart."""
    if not model.has_step:
        raise without_step(model)
    if model.weather and settings.time_step != 1:
        raise InputError("a model that is driven by daily weather steps by days; remove time_step")
    process = PROCESSES[settings.process or "trajectory"]
    column = _measurement(settings, list(table.frame))
    if settings.censored and (process.draws_rows or settings.first_state == "observed"):
        raise InputError('a censored row cannot be taken as the true state; use process = "state-space"')
    table, family = with_family(table, column, _observation(settings, column), settings.censored)
    along = "date" if "date" in table else "time"
    unit_columns = [name for name in UNIT_COLUMNS if name in table] if settings.units is None else settings.units
    table = _kept_apart(table, unit_columns, settings.alone)
    unit, units = find_units(table, list(dict.fromkeys([*unit_columns, *groups])))
    counted, label = counted_series(model, table)
    present = _presence(model, unit, label, counted)
    origins, time = times_since_start(table, along, unit, settings)

    kept = ~np.isnan(table[column])
    table, unit, label, time = measured(table, column), unit[kept], label[kept], time[kept]
    if settings.noise_gap and not process.has_coordinates:
        raise InputError('noise_gap needs process = "state-space"; set that, or remove it')
    every = whole_ticks("noise_gap", settings.noise_gap, model) if settings.noise_gap else 0
    schedule = Schedule.of(unit, time * model.steps_per_unit, len(origins), model.steps_per_unit, every)
    table = _checked_times(table, along, schedule, process)
    days, weather_notes = unit_weather(model, weather, origins, schedule.last_tick)

    first_observed = settings.first_state == "observed" or process.draws_rows
    if (first_observed or process.acts_at_censuses or not present.all()) and not sets_abundance(model):
        raise InputError(
            "this fit must put other abundances into the model's state, and cannot tell how; "
            "give the model a method with_abundance(state, abundance)"
        )
    rows = Rows.of(table, column, unit, label)._replace(scored=(time > 0) | (not first_observed))
    gaps = schedule.gap[schedule.gap > 0]
    filtered = process.step_draws or (process.has_latent_states and settings.method == "particle-filter")
    design = Dynamics(
        model=model,
        latents=len(gaps) * len(model.labels) if process.has_coordinates and not filtered else 0,
        rows=rows,
        process=process,
        filtered=filtered,
        counted=counted,
        first_observed=first_observed,
        census_rows=1 << int(schedule.row_count.max() - 1).bit_length() if process.draws_rows else 0,
        batches=short_and_long(schedule.last_tick) if model.weather else (),
        one_weather=bool(days) and bool(np.all(origins == origins[0])),
        schedule=schedule,
        present=present,
        weather=days,
    )
    return Layout(
        name="series",
        design=design,
        table=table.noting(*time_notes(table, along, unit, model, settings), *weather_notes),
        column=column,
        along=along,
        observation=name_of(_observation(settings, column)),
        family=family,
        process=process.name,
        units=units,
        labels=counted.names,
        suggest=partial(_suggestions, design, time),
        parameters=_process_parameters(process, model, gaps),
        absent={name: ~present[:, i] for i, name in enumerate(model.labels)},
        counted_first=_counted_first(design, time) if first_observed else {},
        origins=origins,
        facts={
            "origins": [as_text(origin) for origin in origins],
            "last_ticks": schedule.last_tick,
            "time_step": settings.time_step,
            "noise_gap": settings.noise_gap,
        },
    )


def _kept_apart(table: Table, unit_columns: Sequence[str], alone: Sequence[str]) -> Table:
    """A unit such as "Monoculture", in which the species never met, becomes one unit for each species."""
    frame = table.frame.copy() if alone else table.frame
    for name in alone:
        column = next((column for column in unit_columns if name in table[column]), None)
        if column is None or "species" not in table:
            raise unknown("unit under alone", name, (value for column in unit_columns for value in table[column]))
        frame[column] = frame[column].mask(frame[column] == name, f"{name} of " + frame["species"])
    return replace(table, frame=frame)


def counted_series(model: Model, table: Table) -> tuple[Counted, np.ndarray]:
    """The series that the table holds, in the model's spelling and order, and each row's place among them."""
    if model.dim not in table:
        return Counted.of(model, (next(iter(model.totals())),)), np.zeros(len(table), int)
    known = series_names(model)
    spelt = {}
    for text in dict.fromkeys(table[model.dim]):
        parts = [text] if spelt_as(text, known) else [part.strip() for part in text.split("+")]
        spelt[text] = "+".join(spelt_as(part, known) or part for part in parts)
        try:
            series_parts(known, spelt[text])
        except InputError as error:
            advice = "; or ".join(filter(None, [str(error), model.advice_on_labels()]))
            table.refuse(table[model.dim] == text, model.dim, advice)
    series = (*(name for name in known if name in spelt.values()), *sorted(set(spelt.values()) - set(known)))
    return Counted.of(model, series), np.array([series.index(spelt[text]) for text in table[model.dim]])


def _presence(model: Model, unit: np.ndarray, label: np.ndarray, counted: Counted) -> np.ndarray:
    """A species with no rows in a unit is absent from it. A stage that was not counted is still there."""
    present = np.full((unit.max() + 1, len(model.labels)), model.dim != "species")
    for series, members in enumerate(counted.members):
        present[np.ix_(np.unique(unit[label == series]), np.array(members or range(len(model.labels))))] = True
    return present


def _checked_times(table: Table, along: str, schedule: Schedule, process: Process) -> Table:
    """Only a trajectory can be read between its steps."""
    if schedule.fraction is not None and not isinstance(process, Trajectory):
        advice = "set time_step or substeps so that every time is a whole step"
        table.refuse(schedule.fraction > 0, along, f"{{}} falls between the steps of a {process.name} fit; {advice}")
    if not schedule.last_tick.any():
        raise InputError(f"{table.source}: a time series needs values at two or more times")
    if schedule.fraction is None:
        return table
    return table.noting("Some times fall between steps, and are interpolated; more substeps shorten the steps.")


def _process_parameters(process: Process, model: Model, gaps: np.ndarray) -> OwnParameters:
    priors = process.priors(gaps)
    return {name: (parameter, priors[name]) for name, parameter in process.parameters(model).items()}


def _counted_first(design: Dynamics, time: np.ndarray) -> dict[str, np.ndarray]:
    """For each label, the units in which it was counted by itself at time 0."""
    rows, units = design.rows, np.arange(len(design.present))
    return {
        design.model.labels[members[0]]: np.isin(units, rows.unit[(rows.label == series) & (time == 0)])
        for series, members in enumerate(design.counted.members)
        if len(members) == 1
    }


def _suggestions(design: Dynamics, time: np.ndarray, rows: Rows) -> Suggestions:
    """Each label's priors come from its own rows; what has no rows of its own takes those of the first series."""
    model, (names, members) = design.model, (design.counted.names, design.counted.members)
    frame = pd.DataFrame({"unit": rows.unit, "time": time, "value": rows.value / rows.effort, "label": rows.label})
    frame = frame[rows.known]
    by_series = dict(iter(frame.sort_values(["time", "value"]).groupby("label")))
    total = next(iter(model.totals()))
    summed = frame.groupby(["unit", "time", "label"]).mean().groupby(["unit", "time"]).sum().reset_index()
    main = by_series.get(names.index(total) if total in names else -1, summed)
    gaps = design.schedule.gap[design.schedule.gap > 0]
    return_rate = 1 / np.median(gaps) if design.process.is_random else 0.0
    priors = suggestions.for_series(main, "", model.steps_per_unit, return_rate)
    by_label = {model.labels[members[i][0]]: part for i, part in by_series.items() if len(members[i]) == 1}
    for label, part in by_label.items():
        priors |= suggestions.for_series(part, label, model.steps_per_unit, return_rate)
    if model.dim == "species" and len(by_label) > 1 and design.present.all(axis=1).any():
        for label in by_label:
            rate = cast(Spread, priors["growth", label]).arguments[0]
            others = sum(part["value"].max() for name, part in by_label.items() if name != label) or 1.0
            priors["competition", label] = Spread.of("HalfNormal", 1.5 * rate / others)
        priors["competition", ""] = priors["competition", model.labels[0]]
    species = np.array([model.labels[summands[0]] if len(summands) == 1 else "" for summands in members])
    priors |= for_community(model, frame.assign(species=species[frame["label"]]))
    first, last = (
        by_label[label]["value"].mean() if label in by_label else 0 for label in (model.labels[0], model.labels[-1])
    )
    return priors | suggestions.for_life_cycle(model, first / last if first and last else 1.0)
