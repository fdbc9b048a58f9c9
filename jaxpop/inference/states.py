"""The states of a fitted time series, as groups of its result: to show, and for a forecast to carry on from."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.arrays import AnyArray
from jaxpop.inference.designs.design import States
from jaxpop.inference.designs.dynamics import Dynamics
from jaxpop.inference.problem import Problem
from jaxpop.record import INTERVAL, tabular

_BY_UNIT = ("chain", "draw", "unit")


class LastState(NamedTuple):
    """One unit's whole state at its last census, by draw.

    Attributes:
        parts: The state's arrays, or None if its abundances are all of it.
        start_key: The data of the key that drew its first state, where one did.
    """

    parts: list[AnyArray] | None
    start_key: AnyArray | None = None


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
        groups["latent"] = tabular(_latent_table(problem, states.path))
    return groups


def _latent_table(problem: Problem, path: np.ndarray) -> pd.DataFrame:
    """The true abundances over time, from draws by unit, time and label."""
    layout, design = problem.layout, cast(Dynamics, problem.layout.design)
    within = design.path_ticks[None] <= design.schedule.last_tick[:, None]
    unit, moment, label = np.nonzero(within[:, :, None] & design.present[:, None])
    elapsed = design.path_ticks[moment] / design.model.steps_per_unit * problem.settings.time_step
    origin = np.array(layout.facts["origins"])[unit]
    dated = layout.along == "date"
    when = pd.to_datetime(origin, format="ISO8601") + pd.to_timedelta(elapsed, "D") if dated else None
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


def abundances(fit: xr.DataTree, which: str, unit: int) -> np.ndarray:
    """A unit's `first` or `last` abundances, by draw and label."""
    return _of_unit(fit["states"][f"{which}_abundance"], unit)


def stored_last_state(fit: xr.DataTree, unit: int) -> LastState | None:
    """None for a trajectory, whose parameters decide its state, and for any fit of format 1."""
    if "last_state" not in fit.children:
        return None
    group = fit["last_state"].to_dataset()
    start_key = _of_unit(group["start_key"], unit) if "start_key" in group else None
    count = len(group.data_vars) - (start_key is not None)
    return LastState([_of_unit(group[f"part_{i}"], unit) for i in range(count)], start_key)


def _of_unit(variable: Any, unit: int) -> np.ndarray:
    array = variable.to_numpy()[:, :, unit]
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
