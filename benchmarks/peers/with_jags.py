"""The theta-logistic state-space model in JAGS, through rjags, with each chain in a process of its own."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from benchmarks.peers.series_data import (
    THETA_LOGISTIC,
    THETA_LOGISTIC_HALF_NORMAL,
    THETA_LOGISTIC_LOGNORMAL,
    theta_logistic_series,
)

HERE = Path(__file__).parent


def theta_logistic(seed: int, draws: int = 20_000, warmup: int = 1000, chains: int = 2) -> dict[str, object]:
    """Posterior means and the least bulk ESS. Setting up, adaptation, burn-in and sampling count, not R's start."""
    priors = THETA_LOGISTIC_LOGNORMAL | THETA_LOGISTIC_HALF_NORMAL
    data = {"y": theta_logistic_series()} | {f"prior_{name}": value for name, value in priors.items()}
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder, "data.R"), Path(folder, "draws.csv")
        given.write_text("".join(f"{name} <- c({', '.join(map(str, np.ravel(x)))})\n" for name, x in data.items()))
        sizes = map(str, (chains, warmup, draws, seed))
        subprocess.run(
            ["Rscript", HERE / "jags.R", HERE / "theta_logistic.jags", given, out, *sizes],
            check=True,
            capture_output=True,
        )
        table = pd.read_csv(out)
    found = table[list(THETA_LOGISTIC)]
    return {
        "answer": found.mean().tolist(),
        "sd": found.std().tolist(),
        "work": float(array_stats.ess(found.to_numpy().T.reshape(-1, chains, draws)).min()),
        "seconds": float(table["seconds"][0]),
    }
