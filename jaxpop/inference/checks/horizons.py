"""The rows of a time series that lie ahead of what a fit knows."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from jaxpop.effects.occasions import dates_after
from jaxpop.errors import InputError
from jaxpop.inference.designs.choosing import lay_out
from jaxpop.inference.designs.design import Layout
from jaxpop.inference.designs.dynamics import Dynamics
from jaxpop.inference.problem import Problem
from jaxpop.io.weather import Weather
from jaxpop.table import Table


def censuses_ahead(layout: Layout) -> np.ndarray:
    """By row: 1 at its unit's first unknown census, 2 at the next, and so on. 0 if it is known, or nothing there is."""
    rows = layout.design.rows
    when = pd.Series(layout.table[layout.along]).where(~rows.known)
    begun = np.isin(rows.unit, rows.unit[rows.known])
    return when.groupby(rows.unit).rank(method="dense").fillna(0).to_numpy(int) * begun


def with_more_censuses(problem: Problem, table: Table, weather: Weather | None, count: int) -> Problem:
    """The same fit, with further censuses in each unit that it does not know.

    They repeat the unit's last one, at the usual gap. Where the weather or a covariate ends too soon for that,
    the last real censuses are held out in their place, but never more than half.

    Args:
        problem: The fit of `table`.
        table: The rows as they were read.
        weather: What drives the model, if anything.
        count: How many censuses to add.
    """
    layout, design = problem.layout, cast(Dynamics, problem.layout.design)
    when = pd.Series(layout.table[layout.along])
    from_the_end = when.groupby(design.rows.unit).rank(method="dense", ascending=False).to_numpy()
    last = table.frame[table.frame.index.isin(layout.table.frame.index[from_the_end == 1])]
    gap = np.quantile(design.schedule.gap[design.schedule.gap > 0], 0.5, method="lower") if design.ticks > 1 else 1
    added = [_later(last, layout, steps * gap) for steps in range(1, count + 1)]
    added_frame = pd.concat(added).set_axis(-1 - np.arange(count * len(last)))  # no file has such row numbers
    longer = replace(table, frame=pd.concat([table.frame, added_frame]))
    try:
        extended = lay_out(design.model, longer, problem.settings, weather)
        return problem.with_layout(extended.knowing(extended.table.frame.index >= 0))
    except InputError:
        censuses = when.groupby(design.rows.unit).transform("nunique").to_numpy()
        return problem.with_layout(layout.knowing(from_the_end > np.minimum(count, (censuses - 1) // 2)))


def _later(rows: pd.DataFrame, layout: Layout, time_units: float) -> pd.DataFrame:
    if layout.along == "date":
        return rows.assign(date=dates_after(rows["date"].to_numpy(), time_units, layout.time_step))
    return rows.assign(time=rows["time"] + time_units * layout.time_step)
