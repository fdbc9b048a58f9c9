"""Posteriors that pile up against the end of their prior, which then decides the answer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.errors import listed
from jaxpop.inference.parameters.unknowns import ONE_SD, Unknown
from jaxpop.inference.problem import Problem
from jaxpop.models.parameters import SUPPORTS, elements
from jaxpop.record import Note

_NEAR = 1.5  # SDs from the bound to the median; 1 for a peak on the bound, and 1.75 for a peak 1.5 SDs inside
_INFORMED = 0.6  # the posterior's width over the prior's


class Pile(NamedTuple):
    """`is_natural` if the parameter could not pass the bound under any prior."""

    name: str
    bound: float
    is_natural: bool


def piles(problem: Problem, draws: np.ndarray) -> list[Pile]:
    """The estimated numbers whose `draws` lie against a bound. A scatter that is near 0 is no finding."""
    flat, first, found = draws.reshape(-1, draws.shape[-1]), 0, []
    declared = elements(problem.target.design.model.parameters())
    for unknown in problem.target.unknowns:
        element = declared.get(unknown.targets[0])
        natural = SUPPORTS[element.declared.support][:2] if element else (0, 1)
        for slot in range(first + 2 * unknown.pooled, first + unknown.size):
            for bound in () if unknown.anchors else _bounds_reached(unknown, flat[:, slot]):
                if element or bound not in natural:
                    found.append(Pile(problem.names[slot], bound, bound in natural))
        first += unknown.size
    return found


def _bounds_reached(unknown: Unknown, draws: np.ndarray) -> Iterator[float]:
    low, median, high = np.quantile(draws, [ONE_SD[0], 0.5, ONE_SD[1]])
    if unknown.prior.name == "LogNormal" or high - low > _INFORMED * np.ptp(unknown.prior.quantile(ONE_SD)):
        return
    yield from (bound for bound in unknown.prior.bounds if abs(median - bound) < _NEAR * (high - low) / 2)


def bound_notes(found: list[Pile]) -> list[Note]:
    """A warning for the bounds that a prior sets, and a note for those of the parameters themselves."""
    imposed, natural = ([pile for pile in found if pile.is_natural == kind] for kind in (False, True))
    notes = []
    if imposed:
        text = (
            f"The prior's bound decides {_named(imposed)}: the posterior piles up against it. Give a prior that "
            "reaches further, unless that bound is certain."
        )
        notes.append(Note("warning", "bound", text, code="prior-bound"))
    if natural:
        text = f"The posterior lies against the edge of what the model allows for {_named(natural)}."
        notes.append(Note("note", "bound", f"{text} Read its interval as a limit on one side.", code="parameter-bound"))
    return notes


def _named(found: list[Pile]) -> str:
    return listed((f"{pile.name} (at {pile.bound:.4g})" for pile in found), 8)
