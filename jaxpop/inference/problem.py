"""From a model, a table and the user's priors to a posterior density with names for its coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value, central, checked_values
from jaxpop.errors import InputError, unknown, within_limit
from jaxpop.inference.designs.choosing import lay_out
from jaxpop.inference.designs.design import Layout
from jaxpop.inference.lanes import take
from jaxpop.inference.observations import FAMILIES
from jaxpop.inference.observations.family import OwnParameters, Rows
from jaxpop.inference.observations.observer import DETECTION
from jaxpop.inference.parameters.groups import Pooling
from jaxpop.inference.parameters.suggestions import Suggestions
from jaxpop.inference.parameters.unknowns import Unknown
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.target import Target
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
    given: Mapping[str, Any]
    settings: FitSettings
    neutral: tuple[str, ...] = ()
    """The parameters whose value from a paper is switched off."""
    borrowed: tuple[str, ...] = ()
    """Those that keep it."""

    @classmethod
    def of(
        cls, model: Model, table: Table, given: Mapping[str, Any], settings: FitSettings, weather: Weather | None
    ) -> "Problem":
        """Numbers in `given` fix parameters, distributions are priors, and the rest follow their roles."""
        return cls.posed(lay_out(model, table, settings, weather), given, settings)

    @classmethod
    def posed(cls, layout: Layout, given: Mapping[str, Any], settings: FitSettings) -> "Problem":
        """The same, for a table that is laid out already."""
        model, family = layout.design.model, FAMILIES[layout.observation]
        rows = family.checked(layout.design.rows, layout.table, layout.column)
        noise = _noise_parameters(layout, rows)
        added = noise | layout.parameters
        if clash := added.keys() & model.parameters().keys():
            raise InputError(f"the fit has its own parameter '{min(clash)}'; rename the model's")
        declared = model.parameters() | {name: parameter for name, (parameter, _) in added.items()}
        usual = {name: value for name, (_, value) in added.items() if value is not None}
        stated = checked_values(declared, usual) | checked_values(declared, given)
        by_label = {name: tuple(elements({name: declared[name]})) for name in noise}

        detection = central({name: stated[name] for name in by_label.get("detection", ())})
        exposure = rows.effort * np.array(list(detection.values()))[rows.label] if detection else rows.effort
        values = _suggested(layout, layout.suggest(rows._replace(effort=exposure)), declared) | stated
        defaults = [name for name, value in values.items() if name not in stated and not isinstance(value, Spread)]
        neutral, borrowed = _of_the_paper(model, defaults, settings.preset)
        values |= neutral

        pooling = {name: Pooling("shared", model.dim) for name in added} | _poolings(settings.groups, declared, values)
        unknowns, slots, sources = _unknowns(layout, declared, values, pooling)
        target = Target(
            design=replace(layout.design, rows=rows),
            family=family,
            noise=tuple(by_label.items()),
            unknowns=unknowns,
            fixed={name: value for name, value in values.items() if not isinstance(value, Spread)},
        )
        return cls(layout, target, slots, sources, given, settings, tuple(neutral), borrowed)

    def knowing(self, known: np.ndarray) -> "Problem":
        """The fit of these rows alone, under priors that have not seen the others, which it forecasts."""
        return self.posed(self.layout.knowing(known), self.given, self.settings)

    def estimable(self) -> "Problem":
        """The problem itself, unless it has nothing to estimate or too much."""
        if not self.slots:
            raise InputError('every parameter is fixed; give one a prior, such as --set NAME="Uniform(0, 1)"')
        within_limit("unknowns", self.target.size, MOST_UNKNOWNS, "fit sites apart with `by`, or use another process")
        if self.target.design.needs_filter and self.settings.method == "laplace":
            raise InputError(
                'the Laplace approximation cannot integrate over the draws of process = "stochastic"; '
                'leave it out, or set process = "state-space"'
            )
        if self.settings.method == "particle-filter" and not self.target.design.needs_filter:
            raise InputError(
                'method = "particle-filter" needs a time series with process = "state-space" or "stochastic"; '
                "set one of those, or remove the method"
            )
        return self

    @property
    def names(self) -> list[str]:
        return [slot.name for slot in self.slots]


def _noise_parameters(layout: Layout, rows: Rows) -> OwnParameters:
    """The observation model's parameters, by label. A model that has a `detection` of its own keeps it."""
    own = FAMILIES[layout.observation].parameters(take(rows, rows.known))
    if layout.counts_animals and "detection" not in layout.design.model.parameters():
        own |= {"detection": (DETECTION, 1.0)}
    labels = layout.labels if len(layout.labels) > 1 else ()
    return {name: (replace(parameter, per=labels), value) for name, (parameter, value) in own.items()}


def _suggested(layout: Layout, priors: Suggestions, declared: Mapping[str, Parameter]) -> dict[str, Value]:
    """A prior for each parameter whose role the design knows, and the default for the others."""
    values: dict[str, Value] = {}
    for name, element in elements(declared).items():
        role, absent = element.declared.role, layout.unused(element.declared, element.label).all()
        prior = priors.get((role, element.label)) or priors.get((role, ""))
        values[name] = element.default if prior is None or absent else prior
    return values


def _of_the_paper(model: Model, defaults: Sequence[str], asked: bool) -> tuple[dict[str, float], tuple[str, ...]]:
    """Among the parameters that nobody set: a neutral value for each that has one, and those left as in the paper."""
    if not (paper := model.paper_values()):
        return {}, ()
    parameter_of = {name: name.split("[")[0] for name in defaults}
    off = {} if asked else paper.neutral
    neutral = {name: off[parameter] for name, parameter in parameter_of.items() if parameter in off}
    return neutral, tuple(name for name in defaults if parameter_of[name] in paper.parameters and name not in neutral)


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
                raise InputError(f"{name} takes whole numbers, which a fit cannot estimate; fix it at a number")
            place = {dim: label} if label else {}
            first, first_of = len(slots), _first_of(layout, parameter, label) if len(targets) == 1 else None
            if kind == "shared" or column == dim:
                unknowns.append(Unknown.of(targets, prior, "shared", None, first_of))
                slots.append(Slot(name, place, parameter.unit, str(prior)))
                sources |= {target: [first] * units for target in targets}
                continue
            group, levels, level = _levels(layout, column, layout.unused(parameter, label))
            unknowns.append(Unknown.of(targets, prior, kind, level, first_of))
            if unknowns[-1].pooled:
                spread = f"HalfNormal({unknowns[-1].width:.3g})"
                slots += [
                    Slot(f"{name}_mean", place, parameter.unit, str(prior)),
                    Slot(f"{name}_sd", place, "", spread),
                ]
            sources[targets[0]] = (len(slots) + level).tolist()
            text = "pooled" if unknowns[-1].pooled else str(prior)
            slots += [Slot(name, place | {group: each}, parameter.unit, text) for each in levels]
    return tuple(unknowns), slots, sources


def _first_of(layout: Layout, parameter: Parameter, label: str) -> int | None:
    """The position of the label whose first abundance a parameter is."""
    labels = layout.design.model.labels
    label = label or labels[0]
    is_abundance = parameter.role == "initial" and parameter.support in ("positive", "non-negative")
    return labels.index(label) if is_abundance and label in labels else None


def _levels(layout: Layout, column: str, unused: np.ndarray) -> tuple[str, Sequence[str], np.ndarray]:
    """A grouping's name, its levels among the units that use the parameter, and each unit's level."""
    if column == "unit":
        column = next(iter(layout.units)) if len(layout.units) == 1 else column
    of_unit = layout.units.get(column, np.array(layout.unit_names))
    levels = pd.unique(of_unit[~unused if not unused.all() else unused])
    return column, levels.tolist(), np.maximum(pd.Index(levels).get_indexer(of_unit), 0)
