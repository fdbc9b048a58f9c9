"""The commands whose results are pinned, and the files that they read. All data are simulated or bundled."""

import contextlib
import io
import json
import shlex
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpop.cli import main

HERE = Path(__file__).parent
STORED = HERE / "format-1"
NAMES = HERE / "names-1.0.0.json"
ARCHIVE = STORED / "others.tar.xz"

SHORT = "--chains 2 --draws 20 --set warmup=100 --set retries=0"
LONG = "--chains 2 --draws 200"
ONE_SPECIES = "recovery --set species=a"
# The default prior of r follows the fastest rise, and would hold r near 0 in a stock that is at its capacity.
RICKER = "ricker.py --data small-stock.csv --set r=LogNormal(0,1)"
POOLED = "emigration --data sites.csv --set emigration=independent"

# Kept as plain files. Their data have known true values, so that other tests can check forecasts from them.
PLAIN = {
    "ricker-one-step": f"fit {RICKER} --set process=one-step --set observation=poisson {LONG}",
    "logistic-state-space": f"fit {ONE_SPECIES} --data logistic.csv --set process=state-space --set sigma=0.01 {LONG}",
}
FITS = PLAIN | {
    "emigration": f"fit emigration {SHORT}",
    "emigration-independent": f"fit emigration --set emigration=independent {SHORT}",
    "pooled": f"fit {POOLED} --set groups.alpha=partial(site) {SHORT}",
    "laplace": "fit emigration --laplace --chains 2 --draws 20",
    "trajectory": f"fit {ONE_SPECIES} --data cultures.csv {SHORT}",
    "one-step-counts": f"fit {ONE_SPECIES} --data cultures.csv --set process=one-step {SHORT}",
    "one-step-densities": f"fit {ONE_SPECIES} --data densities.csv --set process=one-step {SHORT}",
    "weather": f"fit degree_day --data spring.csv --weather weather.csv {SHORT}",
    "life-table": f"fit leslie --data life-table.csv {SHORT}",
    "life-table-one-step": f"fit leslie --data life-table.csv --set process=one-step {SHORT}",
    "development": f"fit development --data development.csv {SHORT}",
    "phenology": f"fit degree_day --data phenology.csv --set stages=young,adult --set shifted=false {SHORT}",
    "fertility": f"fit degree_day --data fertility.csv --set observation=poisson {SHORT}",
}
# Their numbers follow from the seed alone.
SEEDED = {
    "simulate": "simulate dispersal --set noise=binomial --set immigration=5 --steps 8 --seed 1",
    "simulate-weather": "simulate degree_day --weather weather.csv --steps 8",
    "ensemble": "ensemble lake-erie --members 64 --steps 30 --set keep=trajectories --seed 2",
    "ensemble-own-model": "ensemble ricker.py --set r=Uniform(0.5,1) --members 64 --steps 5 --set keep=members",
}
STUDY = "sensitivity emigration --steps 5"
ANALYSES = {
    "life-table": "--data life-table.csv",
    "growth-rates": "--data life-table.csv --set fecundity=10",
    "key-factors": "survivorship",
    "survivorship": "survivorship",
    "growth-density": "--data growth.csv",
    "eigen": "--data matrix.csv",
    "equilibria": "emigration",
    "degree-days": "--data weather.csv --set base=7.83",
    "lactin": "",
    "survival-curve": "--data ages.csv",
    "fertility-curve": "--data ages.csv",
    "goodness": "emigration.nc",
    "residuals": "emigration.nc --set covariate=initial",
    "polynomial": "emigration",
    "chi-square": "emigration",
    "aggregate": "--data aggregate.csv",
}
OTHERS = {
    "by-site": f"fit emigration --data sites.csv --by site {SHORT}",
    "predict": "predict emigration.nc --set immigration=10 --members 64 --steps 5 --threshold 'min(density) < 40'",
    "sobol": f"{STUDY} --method sobol --samples 64",
    "morris": f"{STUDY} --method morris --samples 8",
    "elasticity": f"{STUDY} --method elasticity",
    "grid": f"{STUDY} --set grid.A=100,200 --samples 8",
    "power": "power emigration --set noise=binomial --densities 10,20,40 --replicates 2 --runs 200 --wanted 0.5",
    "calibration": "calibrate emigration --datasets 10 --set chains=2 --set draws=20 --set fit.warmup=100",
    "comparison": "compare emigration.nc emigration-independent.nc",
    "check": "check lake-erie",
    "check-data": "check emigration",
    "reproduction": "reproduce horst",
    "analysis-eigen-of-fit": "analyze eigen life-table.nc",
} | {f"analysis-{name}": f"analyze {name} {rest}" for name, rest in ANALYSES.items()}
RESULTS = FITS | SEEDED | OTHERS

BATCH = "batch emigration --members 64 --steps 5 --formats svg --out"
# The commands that print a document but store no result of their own kind.
DOCUMENTS = {
    "batch": f"{BATCH} new-batch",
    "batch-shard": f"{BATCH} new-shard --shard 1/2",
    "batch-status": "batch --out batch --status",
    "report": "report analysis-chi-square.nc --out new-report",
    "analyses": "analyze",
    "list": "list",
    "new": "new emigration new-run",
    "devices": "devices",
    # These name the parameters that an observation model adds.
    **{
        f"check-{name}": f"check emigration --set observation={name}"
        for name in ("negative-binomial", "poisson", "binomial", "beta-binomial", "normal", "zero-gamma")
    },
    "check-lognormal": f"check {ONE_SPECIES} --data densities.csv --set observation=lognormal",
    "check-censored": "check development --data development.csv --set observation=censored",
}
COMMANDS = RESULTS | DOCUMENTS


def call(command):
    """The exit status, standard output and standard error of a command line."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(shlex.split(command))
    return status, out.getvalue(), err.getvalue()


def document(command):
    """What a command prints with `--json`. A short fit need not converge."""
    status, out, err = call(f"{command} --json")
    assert status in (0, 3), f"{command}: {err}"
    found = json.loads(out)
    assert (status == 0) == found.get("converged", True)
    return found


def unpack(path, folder):
    with tarfile.open(path) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11 has it from 3.11.4
        archive.extractall(folder)


def logistic(rng):
    """r 0.5 and K 500, with a census every 5 steps. Each has process noise of SD 0.24, and an error of SD 0.01."""
    true, shocks = [20.0], rng.normal(size=24)
    for shock in 0.24 * (shocks - shocks.mean()) / shocks.std():
        density = true[-1]
        for _ in range(5):
            density += 0.5 * density * (1 - density / 500)
        true.append(density * np.exp(shock))
    return {"time": 5 * np.arange(25), "species": "a", "density": (true * rng.lognormal(0, 0.01, 25)).round(2)}


def write_inputs(folder):
    """Write every file that the commands read, stored results aside."""
    rng = np.random.default_rng(1)
    days = pd.date_range("2001-05-01", periods=21).strftime("%Y-%m-%d")
    tables = {
        "logistic": logistic(rng),
        "sites": {"site": list("aabbcc"), "initial": [20, 40] * 3, "emigrants": [2, 9, 5, 14, 3, 10]},
        "cultures": {
            "culture": list("xxxxxyyyyy"),
            "time": [0, 1, 2, 3, 4] * 2,
            "species": "a",
            "count": [20, 37, 55, 81, 92, 31, 44, 75, 86, 104],
        },
        "densities": {"time": range(6), "species": "a", "density": [10.5, 19.2, 28.9, 51.3, 66.1, 88.4]},
        "weather": {"date": days, "temperature": np.round(18 + 4 * np.sin(np.arange(21) / 3), 1)},
        "spring": {"date": days[::4], "count": [11, 8, 9, 12, 15, 19]},
        "life-table": {
            "year": np.repeat([2001, 2002, 2003, 2004], 2),
            "stage": ["young", "adult"] * 4,
            "density": [100, 42, 150, 51, 60, 33, 200, 55],
            "se": [8, 4, 11, 5, 6, 3, 15, 5],
        },
        "development": {"temperature": np.repeat([15, 20, 25], 2), "days": [62, 73, 38, 44, 27, 31]},
        "phenology": {
            "degree_days": np.repeat([50, 100, 150, 200], 2),
            "stage": ["young", "adult"] * 4,
            "count": [19, 1, 14, 6, 7, 13, 2, 18],
            "effort": 20,
        },
        "fertility": {"temperature": [10, 15, 20, 25, 27, 28], "eggs": [4, 22, 45, 60, 52, 30], "effort": 100},
        "growth": {"density": [10, 20, 40, 80], "growth": [0.5, 0.35, 0.2, -0.3]},
        "matrix": {"young": [0, 0.4], "adult": [2, 0.5]},
        "ages": {"degree_days": [500, 1000, 2000]},
        "aggregate": {
            "trial": [1, 1, 2, 2],
            "species": list("abab"),
            "initial": [5, 5, 10, 10],
            "alpha": [0.1, 0.3] * 2,
        },
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    for name in ("ricker.py", "small-stock.csv"):
        shutil.copy(STORED / name, folder)
