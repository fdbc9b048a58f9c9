"""Weather records, daily or hourly, as one value a day."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpop.errors import InputError, listed
from jaxpop.io.rows import without_conflicts
from jaxpop.io.sheet import Sheet
from jaxpop.io.source import WeatherSource
from jaxpop.table import Column, Table, as_text

_TEMPERATURES = {
    "temperature": ("temp", "tmean", "tavg", "mean", "mean_temperature"),
    "min": ("tmin", "minimum", "min_temperature"),
    "max": ("tmax", "maximum", "max_temperature"),
}
_FULL_DAY = 0.75  # of the usual number of readings


class Window(NamedTuple):
    """Consecutive days with nothing missing."""

    dates: pd.DatetimeIndex
    days: dict[str, np.ndarray]
    notes: list[str]


@dataclass(frozen=True)
class Weather:
    """A record's readings, in °C."""

    readings: Table
    source: WeatherSource

    @classmethod
    def read(
        cls, source: WeatherSource, names: Sequence[str] = ("temperature",), assume: str | None = None
    ) -> "Weather":
        """Read the columns `names`. Without a `temperature` column, it is the mean of `min` and `max`.

        `assume` is the unit of temperatures for which neither the source nor the header gives one.
        """
        columns = [Column("date", "date", aliases=("datetime", "timestamp", "time"))]
        columns += [Column("hour", "amount", required=False)]
        columns += [Column(name, "temperature", False, True, aliases) for name, aliases in _TEMPERATURES.items()]
        columns += [Column(name, blanks=True) for name in names if name not in _TEMPERATURES]
        table = Sheet(source, (name for each in columns for name in (each.name, *each.aliases))).table(columns, assume)
        table = without_conflicts(
            _completed(table, names), [*names, *_TEMPERATURES], source.duplicates, replicates=False
        )
        return cls(table, source)

    @cached_property
    def hourly(self) -> bool:
        """Whether a usual day has several readings."""
        return bool(self.readings.frame["date"].dt.normalize().value_counts().median() > 1)

    @cached_property
    def daily(self) -> pd.DataFrame:
        """A row for every day of the record, with NaN where a day lacks a quarter of its readings or more."""
        frame = self.readings.frame
        days = frame.drop(columns="date").groupby(frame["date"].dt.normalize())
        daily = days.mean()
        if self.hourly:
            low, high = ("min", "max") if {"min", "max"} <= set(frame) else ("temperature", "temperature")
            daily = daily.assign(min=days[low].min(), max=days[high].max()) if low in frame else daily
        full = (days.count() > _FULL_DAY * days.size().median()).reindex(columns=daily.columns)
        return daily.where(full.ffill(axis=1).astype(bool)).asfreq("D")

    def period(self, first: str | None = None, days: int | None = None) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The days that the source's year, start and end choose; at most `days` of them.

        A fit's `first` date stands in for the start: in the chosen year, or in the record's first if the record
        is of another time.
        """
        source, (begin, end) = self.source, self.daily.index[[0, -1]]
        if source.year:
            january, december = pd.Timestamp(source.year, 1, 1), pd.Timestamp(source.year, 12, 31)
            begin, end = (
                (max(january, begin), min(december, end))
                if begin.year <= source.year <= end.year
                else (january, december)
            )
        if first:
            date = pd.Timestamp(first)
            begin = date if begin <= date <= end else date + pd.DateOffset(years=begin.year - date.year)
        begin, end = pd.Timestamp(source.start or begin), pd.Timestamp(source.end or end)
        return begin, begin + pd.Timedelta(days=min((end - begin).days, days - 1)) if days else end

    def window(self, first: Any, last: Any, names: Sequence[str]) -> Window:
        """The days from `first` to `last`, with short gaps filled."""
        record, first, last = (self.daily.index, pd.Timestamp(first).normalize(), pd.Timestamp(last).normalize())
        if not record[0] <= first <= last <= record[-1]:
            raise InputError(
                f"{self.readings.source} covers {_span(record[0], record[-1])}, but {_span(first, last)} is needed; "
                "give weather for those dates, or leave them out"
            )
        notes, days = [*self.readings.notes, *["Readings are averaged over each day."] * self.hourly], {}
        for name in names:
            if name not in self.daily:
                raise InputError(f"{self.readings.source} has no column '{name}'; say which it is under columns")
            days[name], filled = self._filled(self.daily[name], first, last)
            if filled:
                notes.append(
                    f"Gaps in the {name} of {self.readings.source} are filled by interpolation: {listed(filled, 6)}."
                )
        return Window(pd.date_range(first, last), days, notes)

    def _filled(self, series: pd.Series, first: pd.Timestamp, last: pd.Timestamp) -> tuple[np.ndarray, list[str]]:
        missing, spans = series.isna(), []
        filled = series.interpolate(limit_direction="both")
        for _, gap in series[missing].groupby((~missing).cumsum()[missing]):
            if gap.index[-1] < first or gap.index[0] > last:
                continue
            spans.append(_span(gap.index[0], gap.index[-1]))
            if len(gap) > self.source.max_gap or missing.all():
                raise InputError(
                    f"{self.readings.source} has no {series.name} for {spans[-1]} ({len(gap)} days); add it, "
                    f"or raise max_gap (now {self.source.max_gap}) to fill it by interpolation"
                )
        return filled[first:last].to_numpy(), spans


def _completed(table: Table, names: Sequence[str]) -> Table:
    frame = table.frame
    if "hour" in table:
        frame = frame.assign(date=frame["date"] + pd.to_timedelta(frame["hour"], "h")).drop(columns="hour")
    if "min" in table and "max" in table:
        table.refuse(table["min"] > table["max"], "min", "{} is above the day's max; correct one of them")
        if "temperature" not in table:
            frame = frame.assign(temperature=(frame["min"] + frame["max"]) / 2)
            table = table.noting("The daily mean temperature is taken as half-way between min and max.")
    if absent := [name for name in names if name not in frame]:
        raise InputError(
            f"{table.source} has no column '{absent[0]}', nor 'min' and 'max'; rename one, or say which it is "
            f"under columns (--weather-column {absent[0]}=HEADER)"
        )
    return replace(table, frame=frame)


def _span(first: pd.Timestamp, last: pd.Timestamp) -> str:
    return as_text(first) if first == last else f"{as_text(first)} to {as_text(last)}"
