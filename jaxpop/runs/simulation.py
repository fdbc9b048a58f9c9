"""The scenario of a run that has no posterior, with the effects that its `[effects]` names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpop.effects.categories import Categories, categories_of, coded
from jaxpop.effects.course import Future
from jaxpop.effects.covariate import Covariate
from jaxpop.effects.covariates import Covariates
from jaxpop.effects.expanding import Expansion, acting_aims, aims_of
from jaxpop.effects.formulas import parse_all
from jaxpop.effects.occasions import Occasions, as_number
from jaxpop.effects.terms import Effects
from jaxpop.engine.driving import Driving, constants_among
from jaxpop.engine.scenario import Scenario, checked_steps
from jaxpop.engine.timeline import Timeline
from jaxpop.engine.values import checked_values, split_relative
from jaxpop.errors import Remark
from jaxpop.expressions import Read
from jaxpop.forecast.scenario import Outlook
from jaxpop.io.source import CovariateSource
from jaxpop.models import Model
from jaxpop.models.parameters import elements, parameter_of
from jaxpop.record import notices
from jaxpop.runs.covariates import CovariateTable, columns_of
from jaxpop.runs.schema import Run
from jaxpop.runs.sources import weather_days


@dataclass
class Simulation:
    """`given` are the values of its parameters, of their coefficients, and of any covariates that are held."""

    run: Run
    model: Model
    given: Mapping[str, Any]

    def __post_init__(self) -> None:
        self.formulas = parse_all(self.run.effects)
        self.wanted = columns_of(self.formulas)
        self.reads = [read for formula in self.formulas.values() for read in formula.reads]
        self.source = self.run.covariates or CovariateSource()
        of_covariates = self.wanted.keys() - self.model.parameters().keys()
        self.set_covariates = {name: value for name, value in self.given.items() if name in of_covariates}
        self.parameters = {name: value for name, value in self.given.items() if name not in of_covariates}
        self.categories: Categories = {}
        self.sources_read: set[str] = set()

    def outlook(self) -> Outlook:
        run, model = self.run, self.model
        weather, first_date, notes = weather_days(run, model, days=run.steps)
        if not self.formulas:
            scenario = Scenario.of(model, self.parameters, run.steps, weather)
            return Outlook(scenario, Timeline(first_date=first_date), notes)
        tables, remarks = self._tables()
        constants = constants_among(self.set_covariates)
        timeline, available = self._timeline(tables | constants, first_date)
        steps = checked_steps(model, run.steps or (None if weather else available), weather, 0)
        covariates, start = Covariates(constants | tables), _first_occasion(tables, timeline)
        effects = self._effects(covariates, start, steps)
        future = Future(resample=self.source.future == "resample", period=self.source.period)
        driving = Driving(covariates, self.categories, start, future).with_values(self.set_covariates)
        scenario, driven = driving.driven(Scenario.of(model, self.parameters, steps, weather, effects=effects))
        return Outlook(scenario, timeline, notes + driven + notices("data", remarks))

    def _tables(self) -> tuple[dict[str, Covariate], tuple[Remark, ...]]:
        """The covariates of `[covariates]`, and any others from the run's data; and remarks on the first."""
        data, units = self.run.data, self.run.fit.units or ()
        from_file = CovariateTable.read(self.source, self.wanted, units, data.columns if data else {})
        found = {"time", *from_file.known, *constants_among(self.set_covariates)}
        others = {name: is_label for name, is_label in self.wanted.items() if name not in found}
        by_row = data and data.model_copy(update={"sum": (), "sum_by": (), "bin": None, "fill_zeros": False})
        from_data = CovariateTable.read(by_row, others, units, {})
        self.sources_read = {name for name, read in (("covariates", from_file), ("data", from_data)) if read.known}
        return from_data.known | from_file.known, from_file.table.notes if from_file.table else ()

    def _timeline(self, known: Mapping[str, Covariate], first_date: str | None) -> tuple[Timeline, int | None]:
        """A run begins at time 0 if its covariates have that, and else when they do. It may last as long as they do."""
        changing = [read for read in self.reads if read.variable in known and known[read.variable].when is not None]
        start, step = self.source.start, self.run.fit.time_step
        if first_date or (not changing and start is None):
            return Timeline(first_date=first_date), None
        dated = any(known[read.variable].dated for read in changing) if start is None else not isinstance(start, float)
        spans = [np.array(known[read.variable].span(dated)) - read.shift * step for read in changing]
        first, last = max((span[0] for span in spans), default=0), min((span[1] for span in spans), default=np.inf)
        usual = 0.0 if not dated and first <= 0 < last else first
        begin = usual if start is None else as_number(start)
        is_endless = self.source.future == "resample" or not changing
        return Timeline.beginning(begin, dated, step), None if is_endless else max(int((last - begin) / step + 0.1), 1)

    def _effects(self, covariates: Covariates, start: Occasions, steps: int) -> Effects:
        """With a coefficient for every category that the tables have."""
        values = {read: _all_values(covariates, read, start, steps) for read in self.reads}
        self.categories = categories_of(values)
        inputs = {read.key: coded(read, column, self.categories) for read, column in values.items()}
        aims = aims_of(self.formulas, self.model.parameters())
        aims = acting_aims(aims, aims, self._intercepts(), self.formulas)
        samples = covariates.samples(replace(start, length=start.time_unit / self.model.steps_per_unit))
        return Effects(tuple(Expansion(aim, inputs, self.categories, samples).effect() for aim in aims))

    def _intercepts(self) -> dict[str, Any]:
        declared = self.model.parameters()
        of_model = {name: value for name, value in self.parameters.items() if parameter_of(name) in declared}
        defaults = {name: element.default for name, element in elements(declared).items()}
        return defaults | checked_values(declared, split_relative(declared, of_model)[0])


def _first_occasion(tables: Mapping[str, Covariate], timeline: Timeline) -> Occasions:
    """At the one place that the covariates have, if they have one."""
    labels = {key: each.places[key].unique() for each in tables.values() for key in each.places}
    return Occasions(
        count=1,
        places={key: np.array(levels, object) for key, levels in labels.items() if len(levels) == 1},
        when=np.array([timeline.start]),
        dated=timeline.first_date is not None,
        time_unit=timeline.step,
        origin=timeline.start,
    )


def _all_values(covariates: Covariates, read: Read, start: Occasions, steps: int) -> np.ndarray:
    """Those of a read's table, or the calendar's."""
    if read.variable in covariates.known:
        return covariates.known[read.variable].values
    every_step = start.some(np.zeros(steps, int))
    return covariates.at(read, replace(every_step, when=start.later(start.origin, np.arange(steps))))
