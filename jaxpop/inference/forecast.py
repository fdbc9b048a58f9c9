"""Forecasts: a posterior as a scenario for the ensemble engine, under the very law that was fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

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
from jaxpop.errors import InputError, unknown
from jaxpop.inference import forecast_notes
from jaxpop.inference.census_plan import CensusPlan
from jaxpop.inference.continuation import Continuation
from jaxpop.inference.fitted_effects import StoredEffects
from jaxpop.inference.fixed_values import fixed_notes
from jaxpop.inference.forecast_effects import ForecastEffects, NewCovariates
from jaxpop.inference.labelling import flat_draws
from jaxpop.inference.observations import FAMILIES, family_of, name_of
from jaxpop.inference.observations.family import Family
from jaxpop.inference.processes import PROCESSES, Process
from jaxpop.inference.resuming import last_states
from jaxpop.inference.settings import Observation
from jaxpop.inference.stacking import take
from jaxpop.inference.states import abundances
from jaxpop.io.storage import settings_of
from jaxpop.io.weather import Season
from jaxpop.models import Model
from jaxpop.models.metrics import EXTINCTION_LEVEL
from jaxpop.models.parameters import elements, indexed, parameter_of
from jaxpop.record import Note, facts_of
from jaxpop.settings import Settings

Days = dict[str, np.ndarray] | None
WeatherFrom = Callable[[Season | None], tuple[Days, str | None, list[Note]]]
"""From the fit's dates: the daily weather, its own first date, and notes on it."""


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
        of_process = PROCESSES[self.facts["process"]].parameters(self.model) if self.is_series else {}
        self.effects = ForecastEffects(
            stored=StoredEffects.of(self.fit),
            unit=self.unit,
            new=self.covariates,
            declared=self.model.parameters() | of_process,
        )
        self.acting = self.effects.acting
        held = self.effects.held_typical(self.facts["values"] | self.draws)
        self.draws |= self.effects.fitted_levels() | {name: np.resize(x, len(flat)) for name, x in held.items()}
        self.set_covariates = {name: x for name, x in self.changes.items() if name in self.effects.variables}
        self.changes = {name: x for name, x in self.changes.items() if name not in self.set_covariates}

    @property
    def is_series(self) -> bool:
        return self.facts["design"] == "series"

    def outlook(self, weather_from: WeatherFrom) -> Outlook:
        """A time series carries on from its last census, unless it is driven by weather or `start` says otherwise."""
        scenario, timeline, notes = self._of_a_series(weather_from) if self.is_series else self._anew(weather_from)
        notes = forecast_notes.of_the_fit(self.facts, self.unit, self.settings.unit is not None) + notes
        if self.acting:
            passed = scenario.model.passed if isinstance(scenario.model, Continuation) else 0
            scenario, driven = self.effects.driving(timeline).with_values(self.set_covariates).driven(scenario, passed)
            notes += driven
        notes += self.effects.notes(self.set_covariates, draws_rows=self.facts["process"] == "one-step")
        return Outlook(scenario, timeline, notes + self._fixed_notes(scenario))

    def _anew(self, weather_from: WeatherFrom) -> Outlook:
        """From the model's own first state."""
        for key in ("start", "census_gap"):
            if getattr(self.settings, key):
                raise InputError(f"{key} needs the fit of a time series; remove it", code="needs-time-series")
        weather, first_date, notes = weather_from(None)
        scenario = self._scenario(self.model, self.draws, self.changes, self.steps, weather)
        return Outlook(scenario, self.effects.timeline(first_date), notes)

    def _of_a_series(self, weather_from: WeatherFrom) -> Outlook:
        origin, step = self.facts["origins"][self.unit], self.facts["time_step"]
        dated = self.facts["along"] == "date"
        weather, first_date, of_weather = weather_from(self._season() if dated else None)
        timeline = Timeline(0.0, step, first_date or origin) if dated else Timeline(float(origin), step, first_date)
        scenario, of_law = self._continued(weather)
        first = abundances(self.fit, "last" if self.from_end else "first", self.unit)
        of_series = forecast_notes.of_the_series(self.model, timeline, first)
        return Outlook(scenario, timeline, [*of_law, *of_series, *of_weather])

    def _changed(self, model: Model) -> dict[str, Value]:
        """The changes that are values, by full name."""
        declared = EXTINCTION_LEVEL | model.parameters() | self.acting.parameters()
        return checked_values(declared, split_relative(declared, self.changes)[0])

    def _family(self, process: Process) -> Family | None:
        """The law of a process that draws its rows. A stored result holds no code, so a user's own is given again."""
        name, given = self.facts["observation"], self.settings.observation
        if given is not None and name_of(given) != name:
            raise InputError(
                f"this fit has the observation model {name}; remove observation, or fit again with it",
                code="changed-since-fit",
            )
        if not process.draws_rows:
            return None
        if given is None and name not in FAMILIES:
            raise InputError(
                f"this fit has an observation model of your own; give it with --set observation=FILE.py:{name}",
                code="needs-user-code",
            )
        return family_of(given or name)

    def _season(self) -> Season:
        first = pd.Timestamp(self.facts["origins"][self.unit])
        return Season(first, first + pd.Timedelta(days=self.facts["last_ticks"][self.unit] / self.model.steps_per_unit))

    def _fixed_notes(self, scenario: Scenario) -> list[Note]:
        """A series goes on from its fitted state, and so not from the first state's parameters."""
        fitted, changed = elements(self.model.parameters()), self._changed(scenario.model)
        stateless = {name for name in fitted if fitted[name].declared.role != "initial" or not self.is_series}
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
            raise InputError(
                'initial has no effect on a forecast from the last census; set start = "beginning" too',
                code="conflicting-settings",
            )
        process = PROCESSES[self.facts["process"]]
        if self.settings.census_gap and not process.acts_at_censuses:
            raise InputError(
                f"census_gap has no effect on a {process.name} fit; remove it", code="conflicting-settings"
            )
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
        usual = CensusPlan.of(self.fit, self.model, self.unit, None, None) if self.settings.census_gap else fitted.plan
        has_years = bool(self.effects.drawn_anew())
        return scenario, notes + forecast_notes.of_the_process(continuation, usual.ticks, has_years)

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
        given |= self._changed(model) if changes else {}
        scenario = Scenario.of(model, given, steps, weather, drawn, lead, self.acting)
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
            return True, [
                Note(
                    "note",
                    "model",
                    f"This scenario adds {chance} to the law that was fitted.",
                    code="stochasticity-added",
                )
            ]
        text = f'The fit left out {chance}, and so does this forecast. Fit with process = "stochastic" to have it.'
        return False, [
            Note(
                "note" if continuation.process.acts_at_censuses else "warning",
                "model",
                text,
                code="stochasticity-not-fitted",
            )
        ]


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
