"""A fit's effects in a forecast: covariates from a table or from past years, and year effects drawn anew."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpop.effects.course import Future
from jaxpop.effects.covariate import Covariate
from jaxpop.effects.occasions import Occasions, as_numbers
from jaxpop.engine.driving import Driving
from jaxpop.engine.timeline import Timeline
from jaxpop.errors import Caution, Remark, listed
from jaxpop.inference.fitted_effects import FIT_MEANS, StoredEffects
from jaxpop.models.parameters import Parameter, elements
from jaxpop.record import Note, facts_of, notices


class NewCovariates(NamedTuple):
    """What a forecast is told about covariates.

    Attributes:
        known: Those of its own table, which lie over the fit's.
        resample: Whether past years may stand in where a table ends.
        period: The length of such a year, if it is not the usual one.
        start: When a forecast begins that has no time series to carry on.
        holds_trends: Whether the time itself stays at its mean in the fit.
    """

    known: Mapping[str, Covariate] = {}
    resample: bool = True
    period: float | None = None
    start: float | None = None
    holds_trends: bool = False


@dataclass
class ForecastEffects:
    """The `stored` effects in one `unit`. Those act whose parameter is `declared`: the model's and the process's."""

    stored: StoredEffects
    unit: int
    new: NewCovariates
    declared: Mapping[str, Parameter]

    def __post_init__(self) -> None:
        self.facts = self.stored.facts
        self.acting = self.stored.effects.on(elements(self.declared))
        self.held = set(self.stored.effects.targets) - set(self.acting.targets)
        self.place = {column: labels[self.unit] for column, labels in self.facts.get("units", {}).items()}
        local = {name: each.at_place(self.place) for name, each in self.stored.covariates.known.items()}
        for name, each in self.new.known.items():
            before = local[name] if name in local and local[name].when is not None else None
            local[name] = replace(each.at_place(self.place), before=before)
        reads = self.stored.effects.reads
        self.trends = [read for read in reads if read.variable in ("time", "year", *self.stored.covariates.aliases)]
        for read in self.trends if self.new.holds_trends else ():
            local[read.variable] = Covariate.constant(read.variable, self.facts["typical"][read.key], FIT_MEANS)
        self.covariates = self.stored.covariates.with_all(local)

    @property
    def variables(self) -> set[str]:
        """The covariates that a forecast can set."""
        return {read.variable for read in self.stored.effects.reads} - self.declared.keys()

    def fitted_levels(self) -> dict[str, np.ndarray]:
        """The draws of the deviates that are this unit's own for good, such as its site's."""
        found, here = {}, self._occasion(0.0, False, 1.0)
        for chance in self.stored.effects.chances:
            is_known = all(name in self.place or name in self.covariates.known for name in chance.group)
            if is_known and not any(map(self.covariates.changes_over_time, chance.group)):
                found[chance.deviate] = self.stored.deviates(
                    chance.deviate, self.covariates.levels(chance.group, here)[0]
                )
        return {name: draws for name, draws in found.items() if draws is not None}

    def drawn_anew(self) -> list[str]:
        """The SDs of the other random effects."""
        fitted = self.fitted_levels()
        return [chance.sd for chance in self.acting.chances if chance.deviate not in fitted]

    def held_typical(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The parameters whose effects do not act in a forecast, at the fit's typical covariates."""
        return self.stored.at_typical(values, self.held)

    def timeline(self, first_date: str | None) -> Timeline:
        """For a fit without a time series: from the weather's first day, or else from where the fitted times end."""
        if first_date or not self.facts:
            return Timeline(first_date=first_date)
        if self.facts["fitted"]:
            dated, begin = self.facts["dated"], self.facts["fitted"][1]
        else:
            changing = [each for each in self.new.known.values() if each.when is not None]
            dated = any(each.dated for each in changing)
            begin = max((each.span(dated)[0] for each in changing), default=0.0)
        return Timeline.beginning(begin if self.new.start is None else self.new.start, dated)

    def driving(self, timeline: Timeline) -> Driving:
        """Another season is counted from its own first day."""
        dated, facts = timeline.first_date is not None, facts_of(self.stored.fit)
        begin, origin = timeline.start, self.facts["origin"]
        if dated and "origins" in facts:
            origin += begin - as_numbers(np.datetime64(facts["origins"][self.unit]))
        fitted = self.facts["fitted"] if dated == self.facts["dated"] else None
        categories = {name: tuple(labels) for name, labels in self.facts["categories"].items()}
        start = self._occasion(begin, dated, timeline.step, origin)
        return Driving(self.covariates, categories, start, Future(self.new.resample, self.new.period, fitted))

    def _occasion(self, when: float, dated: bool, time_unit: float, origin: float = 0.0) -> Occasions:
        places = {column: np.array([label], object) for column, label in self.place.items()}
        return Occasions(1, places, np.array([when]), dated, time_unit=time_unit, origin=origin)

    def notes(self, overridden: Collection[str], draws_rows: bool) -> list[Note]:
        """On what is drawn anew, what is extrapolated, and what is held though the process draws its rows."""
        texts: list[Remark] = []
        if anew := self.drawn_anew():
            texts.append(Remark(f"Each member draws new levels for {listed(anew)}.", code="new-random-levels"))
        trends = {read.variable for read in self.trends if read in self.acting.reads} - set(overridden)
        if trends and not self.new.holds_trends:
            advice = f"hold it with --set {min(trends)}=VALUE"
            texts.append(
                Caution(f"The trend in {listed(trends)} goes on beyond the data; {advice}.", code="trend-extrapolated")
            )
        if self.held and draws_rows:
            texts.append(Remark(f"{listed(sorted(self.held))} is held at the fit's typical covariates.", code="held"))
        return notices("covariates", texts)
