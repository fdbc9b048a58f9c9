"""Rows that belong together: sums over individuals, and repeats of one census."""

from collections.abc import Sequence
from dataclasses import replace

from jaxpop.errors import InputError
from jaxpop.table import Table


def summed(table: Table, columns: Sequence[str], by: Sequence[str]) -> Table:
    """One row for each combination of `by`, in which `columns` are added up and the rest must not vary."""
    if not columns:
        raise InputError('sum_by needs the columns to add up, such as sum = "emigrants"')
    groups = table.frame.groupby(list(by), sort=False)
    for name in (name for name in table.frame if name not in (*columns, *by)):
        varies = groups[name].transform("nunique") > 1
        table.refuse(varies, name, "{} differs from other rows of its sum_by group; add the column to sum or sum_by")
    totals = table.frame.assign(**{name: groups[name].transform("sum", skipna=False) for name in columns})
    first = ~table.frame.duplicated(list(by))
    return replace(table, frame=totals[first]).noting(f"{len(table):,} rows are summed into {first.sum():,}.")


def without_conflicts(table: Table, measured: Sequence[str], policy: str | None, replicates: bool) -> Table:
    """Deal with rows that agree in everything but the `measured` columns.

    Where `replicates` are possible and most censuses have several rows, that is the design. A few repeats are
    more likely a slip: exact ones count once, and conflicting ones need a `policy`.
    """
    frame = table.frame
    values = [name for name in frame if name in measured]
    keys = [name for name in frame if name not in values]
    repeated = frame.duplicated(keys)
    if not repeated.any():
        return table
    by_design = (frame.groupby(keys).size() > 1).mean() > 0.5 and frame.duplicated().sum() < repeated.sum()
    if replicates and (policy == "replicates" or (policy is None and by_design)):
        return table.noting(f"Rows with the same {', '.join(keys)} are taken as replicate samples.")
    if policy == "mean":
        frame = frame.assign(**{name: frame.groupby(keys)[name].transform("mean") for name in values})
    elif policy != "first":
        choices = '"replicates", ' * replicates + '"first" or "mean"'
        problem = f"{{}} stands in an earlier row with another value; correct one, or set duplicates = {choices}"
        table.refuse(repeated & ~frame.duplicated(), keys[0], problem)
    return replace(table, frame=frame[~repeated.to_numpy()]).noting(f"{repeated.sum()} repeated rows count once.")
