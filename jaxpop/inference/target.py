"""The whole chain, from one flat vector of coordinates to the rows: parameters, then process, then observation."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from jaxpop.engine.compiling import kernel
from jaxpop.engine.scenario import STATIC
from jaxpop.inference.designs.design import Design, Prediction, States, Values
from jaxpop.inference.observations.family import Family, Rows
from jaxpop.inference.observations.observer import Observer
from jaxpop.inference.parameters.unknowns import Unknown


class Setting(NamedTuple):
    """The parameters at one point.

    Attributes:
        values: Every parameter, for the design.
        reported: The estimated ones, as the posterior shows them.
        log_prior: Their density under the stated priors.
        log_density: That of the coordinates, which adds pooling and changes of variable.
    """

    values: Values
    reported: Array
    log_prior: Array
    log_density: Array


class Evaluation(NamedTuple):
    """All that follows from one point and one random key.

    Attributes:
        log_density: Of the posterior, up to a constant.
        log_prior: Of the parameters, under the stated priors.
        log_latent: Of each unit's latent coordinates.
        reported: The estimated parameters.
        mean: By row, the prediction.
        replicated: By row, a new measurement.
        completed: By row, whether the new measurement is that of an animal that finished.
        log_likelihood: By row, of its value if that is known, and else of the new measurement.
        possible: By row, whether that likelihood is truly above zero.
        states: What a time series went through.
    """

    log_density: Any
    log_prior: Any
    log_latent: Any
    reported: Any
    mean: Any
    replicated: Any
    completed: Any
    log_likelihood: Any
    possible: Any
    states: States | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A pytree, so that data sets of one shape share one compilation and can be stacked.

    Its coordinates are those of each unknown in turn, and then the design's latent ones.
    """

    design: Design
    family: Family = field(metadata=STATIC)
    noise: tuple[tuple[str, tuple[str, ...]], ...] = field(metadata=STATIC)
    """The observation model's parameters, each with its full name for every label."""
    unknowns: tuple[Unknown, ...]
    fixed: dict[str, Any]

    @property
    def parameters(self) -> int:
        """How many coordinates belong to parameters."""
        return sum(unknown.size for unknown in self.unknowns)

    @property
    def size(self) -> int:
        return self.parameters + self.design.latents

    @property
    def inner(self) -> np.ndarray:
        """The coordinates that a marginal density integrates out: pooled levels, and latent states from the first."""
        inner = [unknown.inner(latent_states=self.design.latents > 0) for unknown in self.unknowns]
        return np.flatnonzero(np.concatenate([*inner, np.ones(self.design.latents, bool)]))

    def prepared(self) -> "Target":
        """Call once in a kernel, outside its loops."""
        free = [name for unknown in self.unknowns for name in unknown.targets]
        return replace(self, design=self.design.prepared(self.fixed, free))

    def condensed(self) -> "Target":
        """The same density, at less cost. Its rows are no longer the table's."""
        return replace(self, design=self.design.condensed())

    def with_rows(self, rows: Rows) -> "Target":
        return replace(self, design=replace(self.design, rows=rows))

    def without_data(self) -> "Target":
        """The prior. Only rows that set a first state stay known."""
        rows = self.design.rows
        return self.with_rows(rows.knowing(rows.scored == 0))

    def centred(self) -> "Target":
        """The same posterior, with latent states and pooled levels as their own coordinates."""
        unknowns = tuple(unknown.centred() for unknown in self.unknowns)
        return replace(self, design=self.design.centred(), unknowns=unknowns)

    def centred_coordinates(self, z: Array) -> Array:
        """The point of `centred()` that is this one's point `z`."""
        values = self.setting(z).values
        parts = [unknown.centred_coordinates(part) for unknown, part in zip(self.unknowns, self._parts(z), strict=True)]
        latent = self.design.centred_coordinates(values, z[self.parameters :], self.observer(values))
        return jnp.concatenate([*parts, latent])

    def _parts(self, z: Array) -> list[Array]:
        return jnp.split(z, np.cumsum([unknown.size for unknown in self.unknowns], dtype=int))[:-1]

    def setting(self, z: Array) -> Setting:
        """The first part of the chain."""
        parts = self._parts(z)
        setting = self._setting(parts)
        first_counts = self.design.first_counts(self.observer(setting.values))
        if first_counts is None or not parts:
            return setting
        guided = [unknown.guided(part, *first_counts) for unknown, part in zip(self.unknowns, parts, strict=True)]
        setting = self._setting([part for part, _ in guided])
        return setting._replace(log_density=setting.log_density + sum(log_jacobian for _, log_jacobian in guided))

    def _setting(self, parts: list[Array]) -> Setting:
        values, reported = dict(self.fixed), [jnp.zeros(0)]
        log_prior = log_rest = jnp.zeros(())
        for unknown, part in zip(self.unknowns, parts, strict=True):
            estimate = unknown.estimate(part)
            values |= dict.fromkeys(unknown.targets, estimate.value)
            reported.append(estimate.reported)
            log_prior += estimate.log_prior
            log_rest += estimate.log_rest
        return Setting(values, jnp.concatenate(reported), log_prior, log_prior + log_rest)

    def reported_at(self, points: np.ndarray) -> np.ndarray:
        """The estimated parameters at each row of `points`."""
        return np.asarray(_reported(self, points))

    def observer(self, values: Values) -> Observer:
        """The last part of the chain, at these values."""
        rows = self.design.rows
        return Observer(self.family, rows, {name: _by_row(values, names, rows) for name, names in self.noise})

    def potential(self, z: Array) -> Array:
        """Minus the log posterior density. Where a model overflows it is infinite, never NaN."""
        setting = self.setting(z)
        observer = self.observer(setting.values)
        prediction = self.design.predict(setting.values, z[self.parameters :], observer)
        log_density = _log_density(setting, observer, prediction)
        return jnp.where(jnp.isnan(log_density), jnp.inf, -log_density)

    def evaluate(self, z: Array, key: Array) -> Evaluation:
        """Run the chain at one point, and draw all that the known rows do not decide."""
        for_process, for_rows = jax.random.split(key)
        setting = self.setting(z)
        observer = self.observer(setting.values).keyed(for_rows)
        prediction = self.design.predict(setting.values, z[self.parameters :], observer, for_process)
        return evaluation(setting, observer, prediction)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        """Points drawn from the prior. Their latent part is the prior's only under `without_data`."""
        parts = [unknown.draw(rng, count) for unknown in self.unknowns]
        return np.hstack([*parts, rng.normal(size=(count, self.design.latents))])


@kernel()
def _reported(target: Target, points: Array) -> Array:
    return jax.vmap(target.setting)(points).reported


def evaluation(setting: Setting, observer: Observer, prediction: Prediction) -> Evaluation:
    """Score and replicate the rows around a prediction."""
    replicated = observer.replicated(prediction.mean)
    filled_in = observer.filled_in(replicated)
    return Evaluation(
        log_density=_log_density(setting, observer, prediction),
        log_prior=setting.log_prior,
        log_latent=prediction.log_latent,
        reported=setting.reported,
        mean=prediction.mean,
        replicated=replicated.value,
        completed=replicated.completed > 0,
        log_likelihood=filled_in.log_density(prediction.mean),
        possible=filled_in.possible(prediction.mean),
        states=prediction.states,
    )


def _log_density(setting: Setting, observer: Observer, prediction: Prediction) -> Array:
    return setting.log_density + jnp.sum(prediction.log_latent) + observer.log_likelihood(prediction.mean).sum()


def _by_row(values: Values, full_names: tuple[str, ...], rows: Rows) -> Array:
    """One of the observation model's parameters for each row, or as a scalar if all rows share it."""
    by_label = [values[name][rows.unit] if jnp.ndim(values[name]) else jnp.asarray(values[name]) for name in full_names]
    if all(values[name] is values[full_names[0]] for name in full_names):
        return by_label[0]
    return jnp.select([rows.label == i for i in range(len(by_label))], by_label)
