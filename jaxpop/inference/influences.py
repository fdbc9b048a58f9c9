"""A fit's effects: their covariates looked up for each table, and their levels numbered across all tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.effects.covariates import Covariates
from jaxpop.effects.expanding import Aim, Expansion, categories_of, coded, refuse_undefined
from jaxpop.effects.expressions import Read
from jaxpop.effects.formulas import Formula
from jaxpop.effects.occasions import Occasions
from jaxpop.effects.terms import Chance, Effects, Influences
from jaxpop.engine.conditions import by_step_in_conditions, conditions_vary
from jaxpop.errors import InputError, Remark, listed
from jaxpop.inference.designs import occasions
from jaxpop.inference.designs.design import Layout
from jaxpop.inference.stacking import take
from jaxpop.io.labels import natural_order
from jaxpop.table import Table


class Drivers(NamedTuple):
    """The formulas of a run, and its covariates."""

    formulas: Mapping[str, Formula] = {}
    covariates: Covariates = Covariates()


@dataclass(frozen=True)
class Reading:
    """Where some parameters are read: at the steps of a time series, or at the rows of a table.

    Attributes:
        layout: The table.
        targets: The full names that are read there.
        occasions: The steps or the rows.
        grid: For steps: by unit and tick, which occasion it is.
    """

    layout: Layout
    targets: Collection[str]
    occasions: Occasions
    grid: np.ndarray | None = None

    @classmethod
    def both(cls, layout: Layout, main: Layout, used: Collection[str], noise: Collection[str]) -> list["Reading"]:
        """That of the model and its process, and that of the observation model."""
        rows, others = occasions.of_rows(layout, main), set(used) - set(noise)
        of_model = (
            cls(layout, others, rows)
            if layout.origins is None
            else cls(layout, others, *occasions.of_steps(layout, main))
        )
        return [of_model, cls(layout, noise, rows)]

    @property
    def rows(self) -> Table | None:
        return self.layout.table if self.grid is None else None


@dataclass(frozen=True)
class Resolved:
    """The `aims` of the formulas, in all `readings` of one fit."""

    aims: Sequence[Aim] = ()
    readings: Sequence[Reading] = ()
    covariates: Covariates = field(default_factory=Covariates)

    @cached_property
    def _found(self) -> list[dict[Read, np.ndarray]]:
        return [self._look_up(reading) for reading in self.readings]

    def _look_up(self, reading: Reading) -> dict[Read, np.ndarray]:
        reads = (read for aim in self.aims if aim.target in reading.targets for read in aim.formula.reads)
        return {read: self.covariates.at(read, reading.occasions, reading.rows) for read in dict.fromkeys(reads)}

    @cached_property
    def categories(self) -> dict[str, tuple[str, ...]]:
        reads = dict.fromkeys(read for found in self._found for read in found)
        return categories_of(
            {read: np.concatenate([found[read] for found in self._found if read in found]) for read in reads}
        )

    @cached_property
    def _coded(self) -> list[dict[str, np.ndarray]]:
        return [{read.key: coded(read, x, self.categories) for read, x in found.items()} for found in self._found]

    def inputs(self, target: str) -> dict[str, np.ndarray]:
        """The covariates of one target, on all occasions on which it is read."""
        aim = next(aim for aim in self.aims if aim.target == target)
        there = [coded for coded, reading in zip(self._coded, self.readings, strict=True) if target in reading.targets]
        return {read.key: np.concatenate([coded[read.key] for coded in there]) for read in aim.formula.reads}

    @cached_property
    def effects(self) -> Effects:
        samples = self.covariates.samples(self.readings[0].occasions) if self.aims else {}
        each = (Expansion(aim, self.inputs(aim.target), self.categories, samples) for aim in self.aims)
        effects = Effects(tuple(expansion.effect() for expansion in each))
        for effect in effects.each:
            for name, column in effect.slopes:
                refuse_undefined(name, column, self.inputs(effect.target))
        return effects

    @cached_property
    def _labels(self) -> list[dict[Chance, np.ndarray]]:
        return [
            {
                chance: self.covariates.levels(chance.group, reading.occasions, reading.rows)
                for chance in self.effects.on(reading.targets).chances
            }
            for reading in self.readings
        ]

    @cached_property
    def levels(self) -> dict[Chance, list[str]]:
        """The names of each random effect's levels."""
        found = {}
        for chance in self.effects.chances:
            found[chance] = natural_order(
                {label for of_reading in self._labels for label in pd.unique(of_reading.get(chance, np.zeros(0)))}
            )
            if len(found[chance]) < 2:
                raise InputError(
                    f"{chance.sd} has the one level {listed(found[chance])}, so it shows nothing; remove it",
                    code="not-identifiable",
                )
        return found

    @cached_property
    def coordinates(self) -> tuple[tuple[str, int], ...]:
        """The deviates that a sampler holds, each with its number of levels. A particle filter draws the others."""
        return tuple((each.deviate, len(names)) for each, names in self.levels.items() if not self._is_filtered(each))

    def _is_filtered(self, chance: Chance) -> bool:
        """Whether each level belongs to one unbroken stretch of one filtered series."""
        there = [number for number, labels in enumerate(self._labels) if chance in labels]
        if there != [0] or not self.readings[0].layout.design.needs_filter:
            return False
        model, levels = self.readings[0].layout.design.model, self._labels[0][chance][self.readings[0].grid]
        targets = [effect.target for effect in self.effects.each if chance in effect.chances]
        stretches = len(levels) + np.sum(levels[:, 1:] != levels[:, :-1])
        return stretches == len(self.levels[chance]) and not conditions_vary(model, targets)

    def influences(self, number: int) -> Influences:
        """What acts in one reading, by row or by unit and tick."""
        if not self.aims:
            return Influences()
        reading = self.readings[number]
        levels = {
            each.deviate: pd.Index(self.levels[each]).get_indexer(labels)
            for each, labels in self._labels[number].items()
        }
        found = Influences(self.effects.on(reading.targets), self._coded[number], levels)
        if reading.grid is None:
            return found
        found = take(found, reading.grid)
        effects = found.effects.knowing_steady(found.inputs | found.levels)
        by_step_in_conditions(reading.layout.design.model, set(effects.targets) - effects.steady)
        return replace(found, effects=effects)

    def notes(self) -> list[Remark]:
        """Which covariates are finer or coarser than a step."""
        notes = []
        for reading, found in zip(self.readings, self._found, strict=True):
            names = dict.fromkeys(read.variable for read in found) if reading.grid is not None else ()
            for covariate in filter(None, map(self.covariates.known.get, names)):
                steps = reading.occasions
                if covariate.is_averaged(steps):
                    notes.append(
                        Remark(
                            f"Each step takes the mean of {covariate.name} over its length.", code="covariate-averaged"
                        )
                    )
                elif (
                    covariate.when is not None
                    and covariate.dated == steps.dated
                    and covariate.spacing > 1.5 * steps.time_unit
                ):
                    notes.append(
                        Remark(
                            f"Each value of {covariate.name} holds until the next, about {covariate.spacing:g} later.",
                            code="covariate-held",
                        )
                    )
        return notes
