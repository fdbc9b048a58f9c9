"""What a stage matrix implies at low density: growth, its elasticities, R₀, life expectancy and generation time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from jaxpop.analysis.matrices import birth_matrices, eigen_analysis, projection_matrices
from jaxpop.effects.terms import Effect, Effects, moved
from jaxpop.engine.compiling import kernel
from jaxpop.engine.scenario import Scenario
from jaxpop.engine.stepping import Member, as_arrays
from jaxpop.engine.streams import root_key
from jaxpop.errors import InputError, Remark, remark
from jaxpop.models import Matrix, Model, Now, normal
from jaxpop.models.matrix import KIND_ADVICE
from jaxpop.models.parameters import elements
from jaxpop.record import notices, number, record, tabular
from jaxpop.studies.quantities import interval, quantity

STEPS = 2_200
"""Of each run from which stochastic growth is found. The first tenth only settles its stages."""

_MOST_YEARS = 200
_MOST_DRAWS, _RUNS, _FEWEST_RUNS = 4_000, 400, 40
_MOST_ENTRIES = 20_000_000  # of all draws' matrices together; fifty times as many in all runs' steps


def demography(scenario: Scenario, model: Model, seed: int) -> xr.DataTree:
    """The tables `derived`, `stages` and `elasticities`, with an interval wherever the parameters are uncertain.

    Args:
        scenario: Its parameters, over `STEPS` time units.
        model: The model itself, which a forecast's scenario wraps.
        seed: Of the random environments, and of the draws from any distributions.
    """
    scenario = scenario.with_draws(min(_MOST_DRAWS, _MOST_ENTRIES // len(model.labels) ** 2), seed)
    whole, births = _mean_matrices(scenario, model)
    eigen = eigen_analysis(whole, births, transpose=False)
    lifetimes = _lifetimes((whole - births).to_numpy())
    rows = _of_the_mean_matrix(eigen, births.to_numpy(), lifetimes, model.labels[0])
    by_entry = {"elasticity": eigen["elasticity"].to_numpy()}
    notes = [note for note in eigen.attrs["notes"] if note.code != "generation-time-definition"] + _guessed(model)
    declines = eigen["growth"].to_numpy() < 1
    if _is_random(scenario, model):
        log_growth, by_entry["stochastic"], error = _stochastic(scenario, model, seed)
        declines = log_growth < 0
        rows.insert(1, quantity("log_lambda_s", log_growth, "stochastic growth: the mean change in log N in one step"))
        notes.append(
            Remark(
                f"Stochastic growth is simulated, to within a standard error of {error:.1g}.", code="growth-simulated"
            )
        )
    if scenario.draws:
        rows.insert(1, quantity("p_decline", np.mean(declines), "the probability that it declines in the long run"))
    by_stage = {
        "life_expectancy": lifetimes.sum(axis=1),
        "stable_stages": eigen["stable_stages"].to_numpy(),
        "reproductive_value": eigen["reproductive_value"].to_numpy(),
    }
    groups = {
        "derived": tabular(pd.DataFrame(rows), "quantity"),
        "stages": tabular({"stage": model.labels} | _columns(by_stage), "stage"),
        "elasticities": tabular(_by_entry(model, whole.to_numpy(), by_entry)),
    }
    return record("demography", _answer({row["quantity"]: row for row in rows}), groups, notices("derived", notes))


def _mean_matrices(scenario: Scenario, model: Model) -> tuple[xr.DataArray, xr.DataArray]:
    """By draw, the whole matrix and its births."""
    known, values = elements(model.parameters()), scenario.fixed | scenario.draws
    with jax.enable_x64(True):
        values |= {effect.target: _over_the_years(effect, values, scenario) for effect in scenario.effects.each}
    typical = replace(scenario, effects=Effects()).typical(values)
    values = {name: np.atleast_1d(value) for name, value in typical.items() if name in known}
    births = birth_matrices(model, values)
    if births is None or not births.any():
        raise InputError(
            "no stage has offspring, so the life cycle is not closed; give fecundity a value or a prior",
            code="no-offspring",
        )
    return projection_matrices(model, values), births


def _over_the_years(effect: Effect, values: Mapping[str, Any], scenario: Scenario) -> np.ndarray:
    """By draw, a rate's mean over the covariates, and by Gauss–Hermite quadrature over its year effects."""
    tables = np.broadcast_arrays(
        np.zeros((1, 1)), *(scenario.course.values[read.key][:, -STEPS:] for read in effect.reads)
    )
    years, counts = np.unique(np.column_stack([table.ravel() for table in tables]), axis=0, return_counts=True)
    some = slice(None, None, -(-len(years) // _MOST_YEARS))
    inputs = {read.key: years[some, 1 + number, None] for number, read in enumerate(effect.reads)}
    values = {**values, **inputs}
    for change in scenario.changes:
        if change.name in (*inputs, *effect.parameters):
            values = {**values, change.name: change.applied(values, jnp.zeros(()))}
    without_chance = effect.value(values, values)
    variance = sum(values[each.sd] ** 2 for each in effect.chances if each.deviate not in values)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    by_node = [moved(effect.link, without_chance, node * np.sqrt(variance)) for node in nodes]
    by_year: np.ndarray = np.average(by_node, axis=0, weights=weights)
    return np.average(by_year, axis=0, weights=counts[some]) if inputs else by_year


def _of_the_mean_matrix(eigen: xr.Dataset, births: np.ndarray, lifetimes: np.ndarray, first: str) -> list[dict]:
    growth, mothers_age = eigen["growth"].to_numpy(), eigen["generation_time"].to_numpy()
    net_rate = np.abs(np.linalg.eigvals(births @ np.nan_to_num(lifetimes))).max(axis=1)
    net_rate[np.isnan(lifetimes).any(axis=(1, 2))] = np.nan
    with np.errstate(all="ignore"):  # the two generation times meet where λ is 1
        generation = np.where(np.abs(growth - 1) > 1e-9, np.log(net_rate) / np.log(growth), mothers_age)
    return [
        quantity("lambda", growth, "growth in one step: the dominant eigenvalue of the mean matrix"),
        quantity("R0", net_rate, "offspring over a lifetime: the dominant eigenvalue of F (I − U)⁻¹"),
        quantity("life_expectancy", lifetimes[:, :, 0].sum(axis=1), f"steps lived from {first} on, the first included"),
        quantity("generation_time", generation, "steps in which the population grows by R0: log R0 / log λ"),
        quantity("age_of_mothers", mothers_age, "their mean age in steps (Bienvenu and Legendre 2015)"),
    ]


def _lifetimes(survival: np.ndarray) -> np.ndarray:
    """`(I − U)⁻¹`: the steps spent in each stage, by the stage started in. NaN where some never die."""
    mortal = np.abs(np.linalg.eigvals(survival)).max(axis=1)[:, None, None] < 1 - 1e-12
    return np.where(mortal, np.linalg.inv(np.eye(survival.shape[-1]) - survival * mortal), np.nan)


def _guessed(model: Model) -> list[Remark]:
    if not isinstance(model, Matrix) or not model.guessed_births:
        return []
    text = f"R0, life expectancy and generation time take as births: {model.guessed_births}. If not, {KIND_ADVICE}."
    is_unclear = any(each.source == each.target == model.labels[0] and each.value for each in model.entries)
    return [remark(text, code="births-assumed", warn=is_unclear)]


def _is_random(scenario: Scenario, model: Model) -> bool:
    has_noise = "process_sd" in scenario.model.parameters()
    has_years = any(np.ptp(x) for x in (*scenario.course.values.values(), *scenario.course.levels.values()))
    return has_noise or has_years or (isinstance(model, Matrix) and "weight" in model.parameters())


def _stochastic(scenario: Scenario, model: Model, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Log growth and its elasticities by draw, or else their means over runs; and the standard error of growth."""
    runs = int(np.clip(50 * _MOST_ENTRIES / (STEPS * len(model.labels) ** 2), _FEWEST_RUNS, _RUNS))
    with jax.enable_x64(True):
        halves, elasticity = jax.device_get(
            _runs(replace(scenario, states=None), np.uint32(seed), np.arange(runs), model=model)
        )
    log_growth, of_one = halves.mean(axis=1), np.sqrt(np.mean(np.diff(halves) ** 2)) / 2
    if scenario.draws:
        return log_growth, elasticity, of_one
    return log_growth.mean(keepdims=True), elasticity.mean(axis=0, keepdims=True), of_one / np.sqrt(runs)


@kernel("model")
def _runs(scenario: Scenario, seed: Array, members: Array, *, model: Model) -> tuple[Array, Array]:
    """By run: the mean log growth in each half, and its derivative by the logarithm of each entry of every matrix.

    That derivative is Tuljapurkar's (1990) stochastic elasticity.
    """
    size, settling = len(model.labels), STEPS // 11

    def one(member: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(root_key(seed), member)
        run = Member(scenario, scenario.fixed | scenario.member_values(key, member), key)

        def matrix(step: Array) -> Array:
            tick = scenario.lead + step
            p, (for_step, for_noise) = run.parameters(tick), jax.random.split(jax.random.fold_in(key, tick))

            def project(numbers: Array) -> Array:
                state = model.with_abundance(as_arrays(model.start(p, None, 1)), numbers)
                return jnp.asarray(model.abundance(model.step(p, state, Now(tick.astype(float), for_step))))

            noise = (
                p.process_sd * normal(for_noise, (size,))
                if "process_sd" in scenario.model.parameters()
                else jnp.zeros(size)
            )
            return jnp.exp(noise)[:, None] * jax.jacfwd(project)(jnp.zeros(size))

        matrices = jax.vmap(matrix)(jnp.arange(STEPS))

        def log_growth(change: Array) -> tuple[Array, Array]:
            def advance(shares: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
                numbers = (step[0] * (1 + step[1] * change)) @ shares
                return numbers / numbers.sum(), jnp.log(numbers.sum())

            counts = jnp.arange(STEPS) >= settling
            logs = lax.scan(advance, jnp.full(size, 1 / size), (matrices, counts * 1.0))[1]
            return logs[settling:].mean(), logs[settling:].reshape(2, -1).mean(axis=1)

        elasticity, halves = jax.grad(log_growth, has_aux=True)(jnp.zeros((size, size)))
        return halves, elasticity

    return lax.map(one, members)


def _columns(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each quantity's median under its own name, with its interval beside it."""
    return {
        name if part == "median" else f"{name}_{part}": x
        for name, by_draw in draws.items()
        for part, x in interval(by_draw).items()
    }


def _by_entry(model: Model, matrices: np.ndarray, elasticities: dict[str, np.ndarray]) -> dict[str, Any]:
    source, target = np.nonzero(matrices.any(axis=0).T)
    labels = np.array(model.labels)
    entries = {"from": labels[source], "to": labels[target], "value": np.median(matrices[:, target, source], axis=0)}
    return entries | _columns({name: by_entry[:, target, source] for name, by_entry in elasticities.items()})


def _answer(rows: dict[str, dict[str, Any]]) -> str:
    def told(name: str, digits: int) -> str:
        row = rows[name]
        ends = f" ({number(row['low'], digits)} to {number(row['high'], digits)})" if np.isfinite(row["low"]) else ""
        return number(row["median"], digits) + ends

    parts = [f"λ is {told('lambda', 4)}", f"R0 is {told('R0', 3)}"]
    if "log_lambda_s" in rows:
        parts.insert(1, f"stochastic log growth is {told('log_lambda_s', 3)}")
    return f"{', '.join(parts)} and a generation takes {told('generation_time', 3)} steps."
