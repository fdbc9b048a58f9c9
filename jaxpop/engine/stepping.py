"""One member's run: the only loop over time outside the fits."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.scenario import Scenario
from jaxpop.errors import unknown
from jaxpop.models import Metric, Model, Now, Parameters
from jaxpop.models.metrics import OF_ANY_SERIES

START_STREAM = 2**31 - 1  # steps use the streams below this, parameters those above


class Outcome(NamedTuple):
    """`series` is empty unless it was asked for. A member that is not `finite` has failed."""

    finite: Array
    metrics: dict[str, Array]
    series: dict[str, Array]


def run_member(
    scenario: Scenario,
    values: Mapping[str, Any],
    key: Array | None,
    metrics: tuple[str, ...] = (),
    record: bool = False,
    conditions: Any = None,
    member: Array | int = 0,
) -> Outcome:
    """Run the model with `values` in place of the scenario's fixed ones. `member` picks the state to resume."""
    model, lead, values = scenario.model, scenario.lead, {**scenario.fixed, **values}
    folds = {name: find_metric(model, name) for name in metrics}
    if conditions is None:
        conditions = conditions_of(model, values, scenario.weather)

    def stream(number: Any) -> Array | None:
        return None if key is None else jax.random.fold_in(key, number)

    def advance(state: Any, when: tuple[Array, Any]) -> tuple[Any, None]:
        tick, today = when
        now = Now(tick.astype(float) / model.steps_per_unit, stream(tick), today)
        return model.step(model.bind(values), state, now), None

    def advance_unit(state: Any, when: tuple[Array, Any]) -> tuple[Any, None]:
        if model.steps_per_unit == 1:
            return advance(state, jax.tree.map(lambda x: x[0], when))
        return lax.scan(advance, state, when)

    def advance_and_look(carry: tuple[Any, Array, dict[str, Any]], when: tuple[Array, Any]) -> tuple[Any, Any]:
        state, overflow, memory = carry
        state, _ = advance_unit(state, when)
        seen, t = model.observe(model.bind(values), state), (when[0][-1] + 1) / model.steps_per_unit
        memory = {name: f.update(memory[name], t.astype(float), pick(seen, f.series)) for name, f in folds.items()}
        return (state, overflow + _overflow(model, state), memory), seen if record else {}

    p, end = model.bind(values), lead + scenario.steps
    schedule = jnp.arange(end * model.steps_per_unit), conditions
    state, passed = scenario.first_state(p, stream(START_STREAM), member)
    state, unrecorded = as_arrays(state), slice(passed, lead * model.steps_per_unit)
    if unrecorded.start < unrecorded.stop:
        state, _ = lax.scan(advance, state, jax.tree.map(lambda x: x[unrecorded], schedule))
    schedule = jax.tree.map(lambda x: x.reshape(end, model.steps_per_unit, *x.shape[1:]), schedule)
    first = model.observe(p, state)
    memory = {name: f.start(p, jnp.asarray(lead, float), pick(first, f.series)) for name, f in folds.items()}
    (state, overflow, memory), later = lax.scan(
        advance_and_look, (state, _overflow(model, state), memory), jax.tree.map(lambda x: x[lead:], schedule)
    )
    last = model.observe(p, state)
    return Outcome(
        overflow == 0,
        {name: f.finish(memory[name], jnp.asarray(end, float), pick(last, f.series)) for name, f in folds.items()},
        {name: jnp.append(first[name], series) for name, series in later.items()},
    )


def trajectory(
    model: Model,
    values: Mapping[str, Any] | None = None,
    *,
    steps: int,
    weather: Mapping[str, Any] | None = None,
    key: Array | None = None,
) -> dict[str, Array]:
    """Every series at times 0 to `steps`, as a pure JAX function for `jit`, `vmap` and `grad`.

    It checks nothing and follows the caller's JAX precision. Without a `key`, random events are left out.
    """
    days = {name: jnp.asarray(series)[:steps] for name, series in (weather or {}).items()}
    return run_member(Scenario(model, steps, {}, weather=days), values or {}, key, record=True).series


def one_time_unit(model: Model, p: Parameters, state: Any, conditions: Any = None) -> Any:
    """The expected state at time 1, under conditions that stay the same."""
    times = jnp.arange(model.steps_per_unit) / model.steps_per_unit
    return lax.scan(lambda state, t: (model.step(p, state, Now(t, None, conditions)), None), state, times)[0]


def as_arrays(state: Any) -> Any:
    """A state whose types stay the same from step to step, even if a model starts from plain numbers."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float if isinstance(leaf, int) else None), state)


def _overflow(model: Model, state: Any) -> Array:
    """0 while the abundances are finite, and else NaN. Adding these up is cheaper than keeping a flag."""
    first, *others = model.abundance(state)
    return 0.0 * sum(others, first)


def conditions_of(model: Model, values: Mapping[str, Any], weather: Mapping[str, Any]) -> Any:
    """The model's conditions for every step, substeps included."""
    steps = {name: jnp.repeat(days, model.steps_per_unit) for name, days in weather.items()}
    return model.conditions(model.bind(values), steps)


def conditions_vary(model: Model, varying: Iterable[str]) -> bool:
    """Whether the conditions use one of these parameters. If not, they are computed once for all members."""
    return not _used_by_conditions(model).isdisjoint(varying)


@cache
def _used_by_conditions(model: Model) -> frozenset[str]:
    return parameters_read(lambda values: conditions_of(model, values, dict.fromkeys(model.weather, np.ones(2))))


def parameters_read(function: Callable[[Mapping[str, Any]], Any]) -> frozenset[str]:
    """The full names of the parameters that a function of their values looks at. It is traced, and not run."""
    used = set()

    class Watched(dict[str, Any]):
        def get(self, name: str, default: Any = None) -> Any:
            used.add(name)
            return default

    jax.eval_shape(lambda: function(Watched()))
    return frozenset(used)


@cache
def series_names(model: Model) -> tuple[str, ...]:
    """What the model can observe, in its own order."""
    names: list[str] = []
    jax.eval_shape(lambda: names.extend(model.observe(model.bind(), model.start(model.bind(), None, 1))))
    return tuple(names)


def series_parts(known: Iterable[str], series: str) -> tuple[str, ...]:
    """The series that `series` adds up: itself, or the parts of `"juvenile+adult"`."""
    parts = (series,) if series in known else tuple(part.strip() for part in series.split("+"))
    for part in parts:
        if part not in known:
            raise unknown("series", part, known)
    return parts


def pick(seen: Mapping[str, Any], series: str) -> Any:
    """One series, or a sum of several."""
    first, *others = (seen[part] for part in series_parts(seen, series))
    return sum(others, first)


def find_metric(model: Model, name: str) -> Metric:
    """One of the model's own metrics, or a general one such as `min(adult)`."""
    own = model.metrics()
    if name in own:
        return own[name]
    if (call := re.fullmatch(r"(\w+)\((.+)\)", name)) and call[1] in OF_ANY_SERIES:
        series_parts(series_names(model), call[2])
        return OF_ANY_SERIES[call[1]](call[2])
    raise unknown("metric", name, [*own, *(f"{kind}({model.labels[0]})" for kind in OF_ANY_SERIES)])


def metric_units(model: Model, names: Iterable[str]) -> dict[str, str]:
    """The unit of each metric."""
    return {name: f"{model.time_unit}s" if find_metric(model, name).is_time else model.unit for name in names}
