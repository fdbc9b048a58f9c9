"""What jaxpop understood of a run, without running it."""

import pandas as pd
import xarray as xr

from jaxpop.engine.scenario import Scenario
from jaxpop.errors import listed
from jaxpop.inference.problem import Problem
from jaxpop.models import Model
from jaxpop.models.parameters import elements
from jaxpop.record import notices, record, tabular
from jaxpop.runs.inputs import FitInputs
from jaxpop.table import Table, as_text


def check_scenario(scenario: Scenario) -> xr.DataTree:
    """Every parameter's value or distribution, for a run without data."""
    answer = f"The run is sound: {scenario.steps:,} steps of a model with {listed(scenario.model.labels)}."
    return record("check", answer, {"parameters": _parameters(scenario.model, scenario.described())})


def check_fit(inputs: FitInputs, problem: Problem) -> xr.DataTree:
    """The columns as they were read, and every parameter's value or prior."""
    model = inputs.model
    layout, tables = problem.layout, [inputs.table, *([inputs.weather.readings] if inputs.weather else [])]
    priors = {slot.name: slot.prior for slot in problem.slots}
    process = "" if layout.process == "none" else f", {layout.process}"
    return record(
        "check",
        f"{len(inputs.table):,} rows of {inputs.table.source} are read as {layout.name} data{process}, with "
        f"{layout.observation} observations, to estimate {len(priors)} numbers.",
        {
            "columns": tabular(pd.DataFrame([row for table in tables for row in _columns(table)])),
            "parameters": _parameters(model, priors | problem.target.fixed),
            "data": tabular(inputs.table.frame.rename_axis("file_row").reset_index()),
        },
        notices("data", layout.table.notes),
        rows=len(inputs.table),
        design=layout.name,
        observation=layout.observation,
        process=layout.process,
        labels=model.labels,
    )


def _columns(table: Table) -> list[dict[str, object]]:
    rows = []
    for name, column in table.frame.items():
        values = column.dropna()
        ranged = column.dtype.kind in "fM" and len(values)
        shown = f"{as_text(values.min())} to {as_text(values.max())}" if ranged else listed(values.unique(), 8)
        rows.append(
            {
                "file": table.source,
                "column": name,
                "header": table.headers.get(str(name), ""),
                "blank": column.isna().sum(),
                "values": shown,
            }
        )
    return rows


def _parameters(model: Model, values: dict[str, object]) -> xr.Dataset:
    known = {name: element.declared for name, element in elements(model.parameters()).items()} | model.parameters()
    declared = [known.get(name) or known.get(name.split("[")[0]) for name in values]
    columns = {"parameter": list(values), "value": [as_text(value) for value in values.values()]}
    about = {name: [getattr(each, name, "") for each in declared] for name in ("unit", "meaning")}
    return tabular(columns | about, "parameter")
