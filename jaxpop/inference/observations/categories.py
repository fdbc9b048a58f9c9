"""The observation model for fates and other categories."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.inference.observations.family import Family, Noise, Rows
from jaxpop.models import Equation


class Multinomial(Family):
    """Each row is one individual, and its value the position of its category.

    The prediction has a chance for each category, or numbers that are in proportion to those chances.
    """

    kind = "count"

    def equations(self) -> list[Equation]:
        return [
            Equation(
                r"y \sim \operatorname{Categorical}(\mu_1, \ldots, \mu_k)", "Each individual's category, independently."
            )
        ]

    def log_density(self, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        return jnp.log(self.centre(rows, mean) + 1e-100)

    def draw(self, key: Array, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        up_to = jnp.cumsum(mean, axis=-1)
        mark = jax.random.uniform(key, (*mean.shape[:-1], 1)) * up_to[..., -1:]
        return jnp.sum(up_to[..., :-1] <= mark, axis=-1).astype(float)

    def possible(self, rows: Rows[Array], mean: Array, noise: Noise) -> Array:
        return self.centre(rows, mean) > 0

    def centre(self, rows: Rows[Array], mean: Array) -> Array:
        """The chance of the category that was seen."""
        categories = jnp.broadcast_to(jnp.arange(mean.shape[-1]), mean.shape)
        return jnp.sum(mean * (categories == rows.value[..., None]), axis=-1) / mean.sum(axis=-1)
