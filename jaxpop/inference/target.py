"""The posterior density, as a function of one flat vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from jaxpop.engine.compiling import kernel
from jaxpop.engine.hardware import in_parallel
from jaxpop.engine.scenario import STATIC
from jaxpop.inference.design import Design
from jaxpop.inference.observation import Observation, Rows
from jaxpop.inference.unknowns import Estimate, Unknown

_BATCH = 250


class Evaluation(NamedTuple):
    """All that follows from one point. `log_likelihood`, `mean` and `noise` are by row."""

    log_density: Any
    log_prior: Any
    log_likelihood: Any
    reported: Any
    mean: Any
    noise: Any
    ends: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A pytree, so that data sets of one shape share one compilation and can be stacked."""

    design: Design
    family: Observation = field(metadata=STATIC)
    noise: tuple[tuple[str, tuple[str, ...]], ...] = field(metadata=STATIC)
    """The observation model's parameters, each with its full name for every label."""
    unknowns: tuple[Unknown, ...]
    fixed: dict[str, Any]

    @property
    def parameters(self) -> int:
        return sum(unknown.size for unknown in self.unknowns)

    @property
    def size(self) -> int:
        return self.parameters + self.design.latents

    def prepared(self) -> "Target":
        """Call once in a kernel, outside its loops."""
        free = [name for unknown in self.unknowns for name in unknown.targets]
        return replace(self, design=self.design.prepared(self.fixed, free))

    def condensed(self) -> "Target":
        """The same density, at less cost. Its rows are no longer the table's."""
        return replace(self, design=self.design.condensed())

    def with_rows(self, rows: Rows) -> "Target":
        return replace(self, design=replace(self.design, rows=rows))

    def _estimates(self, z: Array) -> list[Estimate]:
        parts = jnp.split(z, np.cumsum([unknown.size for unknown in self.unknowns]))
        return [unknown.estimate(part) for unknown, part in zip(self.unknowns, parts, strict=False)]

    def reported(self, z: Array) -> Array:
        """The parameters on their own scales."""
        return jnp.concatenate([estimate.reported for estimate in self._estimates(z)])

    def evaluate(self, z: Array) -> Evaluation:
        estimates, latent = self._estimates(z), z[self.parameters :]
        values = self.fixed | {
            name: estimate.value
            for unknown, estimate in zip(self.unknowns, estimates, strict=True)
            for name in unknown.targets
        }
        rows = self.design.rows
        noise = {name: _by_row(values, full_names, rows) for name, full_names in self.noise}
        prediction = self.design.predict(values, latent, lambda: self.family.variance(rows, rows.value, noise))
        log_likelihood = jnp.where(rows.scored, rows.scored * self.family.log_density(rows, prediction.mean, noise), 0)
        log_prior = sum(estimate.log_prior for estimate in estimates)
        log_rest = sum(estimate.log_rest for estimate in estimates) + prediction.log_latent
        return Evaluation(
            log_prior + log_rest + log_likelihood.sum(),
            log_prior,
            log_likelihood,
            self.reported(z),
            prediction.mean,
            noise,
            prediction.ends,
        )

    def potential(self, z: Array) -> Array:
        """Minus the log density. Where a model overflows it is infinite, never NaN."""
        log_density = self.evaluate(z).log_density
        return jnp.where(jnp.isnan(log_density), jnp.inf, -log_density)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        """Points drawn from the prior. Their latent part is the prior's only under `without_data`."""
        parts = [unknown.draw(rng, count) for unknown in self.unknowns]
        return np.hstack([*parts, rng.normal(size=(count, self.design.latents))])

    def without_data(self) -> "Target":
        return self.with_rows(self.design.rows._replace(scored=np.zeros_like(self.design.rows.scored)))

    def evaluate_all(self, points: np.ndarray, platform: str) -> Evaluation:
        """`evaluate` for each row of `points`, as NumPy arrays."""
        batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, self.size))
        parts = in_parallel(lambda batch: jax.device_get(evaluate_batch(self, batch)), batches, platform)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(points)], *parts)


@kernel()
def evaluate_batch(target: Target, points: Array) -> Evaluation:
    """`evaluate` for each row of `points`, on the device."""
    return lax.map(target.prepared().evaluate, points)


def _by_row(values: Mapping[str, Array], full_names: tuple[str, ...], rows: Rows) -> Array:
    """One of the observation model's parameters for each row, or once (shape 1) if all rows share it."""
    each = [values[name][rows.unit] if jnp.ndim(values[name]) else jnp.reshape(values[name], 1) for name in full_names]
    if all(values[name] is values[full_names[0]] for name in full_names):
        return each[0]
    return jnp.select([rows.label == i for i in range(len(each))], each)
