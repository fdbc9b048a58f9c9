"""Weak priors and a first guess for growth rates and interactions of either sign."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpop.engine.spreads import Spread
from jaxpop.inference.parameters.anchors import Centring
from jaxpop.inference.parameters.suggestions import Suggestion, Suggestions
from jaxpop.models import Model
from jaxpop.models.parameters import elements

_ROLES = ("interaction", "log_interaction")
_RIDGE = 0.01


def for_community(model: Model, rows: pd.DataFrame) -> Suggestions:
    """Priors that are centred on no change and no interaction, so that they favour no sign.

    That of growth holds at the typical abundances, where it is about as wide as the changes in the data. An
    interaction is as wide as one that would undo a change within a census or so.

    Args:
        model: Its parameters' roles decide which get one.
        rows: The `unit`, `time`, `value` and `species` of each row. A species that has no rows takes the others'.
    """
    known = elements(model.parameters())
    growth = [element for element in known.values() if element.declared.role == "log_growth"]
    if not growth:
        return {}
    pairs = {name: element for name, element in known.items() if element.declared.role in _ROLES}
    is_log = any(element.declared.role == "log_interaction" for element in pairs.values())
    counts = _by_census(rows, [element.label for element in growth])
    felt = np.log(counts) if is_log else counts
    typical = felt.mean()
    gap = counts.index.to_frame()["time"].groupby("unit").diff(-1).abs()
    change = -np.log(counts).groupby("unit").diff(-1)
    usual_gap = np.nan_to_num(gap.median(), nan=1.0)
    during = (felt + felt.groupby("unit").shift(-1)) / 2 if model.steps_per_unit > 1 else felt
    found: Suggestions = {}
    for element in growth:
        label = element.label
        swing = np.nan_to_num(np.sqrt(np.mean(change[label] ** 2)))
        effects_on = {name: each for name, each in pairs.items() if not each.place or each.place[0] == label}
        others = [each.place[1] if each.place else label for each in effects_on.values()]
        strength = max(1 / usual_gap, usual_gap**-0.5, swing / usual_gap)
        shared_among = np.array([1 if other == label else max(len(growth) - 1, 1) for other in others])
        widths = strength / np.sqrt(shared_among) / (1 if is_log else typical[others].to_numpy())
        guess = _regression(change[label] / gap, (during[others] - typical[others]).fillna(0) * widths)
        found["log_growth", label] = Suggestion(
            prior=Spread.of("Normal", 0, max(2 * swing, 0.2) / usual_gap),
            anchor=Centring("identity", tuple(effects_on), typical[others].to_numpy()) if effects_on else None,
            where="at typical abundances" if effects_on else "",
            guess=guess[0],
        )
        for each, width, standard in zip(effects_on.values(), widths, guess[1:], strict=True):
            found[each.declared.role, each.label] = Suggestion(Spread.of("Normal", 0, width), guess=width * standard)
    return found


def _by_census(rows: pd.DataFrame, species: Sequence[str]) -> pd.DataFrame:
    """A column for each species. A zero counts as half the smallest count."""
    above_zero = rows["value"][rows["value"] > 0]
    rows = rows.assign(value=rows["value"].clip(lower=above_zero.min() / 2 if len(above_zero) else 1.0))
    everyone = rows.groupby(["unit", "time"])["value"].mean()
    by_species = rows.groupby(["unit", "time", "species"])["value"].mean().unstack()
    return pd.DataFrame({name: by_species.get(name, everyone) for name in species}, everyone.index)


def _regression(rate: pd.Series, inputs: pd.DataFrame) -> np.ndarray:
    """The intercept and the slopes of growth against abundance, drawn slightly towards 0."""
    usable = rate.notna().to_numpy()
    design = np.column_stack([np.ones(len(rate)), inputs.to_numpy()])[usable]
    square = design.T @ design
    square += np.diag(_RIDGE * np.diag(square) + 1e-12)
    return np.linalg.solve(square, design.T @ rate.to_numpy()[usable])
