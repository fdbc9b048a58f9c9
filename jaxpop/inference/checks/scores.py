"""Scoring simulated values against what happened. Simulations are by draw and row."""

import numpy as np
from numpy.random import Generator

from jaxpop.inference.observations.family import Rows


def _below_and_up_to(simulated: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.mean(simulated < true, axis=0), np.mean(simulated <= true, axis=0)


def ranks(simulated: np.ndarray, true: np.ndarray, rng: Generator) -> np.ndarray:
    """The share of draws below the truth, with ties broken at random: uniform, if the draws have its law."""
    below, up_to = _below_and_up_to(simulated, true)
    return below + rng.random(np.shape(below)) * (up_to - below)


def coverage(simulated: np.ndarray, true: np.ndarray, level: float) -> np.ndarray:
    """The chance that a rank lies in the central interval of this level (Czado, Gneiting and Held 2009).

    That is 0 or 1 for a measurement. A count that ties with the interval's end is partly inside, since whole
    numbers would otherwise make every interval look too wide.
    """
    below, up_to = _below_and_up_to(simulated, true)
    low, high = (1 - level) / 2, (1 + level) / 2
    overlap = np.clip(up_to, low, high) - np.clip(below, low, high)
    return np.divide(overlap, up_to - below, out=1.0 * ((low <= below) & (below <= high)), where=up_to > below)


def crps(simulated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, `E|X − y| − ½ E|X − X′|` (Gneiting and Raftery 2007).

    It is in the unit of the data, and lower is better. For a single number it is the absolute error.
    """
    count = len(simulated)
    spread = (2 * np.arange(count) + 1 - count) @ np.sort(simulated, axis=0) / (count * max(count - 1, 1))
    return np.mean(np.abs(simulated - true), axis=0) - spread


def as_recorded(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return values as they would be recorded if those inside some intervals could not be told apart.

    A value inside an interval becomes its midpoint, or its finite end if it has only one. Overlapping intervals merge.

    Args:
        values: Of any shape.
        lower: The lower end of each interval, which may be minus infinity.
        upper: The upper ends.
    """
    merged: list[list[float]] = []
    for low, high in sorted(set(zip(lower, upper, strict=True))):
        if merged and low < merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    recorded = np.array(values, float)
    for low, high in merged:
        ends = [end for end in (low, high) if np.isfinite(end)]
        recorded[(values >= low) & (values <= high)] = np.mean(ends) if ends else 0
    return recorded


def censoring_intervals(rows: Rows[np.ndarray], row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the intervals within which the value of one row could not have been told, whatever it turned out to be.

    A score is only proper if its form does not depend on the outcome (Allen, Ginsbourger and Ziegel 2023). So a
    detection limit applies to every row of its series, and not only to those that passed it. An interval counts as
    such a limit if no exact value of the series lies inside it. Any other interval is its own row's alone.
    """
    if rows.lower is None or rows.upper is None:
        return np.zeros(0), np.zeros(0)
    in_series = (rows.unit == rows.unit[row]) & (rows.label == rows.label[row])
    is_censored = rows.lower <= rows.upper
    exact = rows.value[in_series & ~is_censored]
    candidates = np.flatnonzero(in_series & is_censored)
    has_exact_value = ((exact > rows.lower[candidates, None]) & (exact < rows.upper[candidates, None])).any(axis=1)
    chosen = candidates[~has_exact_value | (candidates == row)]
    return rows.lower[chosen], rows.upper[chosen]
