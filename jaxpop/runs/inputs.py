"""Reading what a run names: its data and its weather."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.errors import InputError
from jaxpop.inference.designs import choosing
from jaxpop.inference.problem import Problem
from jaxpop.inference.settings import FitSettings
from jaxpop.io.public import checksum, locate
from jaxpop.io.rows import MEASURED, without_conflicts
from jaxpop.io.sheet import Sheet
from jaxpop.io.source import Source
from jaxpop.io.weather import Season, Weather
from jaxpop.models import Model
from jaxpop.record import Note, notices
from jaxpop.runs.request import Request
from jaxpop.runs.schema import Run
from jaxpop.table import Table, as_text

_USUAL_COLUMNS = ("year", "stage", "species", "density", "count", "time", "date", "culture", "site")


@dataclass(frozen=True)
class FitInputs:
    """All that a fit needs, read and checked."""

    model: Model
    table: Table
    settings: FitSettings
    parameters: Mapping[str, Any]
    weather: Weather | None

    @classmethod
    def read(cls, request: Request) -> "FitInputs":
        run, model = request.run, request.model()
        if run.data is None:
            raise InputError("there are no data to fit; give --data FILE, or a [data] table in the run file")
        responses = {name: (each.column, *each.inputs) for name, each in model.responses().items()}
        expected = [*_USUAL_COLUMNS, *(column for columns in responses.values() for column in columns)]
        unfolded = model.dim, "density" if run.fit.design == "life-table" else "count"
        sheet = Sheet(run.data, expected, unfolded)
        settings = choosing.with_design(model, run.fit, sheet.names)
        table = sheet.table(choosing.columns_for(model, settings, sheet.names))
        if settings.design in ("series", "life-table"):
            cure = choosing.cure_for_unused(model, table, settings)
            table = without_conflicts(table, MEASURED, run.data.duplicates, settings.design == "series", cure)
        model = choosing.adapted(model, table, settings, request.parameters(model))
        weather = read_weather(run, model) if settings.design == "series" else None
        return cls(model, table, settings, request.parameters(model), weather)

    def pose(self, table: Table) -> Problem:
        """The fit of this table, which may be a part of the whole."""
        return Problem.of(self.model, table, self.parameters, self.settings, self.weather)

    def estimable(self, table: Table) -> Problem:
        """The same, if it has something to estimate and a method that can."""
        return self.pose(table).estimable()


def read_weather(run: Run, model: Model) -> Weather | None:
    """The weather, if the model is driven by any."""
    if model.weather and run.weather is None:
        raise InputError(f"this model is driven by daily {' and '.join(model.weather)}; give --weather FILE")
    return Weather.read(run.weather, model.weather) if run.weather and model.weather else None


def weather_days(
    run: Run, model: Model, season: Season | None = None, days: int | None = None
) -> tuple[dict[str, np.ndarray] | None, str | None, list[Note]]:
    """The days that a simulation runs over, the first of their dates, and notes on them."""
    weather = read_weather(run, model)
    if weather is None:
        return None, None, []
    window = weather.window(*weather.period(season, days), model.weather)
    dates = as_text(window.dates[0]), as_text(window.dates[-1])
    notes = notices("weather", [*window.notes, "The weather runs from {} to {}.".format(*dates)])
    return window.days, dates[0], notes + provenance(weather.source, "weather")


def provenance(source: Source | None, what: str) -> list[Note]:
    """Whose data these are, and whether they are simulated."""
    if source is None:
        return []
    credit = (
        f"{'Simulated ' + what if source.simulated else what.capitalize()}{': ' * bool(source.credit)}{source.credit}"
    )
    return notices("source", [credit.removesuffix(".") + "."] if source.credit or source.simulated else [])


def source_described(source: Source) -> dict[str, Any]:
    """A source as a result records it: with its checksum, and without the folders of this machine."""
    keys = source.model_dump(exclude_defaults=True)
    if source.frame is not None:
        content = pd.util.hash_pandas_object(source.frame).to_numpy().tobytes() + str(list(source.frame)).encode()
        return keys | {"sha256": hashlib.sha256(content).hexdigest()}
    return keys | ({"file": source.file.name, "sha256": checksum(locate(source))} if source.file else {})
