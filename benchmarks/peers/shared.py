"""What the peers of an ensemble share: drawing parameters, the papers' values, and summarising."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

BUNDLED = Path(__file__).parents[2] / "fits" / "bundled"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
YEARS = 100
_CHUNK = 2**14  # members, whose arrays stay in a core's second-level cache
INTERCEPT = np.array([0.127, 0.710, 0.600, 0.820, 0.530, 1.460, 0.840])
SLOPE = np.array([0.0, -0.0025, -0.0037, -0.0190, -0.0160, -0.250, 0.0])
FIRST = np.array([1158.95, 110.39, 58.99, 24.53, 10.48, 3.74, 1.59, 2.07])
RANGES = {
    "lake-erie": {"r": (0.3, 1.2)},
    "survivorship": {"fecundity[adult]": (500, 850), "intercept[<6]": (0.65, 0.77), "slope[<6]": (-0.003, -0.002)},
    "season": {"fertility": (0.7, 1.3), "adult_survival": (0.85, 0.95), "k_max": (40, 60)},
    "emigration": {"A": (100, 500), "immigration": (5, 20)},
    "community": {f"r[{name}]": (0.5, 1.5) for name in "abcd"},
    "matrix": {"survival[a]": (0.3, 0.5), "survival[h]": (0.8, 0.95), "fecundity[h]": (1, 3)},
}
INTERACTION = -0.002 * (1 + 4 * np.eye(4) + np.eye(4, k=1) - 2 * np.eye(4, k=-1))
SURVIVAL, GROWTH = 0.8, 0.5
"""Of the eight stages a to h, whose survivors stay or move on by one."""
YEARLY = np.array([np.diag([SURVIVAL * (1 - GROWTH)] * 8) + np.diag([SURVIVAL * GROWTH] * 7, -1)] * 4)
YEARLY[:, 0, 5:] = np.array([0.5, 1, 2, 4])[:, None]
"""Four matrices that differ in fertility."""


def draw(run: str, members: int) -> list[np.ndarray]:
    """The parameters that this bundled run spreads; for Lake Erie, and the step of the low-oxygen year."""
    rng = np.random.default_rng(0)
    values = [rng.uniform(low, high, members) for low, high in RANGES[run].values()]
    return [*values, rng.integers(20, size=members).astype(float)] if run == "lake-erie" else values


def summarise(*metrics: np.ndarray) -> list[float]:
    """The statistics of an ensemble. The means are what is compared."""
    defined = [values[np.isfinite(values)] for values in metrics]
    table = [(x.mean(), x.std(), x.min(), x.max(), *np.quantile(x, [0.025, 0.5, 0.975])) for x in defined]
    return [row[0] for row in table]


def on_all_cores(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`map`, in threads. NumPy and JAX let go of the interpreter while they compute."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, items))


def in_chunks(function: Callable[..., Any], *by_member: np.ndarray, size: int = _CHUNK) -> np.ndarray:
    """The metrics that `function` gives for these members, by metric and member."""
    chunks = [[each[first : first + size] for each in by_member] for first in range(0, len(by_member[0]), size)]
    return np.hstack(on_all_cores(lambda chunk: np.array(function(*chunk)), chunks))


def answer_and_ess(run: str, draws: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Two medians to compare, and the smallest bulk ESS, from four chains' draws by name."""
    from arviz_stats.base import array_stats

    draws = {name: np.reshape(own, (4, np.shape(own)[1], -1)) for name, own in draws.items()}
    ess = array_stats.ess(np.moveaxis(np.concatenate(list(draws.values()), axis=-1), -1, 0)).min()
    compared = "k_max" if run == "season" else "K", "extra_cv"
    return {"answer": [np.median(draws[name][..., 0]) for name in compared], "work": ess}


def season_days(classes: int = 48) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """By day: who stays in and who enters each age class of eggs and juveniles, fertility, and whether it is hot."""
    temperature = pd.read_csv(BUNDLED / "season-weather.csv")["temperature"].to_numpy()
    heat = np.maximum(temperature - 7.83, 0)[:, None, None]
    median, scale, shape = np.array([[154.10, 490.52], [247.79, 101.36], [15.0, 3.23]])[..., None]
    start = median - scale * np.log(2) ** (1 / shape)
    oldest = start + scale * 10 ** (1 / shape)
    width = oldest / (classes - 1.5)
    before, after = (
        ((x / width - np.arange(classes) + 1.5) % classes - 1.5) * width
        for x in (heat.cumsum(0) - heat, heat.cumsum(0))
    )
    hazard = [(np.maximum(age - start, 0) / scale) ** shape * (age > 0) for age in (before, before + heat)]
    staying = np.exp(hazard[0] - hazard[1]) * (before + heat < oldest)
    gap = np.abs(after) / width
    entering = np.where(gap < 0.5, 0.75 - gap**2, np.maximum(1.5 - gap, 0) ** 2 / 2)
    eggs = np.exp(0.027 * temperature) - np.exp(0.027 * 30.32 - (30.32 - temperature) / 1.62) - 1.27
    return staying, entering, np.maximum(eggs, 0), temperature > 25
