"""Default priors that scale with a table of time series."""

from typing import cast

import numpy as np
import pandas as pd

from jaxpop.engine.spreads import Spread
from jaxpop.inference.designs.dynamics import Dynamics
from jaxpop.inference.observations.family import Rows
from jaxpop.inference.parameters import suggestions
from jaxpop.inference.parameters.interactions import for_community
from jaxpop.inference.parameters.suggestions import Suggestions


def series_priors(design: Dynamics, time: np.ndarray, rows: Rows[np.ndarray]) -> Suggestions:
    """Each label's priors come from its own rows; what has no rows of its own takes those of the total.

    Args:
        design: The series.
        time: By row, since its unit began.
        rows: Only those that are known count.
    """
    model = design.model
    frame = pd.DataFrame({"unit": rows.unit, "time": time, "value": rows.value / rows.effort, "label": rows.label})
    frame = frame[rows.known]
    by_series = dict(iter(frame.sort_values(["time", "value"]).groupby("label")))
    sole_label = [model.labels[members[0]] if len(members) == 1 else "" for members in design.counted.members]
    by_label = {sole_label[series]: part for series, part in by_series.items() if sole_label[series]}

    return_rate = 1 / np.median(design.schedule.gaps) if design.process.is_random else 0.0
    priors = suggestions.for_series(_total(design, frame, by_series), "", model.steps_per_unit, return_rate)
    for label, part in by_label.items():
        priors |= suggestions.for_series(part, label, model.steps_per_unit, return_rate)

    all_meet = design.present.all(axis=1).any()
    if model.dim == "species" and len(by_label) > 1 and all_meet:
        priors |= _for_competition(by_label, priors)
        priors["competition", ""] = priors["competition", model.labels[0]]
    priors |= for_community(model, frame.assign(species=np.array(sole_label)[frame["label"]]))

    means = {label: part["value"].mean() for label, part in by_label.items()}
    young, old = means.get(model.labels[0]), means.get(model.labels[-1])
    return priors | suggestions.for_life_cycle(model, young / old if young and old else 1.0)


def _total(design: Dynamics, frame: pd.DataFrame, by_series: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """The rows that count the model's total, or else the sum of all series at each census."""
    total, names = next(iter(design.model.totals())), design.counted.names
    if total in names and names.index(total) in by_series:
        return by_series[names.index(total)]
    means = frame.groupby(["unit", "time", "label"]).mean()
    return means.groupby(["unit", "time"]).sum().reset_index()


def _for_competition(by_label: dict[str, pd.DataFrame], priors: Suggestions) -> Suggestions:
    """Wide enough for the other species, at their most, to undo a species' growth."""
    found: Suggestions = {}
    for label in by_label:
        rate = cast(Spread, priors["growth", label]).arguments[0]
        rivals = sum(part["value"].max() for name, part in by_label.items() if name != label) or 1.0
        found["competition", label] = Spread.of("HalfNormal", 1.5 * rate / rivals)
    return found
