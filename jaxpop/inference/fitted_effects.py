"""A fit's effects as groups of its result: to show, and for a forecast to go on with."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.effects.covariate import Covariate
from jaxpop.effects.covariates import Covariates
from jaxpop.effects.expressions import Apply, Read
from jaxpop.effects.occasions import CALENDAR
from jaxpop.effects.terms import Effect, Effects
from jaxpop.inference.designs.occasions import places_of_units
from jaxpop.inference.labelling import storable_name
from jaxpop.inference.parameters.suggestions import Suggestion
from jaxpop.inference.problem import Problem
from jaxpop.models.parameters import elements
from jaxpop.record import INTERVAL, facts_of, tabular
from jaxpop.table import as_text

FIT_MEANS = "the fit's means"
_POINTS = 41


@dataclass
class FittedEffects:
    """`reported` and `deviates` are by draw, with the chains end to end."""

    problem: Problem
    reported: np.ndarray
    deviates: Mapping[str, np.ndarray]

    def __post_init__(self) -> None:
        self.resolved = resolved = self.problem.resolved
        self.inputs = {key: x for effect in resolved.effects.each for key, x in resolved.inputs(effect.target).items()}
        self.typical = {read.key: self._typical(read) for read in resolved.effects.reads}

    def _is_category(self, read: Read) -> bool:
        def is_compared(part: Any) -> bool:
            is_apply = isinstance(part, Apply)
            return is_apply and ((part[0] == "Eq" and part[1][0] == read) or any(map(is_compared, part.arguments)))

        return any(is_compared(slope.column) for effect in self.resolved.effects.each for slope in effect.slopes)

    def _typical(self, read: Read) -> float:
        """The mean, or the commonest category."""
        codes = pd.Series(self.inputs[read.key])
        return float(codes.mode().iloc[0] if self._is_category(read) else codes.mean())

    def stored(self, shape: tuple[int, ...]) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """The groups, and the facts that go with them."""
        resolved, covariates, layout = self.resolved, self.resolved.covariates, self.problem.layout
        by_row = {
            read.variable: Covariate.constant(read.variable, self._value(read, self.typical[read.key]), FIT_MEANS)
            for read in resolved.effects.reads
            if read.variable not in (*covariates.known, *CALENDAR, *covariates.aliases, *layout.units)
        }
        group, about = covariates.with_all(by_row).stored()
        levels = {chance.deviate: names for chance, names in resolved.levels.items()}
        deviates = {
            storable_name(name): xr.DataArray(
                draws.reshape(*shape, -1), {f"level_{i}": levels[name]}, ("chain", "draw", f"level_{i}")
            )
            for i, (name, draws) in enumerate(self.deviates.items())
        }
        main = resolved.readings[0].occasions
        facts = {
            "each": resolved.effects.each,
            "categories": resolved.categories,
            "typical": self.typical,
            "covariates": about,
            "units": places_of_units(layout),
            "dated": main.dated,
            "origin": main.origin,
            "fitted": None if main.when is None else (main.when.min(), main.when.max() + main.length),
        }
        with jax.enable_x64(True):
            curves = [curve for effect in resolved.effects.each for curve in self._curves(effect)]
        shown = {"effects": tabular(pd.concat(curves))} if curves else {}
        return shown | {"covariates": group, "deviates": xr.Dataset(deviates)}, facts

    def _value(self, read: Read, code: float) -> Any:
        labels = self.resolved.categories.get(read.variable)
        return labels[int(code)] if labels else code

    def _curves(self, effect: Effect) -> Iterator[pd.DataFrame]:
        """The parameter along each covariate, and at each level of a random effect, with the others typical."""
        problem = self.problem
        first_slots = {name: slots[0] for name, slots in problem.sources.items()}
        values = problem.target.fixed | {name: self.reported[:, slot, None] for name, slot in first_slots.items()}
        is_one = len(set(problem.sources.get(effect.target, [0]))) == 1
        name = effect.target if is_one else problem.names[first_slots[effect.target]]
        element = elements(problem.declared)[effect.target]
        unit, offset = element.declared.unit, 0
        usual = problem.layout.suggest(problem.target.design.rows).get(("log_growth", element.label))
        if element.declared.role == "log_growth" and isinstance(usual, Suggestion) and usual.anchor:
            name, offset = f"{name} + interactions", usual.anchor.amount(values)  # r alone is far from any data

        def curve(covariate: str, inputs: Mapping[str, Any], x: Any, level: Any) -> pd.DataFrame:
            draws = np.atleast_2d(effect.value(values, {**self.typical, **inputs}) + offset)
            median, low, high = np.quantile(draws, [0.5, *INTERVAL], axis=0)
            about = {"parameter": name, "covariate": covariate, "value": x, "level": level}
            return pd.DataFrame(about | {"median": median, "low": low, "high": high, "unit": unit})

        for read in effect.reads:
            fitted_inputs = self.resolved.inputs(effect.target)[read.key]
            if self._is_category(read):
                codes = np.unique(fitted_inputs)
                yield curve(read.key, {read.key: codes[None]}, np.nan, [as_text(self._value(read, x)) for x in codes])
            else:
                grid = np.linspace(fitted_inputs.min(), fitted_inputs.max(), _POINTS)
                yield curve(read.key, {read.key: grid[None]}, grid, "")
        for chance in (chance for chance in effect.chances if chance.deviate in self.deviates):
            deviates = {chance.deviate: self.deviates[chance.deviate]}
            yield curve(f"(1|{':'.join(chance.group)})", deviates, np.nan, self.resolved.levels[chance])


class StoredEffects(NamedTuple):
    """What `FittedEffects.stored` wrote."""

    effects: Effects
    covariates: Covariates
    facts: dict[str, Any]
    fit: xr.DataTree

    @classmethod
    def of(cls, fit: xr.DataTree) -> "StoredEffects":
        facts = facts_of(fit).get("fitted_effects")
        if not facts:
            return cls(Effects(), Covariates(), {}, fit)
        covariates = Covariates.from_stored(fit["covariates"].to_dataset(), facts["covariates"])
        return cls(Effects.from_plain(facts["each"]), covariates, facts, fit)

    def at_typical(self, values: Mapping[str, Any], targets: Collection[str]) -> dict[str, np.ndarray]:
        """These parameters at the fit's typical covariates, without year effects."""
        with jax.enable_x64(True):
            return jax.device_get(self.effects.on(targets).values(values, self.facts.get("typical", {})))

    def typical_text(self, read: Read) -> str:
        """A covariate's mean in the fit, or its commonest category."""
        code, labels = self.facts["typical"][read.key], self.facts["categories"].get(read.variable)
        return labels[int(code)] if labels else f"{code:.4g}"

    def deviates(self, name: str, level: str) -> np.ndarray | None:
        """The draws of one level, if the fit had it."""
        draws = self.fit["deviates"].to_dataset().get(storable_name(name))
        if draws is None or level not in draws[draws.dims[-1]]:
            return None
        return draws.sel({draws.dims[-1]: level}).to_numpy().ravel()
