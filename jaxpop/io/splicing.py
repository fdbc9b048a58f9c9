"""Populations that were counted in different years, and that a table would join end to end into one series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpop.errors import Caution, InputError, listed
from jaxpop.io.headers import FILE_COLUMN, OF_TIME, identifier_rank, without_unit
from jaxpop.io.rows import Advice, has_a_series_in_each_row, unread_labels
from jaxpop.table import Table

_FEWEST_CENSUSES = 3
_JUMP = 3.0  # times the largest other change, and as a factor of abundance


def without_splices(table: Table, advice: Advice) -> Table:
    """Refuse a time series whose parts an unused identifier tells apart, and warn of one that jumps between parts.

    Args:
        table: Time series, whose labels say which rows belong to one.
        advice: What the user can do about such a column.
    """
    clock = "date" if "date" in table else "time"
    value = next((name for name in ("count", "density") if name in table), None)
    labels = [name for name in table.frame if table[name].dtype.kind == "O"]
    series = table.frame.groupby(labels, dropna=False).ngroup() if labels else 0
    rows = pd.DataFrame({"series": np.asarray(series), "time": table[clock], "value": table.get(str(value), np.nan)})
    is_wide = has_a_series_in_each_row(table)

    unread = unread_labels(table)
    for header in sorted(unread, key=identifier_rank):
        if without_unit(header) in (*OF_TIME, FILE_COLUMN):
            continue
        parts = rows.assign(part=unread[header]).query("part != ''").dropna(subset="value")
        split = parts[parts.groupby("series")["part"].transform("nunique") > 1]
        if split.empty:
            continue
        censuses = split.groupby(["series", "part"])["time"].nunique()
        is_identifier = identifier_rank(header) < 2 and censuses.median() > 1
        if is_wide or is_identifier:
            raise _refusal(table, header, split["part"].unique().tolist(), advice)
        if censuses.min() >= _FEWEST_CENSUSES and any(_jumps(each) for _, each in split.groupby("series")):
            text = (
                f"{table.source}: the counts jump where the unused column '{header}' changes. If it names different "
                f"populations or methods, {advice(header, split['part'].unique().tolist())}."
            )
            return table.noting(Caution(text, code="series-jumps"))
    return table


def _refusal(table: Table, header: str, values: Sequence[str], advice: Advice) -> InputError:
    return InputError(
        f"{table.source}: the column '{header}' ({listed(values, 4)}) is not used, so its populations would be "
        f"joined into one series; {advice(header, values)}. "
        'Or set duplicates = "replicates" if they are one population',
        code="unused-grouping-column",
    )


def _jumps(rows: pd.DataFrame) -> bool:
    """Whether abundance changes far more from one part of a series to the next than it ever does within a part."""
    censuses = rows.groupby(["time", "part"], as_index=False)["value"].mean()
    censuses = censuses[censuses["value"] > 0]
    change = np.log(censuses["value"]).diff().abs().iloc[1:]
    is_between = (censuses["part"] != censuses["part"].shift()).iloc[1:]
    if is_between.all() or not is_between.any():
        return False
    return bool(change[is_between].max() > max(np.log(_JUMP), _JUMP * change[~is_between].max()))
