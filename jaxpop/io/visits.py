"""Surveys that list only what was found: the zeros that they leave out, and their sums by day, week or month."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpop.errors import Caution, InputError, Remark, counted, listed
from jaxpop.io.headers import OF_TIME, without_unit
from jaxpop.io.labels import identity
from jaxpop.io.rows import groups_within, unread_labels
from jaxpop.table import Table, as_text

_LABELS = ("species", "stage")
_CLOCKS = ("date", "time", "year")
_LARGEST_SMALL_COUNT = 10  # a species that never had fewer was probably not missed by chance
_MOST_SLIPS = 0.2  # as a share of the rows; a list of single animals repeats far more
_PERIODS = {"day": "D", "week": "W-SUN", "month": "M"}


def label_column(table: Table) -> str | None:
    """The column that says what was counted."""
    return next((name for name in _LABELS if name in table), None)


def visit_columns(table: Table) -> list[str]:
    """The columns that together say when and where something was counted."""
    places = [name for name in table.frame if table[name].dtype.kind == "O" and name != label_column(table)]
    return list(dict.fromkeys([*places, *(name for name in _CLOCKS if name in table)]))


def _value_column(table: Table) -> str | None:
    return next((name for name in ("count", "density") if name in table), None)


def _rows_lacking(table: Table, other_visits: pd.DataFrame) -> pd.DataFrame:
    """For each visit and each label that has no row at it, a copy of another row of the visit with that label."""
    label, keys = str(label_column(table)), visit_columns(table)
    other_visits = other_visits.copy()
    for name in other_visits.select_dtypes(["object", "str"]):
        spellings = {identity(text): text for text in table.frame[name].dropna().unique()}
        other_visits[name] = other_visits[name].map(
            lambda text, known=spellings: known.get(identity(text), text), "ignore"
        )

    visits = pd.concat([table.frame, other_visits]) if len(other_visits) else table.frame
    visits = visits.dropna(subset=keys).drop_duplicates(keys)
    wanted = pd.concat(visits.assign(**{label: each}) for each in table.frame[label].unique())
    present = pd.MultiIndex.from_frame(table.frame[[*keys, label]])
    return wanted[~pd.MultiIndex.from_frame(wanted[[*keys, label]]).isin(present)]


def with_zeros(table: Table, other_visits: pd.DataFrame) -> Table:
    """Return the table with a count of 0 for each species that has no row at a visit.

    Args:
        table: One row for each species, or stage, that was found at a visit.
        other_visits: The rows of the species that a filter left out. They show that their visits took place.
    """
    label, value = label_column(table), _value_column(table)
    if label is None or value is None or table.frame.columns.intersection(_CLOCKS).empty:
        raise InputError(
            f"{table.source}: fill_zeros needs a time, a count and a column of species or stages; "
            "say which they are under columns, or remove it",
            code="missing-column",
        )
    is_sum = table.frame[label].str.contains(r"^total$|\w\+\w", case=False)
    table.refuse(is_sum, label, "{} is a sum of others, so fill_zeros cannot tell what was counted; filter it out")

    zeros = _rows_lacking(table, other_visits).assign(**{value: 0.0})
    zeros[zeros.columns.intersection(["lower", "upper", "se"])] = np.nan
    text = f"{table.source}: {counted(len(zeros), 'count')} of 0 added, where a {label} has no row at a visit."
    filled = replace(table, frame=pd.concat([table.frame, zeros]).sort_index(kind="stable"))
    return filled.noting(Remark(text, code="zeros-filled"))


def may_lack_zeros(table: Table) -> bool:
    """Whether this is a time series by species in which nothing was ever counted as 0."""
    value = _value_column(table)
    is_series = "date" in table or "time" in table
    return is_series and "species" in table and value is not None and not (table[value] == 0).any()


def noting_absent_rows(table: Table, other_visits: pd.DataFrame) -> Table:
    """Warn if a table without zeros has visits at which a scarce species of that place has no row."""
    value = str(_value_column(table))
    series = [*(name for name in visit_columns(table) if name not in _CLOCKS), "species"]
    smallest = table.frame.groupby(series)[value].min()
    scarce = smallest if value == "density" else smallest[smallest <= _LARGEST_SMALL_COUNT]
    lacking = _rows_lacking(table, other_visits)
    lacking = lacking[lacking.set_index(series).index.isin(scarce.index)]
    if lacking.empty:
        return table
    text = (
        f"{table.source} has no zeros, and {counted(len(lacking), 'time')} a species has no row at a visit "
        f"({listed(lacking['species'].unique(), 4)}). That is taken as not counted. If none was found, set "
        "fill_zeros = true; otherwise set fill_zeros = false."
    )
    return table.noting(Caution(text, code="absent-or-zero"))


def binned(table: Table, period: str, skip_blanks: bool, duplicates: str | None) -> Table:
    """Return one row for each place, species and day, week or month. Its date is the period's first day.

    Counts, effort and trials are added up, and any other number is averaged. A density with an effort is a catch.

    Args:
        table: Dated counts or densities.
        period: "day", "week" or "month".
        skip_blanks: Whether a blank count is left out of its sum, and does not make that blank.
        duplicates: The source's key, which decides what a row that repeats another means.
    """
    value = _value_column(table)
    if "date" not in table or value is None:
        raise InputError(
            f"{table.source}: bin needs a date and a count; say which they are under columns, or use sum and sum_by",
            code="missing-column",
        )
    if "lower" in table or "upper" in table:
        raise InputError("censored rows cannot be added up; remove bin, or censored", code="conflicting-settings")
    if skip_blanks:
        table = table.without(pd.isna(table[value]), f"no {value}")
    table = _without_repeats(table, duplicates)
    is_sum = value == "count" or "effort" in table

    frame = table.frame.assign(date=table.frame["date"].dt.to_period(_PERIODS[period]).dt.start_time)
    keys = [name for name in frame if name == "date" or table[name].dtype.kind == "O"]
    bins = frame.groupby(keys, dropna=False).ngroup().to_numpy()
    for name in frame.columns.difference(keys):
        column = frame[name]
        if name == value and not is_sum:
            frame[name] = column.groupby(bins).transform("mean", skipna=False)
        elif name in (value, "effort", "trials"):
            frame[name] = column.groupby(bins).transform("sum", skipna=False)
        elif name == "se":
            frame[name] = np.sqrt((column**2).groupby(bins).transform("sum", skipna=False))
            frame[name] /= 1 if is_sum else column.groupby(bins).transform("size")
        else:
            frame[name] = column.groupby(bins).transform("mean")

    reason = f'a {value} in its {period} is blank; sum_blanks = "skip" uses the others'
    sums = replace(table, frame=frame).without(frame[value].isna(), reason)
    sums = sums.absorbing(sums.frame.duplicated(keys))
    start = {"day": "", "week": ", each dated by its Monday", "month": ", each dated by its first day"}[period]
    text = f"{len(table):,} rows are {'added up' if is_sum else 'averaged'} into {len(sums):,} by {period}{start}."
    return sums.noting(Remark(text, code="rows-binned"), *_doubts_about_bins(table, bins, period))


def _without_repeats(table: Table, duplicates: str | None) -> Table:
    """A few rows that equal an earlier one in every cell are more likely a slip than further catches."""
    repeats = table.frame.assign(
        **{f"unused {name}": cells for name, cells in unread_labels(table).items()}
    ).duplicated()
    if duplicates == "first":
        return table.without(repeats, "a repeat of an earlier row")
    if duplicates or not 0 < repeats.mean() <= _MOST_SLIPS:
        return table
    text = (
        f"{table.source}: {counted(repeats.sum(), 'row')} such as row {repeats.idxmax()} equal an earlier one, and are "
        'added up too. If that is a slip, set duplicates = "first"; if not, "replicates".'
    )
    return table.noting(Caution(text, code="repeats-binned"))


def _doubts_about_bins(table: Table, bins: np.ndarray, period: str) -> list[Remark]:
    """Sums can be compared only if each covers as many visits, to the same places."""
    doubts: list[Remark] = []
    visits = table.frame["date"].groupby(bins).nunique()
    is_uneven = visits.max() > 1.15 * visits.min()  # daily counts by month differ by less
    if is_uneven and "count" in table and "effort" not in table:
        text = (
            f"{table.source}: a {period} has from {visits.min()} to {visits.max()} visits, so more visits give a "
            "larger sum. To allow for that, give each row its effort, as with constants = { effort = 1 }."
        )
        doubts.append(Caution(text, code="uneven-bins"))
    groups = [header for header in groups_within(table, bins) if without_unit(header) not in OF_TIME]
    if groups:
        text = (
            f"{table.source}: each {period}'s sum mixes the values of {listed(groups, 4)}. If they are different "
            f'populations, keep them apart with units = ["{as_text(groups[0])}"].'
        )
        doubts.append(Caution(text, code="bins-mix-groups"))
    return doubts
