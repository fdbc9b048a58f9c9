"""Normal process noise, as a function of a sampler's coordinate and of what the model predicts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.inference.observations.measurements import log_normal_density
from jaxpop.models.safe import log_or_zero, ratio


class Innovation(NamedTuple):
    """The standard normal noise is `intercept − slope · predicted`, and the true value `predicted + sd · noise`.

    No field depends on the state, so all censuses' are computed at once, outside the loop over time. Which
    coordinate is used changes the sampler's geometry, not the posterior.

    Attributes:
        intercept: The noise if the prediction were 0.
        slope: How much less noise a higher prediction leaves to explain.
        log_jacobian: Of the noise with respect to the coordinate.
    """

    intercept: Array
    slope: Array
    log_jacobian: Array

    @classmethod
    def guided(cls, coordinate: Array, sd: Array, observed: Array, precision: Array) -> "Innovation":
        """From a coordinate that measures from where the noise probably is, given an observation.

        That is the centred form where data are exact and the non-centred one where they are vague or absent, so
        neither extreme makes a funnel.

        Args:
            coordinate: Roughly standard normal under the posterior.
            sd: What the noise will be multiplied by.
            observed: The observation, on the scale of the prediction.
            precision: One over its variance, or 0 if there is none.
        """
        sharpening = 1 + sd**2 * precision
        slope = sd * precision / sharpening
        return cls(slope * observed + coordinate / jnp.sqrt(sharpening), slope, -0.5 * jnp.log(sharpening))

    @classmethod
    def centred(cls, coordinate: Array, sd: Array) -> "Innovation":
        """From a coordinate that is the true value itself."""
        slope = ratio(1.0, sd)
        return cls(slope * coordinate, slope, -log_or_zero(sd))

    def at(self, predicted: Array) -> tuple[Array, Array]:
        """The noise, and the log density of the coordinate."""
        noise = self.intercept - self.slope * predicted
        return noise, log_normal_density(noise, 1.0) + self.log_jacobian
