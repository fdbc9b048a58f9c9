"""The commands whose results are pinned for release 1.3.2, and the files that they read. All data are simulated."""

import numpy as np
import pandas as pd

from tests.release import cases

STORED = cases.HERE / "format-4"
NAMES = cases.HERE / "names-1.3.2.json"
ARCHIVE = STORED / "results.tar.xz"

RUN_FILES = {
    "covariates": """
        model = "community"
        options = { form = "gompertz" }
        data = { file = "herds.csv", columns = { time = "year" } }
        covariates = { file = "climate.csv" }
        steps = 8
        viability = { extinction_level = 60, members = 400 }
        scenarios = { hunted = { harvest = 0.2 }, slower = { r = "* 0.9", from = 2, until = 5 } }
        [fit]
        process = "state-space"
        observation = "poisson"
        effects = { r = "scale(snow) + lag(snow) + (1|site)" }
    """,
    "groups": """
        model = "community"
        options = { form = "exponential" }
        data = { file = "herds.csv", columns = { time = "year" } }
        [fit]
        process = "one-step"
        groups = { r = "separate(site)" }
    """,
    "seasonal": """
        model = "community"
        options = { form = "exponential" }
        data = { file = "months.csv" }
        covariates = { period = 12 }
        [fit]
        process = "one-step"
        effects = { r = "scale(warmth)" }
    """,
    "fates": """
        model = "matrix"
        data = { file = "fates.csv" }
        fit = { effects = { survival = "(1|site)" } }
    """,
    "stochastic": """
        model = "community"
        options = { form = "exponential", noise = "demographic" }
        data = { file = "herds.csv", columns = { time = "year" }, where = { site = "a" } }
        parameters = { initial = 80 }
        fit = { process = "stochastic", observation = "poisson", particles = 128 }
    """,
    "censored": """
        model = "community"
        options = { form = "exponential" }
        data = { file = "censored.csv" }
        fit = { censored = true }
    """,
    "weather-gap": """
        model = "degree_day"
        data = { file = "spring.csv" }
        weather = { file = "weather-gap.csv", max_gap = 10 }
    """,
}
FITS = {
    **{name: f"fit {name}.toml {cases.SHORT}" for name in RUN_FILES},
    **{name: cases.FITS[name] for name in ("emigration", "emigration-independent", "life-table", "laplace")},
}
# Their numbers follow from a stored fit and the seed, and no correction has changed them.
FORECASTS = {
    "forecast-covariates": "predict covariates.nc --set unit=b --members 64 --steps 4",
    "forecast-groups": "predict groups.nc --set unit=c --members 64 --steps 4",
    "forecast-stochastic": "predict stochastic.nc --members 64 --steps 4",
    "forecast-fates": "predict fates.nc --set initial=20 --members 64 --steps 4",
    "viability": "viability covariates.toml --fit covariates.nc",
}
SAME_AS_IN_1_0_0 = (
    *("by-site", "sobol", "morris", "elasticity", "grid", "power", "calibration", "comparison"),
    *("check", "check-data", "reproduction", "analysis-eigen", "analysis-chi-square"),
)
OTHERS = {
    "hindcast": "hindcast groups.toml --origins 3 --steps 2 --laplace",
    "hindcast-shared": "hindcast groups.toml --origins 3 --steps 2 --laplace --set groups.r=shared",
    "hindcast-comparison": "compare hindcast.nc hindcast-shared.nc",
    "likelihood": "likelihood censored.toml --set r=0 --set initial=30 --set sigma=0.3",
    "demography": "analyze demography fates.nc",
    "simulate": cases.SEEDED["simulate"],
    "ensemble": cases.SEEDED["ensemble"],
    **{name: cases.OTHERS[name] for name in SAME_AS_IN_1_0_0},
}
RESULTS = FITS | FORECASTS | OTHERS


def write_inputs(folder):
    """Write every file that the commands read, stored results aside."""
    cases.write_inputs(folder)
    rng = np.random.default_rng(4)
    warmth = 10 + 8 * np.sin(np.arange(49) * np.pi / 6)
    growth = 0.02 * (warmth[:-1] - 10) + rng.normal(0, 0.02, 48)
    densities = 30 * rng.lognormal(0, 0.3, 12)
    stage = np.tile(np.repeat(["juvenile", "adult"], 20), 3)
    survives = rng.random(120) < np.repeat([0.4, 0.6, 0.8], 40)
    tables = {
        "herds": {
            "site": np.repeat(list("abc"), 12),
            "year": np.tile(np.arange(2001, 2013), 3),
            "count": rng.poisson(80 * rng.lognormal(0, 0.2, 36)),
        },
        "climate": {"year": np.arange(2000, 2013), "snow": rng.normal(50, 10, 13).round()},
        "months": {
            "time": np.arange(49),
            "density": (100 * np.exp(np.append(0, growth.cumsum()))).round(1),
            "warmth": warmth.round(1),
        },
        "fates": {
            "site": np.repeat(list("abc"), 40),
            "stage": stage,
            "fate": np.where(survives, "adult", "dead"),
            "offspring": rng.poisson(0.8, 120) * (stage == "adult"),
        },
        "censored": {
            "time": np.arange(12),
            "density": np.where(densities < 35, densities.round(1), np.nan),
            "lower": np.where(densities < 35, np.nan, 35),
        },
        "weather-gap": pd.read_csv(folder / "weather.csv").drop(range(6, 11)),
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    for name, text in RUN_FILES.items():
        (folder / f"{name}.toml").write_text(text)
