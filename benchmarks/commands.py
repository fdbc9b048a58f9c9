"""Whole commands, as a user waits for them, beside the floor: importing JAX, pandas and xarray."""

import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

FITS = Path(__file__).parents[1] / "fits"
_FLOOR = "import jax, pandas, xarray; jax.numpy.zeros(1)"
_ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


def _timed(*arguments: object, **environment: str) -> dict[str, object]:
    """The answer is the exit status. `silence` is the longest time without output, once the first has come."""
    command, times = [sys.executable, *map(str, arguments)], [time.perf_counter()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=_ENVIRONMENT | environment, **pipes) as process:
        while os.read(process.stdout.fileno(), 2**16):
            times.append(time.perf_counter())
    silence = max((later - earlier for earlier, later in pairwise(times[1:])), default=0)
    return {"answer": [process.returncode], "seconds": time.perf_counter() - times[0], "silence": silence}


def floor() -> dict[str, object]:
    return _timed("-c", _FLOOR)


def repeated(*arguments: object) -> dict[str, object]:
    """With the cache that earlier calls left."""
    return _timed("-m", "jaxpop", *arguments)


def first(*arguments: object) -> dict[str, object]:
    """With an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        return _timed("-m", "jaxpop", *arguments, JAXPOP_CACHE_DIR=cache)


def longest_silence(*arguments: object) -> dict[str, object]:
    found = first(*arguments)
    return found | {"seconds": found["silence"]}


def added_by_out(*arguments: object) -> dict[str, object]:
    """The quicker of two runs with `--out`, less the quicker of two without."""
    with tempfile.TemporaryDirectory() as folder:
        both = [(repeated(*arguments), repeated(*arguments, "--out", folder, "--force")) for _ in range(2)]
    without, written = (min(run["seconds"] for run in runs) for runs in zip(*both, strict=True))
    return both[0][1] | {"seconds": written - without}


def labelled(model: str, option: str, count: int, *values: str) -> list[str]:
    """The arguments of an ensemble of 1,000 members, with so many stages or species."""
    names = ",".join(f"s{number}" for number in range(count))
    return ["ensemble", model, "--members=1000", *(f"--set={value}" for value in (f"{option}={names}", *values))]


def long_season(*arguments: str) -> dict[str, object]:
    """Twelve simulated sites that share five years of weather, and are counted every 30 days."""
    import jaxpop

    rng, dates = np.random.default_rng(0), pd.date_range("2018-01-01", "2022-12-31")
    temperature = 15 + 7 * np.cos(2 * np.pi * np.arange(len(dates)) / 365.25) + rng.normal(size=len(dates))
    weather = pd.DataFrame({"date": dates, "temperature": temperature})
    path = jaxpop.simulate("degree_day", weather=weather).to_json()["series"]["active"][: len(dates) : 30]
    sites = [{"site": f"s{site}", "date": dates[::30], "count": rng.poisson(path)} for site in range(12)]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(map(pd.DataFrame, sites)).to_csv(f"{folder}/counts.csv", index=False)
        weather.to_csv(f"{folder}/weather.csv", index=False)
        return first("fit", "season", f"--data={folder}/counts.csv", f"--weather={folder}/weather.csv", *arguments)


def many_trials(sites: int, rows: int, *arguments: str) -> dict[str, object]:
    """A fit of simulated emigration trials, whose sites differ by 30%."""
    rng = np.random.default_rng(0)
    site, initial = np.arange(rows) % sites, rng.integers(5, 100, rows)
    saturation = 200 * np.exp(0.3 * rng.normal(size=sites))[site]
    table = pd.DataFrame({"initial": initial, "emigrants": rng.binomial(initial, np.minimum(initial / saturation, 1))})
    with tempfile.TemporaryDirectory() as folder:
        (table.assign(site=site) if sites > 1 else table).to_csv(f"{folder}/trials.csv", index=False)
        return first("fit", "emigration", f"--data={folder}/trials.csv", *arguments)
