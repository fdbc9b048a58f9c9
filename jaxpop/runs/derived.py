"""The scenarios that analyses of a model or of a fit start from."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.engine.scenario import Scenario
from jaxpop.errors import InputError
from jaxpop.forecast.scenario import ForecastSettings
from jaxpop.io.source import CovariateSource
from jaxpop.models import Model
from jaxpop.models.parameters import elements
from jaxpop.record import record, tabular
from jaxpop.results.fitted_model import FittedModel
from jaxpop.runs.forward import Forward
from jaxpop.runs.request import Request
from jaxpop.studies import growth
from jaxpop.studies.demography import demography
from jaxpop.studies.evaluation import FitAtSite
from jaxpop.studies.headline import with_conditions


def demography_of(request: Request, model: Model, fitted: FittedModel | None) -> xr.DataTree:
    """Return the demography of a long run whose covariates are drawn from past years, and whose trends stand still."""
    if model.weather or model.dim != "stage":
        raise InputError(
            "demography needs a model with stages, and without daily weather; simulate this one instead",
            code="unsupported-model",
        )
    covariates = request.run.covariates
    if covariates or fitted:
        covariates = (covariates or CovariateSource()).model_copy(update={"future": "resample"})
    run = request.run.model_copy(update={"steps": growth.STEPS, "covariates": covariates})
    settings = ForecastSettings(unit=run.predict.unit, observation=run.predict.observation or run.fit.observation)
    forward = Forward(replace(request, run=run), model, fitted, settings, long_run=True)
    outlook = forward.outlook()
    answer = demography(outlook.scenario, model, run.seed)
    text = answer.text
    if fitted:
        fit = FitAtSite(fitted, model, fitted.site(settings.unit))
        text = with_conditions(text, fit.conditions(long_run=True, changed=forward.parameters))
    notes = [note for note in outlook.notes if note.topic in ("unit", "source", "fit", "covariates")]
    tables = {"derived": tabular(pd.DataFrame(answer.rows), "quantity"), **answer.tables}
    return record("demography", text, tables, [*answer.notes, *notes])


def typical_conditions(model: Model, fitted: FittedModel | None) -> str:
    """Say which site and covariate values `typical_scenario` stands for."""
    return FitAtSite(fitted, model, fitted.site()).conditions(long_run=False) if fitted else ""


def typical_scenario(request: Request, model: Model, fitted: FittedModel | None) -> Scenario:
    """Return a model's own parameters at typical covariates; of a fit, those of its default site."""
    known = elements(model.parameters())
    if fitted is None:
        scenario = Forward(request, model, None, ForecastSettings()).outlook().scenario
        values = {name: float(x) for name, x in scenario.typical(scenario.centre()).items() if name in known}
        return Scenario.of(model, values) if scenario.adjusted else scenario

    at_site = {name: value for name, value in fitted.parameters_at(fitted.site()).items() if name in known}
    draws = {name: value for name, value in at_site.items() if np.ndim(value)}
    fixed = {name: float(value) for name, value in at_site.items() if name not in draws}
    return Scenario.of(model, fixed | request.parameters(model, base=False), draws=draws)
