"""Rows of a table of derived quantities, each with its definition."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.record import INTERVAL, Note, number, record, tabular

CLEAR = 0.95
"""The probability from which an answer is stated as a finding."""


def quantity(name: str, draws: ArrayLike, definition: str) -> dict[str, Any]:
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


def with_interval(draws: ArrayLike, digits: int = 3) -> str:
    """The median for a sentence, with its 95% interval if the draws differ."""
    median, low, high = (number(float(value), digits) for value in interval(np.ravel(draws)).values())
    return f"{median} ({low} to {high})" if np.ptp(np.ravel(draws)) else median


def derived(answer: str, rows: list[dict[str, Any]], notes: Iterable[Note] = ()) -> xr.DataTree:
    """An answer, with the table `derived` if it has any rows."""
    return record("derived", answer, {"derived": tabular(pd.DataFrame(rows), "quantity")} if rows else {}, notes)
