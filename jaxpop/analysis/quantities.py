"""Rows of a table of derived quantities, each with its definition."""

from typing import Any

import numpy as np

from jaxpop.record import INTERVAL


def quantity(name: str, draws: Any, definition: str) -> dict[str, Any]:
    """The median of a quantity's draws, and their 95% interval if they differ."""
    return {"quantity": name, **interval(np.ravel(draws)), "definition": definition}


def interval(draws: np.ndarray) -> dict[str, Any]:
    """Along the first axis, over the draws in which it is defined."""
    defined = np.sort(np.asarray(draws, float), axis=0)
    count = np.sum(~np.isnan(defined), axis=0)
    median, low, high = (
        np.take_along_axis(defined, np.round(p * np.maximum(count - 1, 0)).astype(int)[None], 0)[0]
        for p in (0.5, *INTERVAL)
    )
    return {
        "median": median[()],
        "low": np.where(low < high, low, np.nan)[()],
        "high": np.where(low < high, high, np.nan)[()],
    }
