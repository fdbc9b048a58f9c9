"""The observation model for development times."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.spreads import Spread
from jaxpop.inference.observations.family import TINY, Family, Noise, OwnParameters, Rows
from jaxpop.models import Equation, Parameter, Weibull
from jaxpop.table import Table


class Censored(Family):
    """Development times from daily checks. The prediction is a Weibull curve in days.

    A completed animal finished after `days − 1` and by `days`; any other had not finished by `days`. A small
    share of `strays` has exponential times with the same median. Without them, one early animal would be a wall
    in the likelihood, and one late animal would set the curve's shape.
    """

    def equations(self) -> list[Equation]:
        return [
            Equation(
                r"P(d - 1 < y \le d) = F(d) - F(d - 1), \quad P(y > d) = 1 - F(d)",
                "For an animal that had finished by the check on day d, and for one that had not.",
            ),
            Equation(r"F = (1 - `strays`) \, G + `strays` \cdot E", "E is the exponential law with the median of G."),
        ]

    def checked(self, rows: Rows[np.ndarray], table: Table, column: str) -> Rows:
        done = rows.completed > 0
        table.refuse((rows.value <= 0) & done, column, "a stage cannot be over after {} days")
        last_check = np.inf if done.all() else rows.value.max()
        return super().checked(rows._replace(limit=np.where(done, last_check, rows.value)), table, column)

    def parameters(self, rows: Rows[np.ndarray]) -> OwnParameters:
        strays = Parameter(0, "unit", "", "share of animals that do not follow the curve")
        return {"strays": (strays, Spread.of("Beta", 2, 100))}

    def _probability(self, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        def under(curve: Weibull) -> Array:
            before, by = curve.hazard(rows.value - 1), curve.hazard(rows.value)
            return jnp.where(rows.completed > 0, -jnp.exp(-before) * jnp.expm1(before - by), jnp.exp(-by))

        curve = Weibull(*mean.T)
        return (1 - noise["strays"]) * under(curve) + noise["strays"] * under(_of_strays(curve))

    def log_density(self, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        return jnp.log(self._probability(rows, mean, noise) + 1e-100)

    def tails(self, rows: Rows[Array], mean: Array, noise: Noise) -> tuple[Array, Array]:
        curve, strays = Weibull(*mean.T), noise["strays"]
        usual, stray = curve.hazard(rows.value), _of_strays(curve).hazard(rows.value)
        below = -(1 - strays) * jnp.expm1(-usual) - strays * jnp.expm1(-stray)
        return below, (1 - strays) * jnp.exp(-usual) + strays * jnp.exp(-stray)

    def unrounded(self, key: Array, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        for_kind, for_age = jax.random.split(key)
        curve = Weibull(*mean.T)
        stray = jax.random.uniform(for_kind, jnp.shape(curve.start)) < noise["strays"]
        hazard = jax.random.exponential(for_age, jnp.shape(curve.start))
        return jnp.maximum(jnp.where(stray, _of_strays(curve).age_at(hazard), curve.age_at(hazard)), TINY)

    def simulated(self, key: Array, rows: Rows[Array], mean: Array, noise: Noise) -> Rows:
        days = jnp.ceil(self.unrounded(key, rows, mean, noise))
        return rows._replace(value=jnp.minimum(days, rows.limit), completed=(days <= rows.limit).astype(float))

    def draw(self, key: Array, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        return self.simulated(key, rows, mean, noise).value

    def variance(self, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        return (mean[..., 1] / mean[..., 2]) ** 2

    def possible(self, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        return self._probability(rows, mean, noise) > 0

    def centre(self, rows: Rows[Array], mean: Array) -> Array:
        return Weibull(*mean.T).age_at(np.log(2))


def _of_strays(curve: Weibull) -> Weibull:
    return Weibull(0, curve.age_at(np.log(2)) / np.log(2), 1)
