"""What a projection matrix's pattern of transitions says, in words."""

import jax
import numpy as np
import xarray as xr

from jaxpop.analysis.eigen import likely_births
from jaxpop.errors import Caution, Remark, listed, remark

_DEFINITION = "Generation time is the mean age of mothers in the stable population (Bienvenu and Legendre 2015)."


def life_cycle_notes(matrix: xr.DataArray) -> list[Remark]:
    """Where the cycle is broken, or which stages lie outside it."""
    from scipy.sparse.csgraph import connected_components

    stages, leads = matrix["stage"].to_numpy(), matrix.to_numpy() > 0
    count, part = connected_components(leads, connection="strong")
    if count == 1 and leads.any():
        return []
    if not np.triu(leads, 1).any() and not leads[0, 0]:
        return [Remark("The matrix is reducible: no stage gives rise to an earlier one.", code="reducible-matrix")]
    main = part == np.bincount(part).argmax()
    onward, last_breeder = np.tril(leads, -1), np.flatnonzero(np.triu(leads, 1).any(axis=0)).max(initial=0)
    breaks = [
        f"{stages[stage]} to {stages[stage + 1]}"
        for stage in range(last_breeder)
        if not onward[stage + 1 :, : stage + 1].any()
    ]
    if breaks:
        text = f"The matrix is reducible: the life cycle is broken, with no transition from {listed(breaks)}."
        return [Caution(f"{text} Add it if it was only too rare to be seen.", code="broken-life-cycle")]
    return [
        Remark(
            f"The matrix is reducible: {listed(stages[~main])} and the other stages do not both lead to each other, "
            "as with post-reproductive stages.",
            code="reducible-matrix",
        )
    ]


def generation_notes(matrix: xr.DataArray, births_are_guessed: bool) -> list[Remark]:
    """The definition of generation time, and which entries it took for births if nobody said."""
    if not births_are_guessed:
        return [Remark(_DEFINITION, code="generation-time-definition")]
    stages, values = matrix["stage"].to_numpy(), matrix.to_numpy()
    with jax.enable_x64(True):
        births = np.asarray(likely_births(values)) > 0
    which = listed(f"{stages[column]} to {stages[row]}" for row, column in np.argwhere(births)) or "no entry"
    guess = f"From column to row, it takes as births: {which}."
    if values[0, 0] and not births[0, 0]:
        guess += f" {stages[0]} to {stages[0]} is taken as stasis."
    is_unclear = (values[0, 0] and values[:, 0].sum() <= 1 and len(values) > 1) or births[1:].any()
    text = f"{_DEFINITION} {guess} If that is wrong, give a matrix of the births alone as births."
    return [remark(text, code="births-assumed", warn=bool(is_unclear))]
