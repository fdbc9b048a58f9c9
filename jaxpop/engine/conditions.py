"""A model's conditions: what follows from the weather, for all steps at once, and which parameters that takes."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.arrays import PyTree
from jaxpop.engine.scenario import Scenario
from jaxpop.errors import InputError
from jaxpop.models import Model

_SOME_DAYS = 13  # a length that no other axis is likely to have


def conditions_of(model: Model, values: Mapping[str, Any], weather: Mapping[str, Any]) -> PyTree:
    """The model's conditions for every step, substeps included."""
    steps = {name: jnp.repeat(days, model.steps_per_unit) for name, days in weather.items()}
    return model.conditions(model.bind(values), steps)


def conditions_vary(model: Model, varying: Iterable[str]) -> bool:
    """Whether the conditions use one of these parameters. If not, they are computed once for all members."""
    return not _used_by_conditions(model).isdisjoint(varying)


def changing_conditions(scenario: Scenario) -> list[str]:
    """The parameters that the model's conditions use, and that change from step to step."""
    if not scenario.adjusted:
        return []
    timed = {change.name for change in scenario.changes if change.timed}
    changing = set(timed)
    for effect in scenario.effects.each:
        if effect.target not in scenario.effects.steady or timed & set(effect.parameters):
            changing.add(effect.target)
    return by_step_in_conditions(scenario.model, changing)


def by_step_in_conditions(model: Model, changing: Iterable[str]) -> list[str]:
    """Those of these parameters that the conditions use. They must be able to take a value for each step."""
    names = sorted(_used_by_conditions(model).intersection(changing))
    for name in names:
        if not _takes_a_path(model, name):
            raise InputError(
                f"{name} shapes the whole season at once, so it cannot change over time; "
                "let it differ between sites, or put the effect on another parameter",
                code="unsupported-model",
            )
    return names


@cache
def _takes_a_path(model: Model, name: str) -> bool:
    days = dict.fromkeys(model.weather, np.ones(_SOME_DAYS))

    def shapes(value: Any) -> list[tuple[int, ...]]:
        return [x.shape for x in jax.tree.leaves(jax.eval_shape(lambda: conditions_of(model, {name: value}, days)))]

    try:
        return shapes(np.ones(_SOME_DAYS * model.steps_per_unit)) == shapes(1.0)
    except (TypeError, ValueError, IndexError):
        return False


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
