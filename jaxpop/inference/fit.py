"""One fit, from a problem to a labelled ArviZ tree."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.errors import InputError, within_limit
from jaxpop.inference import diagnostics
from jaxpop.inference.checks import predictive_checks
from jaxpop.inference.labelling import by_draw, data_columns, posterior_dataset
from jaxpop.inference.problem import Problem
from jaxpop.inference.sampling import DRAWS, NO_START, Posterior, posteriors
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.target import Evaluation
from jaxpop.record import INTERVAL, Note, notices, number, record, tabular

_PRIOR_DRAWS = 500
_MOST_POINTWISE = 100_000_000
_LAPLACE = "Laplace approximation, for a first look only: its intervals can be wrong. Fit with NUTS to publish."


def fit(problem: Problem, settings: FitSettings, seed: int, platform: str) -> xr.DataTree:
    """Sample the posterior, check it, and label it."""
    pointwise = len(problem.layout.table) * settings.chains * (settings.draws or DRAWS)
    within_limit("rows × draws", pointwise, _MOST_POINTWISE, "lower draws, combine rows, or fit sites apart with `by`")
    if settings.method == "laplace":
        from jaxpop.inference.laplace import approximate  # SciPy's optimisers are slow to import

        posterior, converged = approximate(problem.target, settings, seed, platform)
    else:
        [posterior] = posteriors([problem.target.condensed()], [0], settings, seed, platform)
        converged = posterior is not None and posterior.summary.converged
    if posterior is None:
        raise InputError(f"{problem.layout.table.source}: {NO_START}")
    return _labelled(problem, posterior, settings, converged, seed, platform)


def _labelled(
    problem: Problem, posterior: Posterior, settings: FitSettings, converged: bool, seed: int, platform: str
) -> xr.DataTree:
    layout, target, names = problem.layout, problem.target, problem.names
    draws, summary, rng = posterior.draws, posterior.summary, np.random.default_rng([seed, 1, 1])
    shape, rows, scored = draws.reported.shape[:2], target.design.rows, target.design.rows.scored
    fitted = target.evaluate_all(draws.points.reshape(-1, target.size), platform)
    prior = target.without_data().evaluate_all(target.draw(rng, _PRIOR_DRAWS), platform)
    with np.errstate(all="ignore"):
        replicated, from_prior = (
            target.family.draw(rng, rows, each.mean, each.noise)[:, scored] for each in (fitted, prior)
        )
        expected = target.family.centre(fitted.mean)[:, scored]

    data = data_columns(problem).isel(observation=scored)
    checks, misfits = predictive_checks(
        rows.value[scored], replicated, from_prior, data["panel"].to_numpy(), data[layout.along].to_numpy()
    )
    table = pd.DataFrame({"parameter": names} | summary.statistics)
    table = table.assign(unit=[slot.unit for slot in problem.slots], prior=[slot.prior for slot in problem.slots])
    groups = {
        "posterior": posterior_dataset(problem.slots, draws.reported),
        "sample_stats": by_draw(draws.stats, shape),
        "log_likelihood": by_draw({layout.column: fitted.log_likelihood[:, scored]}, shape, data),
        "log_prior": by_draw({"parameters": fitted.log_prior}, shape),
        "posterior_predictive": by_draw({layout.column: replicated}, shape, data),
        "prior": posterior_dataset(problem.slots, prior.reported[None]),
        "prior_predictive": by_draw({layout.column: from_prior}, (1, _PRIOR_DRAWS), data),
        "observed_data": data[[layout.column]],
        "constant_data": data.drop_vars(layout.column),
        "parameters": tabular(table, "parameter"),
        "fitted": _fitted(data, expected, replicated),
    } | _ends(problem, fitted, shape)

    sampled = settings.method == "nuts"
    notes = [
        *(diagnostics.convergence_notes(names, draws.reported, summary) if sampled else []),
        *misfits,
        *notices("model", _cautions(problem, summary.statistics["high"]), "warning"),
        *diagnostics.information_notes(names, draws.reported, prior.reported, fitted.log_prior),
        *_effort_notes(posterior, settings),
        *notices("data", layout.table.notes),
    ]
    return record(
        "fit",
        _answer(table),
        groups,
        notes,
        verdict=diagnostics.verdict(summary) if sampled else _LAPLACE + " No clear peak was found." * (not converged),
        converged=converged,
        divergences=summary.divergences,
        method=settings.method,
        chains=shape[0],
        draws=shape[1],
        target_accept=posterior.effort.target_accept,
        observations=int(scored.sum()),
        checks=checks,
        design=layout.name,
        observation=layout.observation,
        process=layout.process,
        noise_parameters=[name for name, _ in target.noise],
        column=layout.column,
        along=layout.along,
        panels=list(dict.fromkeys(data["panel"].to_numpy()[np.lexsort((rows.label[scored], rows.unit[scored]))])),
        unit=target.design.model.unit,
        time_unit=target.design.model.time_unit,
        values=target.fixed,
        unit_names=layout.unit_names,
        slots=[[slot.variable, slot.place] for slot in problem.slots],
        sources=problem.sources,
        **layout.facts,
    )


def _fitted(data: xr.Dataset, expected: np.ndarray, replicated: np.ndarray) -> xr.Dataset:
    """Each observation beside the model's value and the range of new measurements."""
    columns = {"expected": np.median(expected, axis=0)}
    for name, simulated in (("expected", expected), ("predicted", replicated)):
        columns[f"{name}_low"], columns[f"{name}_high"] = np.quantile(simulated, INTERVAL, axis=0)
    return data.assign({name: ("observation", values) for name, values in columns.items()}).assign_attrs(table=1)


def _ends(problem: Problem, fitted: Evaluation, shape: tuple[int, ...]) -> dict[str, xr.Dataset]:
    """Each unit's first and last abundances, which forecasts start from."""
    if fitted.ends is None:
        return {}
    model, ends = problem.target.design.model, fitted.ends.reshape(*shape, *fitted.ends.shape[1:])
    dims = "chain", "draw", "unit", model.dim
    variables = {"first_abundance": (dims, ends[:, :, :, 0]), "last_abundance": (dims, ends[:, :, :, 1])}
    return {"states": xr.Dataset(variables, {"unit": problem.layout.unit_names, model.dim: list(model.labels)})}


def _cautions(problem: Problem, high: np.ndarray) -> list[str]:
    """What the model says about the upper end of each interval, and what of it the fit left out."""
    if problem.layout.name != "series":
        return []
    model = problem.target.design.model
    values = {name: float(high[slots].max()) for name, slots in problem.sources.items()}
    p = model.bind(problem.target.fixed | values)
    if left_out := model.randomness(p):
        cure = 'Turn that off, or let process = "state-space" stand in for it.'
        return [*model.cautions(p), f"The fit leaves out {left_out}. {cure}"]
    return model.cautions(p)


def _effort_notes(posterior: Posterior, settings: FitSettings) -> list[Note]:
    draws, accept = posterior.effort
    if settings.method != "nuts" or posterior.effort == (settings.draws or DRAWS, settings.target_accept):
        return []
    text = f"A first try fell short, so this fit used {draws} draws and target_accept = {accept:.3g}."
    return [Note("note", "sampler", text)]


def _answer(table: pd.DataFrame) -> str:
    shown = table.head(4)
    parts = [
        f"{row.parameter} is {number(row.median)} ({number(row.low)} to {number(row.high)})"
        for row in shown.itertuples()
    ]
    others = f", and {len(table) - len(shown)} more are in the table" if len(table) > len(shown) else ""
    return f"With 95% intervals, {', '.join(parts)}{others}."
