"""From a model, a table and the user's priors to a posterior density with names for its coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value, checked_values
from jaxpop.errors import InputError, unknown, within_limit
from jaxpop.inference.design import Layout
from jaxpop.inference.designs import lay_out
from jaxpop.inference.families import FAMILIES
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.target import Target
from jaxpop.inference.unknowns import Pooling, Unknown
from jaxpop.io.weather import Weather
from jaxpop.models import Model, Parameter
from jaxpop.models.parameters import elements, indexed
from jaxpop.table import Table

MOST_UNKNOWNS = 5_000


class Slot(NamedTuple):
    """One reported number: a variable of the posterior, and its place along each of that variable's dims."""

    variable: str
    place: dict[str, str]
    unit: str
    prior: str

    @property
    def name(self) -> str:
        return indexed(self.variable, *self.place.values())


@dataclass(frozen=True)
class Problem:
    """A fit that is ready to run. `slots` name the entries of the target's `reported`."""

    layout: Layout
    target: Target
    slots: list[Slot]
    sources: dict[str, list[int]]
    """For each estimated parameter, the slot that it takes its value from in each unit."""

    @classmethod
    def of(
        cls, model: Model, table: Table, given: Mapping[str, Any], settings: FitSettings, weather: Weather | None
    ) -> "Problem":
        """Numbers in `given` fix parameters, distributions are priors, and the rest follow their roles."""
        layout = lay_out(model, table, settings, weather)
        family = FAMILIES[layout.observation]
        rows = family.checked(layout.design.rows, layout.table, layout.column)
        noise = {
            name: (replace(parameter, per=layout.labels if len(layout.labels) > 1 else ()), prior)
            for name, (parameter, prior) in family.parameters(rows).items()
        }
        extra = noise | layout.parameters
        if clash := extra.keys() & model.parameters().keys():
            raise InputError(f"the fit has its own parameter '{min(clash)}'; rename the model's")
        declared = model.parameters() | {name: parameter for name, (parameter, _) in extra.items()}
        values = _suggested(layout, declared) | checked_values(
            declared, {name: prior for name, (_, prior) in extra.items()}
        )
        values |= checked_values(declared, given)

        pooling = {name: Pooling("shared", model.dim) for name in extra} | _poolings(settings.groups, declared, values)
        unknowns, slots, sources = _unknowns(layout, declared, values, pooling)
        fixed = {name: value for name, value in values.items() if not isinstance(value, Spread)}
        by_label = tuple((name, tuple(elements({name: declared[name]}))) for name in noise)
        target = Target(replace(layout.design, rows=rows), family, by_label, unknowns, fixed)
        within_limit("unknowns", target.size, MOST_UNKNOWNS, "fit sites apart with `by`, or use another process")
        return cls(layout, target, slots, sources)

    @property
    def names(self) -> list[str]:
        return [slot.name for slot in self.slots]


def _suggested(layout: Layout, declared: Mapping[str, Parameter]) -> dict[str, Value]:
    """A prior for each parameter whose role the design knows, and the default for the others."""
    values: dict[str, Value] = {}
    for name, element in elements(declared).items():
        role, absent = element.declared.role, layout.unused(element.declared, element.label).all()
        prior = layout.suggestions.get((role, element.label)) or layout.suggestions.get((role, ""))
        values[name] = element.default if prior is None or absent else prior
    return values


def _poolings(
    groups: Mapping[str, str], declared: Mapping[str, Parameter], values: Mapping[str, Value]
) -> dict[str, Pooling]:
    for name in groups:
        if name not in declared:
            raise unknown("parameter in groups", name, declared)
        if not any(isinstance(values[each], Spread) for each in elements({name: declared[name]})):
            raise InputError(f"groups.{name} has no effect, since {name} is fixed; give it a prior")
    return {name: Pooling.parse(name, text) for name, text in groups.items()}


def _unknowns(
    layout: Layout, declared: Mapping[str, Parameter], values: Mapping[str, Value], pooling: Mapping[str, Pooling]
) -> tuple[tuple[Unknown, ...], list[Slot], dict[str, list[int]]]:
    dim, units = layout.design.model.dim, len(layout.unit_names)
    unknowns: list[Unknown] = []
    slots: list[Slot] = []
    sources: dict[str, list[int]] = {}
    for name, parameter in declared.items():
        default = Pooling("separate", "unit") if parameter.role == "initial" and units > 1 else Pooling()
        kind, column = pooling.get(name, default)
        if column == dim and kind in ("partial", "centred"):
            raise InputError(f"groups.{name} cannot pool over {dim}; use shared({dim}) or separate({dim})")
        priors = {key: prior for key in elements({name: parameter}) if isinstance(prior := values[key], Spread)}
        tied = (kind, column) == ("shared", dim) and bool(priors)
        for targets in [tuple(priors)] if tied else [(key,) for key in priors]:
            prior, label = priors[targets[0]], "" if tied else elements(declared)[targets[0]].label
            if prior.discrete or parameter.support == "count":
                raise InputError(f"{name} takes whole numbers, which NUTS cannot estimate; fix it at a number")
            place = {dim: label} if label else {}
            first = len(slots)
            if kind == "shared" or column == dim:
                unknowns.append(Unknown.of(targets, prior, "shared", None))
                slots.append(Slot(name, place, parameter.unit, str(prior)))
                sources |= {target: [first] * units for target in targets}
                continue
            group, levels, level = _levels(layout, column, layout.unused(parameter, label))
            unknowns.append(Unknown.of(targets, prior, kind, level))
            if unknowns[-1].pooled:
                spread = f"HalfNormal({unknowns[-1].width:.3g})"
                slots += [
                    Slot(f"{name}_mean", place, parameter.unit, str(prior)),
                    Slot(f"{name}_sd", place, "", spread),
                ]
            sources[targets[0]] = (len(slots) + level).tolist()
            text = "pooled" if unknowns[-1].pooled else str(prior)
            slots += [Slot(name, place | {group: each}, parameter.unit, text) for each in levels]
    if not unknowns:
        raise InputError('every parameter is fixed; give one a prior, such as --set NAME="Uniform(0, 1)"')
    return tuple(unknowns), slots, sources


def _levels(layout: Layout, column: str, unused: np.ndarray) -> tuple[str, Sequence[str], np.ndarray]:
    """A grouping's name, its levels among the units that use the parameter, and each unit's level."""
    if column == "unit":
        column = next(iter(layout.units)) if len(layout.units) == 1 else column
    of_unit = layout.units.get(column, np.array(layout.unit_names))
    levels = pd.unique(of_unit[~unused if not unused.all() else unused])
    return column, levels.tolist(), np.maximum(pd.Index(levels).get_indexer(of_unit), 0)
