"""The distributions that a run file can name, with NumPyro's names for them and their arguments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

INF = math.inf


class Law(NamedTuple):
    """`bounds` and `quantile` take the arguments in order; `quantile` takes a probability before them."""

    arguments: dict[str, float | None]
    positive: tuple[str, ...]
    bounds: Callable[..., tuple[float, float]]
    quantile: Callable[..., Any]
    discrete: bool = False


def _anywhere(*_: float) -> tuple[float, float]:
    return -INF, INF


def _above_zero(*_: float) -> tuple[float, float]:
    return 0.0, INF


def _between(*arguments: float) -> tuple[float, float]:
    return arguments[-2], arguments[-1]


def _truncated_normal(u: np.ndarray, loc: float, scale: float, low: float, high: float) -> Any:
    if low > loc:  # keep the precision of the lower tail
        return -_truncated_normal(1 - u, -loc, scale, -high, -low)
    below, above = special.ndtr((low - loc) / scale), special.ndtr((high - loc) / scale)
    return loc + scale * special.ndtri(below + u * (above - below))


def _counting(name: str) -> Callable[..., Any]:
    def quantile(u: np.ndarray, *arguments: float) -> Any:
        from scipy import stats  # slow to import, and seldom needed

        return getattr(stats, name).ppf(u, *arguments)

    return quantile


_LOCATED: dict[str, float | None] = {"loc": 0.0, "scale": 1.0}
_RANGE: dict[str, float | None] = {"low": 0.0, "high": 1.0}

LAWS = {
    "Normal": Law(_LOCATED, ("scale",), _anywhere, lambda u, m, s: m + s * special.ndtri(u)),
    "LogNormal": Law(_LOCATED, ("scale",), _above_zero, lambda u, m, s: np.exp(m + s * special.ndtri(u))),
    "HalfNormal": Law({"scale": 1.0}, ("scale",), _above_zero, lambda u, s: s * special.ndtri((1 + u) / 2)),
    "TruncatedNormal": Law(_LOCATED | {"low": -INF, "high": INF}, ("scale",), _between, _truncated_normal),
    "Uniform": Law(_RANGE, (), _between, lambda u, a, b: a + (b - a) * u),
    "LogUniform": Law({"low": None, "high": None}, ("low",), _between, lambda u, a, b: a * (b / a) ** u),
    "Beta": Law(
        {"concentration1": None, "concentration0": None},
        ("concentration1", "concentration0"),
        lambda *_: (0.0, 1.0),
        lambda u, a, b: special.betaincinv(a, b, u),
    ),
    "Gamma": Law(
        {"concentration": None, "rate": 1.0},
        ("concentration", "rate"),
        _above_zero,
        lambda u, a, rate: special.gammaincinv(a, u) / rate,
    ),
    "Exponential": Law({"rate": 1.0}, ("rate",), _above_zero, lambda u, rate: -np.log1p(-u) / rate),
    "Weibull": Law(
        {"scale": None, "concentration": None},
        ("scale", "concentration"),
        _above_zero,
        lambda u, s, k: s * (-np.log1p(-u)) ** (1 / k),
    ),
    "StudentT": Law(
        {"df": None} | _LOCATED, ("df", "scale"), _anywhere, lambda u, df, m, s: m + s * special.stdtrit(df, u)
    ),
    "Cauchy": Law(_LOCATED, ("scale",), _anywhere, lambda u, m, s: m + s * np.tan(np.pi * (u - 0.5))),
    "HalfCauchy": Law({"scale": 1.0}, ("scale",), _above_zero, lambda u, s: s * np.tan(np.pi * u / 2)),
    "DiscreteUniform": Law(_RANGE, (), _between, lambda u, a, b: np.floor(a + (b - a + 1) * u), discrete=True),
    "Poisson": Law({"rate": None}, ("rate",), _above_zero, _counting("poisson"), discrete=True),
}
