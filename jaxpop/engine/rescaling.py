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

from jaxpop.arrays import PyTree
from jaxpop.models import Model
from jaxpop.models.vectors import total


class Scale(NamedTuple):
    """What the state's numbers stand for.

    Attributes:
        log_factor: The true numbers are `exp(log_factor)` times the state's.
        due: What the state is to be multiplied by before the next step.
        may_shrink: Whether huge numbers may be scaled down.
        may_swell: Whether tiny ones may be scaled up.
    """

    log_factor: Array
    due: Array
    may_shrink: Array
    may_swell: Array

    @classmethod
    def tried(cls, model: Model, state: PyTree, step: Callable[[Any], Any]) -> "Scale":
        """The scale of a first `state`. `step` is the expected step."""
        limit, shift = _powers()

        def growth(size: Array) -> Array:
            return total(model.abundance(step(model.with_abundance(state, jnp.full(len(model.labels), size))))) / size

        huge, large, tiny, small = jax.vmap(growth)(jnp.array([limit, limit / shift, 1 / limit, shift / limit]))
        return cls(jnp.zeros(()), jnp.ones(()), jnp.abs(huge / large - 1) < 1e-5, jnp.abs(tiny / small - 1) < 1e-5)

    def advanced(self, model: Model, state: PyTree, advance: Callable[[Any], Any]) -> tuple["Scale", Any]:
        """The scale and the state after a step. What is due waits until then, so that no stage waits for the total."""
        limit, shift = _powers()
        numbers = jax.tree.map(lambda number: self.due * number, model.abundance(state))
        state = advance(model.with_abundance(state, jnp.asarray(numbers)))
        size = total(model.abundance(state))
        shrinks, swells = self.may_shrink & (size > limit), self.may_swell & (size < 1 / limit) & (size > 0)
        log_factor = self.log_factor + jnp.sign(1 - self.due) * math.log(shift)
        due = jnp.where(shrinks, 1 / shift, jnp.where(swells, shift, 1.0))
        return self._replace(log_factor=log_factor, due=due), state

    def true(self, number: Array) -> Array:
        """What a number of the state stands for."""
        return jnp.where(number == 0, 0, number * jnp.exp(self.log_factor))


def _powers() -> tuple[float, float]:
    """How far from 1 the total may go, and by what factor it is then brought back."""
    most = jnp.finfo(jnp.zeros(()).dtype).maxexp
    return 2.0 ** (most * 3 // 4), 2.0 ** (most // 8)
