"""From what a user names, a run or a stored fit, to a task. Nothing in a stored file decides which code runs."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxpop.errors import InputError
from jaxpop.io import storage
from jaxpop.io.public import checksum
from jaxpop.io.source import WeatherSource
from jaxpop.runs.bundled import bundled_runs
from jaxpop.runs.commands import Task, prepare
from jaxpop.runs.loading import BUILT_IN, build_model, model_file
from jaxpop.runs.request import Request


def is_stored(what: Any) -> bool:
    """Whether this is a result, or a path to one, and not a run."""
    if isinstance(what, str | os.PathLike):
        return str(what).endswith(".nc") or (Path(what) / storage.RESULT_FILE).is_file()
    return isinstance(what, xr.DataTree)


def task_for(what: Any, command: str | None, changes: Mapping[str, Any]) -> Task:
    """A command on a run, or on a fit's posterior.

    To predict from a run, it is fitted first, with those changes that concern its model or its data.
    """
    changes = {key: value for key, value in changes.items() if value is not None}
    # A folder of results may be named after its bundled run, and only hides that run from `predict`.
    if is_stored(what) and (command == "predict" or str(what) not in bundled_runs()):
        if command not in (None, "predict", "ensemble", "sensitivity"):
            raise InputError(f"{command} takes a run file or a bundled run's name, not a stored result")
        fit = what if isinstance(what, xr.DataTree) else storage.load(what)
        return prepare(request_after(fit, "sensitivity" if command == "sensitivity" else "predict", changes), fit)
    if command != "predict":
        return prepare(Request.of(what, command, changes))
    options = [option.name for option in fields(Request.of(what, command, changes).model())]
    shared = ("data", "weather", "seed", "device", "model", "fit", *options)
    for_fit = {key: value for key, value in changes.items() if key.split(".")[0] in shared}
    fit = prepare(Request.of(what, "fit", for_fit)).run()
    return prepare(request_after(fit, command, changes, what), fit)


def request_after(fit: xr.DataTree, command: str, changes: Mapping[str, Any], run: Any = None) -> Request:
    """A request for the fit's model, as it was fitted. A `run` adds its own settings for the command."""
    if fit.attrs.get("kind") != "fit":
        raise InputError(
            f"{command} needs a single fit, but this is the result of {fit.attrs.get('kind')}; run `fit` first"
        )
    stored = storage.settings_of(fit)
    name, model = stored["model"]["name"], changes.get("model")
    if run is None and model is None and name not in BUILT_IN:
        raise InputError(
            f"this fit has a model of your own, and a stored result never runs code; give it as model (--model {name})"
        )
    request = Request.of(
        run or model or name, command, {"title": stored["title"], "options": stored["model"]["options"], **changes}
    )
    fitted, changed = build_model(request.run.model, stored["model"]["options"]), request.model()
    if (fitted.parameters(), fitted.steps_per_unit) != (changed.parameters(), changed.steps_per_unit):
        raise InputError("that option changes what the fitted parameters mean; fit again with it, or leave it out")
    named = model_file(request.run.model)
    if named and stored["model"]["sha256"] not in (None, checksum(named[0])):
        raise InputError(f"{named[0]} has changed since the fit; fit again, or give the file as it was")
    return _with_stored_weather(request, fit)


def _with_stored_weather(request: Request, fit: xr.DataTree) -> Request:
    """The fit's own weather serves, unless the request names other weather."""
    given = request.run.weather
    if "weather" not in fit.children or (given and (given.file or given.url or given.frame is not None)):
        return request
    keys = given.model_dump(include={"year", "start", "end", "max_gap"}) if given else {}
    frame = pd.DataFrame({name: days.to_numpy() for name, days in fit["weather"].variables.items()})
    weather = WeatherSource(frame=frame, temperature_unit="C", **keys)
    return replace(request, run=request.run.model_copy(update={"weather": weather}))
