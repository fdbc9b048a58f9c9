"""Each piece of work through jaxpop's public interface."""

import os
from typing import Any

import numpy as np
import pandas as pd

import jaxpop
from benchmarks.peers.shared import BUNDLED

DEVICE = os.environ.get("BENCHMARK_DEVICE", "cpu")


def ensemble(run: str, members: int, **settings: Any) -> list[float]:
    """Without bands over time or thresholds, which the peers do not compute either."""
    return (
        jaxpop.ensemble(run, members=members, band_members=0, thresholds=[], device=DEVICE, **settings)
        .summary()["mean"]
        .tolist()
    )


def power(runs: int) -> list[float]:
    table = jaxpop.power("emigration", {"A": 500}, runs=runs, device=DEVICE).summary()
    return [*table["power"], *table["size"]]


def sobol(samples: int, ranges: dict[str, tuple[float, float]], hypoxia_events: int = 0) -> list[float]:
    values = {name: f"Uniform({low}, {high})" for name, (low, high) in ranges.items()} | {
        "hypoxia_events": hypoxia_events
    }
    return (
        jaxpop.sensitivity("recovery", values, samples=samples, device=DEVICE).summary()["total"][list(ranges)].tolist()
    )


def fit(run: str, seed: int) -> dict[str, object]:
    """The whole call counts: reading, starting points, sampling, diagnostics and predictive checks."""
    table = jaxpop.fit(run, seed=seed, device=DEVICE).summary()
    answer = table["median"][["k_max" if run == "season" else "K[Hexagenia]", "extra_cv"]].tolist()
    return {"answer": answer, "work": table["ess_bulk"].min()}


def emigration_fits(initial: np.ndarray, emigrants: np.ndarray) -> list[float]:
    sites = np.repeat([f"{i:04}" for i in range(len(emigrants))], len(initial))
    data = pd.DataFrame({"site": sites, "initial": np.tile(initial, len(emigrants)), "emigrants": emigrants.ravel()})
    return jaxpop.fit("emigration", data, by="site", device=DEVICE).summary()["mean"].tolist()


def replicated_fit(copies: int) -> list[float]:
    """The competition fit with each count given several times over."""
    data = pd.concat([pd.read_csv(BUNDLED / "competition.csv")] * copies)
    data["count"] += np.random.default_rng(0).integers(2, size=len(data))
    return [
        jaxpop.fit("competition", {"frame": data, "duplicates": "replicates"}, retries=0, device=DEVICE)
        .summary()["median"]
        .iloc[2]
    ]
