"""The settings of a fit."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer

from jaxpop.settings import Settings, Several

Observation = Annotated[
    Any,
    PlainSerializer(
        lambda given: (
            given if given is None or isinstance(given, str) else getattr(given, "__name__", type(given).__name__)
        )
    ),
]
"""A family's name, `FILE.py:CLASS`, or from Python a family itself."""


class DesignSettings(Settings):
    """How one table relates to the model."""

    design: str | None = None
    observation: Observation = None
    censored: bool = False
    process: Literal["trajectory", "one-step", "state-space", "stochastic"] | None = None
    first_state: Literal["estimated", "observed"] = "estimated"
    units: Several[str] | None = None
    alone: Several[str] = ()
    start: float | datetime.date | None = None
    time_step: float = Field(default=1.0, gt=0)
    restart_after_gap: float | None = Field(default=None, gt=0)
    noise_gap: float | None = Field(default=None, gt=0)


class FitSettings(DesignSettings):
    preset: bool = False
    effects: dict[str, str] = Field(default_factory=dict)
    groups: dict[str, str] = Field(default_factory=dict)
    by: str | None = None
    method: Literal["nuts", "numpyro", "laplace", "particle-filter"] = "nuts"
    chains: int = Field(default=4, ge=1, le=256)
    draws: int | None = Field(default=None, ge=10, le=1_000_000)
    pointwise_draws: int | None = Field(default=None, ge=100)
    warmup: int = Field(default=500, ge=20, le=1_000_000)
    target_accept: float = Field(default=0.9, gt=0, lt=1)
    retries: int = Field(default=2, ge=0, le=5)
    particles: int | None = Field(default=None, ge=2, le=2**24)
    filters: int | None = Field(default=None, ge=1, le=2**24)
