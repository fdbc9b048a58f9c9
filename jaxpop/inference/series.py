"""Time series: from a table of counts at times to the arrays that `Dynamics` runs on."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpop.engine.scenario import MOST_STEPS
from jaxpop.engine.spreads import Spread
from jaxpop.engine.stepping import series_names, series_parts
from jaxpop.errors import InputError, unknown, within_limit
from jaxpop.inference import suggestions
from jaxpop.inference.design import Layout, Suggestions, find_units, measured, observation_columns
from jaxpop.inference.dynamics import Dynamics
from jaxpop.inference.observation import Rows
from jaxpop.inference.settings import FitSettings
from jaxpop.io.weather import Weather
from jaxpop.models import Model, Parameter
from jaxpop.table import Column, Table, as_text

UNIT_COLUMNS = ("culture", "site", "replicate", "cohort")
_DAY = np.timedelta64(1, "D")


def columns(model: Model, settings: FitSettings, names: Collection[str]) -> list[Column]:
    dated = bool(model.weather) or ("date" in names and "time" not in names)
    value = "density" if "density" in names and "count" not in names else "count"
    units = UNIT_COLUMNS if settings.units is None else settings.units
    return [
        Column("date", "date") if dated else Column("time"),
        Column(value, blanks=True),
        Column(model.dim, "label", required=model.dim == "species" and len(model.labels) > 1 and "culture" in names),
        *(Column(name, "label", required=settings.units is not None) for name in units),
        *observation_columns(settings.observation or ("poisson" if value == "count" else "normal")),
    ]


def lay_out(
    model: Model, table: Table, settings: FitSettings, groups: Sequence[str], weather: Weather | None
) -> Layout:
    process, column = settings.process or "trajectory", "count" if "count" in table else "density"
    along = "date" if "date" in table else "time"
    named = [name for name in UNIT_COLUMNS if name in table] if settings.units is None else settings.units
    table = _kept_apart(table, named, settings.alone)
    unit, units = find_units(table, list(dict.fromkeys([*named, *groups])))
    series, label = _observed_series(model, table)
    members = tuple(_members(model, name) for name in series)
    present = _presence(model, unit, label, members)
    origins, time = _times(table, along, unit, settings)

    kept = ~np.isnan(table[column])
    table, unit, label, time = measured(table, column), unit[kept], label[kept], time[kept]
    tick, fraction = _ticks(table, along, time * model.steps_per_unit, process)
    if fraction.any():
        table = table.noting("Some times fall between steps, and are interpolated; more substeps shorten the steps.")
    last_tick = np.zeros(len(origins), int)
    np.maximum.at(last_tick, unit, tick + (fraction > 0))
    if not last_tick.any():
        raise InputError(f"{table.source}: a time series needs values at two or more times")
    cure = "raise time_step, or fit units apart with `by`"
    within_limit("steps over all units", last_tick.max() * len(last_tick), MOST_STEPS, cure)

    first_observed = settings.first_state == "observed" or process == "one-step"
    rows = Rows.of(table, column, unit, label)._replace(scored=(time > 0) | (not first_observed))
    gap, slot = _censuses(unit, tick, last_tick, model.steps_per_unit)
    latents = int(np.count_nonzero(gap)) * len(model.labels) if process == "state-space" else 0
    if model.weather and settings.time_step != 1:
        raise InputError("a model that is driven by daily weather steps by days; remove time_step")
    days, notes = _weather(model, weather, origins, last_tick)
    table = table.noting(*notes)
    between = fraction if fraction.any() else None
    design = Dynamics(
        model,
        latents,
        rows,
        process,
        first_observed,
        series,
        members,
        _batches(last_tick) if model.weather else (),
        tick,
        between,
        present,
        last_tick,
        gap,
        slot,
        days,
    )
    noise = Parameter(0.1, "positive", "", "process noise on the log scale, in one time unit", model.labels)
    starting = {
        model.labels[inside[0]]: np.isin(np.arange(len(origins)), unit[(label == i) & (time == 0)])
        for i, inside in enumerate(members)
        if first_observed and len(inside) == 1
    }
    return Layout(
        "series",
        design,
        table,
        column,
        along,
        settings.observation or ("negative-binomial" if column == "count" else "lognormal"),
        process,
        units,
        series,
        _suggestions(design, time),
        {"process_sd": (noise, _noise_prior(gap))} if latents else {},
        {name: ~present[:, i] for i, name in enumerate(model.labels)},
        starting,
        rounds=tick if process == "one-step" else None,
        facts={
            "origins": [as_text(origin) for origin in origins],
            "last_ticks": last_tick,
            "time_step": settings.time_step,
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


def _batches(last_tick: np.ndarray) -> tuple[tuple[tuple[int, ...], int], ...]:
    """Short and long units apart, if that halves the steps of a large fit; it doubles the compilation."""
    padded = last_tick.max() * len(last_tick)
    costs = {int(cut): np.where(last_tick <= cut, cut, last_tick.max()).sum() for cut in last_tick if cut}
    cut = min(costs, key=costs.__getitem__)
    if padded < 1000 or 2 * costs[cut] > padded:
        return ()
    short, long = (tuple(np.flatnonzero(which).tolist()) for which in (last_tick <= cut, last_tick > cut))
    return (short, cut), (long, int(last_tick.max()))


def _noise_prior(gap: np.ndarray) -> Spread:
    return Spread.of("HalfNormal", 0.5 / np.sqrt(np.median(gap[gap > 0])))


def _observed_series(model: Model, table: Table) -> tuple[tuple[str, ...], np.ndarray]:
    """The series that the table holds, in the model's spelling and order, and each row's place among them."""
    if model.dim not in table:
        return (next(iter(model.totals())),), np.zeros(len(table), int)
    known = series_names(model)
    spelling, spelt = {name.casefold(): name for name in known}, {}
    for text in dict.fromkeys(table[model.dim]):
        parts = [text] if text.casefold() in spelling else [part.strip() for part in text.split("+")]
        spelt[text] = "+".join(spelling.get(part.casefold(), part) for part in parts)
        try:
            series_parts(known, spelt[text])
        except InputError as error:
            cure = "; or name your stages, youngest first, with --set stages=A,B,C and set their parameters"
            table.refuse(table[model.dim] == text, model.dim, f"{error}{cure if hasattr(model, 'stages') else ''}")
    series = (*(name for name in known if name in spelt.values()), *sorted(set(spelt.values()) - set(known)))
    return series, np.array([series.index(spelt[text]) for text in table[model.dim]])


def _members(model: Model, series: str) -> tuple[int, ...]:
    sums = model.totals() | {label: (label,) for label in model.labels}
    parts = series_parts(series_names(model), series)
    if not all(part in sums for part in parts):
        return ()
    return tuple(model.labels.index(label) for part in parts for label in sums[part])


def _presence(model: Model, unit: np.ndarray, label: np.ndarray, members: Sequence[tuple[int, ...]]) -> np.ndarray:
    """A species with no rows in a unit is absent from it. A stage that was not counted is still there."""
    present = np.full((unit.max() + 1, len(model.labels)), model.dim != "species")
    for i, inside in enumerate(members):
        present[np.ix_(np.unique(unit[label == i]), np.array(inside or range(len(model.labels))))] = True
    return present


def _times(table: Table, along: str, unit: np.ndarray, settings: FitSettings) -> tuple[np.ndarray, np.ndarray]:
    """When each unit starts, and each row's time since then in the model's units."""
    when, start = table[along], settings.start
    origins = pd.Series(when).groupby(unit).min().to_numpy()
    if start is not None:
        if isinstance(start, datetime.date) != (along == "date"):
            raise InputError(f"start = {start} must be a {'date' if along == 'date' else 'number'}, like the data")
        origins = np.full_like(origins, start)
        table.refuse(when < origins[0], along, f"{{}} is before start = {as_text(start)}; move it, or filter rows")
    elapsed = when - origins[unit]
    return origins, (elapsed / _DAY if along == "date" else elapsed) / settings.time_step


def _ticks(table: Table, along: str, position: np.ndarray, process: str) -> tuple[np.ndarray, np.ndarray]:
    within_limit("steps", position.max(), MOST_STEPS, "raise time_step, or lower substeps")
    position = np.where(np.abs(position - np.round(position)) < 1e-3, np.round(position), position)
    tick, fraction = np.divmod(position, 1)
    if process != "trajectory":
        cure = "set time_step or substeps so that every time is a whole step"
        table.refuse(fraction > 0, along, f"{{}} falls between the steps of a {process} fit; {cure}")
    return tick.astype(int), fraction


def _censuses(
    unit: np.ndarray, tick: np.ndarray, last_tick: np.ndarray, per_unit: int
) -> tuple[np.ndarray, np.ndarray]:
    gap = np.zeros((len(last_tick), last_tick.max() + 1))
    for i, gaps in enumerate(gap):
        ticks = np.union1d([0], tick[unit == i])
        gaps[ticks[1:]] = np.diff(ticks) / per_unit
    return gap, np.maximum(np.cumsum(gap > 0).reshape(gap.shape) - 1, 0)


def _weather(
    model: Model, weather: Weather | None, origins: np.ndarray, last_tick: np.ndarray
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each unit's days from its own start, and notes on them. Shorter units repeat their last day, unseen."""
    if weather is None:
        return {}, []
    days = -(-last_tick // model.steps_per_unit)
    windows = [
        weather.window(origin, origin + count * _DAY, model.weather)
        for origin, count in zip(origins, days, strict=True)
    ]
    offsets = np.arange(days.max())
    padded = {name: np.array([w.days[name].take(offsets, mode="clip") for w in windows]) for name in model.weather}
    return padded, [note for window in windows for note in window.notes]


def _suggestions(design: Dynamics, time: np.ndarray) -> Suggestions:
    """Each label's priors come from its own rows; what has no rows of its own takes those of the first series."""
    rows, model = design.rows, design.model
    frame = pd.DataFrame({"unit": rows.unit, "time": time, "value": rows.value / rows.effort, "label": rows.label})
    by_series = dict(iter(frame.sort_values(["time", "value"]).groupby("label")))
    main = design.series.index(total) if (total := next(iter(model.totals()))) in design.series else -1
    summed = frame.groupby(["unit", "time", "label"]).mean().groupby(["unit", "time"]).sum().reset_index()
    priors = suggestions.for_series(by_series.get(main, summed), "", model.steps_per_unit)
    own = {model.labels[design.members[i][0]]: part for i, part in by_series.items() if len(design.members[i]) == 1}
    for label, part in own.items():
        priors |= suggestions.for_series(part, label, model.steps_per_unit)
    if model.dim == "species" and len(own) > 1 and design.present.all(axis=1).any():
        for label in own:
            rate = priors["growth", label].arguments[0]
            others = sum(part["value"].max() for name, part in own.items() if name != label) or 1.0
            priors["competition", label] = Spread.of("HalfNormal", 1.5 * rate / others)
        priors["competition", ""] = priors["competition", model.labels[0]]
    return priors
