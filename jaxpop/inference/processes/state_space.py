"""The process in which true abundances are latent, and get lognormal noise at each census."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.spreads import Spread
from jaxpop.engine.values import Value
from jaxpop.inference.observations.measurements import log_normal_density
from jaxpop.inference.observations.observer import Observer
from jaxpop.inference.processes.census import Census, Population
from jaxpop.inference.processes.process import Process, Transition
from jaxpop.models import Model, Parameter, normal
from jaxpop.models.safe import log_or_zero, ratio


@dataclass(frozen=True)
class StateSpace(Process):
    """`log N = log predicted + process_sd · √gap · noise`, where the noise is standard normal."""

    centred: bool = False
    """Whether a coordinate is `log N` itself, which depends on its neighbours in time and on no others."""

    name = "state-space"
    acts_at_censuses = True
    has_coordinates = True
    has_latent_states = True

    def parameters(self, model: Model) -> dict[str, Parameter]:
        meaning = "process noise on the log scale, in one time unit"
        return {"process_sd": Parameter(0.1, "positive", "", meaning, model.labels)}

    def priors(self, gaps: np.ndarray) -> dict[str, Value]:
        return {"process_sd": Spread.of("HalfNormal", 0.5 / np.sqrt(np.median(gaps)))}

    def row_weights(self, observer: Observer) -> Array:
        return jnp.where(observer.rows.scored, observer.log_scale_precision(), 0)

    def at_census(self, population: Population, state: Any, census: Census) -> Transition:
        predicted = population.abundance(state)
        sd = population.process_parameters.process_sd * jnp.sqrt(census.gap)
        log_factor = log_density = jnp.zeros_like(predicted)
        if census.coordinate is not None:
            score = _centred if self.centred else _guided
            log_factor, log_density = score(population, predicted, sd, census)
        if census.key is not None:
            drawn = sd * normal(census.key, predicted.shape)
            log_factor = jnp.where(census.ahead, drawn, log_factor)
        state = population.model.with_abundance(state, predicted * jnp.exp(log_factor))
        return Transition(state, population.expected(state), jnp.where(census.gap > 0, log_density.sum(), 0))


def _guided(population: Population, predicted: Array, sd: Array, census: Census) -> tuple[Array, Array]:
    """The noise on the log scale and its density, where a coordinate measures from what the census suggests."""
    alone = population.counted.alone(len(predicted))
    precision = jnp.where(predicted > 0, alone @ census.tally.weight, 0)
    counted = ratio(alone @ (census.tally.weight * census.tally.abundance), precision)
    residual = log_or_zero(counted) - log_or_zero(predicted)
    noise, log_density = innovation(census.coordinate, sd, residual, precision)
    return sd * noise, log_density


def _centred(population: Population, predicted: Array, sd: Array, census: Census) -> tuple[Array, Array]:
    """The same, where a coordinate is the log abundance. That of an absent label is standard normal, and idle."""
    acts = (predicted != 0) & (census.gap > 0)
    log_factor = census.coordinate - log_or_zero(jnp.abs(predicted))
    return jnp.where(acts, log_factor, 0), log_normal_density(log_factor, jnp.where(acts, sd**2, 1))


def innovation(coordinate: Array, sd: Array, residual: Array, precision: Array) -> tuple[Array, Array]:
    """Standard normal process noise, from a coordinate that is easy to sample.

    The coordinate measures from where the noise probably is, given an observation. That is the centred form where
    data are exact and the non-centred one where they are vague or absent, so neither extreme makes a funnel. It
    changes the sampler's geometry, not the posterior.

    Args:
        coordinate: Roughly standard normal under the posterior.
        sd: What the noise will be multiplied by.
        residual: The observation less the prediction.
        precision: One over the observation's variance, or 0 if there is none.

    Returns:
        The noise, and the log density of the coordinate.
    """
    sharpening = 1 + sd**2 * precision
    noise = sd * precision * residual / sharpening + coordinate / jnp.sqrt(sharpening)
    return noise, -0.5 * (noise**2 + jnp.log(2 * jnp.pi * sharpening))
