"""Keeping a population that grows or falls without limit within the range of floating-point numbers.

Far enough from 1, the numbers are multiplied by a power of two, which is exact. That is sound only where the step
is proportional to the numbers, so each member first tries that out, among huge numbers and among tiny ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.models import Model
from jaxpop.models.vectors import total


class Scale(NamedTuple):
    """The true numbers are `factor` times the state's, and `log_factor` is its logarithm, which does not overflow."""

    factor: Array
    log_factor: Array
    may_shrink: Array
    may_swell: Array

    @classmethod
    def tried(cls, model: Model, state: Any, step: Callable[[Any], Any]) -> "Scale":
        """The scale of a first `state`. `step` is the expected step."""
        limit, shift = _powers()

        def growth(size: Array) -> Array:
            return total(model.abundance(step(model.with_abundance(state, jnp.full(len(model.labels), size))))) / size

        huge, large, tiny, small = jax.vmap(growth)(jnp.array([limit, limit / shift, 1 / limit, shift / limit]))
        return cls(jnp.ones(()), jnp.zeros(()), jnp.abs(huge / large - 1) < 1e-5, jnp.abs(tiny / small - 1) < 1e-5)

    def kept_in_range(self, model: Model, state: Any) -> tuple["Scale", Any]:
        """The same population, as a scale and a state."""
        (limit, shift), numbers = _powers(), model.abundance(state)
        size = total(numbers)
        shrinks, swells = self.may_shrink & (size > limit), self.may_swell & (size < 1 / limit) & (size > 0)
        change = jnp.where(shrinks, 1 / shift, jnp.where(swells, shift, 1.0))
        log_change = jnp.where(shrinks, -math.log(shift), jnp.where(swells, math.log(shift), 0.0))
        scale = self._replace(factor=jnp.exp(self.log_factor - log_change), log_factor=self.log_factor - log_change)
        return scale, model.with_abundance(state, jnp.asarray(jax.tree.map(lambda x: change * x, numbers)))


def _powers() -> tuple[float, float]:
    """How far from 1 the total may go, and by what factor it is then brought back."""
    most = jnp.finfo(jnp.zeros(()).dtype).maxexp
    return 2.0 ** (most * 3 // 4), 2.0 ** (most // 8)
