"""The scenario of a simulation or a forecast: from a run's own values, or from a fit's posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.effects.course import Future
from jaxpop.effects.covariate import Covariate
from jaxpop.effects.covariates import Covariates
from jaxpop.effects.expanding import Expansion, acting_aims, aims_of, categories_of, coded
from jaxpop.effects.expressions import Read
from jaxpop.effects.formulas import parse_all
from jaxpop.effects.occasions import Occasions, as_numbers
from jaxpop.effects.terms import Effects
from jaxpop.engine.driving import Driving, constants_among
from jaxpop.engine.scenario import Scenario, checked_steps
from jaxpop.engine.timeline import Timeline
from jaxpop.engine.values import checked_values, split_relative
from jaxpop.errors import InputError
from jaxpop.inference.fitted_effects import StoredEffects
from jaxpop.inference.forecast import Forecast, ForecastSettings, Outlook
from jaxpop.inference.forecast_effects import NewCovariates
from jaxpop.io.source import CovariateSource
from jaxpop.models import Model
from jaxpop.models.parameters import elements, parameter_of
from jaxpop.record import Note, notes_of, notices
from jaxpop.runs.covariates import CovariateTable, columns_of
from jaxpop.runs.loading import load_family
from jaxpop.runs.request import Request
from jaxpop.runs.sources import weather_days


@dataclass
class Forward:
    """`settings` say where a forecast starts from. With `holds_trends`, a fitted trend stays at its mean."""

    request: Request
    model: Model
    posterior: xr.DataTree | None
    settings: ForecastSettings
    holds_trends: bool = False

    def __post_init__(self) -> None:
        self.run = self.request.run
        self.source = self.run.covariates or CovariateSource()
        self.start = None if self.source.start is None else float(as_numbers(_as_time(self.source.start)))
        self.parameters = self.request.parameters(self.model, base=self.posterior is None)
        self.categories: Mapping[str, Sequence[str]] = {}
        """Those of the covariates that are text, once there is an outlook."""

    def outlook(self, changes: Mapping[str, Any] | None = None) -> Outlook:
        """The run, with these parameters and covariates changed."""
        given = {name: value for name, value in self.parameters.items() if name not in (changes or {})} | dict(
            changes or {}
        )
        return self._simulation(given) if self.posterior is None else self._forecast(self.posterior, given)

    def _forecast(self, fit: xr.DataTree, changes: Mapping[str, Any]) -> Outlook:
        stored = StoredEffects.of(fit)
        self.categories = stored.facts.get("categories", {})
        wanted = {read.variable: read.variable in self.categories for read in stored.effects.reads}
        headers = self.run.data.columns if self.run.data else {}
        table = CovariateTable.read(self.source, wanted, stored.facts.get("units", ()), headers)
        if self.source.is_given and wanted and not table.known and not self.request.name:
            raise InputError(
                f"the new covariates have none of the fit's ({', '.join(wanted)}); name their columns alike"
            )
        new = NewCovariates(
            table.known, self.source.future != "table", self.source.period, self.start, self.holds_trends
        )
        settings = self.settings.model_copy(update={"observation": load_family(self.settings.observation)})
        forecast = Forecast(fit, self.model, changes, self.run.steps, settings, new)
        outlook = forecast.outlook(partial(weather_days, self.run, self.model))
        return outlook._replace(notes=outlook.notes + [note for note in notes_of(fit) if _still_holds(note)])

    def _simulation(self, given: Mapping[str, Any]) -> Outlook:
        run, model, formulas = self.run, self.model, parse_all(self.run.effects)
        weather, first_date, notes = weather_days(run, model, days=run.steps)
        if not formulas:
            return Outlook(Scenario.of(model, given, run.steps, weather), Timeline(first_date=first_date), notes)
        of_covariates = columns_of(formulas).keys() - model.parameters().keys()
        set_covariates = {name: value for name, value in given.items() if name in of_covariates}
        given = {name: value for name, value in given.items() if name not in of_covariates}
        covariates = Covariates(constants_among(set_covariates) | self._tables)
        reads = [read for formula in formulas.values() for read in formula.reads]
        timeline, available = self._timeline(covariates.with_all(constants_among(set_covariates)), reads, first_date)
        steps = checked_steps(model, run.steps or (None if weather else available), weather, 0)
        start = self._first_occasion(timeline)
        samples = {read: _sample(covariates, read, start, steps) for read in reads}
        self.categories = categories = categories_of(samples)
        inputs = {read.key: coded(read, own, categories) for read, own in samples.items()}
        aims = aims_of(formulas, model.parameters())
        aims = acting_aims(aims, aims, _intercepts(model, given), formulas)
        whole = covariates.samples(replace(start, length=start.time_unit / model.steps_per_unit))
        effects = Effects(tuple(Expansion(aim, inputs, categories, whole).effect() for aim in aims))
        driving = Driving(covariates, categories, start, Future(self.source.future == "resample", self.source.period))
        scenario, driven = driving.with_values(set_covariates).driven(
            Scenario.of(model, given, steps, weather, effects=effects)
        )
        return Outlook(scenario, timeline, notes + driven + notices("data", self._remarks))

    @cached_property
    def _tables(self) -> dict[str, Covariate]:
        """Those of `[covariates]`, and any others from the run's data."""
        run, wanted = self.run, columns_of(parse_all(self.run.effects))
        headers = run.data.columns if run.data else {}
        own = CovariateTable.read(self.source, wanted, run.fit.units or (), headers)
        self._remarks = own.table.notes if own.table else ()
        data = run.data and run.data.model_copy(update={"sum": (), "sum_by": ()})
        others = {
            name: is_label for name, is_label in wanted.items() if name not in (*own.known, *self.parameters, "time")
        }
        return CovariateTable.read(data, others, run.fit.units or (), {}).known | own.known

    def _timeline(
        self, covariates: Covariates, reads: list[Read], first_date: str | None
    ) -> tuple[Timeline, int | None]:
        """A run begins at time 0 if its covariates have that, and else when they do. It may last as long as they do."""
        each = [
            (own, read.shift) for read in reads if (own := covariates.known.get(read.variable)) and own.when is not None
        ]
        if first_date or (not each and self.start is None):
            return Timeline(first_date=first_date), None
        dated = any(own.dated for own, _ in each) if self.start is None else not isinstance(self.source.start, float)
        step = self.run.fit.time_step
        spans = np.array([np.array(own.span(dated)) - shift * step for own, shift in each] or [[0, np.inf]])
        first, last = spans[:, 0].max(), spans[:, 1].min()
        begin = self.start if self.start is not None else 0.0 if not dated and first <= 0 < last else first
        available = None if self.source.future == "resample" or not each else max(int((last - begin) / step + 0.1), 1)
        return Timeline.beginning(begin, dated, step), available

    def _first_occasion(self, timeline: Timeline) -> Occasions:
        """At the one place that the covariates have, if they have one."""
        labels = {key: each.places[key].unique() for each in self._tables.values() for key in each.places}
        places = {key: np.array(own, object) for key, own in labels.items() if len(own) == 1}
        start = Occasions(1, places, np.array([timeline.start]), timeline.first_date is not None)
        return replace(start, time_unit=timeline.step, origin=timeline.start)


def _as_time(value: Any) -> Any:
    return value if isinstance(value, float) else np.datetime64(value)


def _sample(covariates: Covariates, read: Read, start: Occasions, steps: int) -> np.ndarray:
    """All values that a read takes: those of its table, or the calendar's."""
    if read.variable in covariates.known:
        return covariates.known[read.variable].values
    every_step = start.some(np.zeros(steps, int))
    return covariates.at(read, replace(every_step, when=start.later(start.origin, np.arange(steps))))


def _intercepts(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    declared = model.parameters()
    own = {name: value for name, value in given.items() if parameter_of(name) in declared}
    defaults = {name: element.default for name, element in elements(declared).items()}
    return defaults | checked_values(declared, split_relative(declared, own)[0])


def _still_holds(note: Note) -> bool:
    """Whether a fit's note bears on what is computed from its posterior."""
    doubts = ("fit", "collapse", "decline", "unused", "bound", "data")
    return note.topic == "source" or (note.level == "warning" and note.topic in doubts)
