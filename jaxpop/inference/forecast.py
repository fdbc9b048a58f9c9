"""Forecasts: a posterior as a scenario for the ensemble engine, under the very law that was fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from jaxpop.engine.ensemble import EnsembleSettings
from jaxpop.engine.scenario import Scenario
from jaxpop.engine.spreads import Spread
from jaxpop.engine.timeline import Timeline
from jaxpop.engine.traits import randomness
from jaxpop.engine.values import Value, checked_values, split_relative
from jaxpop.errors import InputError, listed, unknown
from jaxpop.inference.census_plan import CensusPlan
from jaxpop.inference.continuation import Continuation
from jaxpop.inference.fitted_effects import StoredEffects
from jaxpop.inference.fixed_values import fixed_notes
from jaxpop.inference.forecast_effects import ForecastEffects, NewCovariates
from jaxpop.inference.labelling import flat_draws
from jaxpop.inference.lanes import take
from jaxpop.inference.observations import FAMILIES, family_of, name_of
from jaxpop.inference.observations.family import Family
from jaxpop.inference.processes import PROCESSES, Process
from jaxpop.inference.resuming import last_states
from jaxpop.inference.settings import Observation
from jaxpop.inference.states import abundances
from jaxpop.io.storage import settings_of
from jaxpop.io.weather import Season
from jaxpop.models import Model
from jaxpop.models.metrics import EXTINCTION_LEVEL
from jaxpop.models.parameters import elements, indexed, parameter_of
from jaxpop.record import Note, facts_of, notices
from jaxpop.settings import Settings

Days = dict[str, np.ndarray] | None
WeatherFrom = Callable[[Season | None], tuple[Days, str | None, list[Note]]]
"""From the fit's dates: the daily weather, its own first date, and notes on it."""

_NO_SERIES = "The fit had no time series, so the first state and all that it did not estimate are defaults: set them."
_NO_NOISE = (
    "A trajectory has no process noise, so this forecast varies only with the parameters, and understates a risk "
    'such as that of extinction. For one, fit with process = "state-space" or "stochastic".'
)


class ForecastSettings(Settings):
    """Where a forecast starts from."""

    start: Literal["end", "beginning"] | None = None
    unit: str | None = None
    census_gap: float | None = Field(default=None, gt=0)
    observation: Observation = None


class PredictSettings(ForecastSettings, EnsembleSettings): ...


class Outlook(NamedTuple):
    """A posterior as a scenario."""

    scenario: Scenario
    timeline: Timeline
    notes: list[Note]


@dataclass
class Forecast:
    """Each member takes one joint draw of the parameters and the state.

    Attributes:
        fit: The result of a fit.
        model: Its model, whose options a scenario may have changed.
        changes: Parameter values that lie over the posterior's.
        steps: How many time units to run for, if the user said.
        settings: Where to start from.
        covariates: What it is told about covariates.
    """

    fit: xr.DataTree
    model: Model
    changes: Mapping[str, Any]
    steps: int | None
    settings: ForecastSettings
    covariates: NewCovariates = field(default_factory=NewCovariates)

    def __post_init__(self) -> None:
        self.facts = facts_of(self.fit)
        self.unit = _unit(self.fit, self.settings.unit)
        flat = flat_draws(self.fit).reshape(self.facts["chains"] * self.facts["draws"], -1)
        self.draws = {name: flat[:, slots[self.unit]] for name, slots in self.facts["sources"].items()}
        self.order = np.random.default_rng(0).permutation(len(flat))  # a few members should not share one chain
        self.effects = ForecastEffects(StoredEffects.of(self.fit), self.unit, self.covariates)
        of_process = PROCESSES[self.facts["process"]].parameters(self.model) if self.facts["design"] == "series" else {}
        self.acting = self.effects.stored.effects.on(elements(self.model.parameters() | of_process))
        self.held = self.effects.held_typical(self.facts["values"] | self.draws, self.acting)
        self.draws |= self.effects.fitted_levels() | {name: np.resize(x, len(flat)) for name, x in self.held.items()}
        of_covariates = self.effects.variables - self.model.parameters().keys()
        self.set_covariates = {name: value for name, value in self.changes.items() if name in of_covariates}
        self.changes = {name: value for name, value in self.changes.items() if name not in of_covariates}

    def outlook(self, weather_from: WeatherFrom) -> Outlook:
        """A time series carries on from its last census, unless it is driven by weather or `start` says otherwise."""
        facts, notes = self.facts, self._fit_notes()
        if facts["design"] != "series":
            weather, first_date, remarks = weather_from(None)
            scenario = self._scenario(self.model, self.draws, self.changes, self.steps, weather)
            timeline = self.effects.timeline(first_date)
            scenario, driven = self._driven(scenario, timeline, 0)
            return Outlook(scenario, timeline, notes + driven + self._fixed_notes(scenario) + remarks)
        origin, dated = facts["origins"][self.unit], facts["along"] == "date"
        weather, first_date, remarks = weather_from(self._season() if dated else None)
        timeline = Timeline(
            0.0 if dated else float(origin), facts["time_step"], first_date or (origin if dated else None)
        )
        scenario, law = self._continued(weather)
        scenario, driven = self._driven(scenario, timeline, cast(Continuation, scenario.model).passed)
        return Outlook(
            scenario,
            timeline,
            [*notes, *law, *driven, *self._series_notes(timeline), *self._fixed_notes(scenario), *remarks],
        )

    def _driven(self, scenario: Scenario, timeline: Timeline, passed: int) -> tuple[Scenario, list[Note]]:
        if not self.acting:
            return scenario, []
        driving = self.effects.driving(timeline).with_values(self.set_covariates)
        scenario, notes = driving.driven(scenario, passed)
        held = self.held if self.facts["process"] == "one-step" else ()
        return scenario, notes + self.effects.notes(self.acting, held, self.set_covariates)

    def _changed(self, model: Model) -> dict[str, Value]:
        """The changes that are values, by full name."""
        declared = EXTINCTION_LEVEL | model.parameters() | self.acting.parameters()
        return checked_values(declared, split_relative(declared, self.changes)[0])

    def _family(self, process: Process) -> Family | None:
        """The law of a process that draws its rows. A stored result holds no code, so a user's own is given again."""
        name, given = self.facts["observation"], self.settings.observation
        if given is not None and name_of(given) != name:
            raise InputError(f"this fit has the observation model {name}; remove observation, or fit again with it")
        if not process.draws_rows:
            return None
        if given is None and name not in FAMILIES:
            raise InputError(
                f"this fit has an observation model of your own; give it with --set observation=FILE.py:{name}"
            )
        return family_of(given or name)

    def _season(self) -> Season:
        first = pd.Timestamp(self.facts["origins"][self.unit])
        return Season(first, first + pd.Timedelta(days=self.facts["last_ticks"][self.unit] / self.model.steps_per_unit))

    def _fixed_notes(self, scenario: Scenario) -> list[Note]:
        """A series goes on from its fitted state, and so not from the first state's parameters."""
        own, changed = elements(self.model.parameters()), self._changed(scenario.model)
        stateless = {name for name in own if own[name].declared.role != "initial" or self.facts["design"] != "series"}
        stateless |= set(elements(self.acting.parameters()))
        values = {name: value for name, value in scenario.fixed.items() if name in stateless or name in changed}
        borrowed = set(self.facts.get("borrowed", ())) - changed.keys()
        return fixed_notes(self.model, values, borrowed, self.facts.get("preset", False), "forecast")

    @property
    def from_end(self) -> bool:
        return (self.settings.start or ("beginning" if self.model.weather else "end")) == "end"

    @property
    def fitted_model(self) -> Model:
        options = settings_of(self.fit)["model"]["options"]
        return replace(self.model, **{name: value for name, value in options.items() if hasattr(self.model, name)})

    def _continued(self, weather: Days) -> tuple[Scenario, list[Note]]:
        """The scenario of a time series, and notes on its law."""
        restarted = any(parameter_of(name) == "initial" for name in self.changes)
        if restarted and self.from_end:
            raise InputError('initial has no effect on a forecast from the last census; set start = "beginning" too')
        process = PROCESSES[self.facts["process"]]
        if self.settings.census_gap and not process.acts_at_censuses:
            raise InputError(f"census_gap has no effect on a {process.name} fit; remove it")
        passed = self.facts["last_ticks"][self.unit] if self.from_end else 0
        fitted = Continuation(
            passed=passed,
            base=self.model,
            process=process,
            plan=CensusPlan.of(self.fit, self.model, self.unit, self.settings.census_gap, self._family(process)),
            noise=tuple(self.facts["noise_parameters"]) if process.draws_rows else (),
            from_fitted_state=not restarted,
        )
        step_draws, notes = (True, []) if process.step_draws else self._unfitted_chance(fitted)
        continuation = replace(fitted, process=replace(process, step_draws=step_draws))

        lead = -(-passed // self.model.steps_per_unit)
        steps = self.steps or (None if self.model.weather else lead or None)
        draws = self._with_abundances("initial" if restarted else "fitted_state", "last" if self.from_end else "first")
        scenario = self._scenario(continuation, draws, self.changes, steps, weather, lead)
        if self.from_end:
            past = self._scenario(fitted, self._with_abundances("fitted_state", "first"), {}, steps, weather, lead)
            float64 = getattr(self.settings, "precision", "float64") == "float64"
            states = last_states(self.fit, self.fitted_model, self.unit, past, float64)
            scenario = replace(scenario, states=states)
        as_fitted = (
            CensusPlan.of(self.fit, self.model, self.unit, None, None) if self.settings.census_gap else fitted.plan
        )
        has_years = (
            any(self.effects.covariates.changes_over_time(name) for name in self.effects.variables)
            or self.acting.chances
        )
        return scenario, notes + (
            [] if has_years and not process.is_random else _process_notes(continuation, as_fitted.ticks)
        )

    def _with_abundances(self, name: str, which: str) -> dict[str, np.ndarray]:
        by_label = zip(self.model.labels, abundances(self.fit, which, self.unit).T, strict=True)
        return self.draws | {indexed(name, label): draws for label, draws in by_label}

    def _scenario(
        self,
        model: Model,
        draws: Mapping[str, Any],
        changes: Mapping[str, Any],
        steps: int | None,
        weather: Days,
        lead: int = 0,
    ) -> Scenario:
        known, fixed = elements(model.parameters() | self.acting.parameters()), self.facts["values"]
        wanted = {*known, *(chance.deviate for chance in self.acting.chances)}
        if isinstance(model, Continuation):
            draws, fixed = _for_every_label(model, draws), _for_every_label(model, fixed)
        drawn = take({name: values for name, values in draws.items() if name in wanted}, self.order)
        given = {name: value for name, value in fixed.items() if name in known and name not in drawn}
        scenario = Scenario.of(
            model, given | (self._changed(model) if changes else {}), steps, weather, drawn, lead, self.acting
        )
        scenario = scenario.changed(split_relative(scenario.declared(), changes)[1])
        return replace(scenario, draw_order=self.order)

    def _unfitted_chance(self, continuation: Continuation) -> tuple[bool, list[Note]]:
        """Whether the step draws, after a fit that left its draws out: only if a scenario asks for them.

        Otherwise the fitted noise, which stands in for those draws, would be counted twice.
        """
        fitted = self.facts["values"] | {name: float(np.median(draws)) for name, draws in self.draws.items()}
        changed = self._changed(continuation)
        changed = {name: float(x.quantile(0.999)) if isinstance(x, Spread) else x for name, x in changed.items()}
        chance = randomness(self.model, self.model.bind(fitted | changed))
        if not chance:
            return False, []
        without_changes = self.fitted_model.bind(fitted | dict.fromkeys(changed, 0.0))
        if chance != randomness(self.fitted_model, without_changes):
            return True, [Note("note", "model", f"This scenario adds {chance} to the law that was fitted.")]
        text = f'The fit left out {chance}, and so does this forecast. Fit with process = "stochastic" to have it.'
        return False, [Note("note" if continuation.process.acts_at_censuses else "warning", "model", text)]

    def _series_notes(self, timeline: Timeline) -> list[Note]:
        since = timeline.first_date or f"{timeline.origin:g}"
        scale = f", in units of {timeline.step:g} of the data's time" if timeline.step != 1 else ""
        by_label = abundances(self.fit, "last" if self.from_end else "first", self.unit).T
        counted = {metric.series for metric in self.model.metrics().values()}
        empty = [
            f"The metrics are of {label}, which is absent here; set metrics or unit."
            for label, draws in zip(self.model.labels, by_label, strict=True)
            if label in counted and not draws.any()
        ]
        return notices(
            "time", [f"Metrics count time from {since}{scale}; extinction_time from the forecast's start."]
        ) + notices("unit", empty, "warning")

    def _fit_notes(self) -> list[Note]:
        facts, notes, names = self.facts, [], self.facts["unit_names"]
        if not facts["converged"] or facts["method"] == "laplace":
            notes.append(Note("warning", "fit", f"This rests on a doubtful fit. {facts['verdict']}"))
        differ = facts["design"] == "series" or any(len(set(slots)) > 1 for slots in facts["sources"].values())
        if differ and len(names) > 1 and self.settings.unit is None:
            text = f"This is for '{names[self.unit]}'; set unit for another of: {listed(names)}."
            notes.append(Note("note", "unit", text))
        if facts["design"] != "series":
            for key in ("start", "census_gap"):
                if getattr(self.settings, key):
                    raise InputError(f"{key} needs the fit of a time series; remove it")
            notes.append(Note("note", "parameters", _NO_SERIES))
        return notes


def _unit(fit: xr.DataTree, wanted: str | None) -> int:
    """The unit that is wanted, or else the first of those that hold the most stages or species."""
    names = facts_of(fit)["unit_names"]
    if wanted is not None and wanted not in names:
        raise unknown("unit", wanted, filter(None, names))
    if wanted or "states" not in fit.children:
        return names.index(wanted) if wanted else 0
    return int(fit["states"]["last_abundance"].to_numpy().any(axis=(0, 1)).sum(axis=-1).argmax())


def _for_every_label(model: Continuation, values: Mapping[str, Any]) -> dict[str, Any]:
    """The fit of a single series has one value of each noise parameter, which then serves every label."""
    filled = dict(values)
    for name in model.noise:
        if name in values:
            filled |= dict.fromkeys((indexed(name, label) for label in model.noise_labels), values[name])
    return filled


def _process_notes(model: Continuation, fitted_ticks: int) -> list[Note]:
    """`fitted_ticks` is the usual number of steps between the censuses at which the fit had its noise."""
    if not model.process.is_random:
        return [Note("note", "model", _NO_NOISE)]
    if not model.process.acts_at_censuses:
        return []
    name, ticks = model.process.name, model.plan.ticks
    gap = f"{fitted_ticks / model.steps_per_unit:g} {model.time_unit}s"
    cure = 'For noise in every time unit, fit with process = "state-space" and noise_gap = 1.'
    if ticks != fitted_ticks:
        text = f"The {name} noise was measured over gaps of {gap}, and may be far off for another census_gap. {cure}"
        return [Note("warning", "time", text)]
    text = (
        f"This {name} fit has its noise every {gap}, and none between. The forecast is too narrow between those "
        f"times, and understates the risk of a low point. {cure}"
    )
    return [Note("note", "time", text)] * (ticks > model.steps_per_unit)
