"""The censuses that a forecast goes on with: how often, and with which rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpop.effects.occasions import time_units_between
from jaxpop.inference.designs.schedule import split_ticks, whole_ticks
from jaxpop.inference.designs.series import counted_series
from jaxpop.inference.labelling import panel_name
from jaxpop.inference.observations import FAMILIES
from jaxpop.inference.observations.family import Family, Rows
from jaxpop.inference.processes.census import Counted
from jaxpop.models import Model
from jaxpop.results.fitted_model import FittedModel
from jaxpop.table import Table


@dataclass(frozen=True)
class CensusPlan:
    """A process that acts at censuses is not defined without them. So they go on as the data had them.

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
    def of(
        cls, fitted: FittedModel, model: Model, series: int, gap: float | None, family: Family | None
    ) -> "CensusPlan":
        """Repeat the latest rows of one time series: every `gap` time units, or else as the fit had its noise.

        Only a process that draws its rows needs their `family`.
        """
        spec, time = fitted.spec, fitted.spec.time
        assert time is not None
        table = Table(fitted.observations, "the fit")
        counted, label = counted_series(model, table)
        by_panel = {panel_name(site.name, name): site.series for site in spec.sites for name in counted.names}
        of_row = np.array([by_panel[panel] for panel in table["panel"]])
        origins = np.array(time.origins, "datetime64[ns]" if time.dated else float)
        elapsed = time_units_between(origins[of_row], table[spec.observation.along], time.time_step)
        tick, _ = split_ticks(elapsed * model.steps_per_unit)

        counted_later = of_row[tick > 0]
        if len(counted_later) and series not in counted_later:
            series = counted_later[0]  # a site that was counted only once follows one that was not
        in_series = of_row == series
        last_of_label = pd.Series(np.where(in_series, tick, -1)).groupby(label).transform("max").to_numpy()
        latest = in_series & (tick == last_of_label)
        family = family or FAMILIES["normal"]
        table = table.select(latest)
        column = spec.observation.column
        rows = Rows.of(table, column, np.zeros(len(table), int), label[latest])
        rows = family.checked(rows, table, column).knowing(np.zeros(len(table), bool))
        gaps = np.diff(np.union1d([0], tick[in_series]))
        gap = gap or time.noise_gap
        usual = int(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1
        ticks = whole_ticks("census_gap", gap, model) if gap else usual
        return cls(ticks, family, counted, tuple(tuple(each.tolist()) for each in rows if each is not None))

    @property
    def rows(self) -> Rows:
        return Rows(*map(np.array, self.columns))
