"""Scoring simulated values against what happened. Simulations are by draw and row."""

import numpy as np
from numpy.random import Generator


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
