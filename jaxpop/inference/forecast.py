"""A fitted model that carries on from its data, with the process noise that the fit found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.inference.observation import Observation, Rows
from jaxpop.models import Metric, Model, Now, Parameter, Parameters
from jaxpop.models.safe import ratio


@dataclass(frozen=True)
class Forecast(Model):
    """`base`, whose abundances become the parameter `fitted_state` after `anchor` steps.

    Each time unit brings lognormal noise: of SD `process_sd` after a state-space fit, and after a one-step fit
    as large as the error of one step under `family`. `noise` names the parameters that this takes.
    """

    base: Model
    anchor: int | None
    process: str
    noise: tuple[str, ...]
    family: Observation

    def __post_init__(self) -> None:
        for name in ("dim", "unit", "time_unit", "steps", "weather"):
            object.__setattr__(self, name, getattr(self.base, name))

    def parameters(self) -> dict[str, Parameter]:
        added = list(self.noise) + ["fitted_state"] * (self.anchor is not None)
        return self.base.parameters() | {name: Parameter(0, "non-negative", per=self.labels) for name in added}

    def start(self, p: Parameters, key: Array | None, steps: int) -> Any:
        state = self.base.start(p, key, steps)
        return self.with_abundance(state, p.fitted_state) if self.anchor == 0 else state

    def step(self, p: Parameters, state: Any, now: Now) -> Any:
        state = self.base.step(p, state, now)
        if self.process == "trajectory" and not self.anchor:
            return state
        abundance = jnp.asarray(self.abundance(state))
        if self.process != "trajectory" and now.key is not None:
            shock = jax.random.normal(jax.random.fold_in(now.key, 2**32 - 1), abundance.shape)
            abundance *= jnp.exp(self._sd(p, abundance) * shock / self.steps_per_unit**0.5)
        if self.anchor:
            arriving = jnp.round(now.t * self.steps_per_unit) == self.anchor - 1
            abundance = jnp.where(arriving, p.fitted_state, abundance)
        return self.with_abundance(state, abundance)

    def _sd(self, p: Parameters, abundance: Array) -> Array:
        if self.process == "state-space":
            return p.process_sd
        rows = Rows(*[0.0] * len(Rows._fields))._replace(limit=1e15)
        variance = self.family.variance(rows, abundance, {name: getattr(p, name) for name in self.noise})
        return jnp.sqrt(jnp.log1p(ratio(variance, abundance**2)))

    @property
    def labels(self) -> tuple[str, ...]:
        return self.base.labels

    @property
    def steps_per_unit(self) -> int:
        return self.base.steps_per_unit

    def conditions(self, p: Parameters, weather: Mapping[str, Array]) -> Any:
        return self.base.conditions(p, weather)

    def abundance(self, state: Any) -> Any:
        return self.base.abundance(state)

    def with_abundance(self, state: Any, abundance: Array) -> Any:
        return self.base.with_abundance(state, abundance)

    def totals(self) -> dict[str, tuple[str, ...]]:
        return self.base.totals()

    def observe(self, p: Parameters, state: Any) -> dict[str, Array]:
        return self.base.observe(p, state)

    def metrics(self) -> dict[str, Metric]:
        return self.base.metrics()

    def cautions(self, p: Parameters) -> list[str]:
        return self.base.cautions(p)
