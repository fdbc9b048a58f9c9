"""The papers are reproduced through the same entry as any user's run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.runs.changes import Changes, ModelOrRun
from jaxpop.runs.request import Command
from jaxpop.runs.tasks import task_for


def run(
    command: Command, model: ModelOrRun, parameters: Mapping[str, Any] | None = None, **settings: Any
) -> xr.DataTree:
    """One command's result."""
    return task_for(model, command, Changes(parameters=parameters, by_name=settings)).run()


def series(simulation: xr.DataTree, name: str) -> np.ndarray:
    """One series of a simulation."""
    return simulation["trajectory"]["value"].sel(series=name).to_numpy()
