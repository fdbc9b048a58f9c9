"""Whether a column that the fit does not use explains what the fit leaves over."""

import numpy as np
import pandas as pd
from scipy import special

from jaxpop.errors import listed
from jaxpop.io.rows import unread_labels
from jaxpop.record import Note
from jaxpop.table import Table

_MOST_GROUPS, _FEWEST_ROWS = 12, 4
_RARE = 1e-3  # over all columns together
_LEAST_EXPLAINED = 0.1


def unused_column_notes(table: Table, residuals: np.ndarray) -> list[Note]:
    """A warning for each column of a few groups between which the rows' residuals clearly differ."""
    ranks = pd.Series(residuals).rank().fillna(0)
    groupings = {header: labels for header, labels in unread_labels(table).items() if _is_grouping(labels)}
    telling = {}
    for header, labels in groupings.items():
        explained = ranks.groupby(labels).transform("mean").var() / max(ranks.var(), 1e-300)
        chance = special.chdtrc(len(set(labels)) - 1, explained * (len(ranks) - 1))  # Kruskal and Wallis's test
        if chance < _RARE / len(groupings) and explained > _LEAST_EXPLAINED:
            telling[header] = explained
    if not telling:
        return []
    strongest, *others = sorted(telling, key=telling.__getitem__, reverse=True)
    text = (
        f"The rows differ by the column '{strongest}'{f' (and by {listed(others, 3)})' if others else ''}, which this "
        f'fit pools. If its groups differ, fit them apart with by = "{strongest}", or give them their own '
        "parameters under groups."
    )
    return [Note("warning", "unused", text, code="unused-column-matters")]


def _is_grouping(labels: np.ndarray) -> bool:
    sizes = pd.Series(labels).value_counts()
    return 1 < len(sizes) <= _MOST_GROUPS and sizes.median() >= _FEWEST_ROWS
