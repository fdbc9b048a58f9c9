"""The censuses that a forecast goes on with: how often, and with which rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.inference.designs.schedule import DAY, split_ticks, whole_ticks
from jaxpop.inference.designs.series import counted_series
from jaxpop.inference.labelling import panel_name
from jaxpop.inference.observations import FAMILIES
from jaxpop.inference.observations.family import Family, Rows
from jaxpop.inference.processes.census import Counted
from jaxpop.models import Model
from jaxpop.record import facts_of
from jaxpop.table import Table


@dataclass(frozen=True)
class CensusPlan:
    """A process that acts at censuses has no law without them. So they go on as the data had them.

    Attributes:
        ticks: Steps from one census to the next.
        family: The observation model.
        counted: The series that are counted.
        columns: The fields of `Rows`, for one census.
    """

    ticks: int
    family: Family
    counted: Counted
    columns: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, fit: xr.DataTree, model: Model, unit: int, gap: float | None, family: Family | None) -> "CensusPlan":
        """Repeat the latest rows of each series in a unit: every `gap` time units, or else as the fit had its noise.

        Only a process that draws its rows needs their `family`.
        """
        facts = facts_of(fit)
        table = Table(fit["fitted"].to_dataset().to_dataframe(), "the fit")
        counted, label = counted_series(model, table)
        units = {panel_name(name, series): i for i, name in enumerate(facts["unit_names"]) for series in counted.names}
        of_row = np.array([units[panel] for panel in table["panel"]])
        origins = np.array(facts["origins"], "datetime64[ns]" if facts["along"] == "date" else float)
        elapsed = (table[facts["along"]] - origins[of_row]) / (DAY if facts["along"] == "date" else 1)
        tick, _ = split_ticks(elapsed / facts["time_step"] * model.steps_per_unit)

        counted_later = of_row[tick > 0]
        if len(counted_later) and unit not in counted_later:
            unit = counted_later[0]  # a unit that was counted only once follows one that was not
        in_unit = of_row == unit
        last_of_series = pd.Series(np.where(in_unit, tick, -1)).groupby(label).transform("max").to_numpy()
        latest = in_unit & (tick == last_of_series)
        family, table = family or FAMILIES["normal"], table.select(latest)
        rows = Rows.of(table, facts["column"], np.zeros(len(table), int), label[latest])
        rows = family.checked(rows, table, facts["column"]).knowing(np.zeros(len(table), bool))
        gaps = np.diff(np.union1d([0], tick[in_unit]))
        gap = gap or facts.get("noise_gap")
        usual = int(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1
        ticks = whole_ticks("census_gap", gap, model) if gap else usual
        return cls(ticks, family, counted, tuple(tuple(column.tolist()) for column in rows if column is not None))

    @property
    def rows(self) -> Rows:
        return Rows(*map(np.array, self.columns))
