"""Reading what a fit needs: its tables, its covariates and its weather."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxpop.inference.designs import choosing
from jaxpop.inference.designs.fates import with_life_cycle
from jaxpop.inference.influences import Drivers
from jaxpop.inference.problem import Problem
from jaxpop.inference.settings import FitSettings
from jaxpop.io.weather import Weather
from jaxpop.models import Matrix, Model
from jaxpop.runs.request import Request
from jaxpop.runs.sources import read_weather
from jaxpop.runs.tables import Data, Tables
from jaxpop.table import Table


@dataclass(frozen=True)
class FitInputs:
    """All that a fit needs, read and checked. `table` and `settings` are those of the main table."""

    model: Model
    table: Table
    settings: FitSettings
    parameters: Mapping[str, Any]
    weather: Weather | None
    others: Mapping[str, Data] = field(default_factory=dict)
    drivers: Drivers = field(default_factory=Drivers)
    covariate_table: Table | None = None

    @classmethod
    def read(cls, request: Request) -> "FitInputs":
        run, model = request.run, request.model()
        reading = Tables(run, model)
        tables = {name: reading.table(name) for name in reading.sheets}
        for name, (table, settings) in tables.items():
            if isinstance(model, Matrix) and settings.design in ("fates", "offspring"):
                model, table = with_life_cycle(model, table)
            tables[name] = Data(table, settings)
        naming = max(tables.values(), key=lambda data: (data.settings.design == "life-table", _species_in(data.table)))
        model = choosing.adapted(model, *naming, request.parameters(model))
        main, *_ = sorted(tables, key=lambda name: tables[name].settings.design != "series")
        others = {name or "data": data for name, data in tables.items() if name != main} | _beside(model, tables, main)
        has_series = tables[main].settings.design == "series"
        return cls(
            model=model,
            table=tables[main].table,
            settings=tables[main].settings,
            parameters=request.parameters(model),
            weather=read_weather(run, model) if has_series else None,
            others=others,
            drivers=Drivers(reading.formulas, reading.covariates({main: tables[main]} | tables)),
            covariate_table=reading.covariate_table.table,
        )

    def pose(self, table: Table) -> Problem:
        """The fit of this table, which may be a part of the whole. Other tables keep to the same `by`."""
        by, others = self.settings.by, dict(self.others)
        for name, (other, settings) in self.others.items():
            if by and by in other:
                others[name] = Data(other.select(other[by] == table[by][0]), settings)
        others = {name: data for name, data in others.items() if len(data.table)}
        return Problem.of(self.model, table, self.parameters, self.settings, self.weather, others, self.drivers)

    def estimable(self, table: Table) -> Problem:
        """The same, if it has something to estimate and a method that can."""
        return self.pose(table).estimable()


def _species_in(table: Table) -> int:
    return len(set(table["species"])) if "species" in table else 0


def _beside(model: Model, tables: Mapping[str, Data], main: str) -> dict[str, Data]:
    """The second responses of tables that hold two."""
    found = {}
    for name, (table, settings) in tables.items():
        response = model.responses().get(str(settings.design))
        if response and response.beside and model.responses()[response.beside].column in table:
            of_second = settings.model_copy(update={"design": response.beside, "observation": None})
            found[response.beside if name == main else f"{name or 'data'}_{response.beside}"] = Data(table, of_second)
    return found
