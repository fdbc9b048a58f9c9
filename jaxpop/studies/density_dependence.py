"""What the fit of one population says of its growth, and how strong its evidence for density dependence is."""

import numpy as np
import xarray as xr
from scipy import special

from jaxpop.engine.scenario import Scenario
from jaxpop.engine.spreads import Spread, as_value
from jaxpop.errors import InputError
from jaxpop.models import Community
from jaxpop.models.parameters import elements
from jaxpop.record import Note, facts_of, number, probability
from jaxpop.studies.quantities import derived, quantity, with_interval

_STRENGTHS = {100: "very strong", 20: "strong", 3: "moderate"}  # after Kass and Raftery (1995)
_MOST_TOLD = 1000
_NEAR = 0.15  # the share of the draws, on either side, that the density at 0 comes from
_NO_NOISE = (
    "A trajectory takes all scatter for observation error, so it is far too sure of growth and of density dependence "
    'in a population that has good and bad years. Fit with process = "state-space".'
)
_NO_ERROR = (
    "A one-step fit takes every count as exact, and errors in counts look like density dependence. "
    'Check it with process = "state-space".'
)


def density_dependence(fit: xr.DataTree, model: Community, scenario: Scenario) -> xr.DataTree:
    """The table `derived` of one species. `scenario` has the fit's draws at typical covariates."""
    facts, values = facts_of(fit), scenario.fixed | scenario.draws
    growth, *others, _ = elements(model.parameters())
    r, slope = np.broadcast_arrays(np.atleast_1d(values[growth]), values[others[0]] if others else 0.0)
    notes = too_sure_notes(fit)
    if not slope.any():
        rows = [
            quantity("lambda", np.exp(r), "the factor by which the median population grows in one time unit"),
            quantity("p_decline", np.mean(r < 0), "the posterior probability that r is below 0"),
        ]
        answer = f"The population changes by a factor of {with_interval(np.exp(r), 4)} in each time unit; "
        return derived(f"{answer}the probability of a decline is {probability(np.mean(r < 0))}.", rows, notes)
    with np.errstate(all="ignore"):
        capacity = np.exp(-r / slope) if model.form == "gompertz" else -r / slope
    has_one = (slope < 0) & (capacity > 0)
    rows = [
        quantity("p_density_dependence", np.mean(slope < 0), "the posterior probability that interaction is below 0")
    ]
    if has_one.mean() > 0.5:
        meaning = f"the abundance at which growth is zero, in the {has_one.mean():.0%} of draws that have one"
        rows.append(quantity("K", capacity[has_one], meaning))
    answer = f"Growth falls with density with a probability of {probability(np.mean(slope < 0))}."
    if np.isfinite(factor := _bayes_factor(slope, _prior(fit, others[0]))):
        meaning = "how much likelier the data are if interaction is below 0, as in its prior, than if it is 0"
        rows.insert(
            1, quantity("bayes_factor", np.clip(factor, 1 / _MOST_TOLD, _MOST_TOLD), f"{meaning}; at most {_MOST_TOLD}")
        )
        answer = _evidence(factor)
        text = "The Bayes factor shrinks as the prior of interaction widens; report that prior with it."
        notes.append(Note("note", "derived", text, code="bayes-factor-depends-on-prior"))
    if facts["process"] == "one-step" and np.mean(slope < 0) > 0.9:
        notes.append(Note("warning", "derived", _NO_ERROR, code="observation-error-bias"))
    return derived(answer, rows, notes)


def too_sure_notes(fit: xr.DataTree) -> list[Note]:
    """A warning if the fit has neither process noise nor year effects."""
    facts = facts_of(fit)
    has_years = any(chances for *_, chances in facts.get("fitted_effects", {}).get("each", ()))
    return [Note("warning", "derived", _NO_NOISE, code="no-process-noise")] * (
        facts["process"] == "trajectory" and not has_years
    )


def prior_of(fit: xr.DataTree, slot: int) -> Spread | None:
    """The prior of one row of a fit's table, if that names a plain distribution."""
    try:
        prior = as_value(fit["parameters"]["prior"].to_numpy()[slot])
    except InputError:
        return None
    return prior if isinstance(prior, Spread) else None


def _prior(fit: xr.DataTree, name: str) -> Spread | None:
    """That of one number, unless it differs between groups or has effects of its own."""
    names = fit["parameters"]["parameter"].to_numpy().tolist()
    effects = facts_of(fit).get("fitted_effects", {}).get("each", ())
    has_effects = any(target == name for target, *_ in effects)
    return prior_of(fit, names.index(name)) if name in names and not has_effects else None


def _bayes_factor(draws: np.ndarray, prior: Spread | None) -> float:
    """Savage and Dickey's ratio, for one side: `P(a < 0 | y) / p(0 | y)`, over the same of the prior."""
    if prior is None or not prior.bounds[0] < 0 < prior.bounds[1] or not np.ptp(draws):
        return np.nan
    probabilities = (np.arange(len(draws)) + 0.5) / len(draws)
    log_factor = _log_odds_of_zero(np.sort(draws)) - _log_odds_of_zero(prior.quantile(probabilities))
    return float(np.exp(np.clip(log_factor, -100, 100)))


def _log_odds_of_zero(ordered: np.ndarray) -> float:
    """The log of the chance below 0 over the density at 0. Near 0, the normal scores are taken as a straight line."""
    count = len(ordered)
    place, near = int(np.searchsorted(ordered, 0)), max(int(_NEAR * count), 3)
    neighbours = np.arange(max(place - near, 0), min(place + near, count))
    per_score, at_zero_score = np.polyfit(special.ndtri((neighbours + 0.5) / count), ordered[neighbours], 1)
    score = -at_zero_score / per_score
    return special.log_ndtr(score) + score**2 / 2 + np.log(np.sqrt(2 * np.pi) * per_score)


def _evidence(factor: float) -> str:
    larger = max(factor, 1 / max(factor, 1e-300))
    strength = next((word for least, word in _STRENGTHS.items() if larger >= least), None)
    figure = f"more than {_MOST_TOLD:,}" if larger > _MOST_TOLD else number(larger, 2)
    if strength is None:
        return f"The data do not show whether growth is density dependent (Bayes factor {number(factor, 2)})."
    return (
        f"There is {strength} evidence {'for' if factor > 1 else 'against'} density dependence (Bayes factor {figure})."
    )
