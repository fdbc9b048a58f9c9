"""Everything that decides a run: the model, its parameters, the weather and the length."""

import zlib
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import central, checked_values
from jaxpop.errors import InputError, within_limit
from jaxpop.models import Model, Parameters
from jaxpop.models.parameters import elements

MOST_STEPS = 1_000_000
STATIC = {"static": True}


@dataclass(frozen=True)
class Resuming(Model):
    """A model whose runs take up a stored state, after `passed` steps."""

    passed: int

    @abstractmethod
    def resume(self, p: Parameters, stored: Any, key: Array | None, steps: int) -> Any:
        """What `start` is to any other model."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scenario:
    """Each parameter is `fixed`, has one of `spreads`, or comes jointly with others from `draws`.

    The first `lead` time units are not recorded, and `steps` more follow. A `Resuming` model has a state for
    each draw in `states`.
    """

    model: Model = field(metadata=STATIC)
    steps: int = field(metadata=STATIC)
    fixed: dict[str, Any]
    spreads: dict[str, Spread] = field(default_factory=dict)
    draws: dict[str, Any] = field(default_factory=dict)
    weather: dict[str, Any] = field(default_factory=dict)
    lead: int = field(default=0, metadata=STATIC)
    states: Any = None
    draw_order: Any = None
    """Where each draw stood in its sampler's chains, laid end to end."""

    @classmethod
    def of(
        cls,
        model: Model,
        parameters: Mapping[str, Any] | None = None,
        steps: int | None = None,
        weather: Mapping[str, Any] | None = None,
        draws: Mapping[str, np.ndarray] | None = None,
        lead: int = 0,
    ) -> "Scenario":
        """Check what a user gave. `parameters` win over `draws`, which win over the model's defaults."""
        given = checked_values(model.parameters(), parameters or {})
        drawn = {name: values for name, values in (draws or {}).items() if name not in given}
        defaults = {name: e.default for name, e in elements(model.parameters()).items() if name not in drawn}
        values = defaults | given
        steps = _checked_steps(model, steps, weather, lead)
        return cls(
            model,
            steps,
            fixed={name: value for name, value in values.items() if isinstance(value, float)},
            spreads={name: value for name, value in values.items() if isinstance(value, Spread)},
            draws=drawn,
            weather={name: np.asarray((weather or {})[name], float)[: lead + steps] for name in model.weather},
            lead=lead,
        )

    def centre(self) -> dict[str, float]:
        """Every parameter at its fixed value or its median."""
        medians = {name: float(np.median(values)) for name, values in self.draws.items()}
        return self.fixed | central(self.spreads) | medians

    def at_centre(self) -> "Scenario":
        """The same run with no uncertainty about its parameters."""
        return replace(self, fixed=self.centre(), spreads={}, draws={})

    def cautions(self) -> list[str]:
        """What the model has to say about these values."""
        return self.model.cautions(self.model.bind(self.centre()))

    def described(self) -> dict[str, Any]:
        """Each parameter's value or distribution, as a result records it."""
        spreads = {name: str(spread) for name, spread in self.spreads.items()}
        values = self.fixed | spreads | dict.fromkeys(self.draws, "posterior")
        return {name: values[name] for name in elements(self.model.parameters())}

    def first_state(self, p: Parameters, key: Array | None, member: Array | int) -> tuple[Any, int]:
        """The state that a member starts from, and how many steps have passed by then."""
        model, steps = self.model, self.lead + self.steps
        if self.states is None or not isinstance(model, Resuming):
            return model.start(p, key, steps), 0
        stored = jax.tree.map(lambda by_draw: by_draw[member % len(by_draw)], self.states)
        return model.resume(p, stored, key, steps), model.passed

    def member_values(self, key: Array, member: Array) -> dict[str, Array]:
        """One member's uncertain parameters. Each has its own stream, which no other parameter shifts."""
        sampled = {
            name: spread.sample(jax.random.fold_in(key, zlib.crc32(name.encode()) | 2**31))
            for name, spread in self.spreads.items()
        }
        return sampled | {name: values[member % len(values)] for name, values in self.draws.items()}


def _checked_steps(model: Model, steps: int | None, weather: Mapping[str, Any] | None, lead: int) -> int:
    if missing := [name for name in model.weather if name not in (weather or {})]:
        raise InputError(f"this model is driven by daily {' and '.join(missing)}; give --weather FILE")
    if weather and model.weather:
        days = len(weather[model.weather[0]]) - lead
        if days < (steps or 1):
            raise InputError(f"the weather has {max(days, 0)} days for this run; lower steps or give more weather")
        steps = steps or days
    steps = model.steps if steps is None else steps
    within_limit("steps", (lead + steps) * model.steps_per_unit, MOST_STEPS, "lower steps or substeps")
    return steps
