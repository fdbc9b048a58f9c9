"""Whether a column that the fit does not use explains what the fit leaves over."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxpop.errors import listed
from jaxpop.inference.observations.family import Rows
from jaxpop.io.rows import unread_labels
from jaxpop.record import Note
from jaxpop.table import Table

_MOST_GROUPS, _FEWEST_ROWS = 12, 4
_RARE = 1e-3  # over all columns together
_LEAST_EXPLAINED = 0.1


def unused_column_notes(table: Table, residuals: np.ndarray, outcomes: Sequence[np.ndarray] = ()) -> list[Note]:
    """Return a warning if the rows' residuals clearly differ between the few groups of an unused column.

    A column that only restates one of the `outcomes` is no group, and splitting by it would bias every estimate.
    """
    ranks = pd.Series(residuals).rank().fillna(0)
    groupings = {header: labels for header, labels in unread_labels(table).items() if _is_grouping(labels)}
    telling = {}
    for header, labels in groupings.items():
        explained = ranks.groupby(labels).transform("mean").var() / max(ranks.var(), 1e-300)
        chance = special.chdtrc(len(set(labels)) - 1, explained * (len(ranks) - 1))  # Kruskal and Wallis's test
        is_telling = chance < _RARE / len(groupings) and explained > _LEAST_EXPLAINED
        if is_telling and not any(_restates(labels, outcome) for outcome in outcomes):
            telling[header] = explained
    if not telling:
        return []
    strongest, *others = sorted(telling, key=telling.__getitem__, reverse=True)
    text = (
        f"The rows differ by the column '{strongest}'{f' (and by {listed(others, 3)})' if others else ''}, which this "
        f'fit pools. If its groups differ, fit them apart with by = "{strongest}", or give them their own '
        "parameters under groups. Do neither if the column records an outcome."
    )
    return [Note("warning", "unused", text, code="unused-column-matters")]


def _is_grouping(labels: np.ndarray) -> bool:
    sizes = pd.Series(labels).value_counts()
    return 1 < len(sizes) <= _MOST_GROUPS and sizes.median() >= _FEWEST_ROWS


def outcomes_of(rows: Rows[np.ndarray], categories: int) -> list[np.ndarray]:
    """Return the measurement in the forms that a table may repeat it in, such as a share or the number that stayed."""
    value = rows.value
    outcomes = [value, value / rows.effort, value > 0, rows.completed]
    outcomes += [value == category for category in range(categories)]
    if np.isfinite(rows.limit).all():
        outcomes += [rows.limit - value, value / np.maximum(rows.limit, 1), value == rows.limit]
    return outcomes


def _restates(labels: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether labels match the values of an outcome one to one, or are numbers that follow it but for rounding."""
    pairs = pd.DataFrame({"label": labels, "outcome": outcome})
    if len(pairs.drop_duplicates()) == pairs["label"].nunique() == pairs["outcome"].nunique():
        return True
    numbers = pd.to_numeric(pairs["label"], errors="coerce")
    if numbers.nunique() < 3 or pairs["outcome"].nunique() < 3:
        return False
    return bool(abs(numbers.corr(pairs["outcome"].astype(float))) > 0.99)
