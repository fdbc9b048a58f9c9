"""Predictive checks: do data simulated from the prior, and from the posterior, look like the real data?"""

from typing import NamedTuple

import numpy as np

from jaxpop.record import Note

_RARE = 0.005
_FEWEST_DRAWS, _MOST_DRAWS = 250, 1000
_MOST_NUMBERS = 2_000_000


class Checks(NamedTuple):
    """The figures and a warning for each that fails; by row, the standardised residual and whether it is far out."""

    figures: dict[str, float]
    notes: list[Note]
    residuals: np.ndarray
    outliers: np.ndarray


def predictive_checks(
    observed: np.ndarray,
    replicated: np.ndarray,
    from_prior: np.ndarray,
    panel: np.ndarray,
    along: np.ndarray,
    process: str | None = None,
    ordered: bool = True,
) -> Checks:
    """Compare the data with simulations, which are by draw and row.

    The advice suits the `process`, which only a time series has. Values that are not `ordered` have no outliers.
    """
    wanted = int(np.clip(_MOST_NUMBERS // len(observed), _FEWEST_DRAWS, _MOST_DRAWS))
    replicated = replicated[:: max(len(replicated) // wanted, 1)]
    ties = np.random.default_rng(0).random(len(observed))  # the order of a file's equal rows is no pattern
    order = np.lexsort((ties, along, panel))
    neighbours = panel[order][1:] == panel[order][:-1]
    with np.errstate(all="ignore"):
        sd = np.maximum(replicated.std(axis=0), 1e-3 * np.median(replicated.std(axis=0)) + 1e-300)
        residuals = (np.vstack([observed, replicated]) - replicated.mean(axis=0)) / sd
        tamed = np.clip(residuals, -4, 4)[:, order]  # so that no single row decides
        scatter = np.mean(tamed**2, axis=1)
        pattern = np.sum(tamed[:, 1:] * tamed[:, :-1] * neighbours, axis=1) / np.sum(tamed**2, axis=1)
    beyond_all = (observed > replicated.max(axis=0)) | (observed < replicated.min(axis=0))
    outliers = beyond_all & (np.abs(residuals[0]) > 6) & ordered
    figures = {
        "inside_95": _inside(observed, replicated, 0.025),
        "inside_prior_99": _inside(observed, from_prior, 0.005),
        "variance_ratio": scatter[0] / scatter[1:].mean(),
        "variance_p": np.mean(scatter[1:] >= scatter[0]),
        "autocorrelation": pattern[0],
        "autocorrelation_p": np.mean(~(pattern[1:] < pattern[0])),
        "outliers": int(outliers.sum()),
    }
    return Checks(figures, _warnings(figures, process), residuals[0], outliers)


def _inside(observed: np.ndarray, simulated: np.ndarray, tail: float) -> float:
    low, high = np.quantile(np.nan_to_num(simulated), [tail, 1 - tail], axis=0, method="nearest")
    return float(np.mean((low <= observed) & (observed <= high)))


def _warnings(figures: dict[str, float], process: str | None) -> list[Note]:
    others = [f'"{name}"' for name in ("state-space", "stochastic") if name != process]
    noise = f", process = {' or '.join(others)}," if process else ""
    failures = [
        (
            "overdispersion",
            figures["variance_p"] < _RARE,
            f"The model fits poorly: the data vary at least {figures['variance_ratio']:.1f} times as much as it "
            "allows, so its intervals are too narrow. Try a negative-binomial or beta-binomial observation"
            f"{noise} or groups.",
        ),
        (
            "autocorrelation",
            figures["autocorrelation_p"] < _RARE,
            f"The model fits poorly: neighbouring residuals are alike (correlation {figures['autocorrelation']:.2f}), "
            f"so it misses a pattern. Look at the fitted band; try groups{noise} or another model.",
        ),
    ]
    notes = [Note("warning", "fit", text, code) for code, failed, text in failures if failed]
    if figures["inside_prior_99"] < 0.8:
        text = f"Only {figures['inside_prior_99']:.0%} of the data lie where the priors expect them; widen the priors."
        notes.append(Note("warning", "prior predictive", text, code="prior-predictive-conflict"))
    return notes
