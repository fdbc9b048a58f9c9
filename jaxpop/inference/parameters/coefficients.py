"""Weak priors for effects, which scale with the covariates and so hold in any units."""

from collections.abc import Mapping

import numpy as np

from jaxpop.effects.terms import Effect
from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value
from jaxpop.errors import InputError
from jaxpop.expressions import Expression, numbers_of, reads
from jaxpop.inference.parameters.anchors import Centring
from jaxpop.inference.parameters.unknowns import ONE_SD

_WIDTHS = {"log": 1.0, "logit": 1.5}


def intercept_prior(link: str, default: float) -> Value:
    """For a parameter that a fit would otherwise leave at its default. One that is 0 has no scale to go by."""
    if link == "identity":
        return Spread.of("Normal", default, max(abs(default), 1))
    if link == "logit":
        return Spread.of("Beta", 1, 1)
    return Spread.of("LogNormal", np.log(default), 1) if default > 0 else default


def effect_priors(effect: Effect, inputs: Mapping[str, np.ndarray], intercept: Value) -> dict[str, Value]:
    """One SD of a term, or of the levels, changes the parameter by about the width of its own prior.

    Args:
        effect: What acts on the parameter.
        inputs: Its covariates, on all occasions on which it acts.
        intercept: The parameter's prior or value.
    """
    intercept_scale = (
        np.ptp(intercept.quantile(ONE_SD)) / 2 if isinstance(intercept, Spread) else max(abs(intercept), 1)
    )
    width = _WIDTHS.get(effect.link, intercept_scale)
    priors: dict[str, Value] = {chance.sd: Spread.of("HalfNormal", width) for chance in effect.chances}
    for name, column in effect.slopes:
        related = [numbers_of(other, inputs) for other in _related_terms(effect, column)]
        scatter = _own_scatter(numbers_of(column, inputs), related)
        priors[name] = Spread.of("Normal", 0, width / scatter) if scatter else np.nan
    return priors


def _related_terms(effect: Effect, term: Expression) -> list[Expression]:
    """Return the other terms that share a covariate with this one, directly or through an interaction."""
    others = [slope.column for slope in effect.slopes if slope.column != term]
    covariates = set(reads(term))
    for _ in others:  # each pass follows the interactions one link further
        related = [other for other in others if covariates.intersection(reads(other))]
        covariates.update(read for other in related for read in reads(other))
    return [other for other in others if covariates.intersection(reads(other))]


def _own_scatter(term: np.ndarray, related: list[np.ndarray]) -> float:
    """Return the SD of a term, but at most twice that of the part which the related terms do not explain.

    Far from 0, a covariate and its square are nearly collinear, and a moderate curve needs large coefficients that
    cancel. Priors that go by each term's whole SD would flatten that curve.
    """
    if np.ptp(term) <= 1e-12 * np.abs(term).max():
        return 0.0
    others = np.column_stack([np.zeros(len(term)), *(other - other.mean() for other in related)])
    centred = term - term.mean()
    unexplained = np.std(centred - others @ np.linalg.lstsq(others, centred)[0])
    is_redundant = unexplained < 1e-6 * term.std()
    return float(term.std() if is_redundant else min(term.std(), 2 * unexplained))


def refuse_constant(values: Mapping[str, Value]) -> None:
    """Raise for a coefficient that `effect_priors` could give none, and that the user gave none either."""
    for name, value in values.items():
        if isinstance(value, float) and np.isnan(value):
            raise InputError(
                f"the term of {name} does not vary in these data, so they cannot show it; remove it, or fix it",
                code="not-identifiable",
            )


def at_means(effect: Effect, inputs: Mapping[str, np.ndarray]) -> Centring | None:
    """Where a term never comes near 0, the default prior of the intercept holds at that term's mean."""
    columns = {name: numbers_of(column, inputs) for name, column in effect.slopes}
    far = {name: numbers.mean() for name, numbers in columns.items() if numbers.min() > 0 or numbers.max() < 0}
    return Centring(effect.link, tuple(far), np.array(list(far.values()))) if far else None
