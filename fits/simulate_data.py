"""Write the simulated data of the bundled runs and of two more: `python fits/simulate_data.py`."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpop
from jaxpop.models import Lactin, Weibull

HERE = Path(__file__).parent


def counts(rng: np.random.Generator, mean: np.ndarray, extra_cv: float) -> np.ndarray:
    """Negative binomial counts."""
    return rng.poisson(mean * rng.gamma(extra_cv**-2, extra_cv**2, len(mean)))


def development(rng: np.random.Generator) -> pd.DataFrame:
    """Forty juveniles at each of five temperatures, checked daily for 120 days."""
    temperature = np.repeat([12.0, 15, 18, 21, 24], 40)
    heat = Weibull.from_median(490.52, 101.36, 3.23).age_at(rng.exponential(size=len(temperature)))
    days = np.ceil(heat / (temperature - 7.83)).astype(int)
    return pd.DataFrame({"temperature": temperature, "days": np.minimum(days, 120), "completed": (days <= 120) * 1})


def weather(rng: np.random.Generator) -> pd.DataFrame:
    """March to November in a climate like central Korea's: a sine wave, and anomalies that last some days."""
    dates = pd.date_range("1998-03-01", "1998-11-30")
    anomaly = pd.Series(rng.normal(0, 4, len(dates))).ewm(alpha=0.3, adjust=False).mean()
    normal = 12.5 - 14 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 22) / 365)
    return pd.DataFrame({"date": dates, "temperature": (normal + anomaly).round(1)})


def season(rng: np.random.Generator, days: pd.DataFrame) -> pd.DataFrame:
    """Weekly counts of each stage."""
    table = jaxpop.simulate("degree_day", weather=days).tables["trajectory"]
    table = table[(table["time"] % 7 == 0) & table["series"].isin(["egg", "juvenile", "adult"])].sort_values(
        "date", kind="stable"
    )
    return pd.DataFrame(
        {"date": table["date"], "stage": table["series"], "count": counts(rng, table["value"].to_numpy(), 0.15)}
    )


def competition(rng: np.random.Generator) -> pd.DataFrame:
    """Each species alone, and both together, counted 26 times."""
    species, parts = ["Hexagenia", "Chironomus"], []
    values = {"r": [0.9, 0.6], "K": [350, 100], "competition": [0.0001, 0.001]}
    for culture, initial in {"Hexagenia alone": [10, 0], "Chironomus alone": [0, 10], "mixed": [10, 10]}.items():
        run = jaxpop.simulate("recovery", values | {"initial": initial}, species=species, steps=25)
        table = run.tables["trajectory"]
        table = table[table["series"].isin(np.compress(initial, species))]
        columns = {
            "time": table["time"],
            "species": table["series"],
            "count": counts(rng, table["value"].to_numpy(), 0.08),
        }
        parts.append(pd.DataFrame({"culture": culture} | columns))
    return pd.concat(parts)


def fertility(rng: np.random.Generator) -> pd.DataFrame:
    """The eggs of twelve groups at each temperature, each group watched for 100 female-days."""
    temperature = np.repeat([10.0, 13, 16, 19, 22, 24, 26, 27, 28], 12)
    with jax.enable_x64(True):
        rate = np.asarray(Lactin(0.027, 1.62, -1.27, 30.32).rate(temperature))
    return pd.DataFrame({"temperature": temperature, "eggs": rng.poisson(100 * rate), "effort": 100})


def small_population(rng: np.random.Generator) -> pd.DataFrame:
    """Whole animals with logistic growth, of which half are seen. Some years have no census."""
    sizes = [20]
    for _ in range(24):
        size = sizes[-1]
        sizes.append(rng.binomial(size, max(1 - 0.5 * size / 30, 0)) + rng.poisson(0.5 * size))
    table = pd.DataFrame({"time": range(2000, 2025), "species": "newt", "count": rng.poisson(np.array(sizes) / 2)})
    return table[~table["time"].isin([2006, 2013, 2014, 2020])]


def main() -> None:
    rngs = np.random.default_rng(0).spawn(6)
    days = weather(rngs[0])
    tables = {
        "bundled/season-weather.csv": days,
        "bundled/season.csv": season(rngs[1], days),
        "bundled/development.csv": development(rngs[2]),
        "bundled/competition.csv": competition(rngs[3]),
        "fertility.csv": fertility(rngs[4]),
        "small-population.csv": small_population(rngs[5]),
    }
    for name, table in tables.items():
        table.to_csv(HERE / name, index=False)


if __name__ == "__main__":
    main()
