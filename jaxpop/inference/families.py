"""The observation models for counts, patchy densities and development times, and all of them by name."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value
from jaxpop.inference.observation import TINY, LogNormal, Noise, Normal, Observation, Rows, floored
from jaxpop.models import Parameter, Weibull
from jaxpop.models.counts import log_beta_binomial, log_binomial, log_negative_binomial, log_poisson
from jaxpop.models.safe import log_or_zero
from jaxpop.table import Table


class Poisson(Observation):
    """Counts whose variance is their mean. `background` adds to that mean, and is 0 unless it gets a prior."""

    kind = "count"

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        return {"background": (Parameter(0, "non-negative", "per row", "count where the model expects none"), 0.0)}

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        mean += noise["background"]
        return jnp.where(rows.value > 0, log_poisson(rows.value, floored(mean, rows.value)), -floored(mean, 0))

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return mean

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        return _poisson(rng, mean + noise["background"])


class NegativeBinomial(Poisson):
    """Counts with variance `mean + (extra_cv · mean)²`."""

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        declared = Parameter(0.2, "positive", "", "coefficient of variation beyond Poisson's")
        return super().parameters(rows) | {"extra_cv": (declared, Spread.of("HalfNormal", 0.7))}

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        size, mean = noise["extra_cv"] ** -2, floored(mean + noise["background"], rows.value)
        return jnp.where(rows.value > 0, log_negative_binomial(rows.value, mean, size), -size * jnp.log1p(mean / size))

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return mean + (noise["extra_cv"] * mean) ** 2

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        size = np.broadcast_to(noise["extra_cv"] ** -2.0, mean.shape)
        return _poisson(rng, (mean + noise["background"]) * rng.gamma(size, 1 / size))


class Binomial(Observation):
    """Counts out of a known number of trials."""

    kind = "count"
    needs_trials = True

    def checked(self, rows: Rows, table: Table, column: str) -> Rows:
        table.refuse(rows.value > rows.limit, column, "{} is more than the number it is out of; correct one of them")
        return super().checked(rows, table, column)

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        chance = floored(mean, rows.value) / jnp.maximum(rows.limit, 1)
        chance = jnp.where(chance > 1, 1, chance) * jnp.where(rows.value < rows.limit, 1 - TINY, 1)
        return log_binomial(rows.value, rows.limit, chance)

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return mean * (rows.limit + 1 - mean) / (rows.limit + 1)

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        chance = np.clip(np.nan_to_num(mean) / np.maximum(rows.limit, 1), 0, 1)
        return rng.binomial(rows.limit.astype(np.int64), chance).astype(float)


class BetaBinomial(Binomial):
    """Binomial counts whose animals act alike, with correlation `rho`."""

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        declared = Parameter(0.1, "unit", "", "correlation between animals of one trial")
        return {"rho": (declared, Spread.of("Beta", 1, 4))}

    def _chance_and_size(self, xp: Any, rows: Rows, mean: Any, noise: Noise) -> tuple[Any, Any]:
        chance = xp.clip(mean / xp.maximum(rows.limit, 1), TINY, 1 - TINY)
        return chance, 1 / xp.clip(noise["rho"], TINY, 1 - TINY) - 1

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        return log_beta_binomial(rows.value, rows.limit, *self._chance_and_size(jnp, rows, mean, noise))

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return super().variance(rows, mean, noise) * (1 + (rows.limit - 1) * noise["rho"])

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        chance, size = self._chance_and_size(np, rows, np.nan_to_num(mean), noise)
        return super().draw(rng, rows, rows.limit * rng.beta(chance * size, (1 - chance) * size), noise)


class ZeroGamma(Observation):
    """Continuous densities with zeros. The prediction is the mean of all samples, empty ones included.

    The odds that a sample holds anything are `(mean / zero_density) ^ zero_slope`; if it does, its density
    follows a gamma law with coefficient of variation `cv`.
    """

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        smallest = rows.value[rows.value > 0].min() if rows.value.any() else 1.0
        half = Parameter(1, "positive", "", "mean at which half the samples are empty")
        slope = Parameter(0.5, "unit", "", "how fast empty samples grow rare as the mean rises")
        return {
            "cv": (Parameter(1, "positive", "", "scatter of occupied samples"), Spread.of("LogNormal", -0.5, 1)),
            "zero_density": (half, Spread.of("LogNormal", np.log(smallest), 2)),
            "zero_slope": (slope, Spread.of("Beta", 2, 1.5)),
        }

    def _log_odds(self, xp: Any, mean: Any, noise: Noise) -> Any:
        return noise["zero_slope"] * xp.log((xp.abs(mean) + TINY**2) / noise["zero_density"])

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        floor = floored(mean, rows.value)
        log_odds, shape = self._log_odds(jnp, floor, noise), noise["cv"] ** -2
        relative = jnp.where(rows.value > 0, rows.value, 1) * jax.nn.sigmoid(log_odds) / (floor + TINY**2)
        log_gamma = log_poisson(shape, shape * relative) + jnp.log(shape) - log_or_zero(rows.value)
        empty = jnp.where(floor > 0, jax.nn.log_sigmoid(-log_odds), 0)
        return jnp.where(rows.value > 0, jax.nn.log_sigmoid(log_odds) + log_gamma, empty)

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return mean**2 * ((1 + noise["cv"] ** 2) / jax.nn.sigmoid(self._log_odds(jnp, mean, noise)) - 1)

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        occupied, shape = 1 / (1 + np.exp(-self._log_odds(np, mean, noise))), noise["cv"] ** -2.0
        return (rng.random(mean.shape) < occupied) * rng.gamma(shape, np.abs(mean) / occupied / shape)


class Censored(Observation):
    """Development times from daily checks. The prediction is a Weibull curve in days.

    A completed animal finished after `days − 1` and by `days`; any other had not finished by `days`. A small
    share of `strays` has exponential times with the same median. Without them, one early animal would be a wall
    in the likelihood, and one late animal would set the curve's shape.
    """

    def checked(self, rows: Rows, table: Table, column: str) -> Rows:
        table.refuse((rows.value <= 0) & (rows.completed > 0), column, "a stage cannot be over after {} days")
        done = rows.completed > 0
        last_check = np.inf if done.all() else rows.value.max()
        return super().checked(rows._replace(limit=np.where(done, last_check, rows.value)), table, column)

    def parameters(self, rows: Rows) -> dict[str, tuple[Parameter, Value]]:
        declared = Parameter(0, "unit", "", "share of animals that do not follow the curve")
        return {"strays": (declared, Spread.of("Beta", 2, 100))}

    def log_density(self, rows: Rows, mean: Array, noise: Noise) -> Array:
        def probability(curve: Weibull) -> Array:
            before, by = curve.hazard(rows.value - 1), curve.hazard(rows.value)
            return jnp.where(rows.completed > 0, -jnp.exp(-before) * jnp.expm1(before - by), jnp.exp(-by))

        regular, strays = Weibull(*mean.T), noise["strays"]
        return jnp.log((1 - strays) * probability(regular) + strays * probability(_of_strays(regular)) + 1e-100)

    def variance(self, rows: Rows, mean: Any, noise: Noise) -> Any:
        return (mean[..., 1] / mean[..., 2]) ** 2

    def _days(self, rng: Generator, mean: np.ndarray, noise: Noise) -> np.ndarray:
        curve, hazard = Weibull(*np.moveaxis(mean, -1, 0)), rng.exponential(size=mean.shape[:-1])
        days = np.where(
            rng.random(hazard.shape) < noise["strays"], _of_strays(curve).age_at(hazard), curve.age_at(hazard)
        )
        return np.maximum(np.ceil(days), 1)

    def draw(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> np.ndarray:
        return np.minimum(self._days(rng, mean, noise), rows.limit)

    def centre(self, mean: np.ndarray) -> np.ndarray:
        return Weibull(*np.moveaxis(mean, -1, 0)).age_at(np.log(2))

    def simulated(self, rng: Generator, rows: Rows, mean: np.ndarray, noise: Noise) -> Rows:
        days = self._days(rng, mean, noise)
        return rows._replace(value=np.minimum(days, rows.limit), completed=(days <= rows.limit).astype(float))


def _poisson(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.clip(np.nan_to_num(mean), 0, 1e18)).astype(float)


def _of_strays(curve: Weibull) -> Weibull:
    return Weibull(0, curve.age_at(np.log(2)) / np.log(2), 1)


FAMILIES: dict[str, Observation] = {
    "normal": Normal(),
    "lognormal": LogNormal(),
    "zero-gamma": ZeroGamma(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "beta-binomial": BetaBinomial(),
    "censored": Censored(),
}
