"""Rows that are each their own small experiment: emigration trials, rearing times, egg counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.scenario import STATIC
from jaxpop.engine.traits import one_response
from jaxpop.errors import InputError, listed
from jaxpop.inference.designs.columns import find_units, measured, observation_columns, positions
from jaxpop.inference.designs.design import Design, Layout, Prediction, Values
from jaxpop.inference.lanes import take
from jaxpop.inference.observations.family import Rows
from jaxpop.inference.observations.observer import Observer
from jaxpop.inference.parameters import suggestions
from jaxpop.inference.parameters.suggestions import Suggestions
from jaxpop.inference.settings import FitSettings
from jaxpop.models import Model, Parameters
from jaxpop.table import Column, Kind, Table

_KINDS: dict[str, Kind] = {"temperature": "temperature", "initial": "amount", "degree_days": "amount"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Responses(Design):
    """One of the model's `responses`, evaluated row by row."""

    response: str = field(metadata=STATIC)
    inputs: tuple[Any, ...]

    def expected(self, p: Parameters, *inputs: Array) -> Any:
        return self.model.responses()[self.response].expected(p, *inputs)

    def predict(self, values: Values, latent: Array, observer: Observer, key: Array | None = None) -> Prediction:
        def row(unit: Array, exposure: Array, *inputs: Array) -> Array:
            p = self.model.bind({name: value[unit] if jnp.ndim(value) else value for name, value in values.items()})
            expected = self.expected(p, *inputs)
            return jnp.array(expected, float) if isinstance(expected, tuple) else exposure * expected

        return Prediction(jax.vmap(row)(self.rows.unit, observer.exposure, *self.inputs))

    def condensed(self) -> Self:
        """Many equal rows become one, scored that often. A power of two of them is kept, to spare compilations."""
        columns = np.column_stack([*self.rows, *self.inputs])
        _, first, repeats = np.unique(columns, axis=0, return_index=True, return_counts=True)
        size = max(1 << (len(first) - 1).bit_length(), 128)
        if 2 * size > len(columns):
            return self
        rows, inputs = take((self.rows, self.inputs), np.resize(first, size))
        return replace(self, rows=rows._replace(scored=np.pad(repeats, (0, size - len(first)))), inputs=inputs)


def columns(model: Model, settings: FitSettings) -> list[Column]:
    """The columns that the design's response reads."""
    response = model.responses()[str(settings.design)]
    inputs = [
        Column(name, "label") if name == model.dim else Column(name, _KINDS.get(name, "number"), blanks=True)
        for name in response.inputs
    ]
    observation = observation_columns(settings.observation or response.observation, response.trials)
    return [*inputs, Column(response.column, blanks=True), *observation]


def lay_out(model: Model, table: Table, settings: FitSettings, groups: Sequence[str]) -> Layout:
    """Arrange a table whose rows are independent. `groups` are the columns that tell units apart."""
    name, response = str(settings.design), model.responses()[str(settings.design)]
    observation = settings.observation or response.observation
    if (observation == "censored") != (response.observation == "censored"):
        raise InputError(f'observation = "{observation}" does not suit {name} data; use "{response.observation}"')
    if settings.process not in (None, "trajectory"):
        raise InputError(f'process = "{settings.process}" needs a time series; remove it for {name} data')
    _check_contract(model, name)
    table = measured(table, response.column, (*response.inputs, response.trials))
    unit, units = find_units(table, groups)
    labelled = model.dim in response.inputs
    label = positions(table, model.dim, model.labels) if labelled else np.zeros(len(table), int)
    inputs = tuple(label if each == model.dim else table[each].astype(float) for each in response.inputs)
    rows = Rows.of(table, response.column, unit, label, response.trials)
    labels = model.labels if labelled else ("",)
    return Layout(
        name=name,
        design=Responses(model=model, latents=0, rows=rows, response=name, inputs=inputs),
        table=table,
        column=response.column,
        along=response.inputs[0],
        observation=observation,
        process="none",
        units=units,
        labels=labels,
        suggest=partial(_suggestions, table, labels, observation),
        counts_animals=observation != "censored",
    )


@cache
def _check_contract(model: Model, name: str) -> None:
    response, place = model.responses()[name], f"the response '{name}' of {type(model).__name__}"
    try:
        expected = jax.eval_shape(lambda: one_response(model, name, {}))
    except Exception as error:  # in a user's own code
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        raise InputError(f"{place} fails ({cause}); it must take p and {listed(response.inputs)}") from error
    is_censored = response.observation == "censored"
    parts = expected if isinstance(expected, tuple) else (expected,)
    if len(parts) != (3 if is_censored else 1) or any(getattr(part, "shape", None) != () for part in parts):
        wanted = (
            "a curve of the time in days, jaxpop.models.Weibull(start, scale, shape)" if is_censored else "one number"
        )
        raise InputError(f"{place} has a {response.observation} observation, so it must return {wanted}; correct it")


def _suggestions(table: Table, labels: tuple[str, ...], observation: str, rows: Rows) -> Suggestions:
    if "degree_days" in table and len(labels) > 1:
        return suggestions.for_phenology(table["degree_days"], rows.label, np.abs(rows.value) + 1e-9, labels)
    if "temperature" in table and observation != "censored":
        return suggestions.for_thermal_curve(table["temperature"], rows.value / rows.effort)
    usable = (rows.completed > 0) & (rows.value > 0) if observation == "censored" else rows.real
    if not usable.any():
        raise InputError(f"{table.source}: no animal completed the stage, so its length cannot be estimated")
    found: Suggestions = {}
    for label, own in {"": usable, **{name: usable & (rows.label == i) for i, name in enumerate(labels)}}.items():
        if own.any() and "temperature" in table:
            found |= suggestions.for_development(table["temperature"][own], rows.value[own], label)
        elif own.any() and "initial" in table:
            found |= suggestions.for_emigration(table["initial"][own], np.abs(rows.value[own]), label)
    return found
