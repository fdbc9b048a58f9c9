"""The states of a fitted time series, as groups of its result: to show, and for a forecast to carry on from."""

from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.effects.occasions import dates_after
from jaxpop.inference.designs.design import States
from jaxpop.inference.designs.dynamics import Dynamics
from jaxpop.inference.problem import Problem
from jaxpop.record import INTERVAL, tabular

_BY_UNIT = ("chain", "draw", "unit")


def state_groups(problem: Problem, states: States | None, shape: tuple[int, ...]) -> dict[str, xr.Dataset]:
    """`states` has each draw's first and last abundances, `last_state` the whole last state, `latent` the path."""
    if states is None:
        return {}
    model = problem.target.design.model

    def by_chain(array: np.ndarray, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (*_BY_UNIT, *dims), array.reshape(*shape, *array.shape[1:])

    ends = {"first_abundance": by_chain(states.first, model.dim), "last_abundance": by_chain(states.last, model.dim)}
    groups = {"states": xr.Dataset(ends, {"unit": problem.layout.unit_names, model.dim: list(model.labels)})}
    if states.last_state is not None:
        arrays = {f"part_{i}": part for i, part in enumerate(states.last_state)}
        arrays |= {} if states.start_key is None else {"start_key": states.start_key}
        groups["last_state"] = xr.Dataset(
            {name: by_chain(x, *(f"{name}_axis_{i}" for i in range(x.ndim - 2))) for name, x in arrays.items()}
        )
    if states.path is not None:
        path = states.path
        if states.path_sd is not None:
            path = path * np.exp(states.path_sd * np.random.default_rng(0).standard_normal(path.shape))
        groups["latent"] = tabular(_latent_table(problem, path))
    return groups


def _latent_table(problem: Problem, path: np.ndarray) -> pd.DataFrame:
    """The true abundances over time, from draws by unit, time and label."""
    layout, design = problem.layout, cast(Dynamics, problem.layout.design)
    within = design.path_ticks[None] <= design.schedule.last_tick[:, None]
    unit, moment, label = np.nonzero(within[:, :, None] & design.present[:, None])
    time_units = design.path_ticks[moment] / design.model.steps_per_unit
    elapsed = time_units * layout.time_step
    origin = np.array(layout.origin_texts)[unit]
    dated = layout.along == "date"
    when = dates_after(origin.astype("datetime64[s]"), time_units, layout.time_step) if dated else None
    draws = path[:, unit, moment, label]
    median, low, high = np.quantile(draws, [0.5, *INTERVAL], axis=0)
    return pd.DataFrame(
        {
            "unit": np.array(layout.unit_names)[unit],
            "series": np.array(design.model.labels)[label],
            layout.along: origin.astype(float) + elapsed if when is None else when,
            "mean": draws.mean(axis=0),
            "median": median,
            "low": low,
            "high": high,
        }
    )
