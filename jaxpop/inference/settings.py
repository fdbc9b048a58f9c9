"""The settings of a fit."""

import datetime
from typing import Literal

from pydantic import Field

from jaxpop.settings import Settings, Several


class FitSettings(Settings):
    design: str | None = None
    observation: str | None = None
    process: Literal["trajectory", "one-step", "state-space", "stochastic"] | None = None
    first_state: Literal["estimated", "observed"] = "estimated"
    units: Several[str] | None = None
    alone: Several[str] = ()
    start: float | datetime.date | None = None
    time_step: float = Field(default=1.0, gt=0)
    noise_gap: float | None = Field(default=None, gt=0)
    preset: bool = False
    groups: dict[str, str] = Field(default_factory=dict)
    by: str | None = None
    method: Literal["nuts", "laplace", "particle-filter"] = "nuts"
    chains: int = Field(default=4, ge=1, le=256)
    draws: int | None = Field(default=None, ge=10, le=1_000_000)
    warmup: int = Field(default=500, ge=20, le=1_000_000)
    target_accept: float = Field(default=0.9, gt=0, lt=1)
    retries: int = Field(default=2, ge=0, le=5)
    particles: int | None = Field(default=None, ge=2, le=2**24)
    filters: int | None = Field(default=None, ge=1, le=2**24)
