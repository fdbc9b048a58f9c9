"""How much the data taught: uninformed parameters, trade-offs, and the weight of the priors."""

from collections.abc import Sequence

import numpy as np

from jaxpop.errors import listed
from jaxpop.inference.checks.convergence import those
from jaxpop.record import Note

_UNINFORMED = 0.85  # posterior width over prior width
_TRADE_OFF = 0.9  # absolute rank correlation
_PRIOR_SENSITIVE = 0.1  # twice the usual 0.05, which flags even weak priors on small data sets
_POWERS = 0.99, 1.01


def information_notes(names: Sequence[str], draws: np.ndarray, prior: np.ndarray, log_prior: np.ndarray) -> list[Note]:
    """Parameters that the data did not inform, pairs that trade off, and those that lean on their prior."""
    flat = draws.reshape(-1, len(names))
    on_prior_scale = np.column_stack(
        [np.searchsorted(np.sort(p), x) / len(p) for p, x in zip(prior.T, flat.T, strict=True)]
    )
    uninformed = on_prior_scale.std(axis=0) > _UNINFORMED / np.sqrt(12)
    with np.errstate(all="ignore"):
        correlation = np.triu(np.atleast_2d(np.corrcoef(flat.argsort(axis=0).argsort(axis=0).T)), 1)
    pairs = np.argwhere(np.abs(correlation) > _TRADE_OFF)
    findings = {
        "uninformed": (
            uninformed & ~np.isin(np.arange(len(names)), pairs),
            "The data did not inform {}: the posterior is much like the prior. Fix at a known value, or collect "
            "data that depend on it.",
        ),
        "prior": (
            (_prior_sensitivity(draws, log_prior) > _PRIOR_SENSITIVE) & ~uninformed,
            "The prior has a noticeable effect on {}. Fit again with a wider one, and report both if they differ.",
        ),
    }
    notes = [
        Note("note", topic, text.format(those(names, bad))) for topic, (bad, text) in findings.items() if bad.any()
    ]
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
