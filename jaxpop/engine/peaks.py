"""Noticing a run that ends before its peak."""

from collections.abc import Iterable

import numpy as np

from jaxpop.engine.stepping import find_metric, pick
from jaxpop.errors import listed
from jaxpop.models import Model, Peak, PeakTime
from jaxpop.record import Note

_MOST_CUT_SHORT = 0.05  # of the members


def cut_short(model: Model, metrics: Iterable[str], series: dict[str, np.ndarray]) -> list[Note]:
    """A warning if a metric is a peak, and the `series`, by member and time, are highest at their very end."""
    peaks = {name: each for name in metrics if isinstance(each := find_metric(model, name), Peak | PeakTime)}
    shares = {name: _still_rising(pick(series, metric.series)) for name, metric in peaks.items()}
    short = [name for name, share in shares.items() if share > _MOST_CUT_SHORT]
    if not short:
        return []
    share, advice = max(shares.values()), "give later weather, or set weather.end" if model.weather else "raise steps"
    text = (
        f"The peak falls on the run's last {model.time_unit}{f' in {share:.0%} of the members' * (share < 1)}, so "
        f"{listed(short)} may be cut short; {advice}."
    )
    return [Note("warning", "peak", text, code="peak-at-end")]


def _still_rising(paths: np.ndarray) -> float:
    return float(np.mean(paths[:, -1] > paths[:, :-1].max(axis=1) * (1 + 1e-6)))
