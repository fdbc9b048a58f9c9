import jax.numpy as jnp

from jaxpop.models import Model, Parameter, poisson


class Ricker(Model):
    labels = ("fish",)
    time_unit = "year"

    def parameters(self):
        return {
            "r": Parameter(0.8, "positive", "per year", "growth rate", role="growth"),
            "K": Parameter(500, "positive", "fish", "carrying capacity", role="capacity"),
            "initial": Parameter(20, "non-negative", "fish", "first count", self.labels, role="initial"),
        }

    def step(self, p, state, now):
        expected = state * jnp.exp(p.r * (1 - state / p.K))
        return expected if now.key is None else poisson(now.key, expected)
