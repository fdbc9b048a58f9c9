"""Metrics: one number per run, gathered step by step so that no trajectory has to be kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpop.arrays import PyTree
from jaxpop.models.parameters import Parameter, Parameters


@dataclass(frozen=True)
class Metric(ABC):
    """A fold over one series. A result of NaN means that the metric is undefined for this run."""

    series: str

    is_time: ClassVar[bool] = False
    """Times move in whole steps, so their derivatives are zero and say nothing."""

    outlasts_overflow: ClassVar[bool] = False
    """Whether it is meant for runs so long that a population without limits would overflow or underflow."""

    def start(self, p: Parameters, t: Array, value: Array) -> PyTree:
        """What to remember after seeing the first value.

        Args:
            p: The parameters.
            t: The first time.
            value: The series' value then.
        """
        return value

    @abstractmethod
    def update(self, memory: PyTree, t: Array, value: Array) -> PyTree:
        """What to remember after seeing `value` at time `t`.

        Args:
            memory: What `start` or the last update gave.
            t: The time.
            value: The series' value then.
        """

    def finish(self, memory: PyTree, t: Array, value: Array) -> Array:
        """The metric, given the last time and value.

        Args:
            memory: What the last update gave.
            t: The last time.
            value: The series' value then.
        """
        return memory


class Final(Metric):
    """The last value."""

    def update(self, memory: Array, t: Array, value: Array) -> Array:
        return memory

    def finish(self, memory: Array, t: Array, value: Array) -> Array:
        return value


class Lowest(Metric):
    """The smallest value."""

    def update(self, memory: Array, t: Array, value: Array) -> Array:
        return jnp.minimum(memory, value)


class Peak(Metric):
    """The largest value."""

    def update(self, memory: Array, t: Array, value: Array) -> Array:
        return jnp.maximum(memory, value)


class Mean(Metric):
    """The mean over all times, the first included."""

    def start(self, p: Parameters, t: Array, value: Array) -> tuple[Array, Array]:
        return value, t

    def update(self, memory: tuple[Array, Array], t: Array, value: Array) -> tuple[Array, Array]:
        total, first_time = memory
        return total + value, first_time

    def finish(self, memory: tuple[Array, Array], t: Array, value: Array) -> Array:
        total, first_time = memory
        return total / (t - first_time + 1)


class PeakTime(Metric):
    """The first time at which the largest value occurs."""

    is_time = True

    def start(self, p: Parameters, t: Array, value: Array) -> tuple[Array, Array]:
        return value, t

    def update(self, memory: tuple[Array, Array], t: Array, value: Array) -> tuple[Array, Array]:
        peak, when = memory
        return jnp.maximum(peak, value), jnp.where(value > peak, t, when)

    def finish(self, memory: tuple[Array, Array], t: Array, value: Array) -> Array:
        return memory[1]


@dataclass(frozen=True)
class SettlesAbove(Metric):
    """The first time from which the series stays at or above `level(p)`; undefined if it ends below."""

    level: Callable[[Parameters], Array]

    is_time = True

    def start(self, p: Parameters, t: Array, value: Array) -> tuple[Array, Array]:
        return self.update((self.level(p), t), t, value)

    def update(self, memory: tuple[Array, Array], t: Array, value: Array) -> tuple[Array, Array]:
        level, since = memory
        return level, jnp.where(value < level, t + 1, since)

    def finish(self, memory: tuple[Array, Array], t: Array, value: Array) -> Array:
        since = memory[1]
        return jnp.where(since > t, jnp.nan, since)


class LogGrowth(Metric):
    """The mean change in the logarithm in one time unit. It is given logarithms, which do not overflow."""

    outlasts_overflow = True

    def start(self, p: Parameters, t: Array, value: Array) -> tuple[Array, Array]:
        return value, t

    def update(self, memory: tuple[Array, Array], t: Array, value: Array) -> tuple[Array, Array]:
        return memory

    def finish(self, memory: tuple[Array, Array], t: Array, value: Array) -> Array:
        first, first_time = memory
        return (value - first) / (t - first_time)


class ExtinctionTime(Metric):
    """The time from the run's first value until it is first below `extinction_level`; undefined if it never is."""

    is_time = True
    outlasts_overflow = True

    def start(self, p: Parameters, t: Array, value: Array) -> tuple[Array, Array, Array]:
        return self.update((p.extinction_level, t, jnp.full_like(value, jnp.inf)), t, value)

    def update(self, memory: tuple[Array, Array, Array], t: Array, value: Array) -> tuple[Array, Array, Array]:
        level, first_time, when = memory
        return level, first_time, jnp.where((value < level) & (t < when), t, when)

    def finish(self, memory: tuple[Array, Array, Array], t: Array, value: Array) -> Array:
        _, first_time, when = memory
        return jnp.where(when < jnp.inf, when - first_time, jnp.nan)


EXTINCTION_LEVEL = {"extinction_level": Parameter(1.0, "positive", "", "a population below this counts as extinct")}
"""A parameter that every run has."""

OF_THE_TOTAL: dict[str, Callable[[str], Metric]] = {"log_growth": LogGrowth, "extinction_time": ExtinctionTime}
"""Metrics that every model has of its total."""

OF_ANY_SERIES: dict[str, Callable[[str], Metric]] = {
    "final": Final,
    "min": Lowest,
    "max": Peak,
    "mean": Mean,
    "peak_time": PeakTime,
    **OF_THE_TOTAL,
}
"""Metrics that every model has, written as `min(adult)`."""
