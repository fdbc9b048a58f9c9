"""Horst (1976): a Leslie matrix whose survivorships fall with density."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.models.contract import Model, Now, PaperValues
from jaxpop.models.demography import survivors
from jaxpop.models.draws import poisson
from jaxpop.models.metrics import Final, Lowest, Metric
from jaxpop.models.parameters import Parameter, Parameters
from jaxpop.models.presets import HORST, HORST_STAGES, by_label
from jaxpop.models.safe import at_least, at_most

State = tuple[Array, ...]
"""One scalar per stage, so that an ensemble's arithmetic runs along its members."""


@dataclass(frozen=True)
class Leslie(Model):
    """Each step, the survivors of every stage move to the next, and births fill the first.

    Survivorship is `constant`, `linear` in the stage's own density and kept in [0, 1], or `logistic`,
    where the same line is its logit. Stages are of equal length, one step. With `demographic` noise, the
    numbers are whole animals: births are Poisson, and the survivors of each stage binomial.
    """

    stages: tuple[str, ...] = HORST_STAGES
    survivorship: Literal["constant", "linear", "logistic"] = "linear"
    noise: Literal["expected", "demographic"] = "expected"

    unit = "per m²"
    steps = 400

    @property
    def labels(self) -> tuple[str, ...]:
        return self.stages

    def parameters(self) -> dict[str, Parameter]:
        horst = self.stages == HORST_STAGES
        default = by_label(HORST, horst, intercept=0.5, slope=0.0, fecundity=0.0, initial=1.0)
        line = by_label(HORST, horst and self.survivorship == "linear", intercept=0.5, slope=0.0)
        young = self.stages[:-1]
        scale = "logit of survivorship" if self.survivorship == "logistic" else "survivorship"
        role = "logit_" if self.survivorship == "logistic" else ""
        survivorship = {
            "intercept": Parameter(
                line["intercept"], "real", "", f"{scale} at zero density", young, f"{role}intercept"
            ),
            "slope": Parameter(line["slope"], "real", "m²", f"change in {scale} per head", young, f"{role}slope"),
        }
        if self.survivorship == "constant":
            survivorship = {"survival": Parameter(0.5, "unit", "", "survivorship", young, "survival")}
        return (survivorship if young else {}) | {
            "last_survival": Parameter(0.0, "unit", "", "share of the last stage that stays in it"),
            "fecundity": Parameter(
                default["fecundity"], "non-negative", "", "births per head", self.stages, "fecundity"
            ),
            "initial": Parameter(
                default["initial"], "non-negative", self.unit, "first density", self.stages, "initial"
            ),
        }

    def start(self, p: Parameters, key: Array | None, steps: int) -> State:
        return tuple(p.initial)

    def step(self, p: Parameters, state: State, now: Now) -> State:
        """Eq. 5, with the survivorship functions of Table 3."""
        births: Any = sum(fecundity * density for fecundity, density in zip(p.fecundity, state, strict=True))
        survival = [self._surviving(p, stage, density) for stage, density in enumerate(state[:-1])]
        survival.append(p.last_survival)
        if now.key is None or self.noise == "expected":
            alive = [share * density for share, density in zip(survival, state, strict=True)]
        else:
            birth_key, survival_key = jax.random.split(now.key)
            births = poisson(birth_key, births)
            alive = list(survivors(survival_key, jnp.stack(state), jnp.stack(survival)))
        *younger, entering_last, staying_last = births, *alive
        return *younger, entering_last + staying_last

    def _surviving(self, p: Parameters, stage: int, density: Array) -> Array:
        if self.survivorship == "constant":
            return p.survival[stage]
        line = p.intercept[stage] + p.slope[stage] * density
        return at_most(at_least(line, 0), 1) if self.survivorship == "linear" else jax.nn.sigmoid(line)

    def with_abundance(self, state: State, abundance: Array) -> State:
        return tuple(abundance)

    def totals(self) -> dict[str, tuple[str, ...]]:
        nymphs = {"nymphs": self.stages[1:-1]} if self.stages == HORST_STAGES else {}
        return nymphs | {"total": self.stages}

    def metrics(self) -> dict[str, Metric]:
        counted = next(iter(self.totals()))
        return {"final_density": Final(counted), "lowest_density": Lowest(counted)}

    def paper_values(self) -> PaperValues | None:
        return PaperValues("Horst (1976)", "Hexagenia", tuple(HORST)) if self.stages == HORST_STAGES else None

    def randomness(self, p: Parameters) -> str:
        return "the demographic noise in births and deaths" if self.noise == "demographic" else ""

    def for_labels(self, labels: tuple[str, ...]) -> Self:
        return replace(self, stages=labels)
