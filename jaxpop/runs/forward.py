"""The scenario of a simulation or a forecast: from a run's own values, or from a fit's posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxpop.effects.occasions import as_number
from jaxpop.errors import InputError
from jaxpop.forecast.covariates import NewCovariates
from jaxpop.forecast.scenario import Forecast, ForecastSettings, Outlook
from jaxpop.io.public import checksum
from jaxpop.io.source import CovariateSource
from jaxpop.models import Model
from jaxpop.results.fitted_model import FittedModel
from jaxpop.results.spec import ModelSpec
from jaxpop.runs.covariates import CovariateTable
from jaxpop.runs.loading import changed_since_fit, load_family, model_file
from jaxpop.runs.request import Request
from jaxpop.runs.simulation import Simulation
from jaxpop.runs.sources import weather_days


@dataclass
class Forward:
    """`settings` say where a forecast starts from. In a `long_run`, a fitted trend stays at its mean."""

    request: Request
    model: Model
    fitted: FittedModel | None
    settings: ForecastSettings
    long_run: bool = False

    def __post_init__(self) -> None:
        self.run = self.request.run
        self.parameters = self.request.parameters(self.model, base=self.fitted is None)
        self.categories: Mapping[str, Sequence[str]] = {}
        """Those of the covariates that are text, once there is an outlook."""
        self.sources_read: set[str] = set()
        """The tables of the run that gave it covariates, likewise."""

    def outlook(self, changes: Mapping[str, Any] | None = None) -> Outlook:
        """The run, with these parameters and covariates changed."""
        changes = changes or {}
        given = {name: value for name, value in self.parameters.items() if name not in changes} | dict(changes)
        if self.fitted is not None:
            return self._forecast(self.fitted, given)
        simulation = Simulation(self.run, self.model, given)
        outlook = simulation.outlook()
        self.categories = simulation.categories
        self.sources_read |= simulation.sources_read
        return outlook

    def _forecast(self, fitted: FittedModel, changes: Mapping[str, Any]) -> Outlook:
        self.categories = fitted.spec.formulas.categories
        _refuse_edited_family(self.settings.observation, fitted.spec)
        settings = self.settings.model_copy(update={"observation": load_family(self.settings.observation)})
        forecast = Forecast(fitted, self.model, changes, self.run.steps, settings, self._new_covariates(fitted.spec))
        return forecast.outlook(partial(weather_days, self.run, self.model))

    def _new_covariates(self, spec: ModelSpec) -> NewCovariates:
        """Read the forecast's own table of covariates. The fit's settings hold wherever the request has none."""
        given = self.run.covariates or CovariateSource()
        of_fit = spec.covariate_settings.model_dump(exclude={"headers", *given.model_fields_set})
        source = given.model_copy(update=of_fit)
        wanted = {read.variable: read.variable in self.categories for read in spec.effects.reads}
        units = dict.fromkeys(column for site in spec.sites for column in site.labels)
        table = CovariateTable.read(source, wanted, units, spec.covariate_settings.headers, borrowed=wanted)
        if source.is_given and wanted and not table.known and not self.request.name:
            raise InputError(
                f"the new covariates have none of the fit's ({', '.join(wanted)}); name their columns alike",
                code="missing-covariate",
            )
        if table.known:
            self.sources_read.add("covariates")
        return NewCovariates(
            known=table.known,
            resample=source.future != "table",
            period=source.period,
            start=None if source.start is None else as_number(source.start),
            long_run=self.long_run,
        )


def _refuse_edited_family(observation: object, spec: ModelSpec) -> None:
    """A one-step forecast draws from the family, so a user's file must be the one that was fitted."""
    named = model_file(observation)
    if named and spec.process == "one-step" and spec.observation.sha256 not in (None, checksum(named[0])):
        raise changed_since_fit(named[0])
