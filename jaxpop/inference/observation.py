"""Observation models: how a measurement scatters around what the population model predicts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value
from jaxpop.models import Parameter
from jaxpop.table import Kind, Table

TINY = 1e-10
"""A prediction of zero counts as this where something was seen, so that the sampler can move away."""

Noise = Mapping[str, Any]
"""An observation model's own parameters, for each row."""


class Rows(NamedTuple):
    """The observations. Rows that are not `real` only pad; rows that are not `scored` only set a state.

    `limit` is the number of trials of a binomial count, or the last check of a development time.
    """

    value: Any
    real: Any
    scored: Any
    se: Any
    effort: Any
    limit: Any
    completed: Any
    unit: Any
    label: Any

    @classmethod
    def of(cls, table: Table, column: str, unit: np.ndarray, label: np.ndarray, trials: str = "trials") -> "Rows":
        everywhere = np.ones(len(table), bool)
        optional = (table.get("se", 0), table.get("effort", 1), table.get(trials, np.inf), table.get("completed", 1))
        return cls(table[column].astype(float), everywhere, everywhere, *optional, unit, label)


@dataclass(frozen=True)
class Observation(ABC):
    """`log_density` runs on the device for the sampler; `draw` runs in NumPy for predictive checks."""

    kind: ClassVar[Kind] = "amount"
    needs_trials: ClassVar[bool] = False
    takes_se: ClassVar[bool] = False

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        """Its own parameters, each with a weak prior."""
        return {}

    def checked(self, rows: Rows, table: Table, column: str) -> Rows:
        """The rows, if this model can describe them."""
        if self.kind != "number":
            table.refuse(rows.value < 0, column, "{} is negative; correct it, or leave the cell blank")
        if self.kind == "count":
            cure = "give whole counts (with an effort column if they were scaled), or --set observation=lognormal"
            cure = "give the number of animals, not their share" if self.needs_trials else cure
            table.refuse(rows.value % 1 != 0, column, f"{{}} is not a whole number; {cure}")
        return rows

    @abstractmethod
    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        """Each row's log-likelihood."""

    @abstractmethod
    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        """About how much a measurement varies. It guides the sampler and sets a forecast's noise."""

    @abstractmethod
    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        """New measurements."""

    def centre(self, mean: np.ndarray) -> np.ndarray:
        """The prediction on the scale of the measurement."""
        return mean

    def simulated(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> Rows:
        """The same rows with new measurements."""
        return rows._replace(value=self.draw(rng, rows, mean, noise))


def _log_normal_density(residual: Array, variance: Array) -> Array:
    return -0.5 * (residual**2 / variance + jnp.log(2 * jnp.pi * variance))


class Normal(Observation):
    """Variance `se² + sigma²`. Where the data give `se`, `sigma` is 0 unless it gets a prior."""

    kind: ClassVar[Kind] = "number"
    takes_se = True

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        declared = Parameter(0, "non-negative", "", "scatter beyond the known standard error")
        return {"sigma": (declared, 0.0 if rows.se.any() else Spread.of("HalfNormal", self._scatter(rows)))}

    def _scatter(self, rows: Rows) -> float:
        return float(rows.value.std() or abs(rows.value[0]) or 1)

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        return _log_normal_density(rows.value - mean, self.variance(rows, mean, noise))

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return rows.se**2 + noise["sigma"] ** 2

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        return rng.normal(mean, np.sqrt(self.variance(rows, mean, noise)))


class LogNormal(Normal):
    """Normal on the log scale, so the prediction is the median. `se` is on the scale of the data."""

    kind = "amount"

    def _scatter(self, rows: Rows) -> float:
        return 1.0

    def checked(self, rows: Rows, table: Table, column: str) -> Rows:
        cure = 'set observation to "negative-binomial" or "poisson" for counts, "zero-gamma" or "normal" otherwise'
        table.refuse(rows.value == 0, column, f"a lognormal observation cannot be 0; {cure}")
        super().checked(rows, table, column)
        return rows._replace(se=np.sqrt(np.log1p((rows.se / rows.value) ** 2)))

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        log_value = jnp.log(rows.value)
        residual = log_value - jnp.log(jnp.abs(mean) + TINY * rows.value)
        return _log_normal_density(residual, super().variance(rows, mean, noise)) - log_value

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return mean**2 * jnp.expm1(super().variance(rows, mean, noise))

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        return rng.lognormal(np.log(np.abs(mean) + TINY**2), np.sqrt(super().variance(rows, mean, noise)))


def floored(mean: Array, seen: Array | int) -> Array:
    """The prediction, kept above zero where something was seen."""
    return jnp.where(mean < 0, 0, mean) + jnp.where(seen > 0, TINY, 0)
