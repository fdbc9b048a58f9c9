"""What a posterior's draws say about the fit, in plain words, each with what to try."""

from collections.abc import Sequence

import numpy as np

from jaxpop.errors import listed
from jaxpop.inference.convergence import LEAST_ESS, MOST_R_HAT, Summary, separated
from jaxpop.record import Note

_UNINFORMED = 0.85  # posterior width over prior width
_TRADE_OFF = 0.9  # absolute rank correlation
_PRIOR_SENSITIVE = 0.1  # twice the usual 0.05, which flags even weak priors on small data sets
_POWERS = 0.99, 1.01


def verdict(summary: Summary) -> str:
    """Whether the chains converged, with the figures."""
    figures = (
        f"largest R-hat {summary.statistics['r_hat'].max():.3f}, smallest bulk ESS "
        f"{summary.statistics['ess_bulk'].min():.0f}, {summary.divergences or 'no'} divergences"
    )
    if summary.converged:
        return f"Converged: {figures}."
    return f"Not converged, so do not report these estimates: {figures}."


def convergence_notes(names: Sequence[str], draws: np.ndarray, summary: Summary) -> list[Note]:
    """One warning for each way in which the chains failed."""
    problems = {
        "modes": (
            separated(draws),
            "The chains found different modes for {}: the data allow more than one answer. Look at the traces, "
            "then rule one out with a prior or a fixed value. More draws will not help.",
        ),
        "r_hat": (
            ~(summary.statistics["r_hat"] <= MOST_R_HAT),
            f"The chains disagree about {{}} (R-hat above {MOST_R_HAT}). Try more draws and a longer warmup.",
        ),
        "ess": (
            ~(summary.statistics["ess_bulk"] >= LEAST_ESS),
            f"Fewer than {LEAST_ESS} effective draws (ESS) of {{}} leave the intervals imprecise. Try more draws.",
        ),
    }
    notes = [
        Note("warning", topic, text.format(_those(names, bad))) for topic, (bad, text) in problems.items() if bad.any()
    ]
    if summary.divergences:
        text = (
            f"{summary.divergences} divergences mean that the sampler missed part of the posterior. Try "
            "target_accept = 0.99, tighter priors, or fixing a parameter that the data do not inform."
        )
        notes.append(Note("warning", "divergences", text))
    return notes


def information_notes(names: Sequence[str], draws: np.ndarray, prior: np.ndarray, log_prior: np.ndarray) -> list[Note]:
    """Parameters that the data did not inform, pairs that trade off, and those that lean on their prior."""
    flat = draws.reshape(-1, len(names))
    on_prior_scale = np.column_stack(
        [np.searchsorted(np.sort(p), x) / len(p) for p, x in zip(prior.T, flat.T, strict=True)]
    )
    uninformed = on_prior_scale.std(axis=0) > _UNINFORMED / np.sqrt(12)
    findings = {
        "uninformed": (
            uninformed,
            "The data did not inform {}: the posterior is much like the prior. Fix at a known value, or collect "
            "data that depend on it.",
        ),
        "prior": (
            (_prior_sensitivity(draws, log_prior) > _PRIOR_SENSITIVE) & ~uninformed,
            "The prior has a noticeable effect on {}. Fit again with a wider one, and report both if they differ.",
        ),
    }
    notes = [
        Note("note", topic, text.format(_those(names, bad))) for topic, (bad, text) in findings.items() if bad.any()
    ]
    with np.errstate(all="ignore"):
        correlation = np.triu(np.atleast_2d(np.corrcoef(flat.argsort(axis=0).argsort(axis=0).T)), 1)
    pairs = np.argwhere(np.abs(correlation) > _TRADE_OFF)
    if len(pairs):
        which = listed((f"{names[i]} and {names[j]} ({correlation[i, j]:+.2f})" for i, j in pairs), 6)
        text = f"These trade off, so the data pin down a combination better than each: {which}."
        notes.append(Note("note", "trade-off", f"{text} Report them together, or fix one of each pair."))
    return notes


def _prior_sensitivity(draws: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """ArviZ's power-scaling sensitivity (Kallioinen et al. 2023). Such small powers need no smoothing."""
    from arviz_stats.base import array_stats

    by_parameter = np.moveaxis(draws, -1, 0)
    weights = [np.exp((power - 1) * (log_prior - log_prior.mean())) for power in _POWERS]
    lower, upper = (np.broadcast_to((w / w.sum()).reshape(draws.shape[:2]), by_parameter.shape) for w in weights)
    with np.errstate(all="ignore"):
        return array_stats.power_scale_sense(by_parameter, lower, upper, *_POWERS)


def _those(names: Sequence[str], which: np.ndarray) -> str:
    return listed((name for name, chosen in zip(names, which, strict=True) if chosen), 8)
