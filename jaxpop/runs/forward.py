"""The scenario of a simulation or a forecast: from a run's own values, or from a fit's posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from jaxpop.effects.occasions import as_number
from jaxpop.errors import InputError
from jaxpop.inference.fitted_effects import StoredEffects
from jaxpop.inference.forecast import Forecast, ForecastSettings, Outlook
from jaxpop.inference.forecast_effects import NewCovariates
from jaxpop.io.public import checksum
from jaxpop.io.source import CovariateSource
from jaxpop.io.storage import settings_of
from jaxpop.models import Model
from jaxpop.record import Note, facts_of, notes_of
from jaxpop.runs.covariates import CovariateTable
from jaxpop.runs.loading import changed_since_fit, load_family, model_file
from jaxpop.runs.request import Request
from jaxpop.runs.simulation import Simulation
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
        self.start = None if self.source.start is None else as_number(self.source.start)
        self.parameters = self.request.parameters(self.model, base=self.posterior is None)
        self.categories: Mapping[str, Sequence[str]] = {}
        """Those of the covariates that are text, once there is an outlook."""

    def outlook(self, changes: Mapping[str, Any] | None = None) -> Outlook:
        """The run, with these parameters and covariates changed."""
        changes = changes or {}
        given = {name: value for name, value in self.parameters.items() if name not in changes} | dict(changes)
        if self.posterior is not None:
            return self._forecast(self.posterior, given)
        simulation = Simulation(self.run, self.model, given)
        outlook = simulation.outlook()
        self.categories = simulation.categories
        return outlook

    def _forecast(self, fit: xr.DataTree, changes: Mapping[str, Any]) -> Outlook:
        stored = StoredEffects.of(fit)
        self.categories = stored.facts.get("categories", {})
        wanted = {read.variable: read.variable in self.categories for read in stored.effects.reads}
        headers = self.run.data.columns if self.run.data else {}
        table = CovariateTable.read(self.source, wanted, stored.facts.get("units", ()), headers)
        if self.source.is_given and wanted and not table.known and not self.request.name:
            raise InputError(
                f"the new covariates have none of the fit's ({', '.join(wanted)}); name their columns alike",
                code="missing-covariate",
            )
        new = NewCovariates(
            known=table.known,
            resample=self.source.future != "table",
            period=self.source.period,
            start=self.start,
            holds_trends=self.holds_trends,
        )
        settings = self.settings.model_copy(update={"observation": load_family(self.settings.observation)})
        _refuse_edited_family(self.settings.observation, fit)
        forecast = Forecast(fit, self.model, changes, self.run.steps, settings, new)
        outlook = forecast.outlook(partial(weather_days, self.run, self.model))
        return outlook._replace(notes=outlook.notes + [note for note in notes_of(fit) if _still_holds(note)])


def _refuse_edited_family(observation: object, fit: xr.DataTree) -> None:
    """A `one-step` forecast draws from the family, so a user's file must be the one that was fitted."""
    named, facts = model_file(observation), facts_of(fit)
    if not named or facts["process"] != "one-step":
        return
    sections = [section for section in settings_of(fit).values() if isinstance(section, dict)]
    families = [section["observation"] for section in sections if isinstance(section.get("observation"), dict)]
    fitted = [family["sha256"] for family in families if family["name"].endswith(f":{facts['observation']}")]
    if fitted and checksum(named[0]) not in fitted:
        raise changed_since_fit(named[0])


def _still_holds(note: Note) -> bool:
    """Whether a fit's note bears on what is computed from its posterior."""
    doubts = ("fit", "collapse", "decline", "unused", "bound", "data")
    return note.topic == "source" or (note.level == "warning" and note.topic in doubts)
