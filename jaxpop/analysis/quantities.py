"""Rows of a table of derived quantities, each with its definition."""

from typing import Any

import numpy as np

from jaxpop.record import INTERVAL


def quantity(name: str, draws: Any, definition: str) -> dict[str, Any]:
    """The median of a quantity's draws, and their 95% interval if they differ."""
    return {"quantity": name, **interval(np.ravel(draws)), "definition": definition}


def interval(draws: np.ndarray) -> dict[str, Any]:
    """Along the first axis, over the draws in which it is defined."""
    ordered = np.sort(np.asarray(draws, float), axis=0)
    last = np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)

    def quantile(probability: float) -> np.ndarray:
        return np.take_along_axis(ordered, np.round(probability * last).astype(int)[None], axis=0)[0]

    low, high = map(quantile, INTERVAL)
    low, high = np.where(low < high, [low, high], np.nan)
    return {"median": quantile(0.5), "low": low, "high": high}
