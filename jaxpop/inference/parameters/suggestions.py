"""Weak priors that scale with the data, so that a run works for any species in any units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.engine.spreads import Spread
from jaxpop.inference.parameters.anchors import Anchor, Remainder
from jaxpop.models import Model
from jaxpop.models.parameters import elements

INF = np.inf


class Suggestion(NamedTuple):
    """A weak prior, with more that goes with it.

    Attributes:
        prior: The law.
        anchor: What it is the prior of, if not of the parameter itself.
        where: The same in words.
        guess: A rough estimate, from which one search for the posterior's peak starts.
    """

    prior: Spread
    anchor: Anchor | None = None
    where: str = ""
    guess: float | None = None


Suggestions = dict[tuple[str, str], Spread | Suggestion]
"""Weak priors by a parameter's role and label. The label "" serves any label that has none of its own."""


def around(value: float, spread: float = 1.0) -> Spread:
    """A lognormal prior. With `spread` 1, it puts 95% within a factor of seven."""
    return Spread.of("LogNormal", np.log(value), spread)


def for_density(density: np.ndarray, label: str = "") -> Suggestions:
    """Priors for survival or emigration, and for how they change over densities like these."""
    typical = float(np.mean(np.abs(density))) or 1.0
    priors = {
        "intercept": Spread.of("Normal", 0.5, 0.75),
        "slope": Spread.of("Normal", 0, 0.75 / typical),
        "logit_intercept": Spread.of("Normal", 0, 2.5),
        "logit_slope": Spread.of("Normal", 0, 2.5 / typical),
        "survival": Spread.of("Beta", 1, 1),
        "share": Spread.of("Beta", 1, 1),
    }
    return {(role, label): prior for role, prior in priors.items()}


def for_emigration(initial: np.ndarray, leaving: np.ndarray, label: str) -> Suggestions:
    """Add the density at which all would leave."""
    saturation = max(np.sum(initial**2), 1) / (leaving.sum() + 0.5)
    return for_density(initial, label) | {("saturation", label): around(saturation, 1.5)}


def for_series(rows: pd.DataFrame, label: str, steps_per_unit: int, return_rate: float = 0.0) -> Suggestions:
    """Priors from one label's `unit`, `time` and `value`, in order of time.

    A random population near its capacity shows no rise, however fast it would grow: its growth rate shows in how
    soon it returns there. So that rate's prior is at least `return_rate` wide.
    """
    peak = max(rows["value"].max(), 0) or 1.0
    smallest = rows["value"][rows["value"] > 0].min() if (rows["value"] > 0).any() else peak
    first = rows.drop_duplicates("unit")
    starts = np.log(np.maximum(first["value"], smallest / 2))
    # One difference step oscillates above a rate of 2, and its likelihood then has countless false peaks.
    rate = min(steps_per_unit * np.expm1(min(_growth(rows, smallest) / steps_per_unit, 1)), 1.5 * steps_per_unit)
    late = (first["time"] > 0).any()
    return for_density(rows["value"].to_numpy(), label) | {
        ("capacity", label): around(peak),
        ("saturation", label): around(3 * peak, 1.5),
        ("crowding", label): around(2 * peak, 1.5),
        ("initial", label): around(np.exp(starts.mean()), np.hypot(2.0 if late else 1.0, starts.std(ddof=0))),
        ("growth", label): Spread.of("TruncatedNormal", rate, max(rate, return_rate), 0, 2 * steps_per_unit),
    }


def _growth(rows: pd.DataFrame, smallest: float) -> float:
    """The fastest that any unit rose from its first value to near its peak, and at least two e-folds in all."""
    rates = [2 / max(np.ptp(rows["time"]), 1e-9) if rows["time"].nunique() > 1 else 0.5]
    for _, unit in rows.groupby("unit"):
        value, time = np.maximum(unit["value"].to_numpy(), smallest), unit["time"].to_numpy()
        there = np.argmax(value >= 0.5 * value.max())
        if time[there] > time[0]:
            rates.append(np.log(value[there] / value[0]) / (time[there] - time[0]))
    return max(rates)


def for_life_cycle(model: Model, offspring: float | None) -> Suggestions:
    """Flat priors for survival, and for the ways in which the survivors of a stage divide (a Dirichlet law).

    `offspring` is a typical number per head, if the data show any.
    """
    found: Suggestions = {("stage_survival", ""): Spread.of("Beta", 1, 1)}
    fates: dict[str, dict[str, str]] = {}
    for name, element in elements(model.parameters()).items():
        role, stage = element.declared.role, element.place[:1]
        if role == "fate":
            fates.setdefault(stage[0], {})[name] = element.label
        elif offspring and (role == "births" or (role == "later_births" and stage != model.labels[:1])):
            found[role, element.label] = around(offspring, 1.5)
    for of_stage in fates.values():
        for number, label in enumerate(of_stage.values()):
            earlier = Remainder(tuple(of_stage)[:number]) if number else None
            where = "of what earlier fates leave" if number else ""
            found["fate", label] = Suggestion(Spread.of("Beta", 1, len(of_stage) - number), earlier, where)
    return found


def for_development(temperature: np.ndarray, days: np.ndarray, label: str) -> Suggestions:
    """Priors from completed development times, around the line of rate against temperature.

    Their bounds lie where development was fastest. Nearer ones would let a single stray animal decide them.
    """
    coldest, warmest = np.quantile(temperature, [0.05, 0.95], method="nearest")
    slope, intercept = np.polyfit(temperature, 1 / days, 1) if np.ptp(temperature) else (0, 0)
    threshold = np.clip(-intercept / slope, coldest - 25, coldest - 1) if slope > 0 else coldest - 10
    usual = (temperature >= coldest) & (temperature <= warmest)
    fastest = pd.Series(days[usual]).groupby(temperature[usual]).median().idxmin()
    heat = (days * (temperature - threshold))[usual]
    scatter = max(heat.std(), 0.02 * heat.mean())
    return {
        ("threshold", label): Spread.of("TruncatedNormal", threshold, 5, -INF, fastest),
        ("upper", label): Spread.of("TruncatedNormal", temperature.max() + 3, 5, fastest, INF),
        ("decline", label): around(3, 0.5),
        ("curvature", label): around(0.03, 0.7),
    } | _weibull(float(np.median(heat)), scatter, label)


def for_phenology(
    degree_days: np.ndarray, stage: np.ndarray, count: np.ndarray, labels: tuple[str, ...]
) -> Suggestions:
    """Priors for the end of each stage, between the times at which it and the next are typically found."""
    times = np.bincount(stage, count * degree_days, len(labels)), np.bincount(stage, count, len(labels))
    found = np.flatnonzero(times[1])
    typical = np.interp(np.arange(len(labels)), found, times[0][found] / times[1][found])
    ends = np.maximum((typical[:-1] + typical[1:]) / 2, 1)
    priors = _weibull(ends.mean(), ends.mean() / 6, "")
    for label, end in zip(labels, ends, strict=False):
        priors |= _weibull(end, end / 6, label) | {("median", label): around(end, 0.5)}
    return priors


def _weibull(median: float, scatter: float, label: str) -> Suggestions:
    return {("median", label): around(median), ("scale", label): around(4 * scatter), ("shape", label): around(4, 0.7)}


def for_thermal_curve(temperature: np.ndarray, rate: np.ndarray) -> dict[tuple[str, str], Spread]:
    """Priors for a Lactin curve through these rates."""
    peak, best = max(rate.max(), 1e-3), max(temperature[rate.argmax()], 5)
    return {
        ("lactin_rise", ""): around(np.log1p(1.5 * peak) / best, 0.7),
        ("lactin_fall", ""): around(2, 0.7),
        ("lactin_offset", ""): Spread.of("Normal", -1, 1 + peak / 4),
        ("lactin_limit", ""): Spread.of("Normal", temperature.max(), 5),
    }
