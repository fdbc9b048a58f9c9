"""The settings of a fit."""

import datetime
from typing import Literal

from pydantic import Field

from jaxpop.settings import Settings, Several


class FitSettings(Settings):
    design: str | None = None
    observation: str | None = None
    process: Literal["trajectory", "one-step", "state-space"] | None = None
    first_state: Literal["estimated", "observed"] = "estimated"
    units: Several[str] | None = None
    alone: Several[str] = ()
    start: float | datetime.date | None = None
    time_step: float = Field(1.0, gt=0)
    groups: dict[str, str] = Field(default_factory=dict)
    by: str | None = None
    method: Literal["nuts", "laplace"] = "nuts"
    chains: int = Field(4, ge=1, le=256)
    draws: int | None = Field(None, ge=10, le=1_000_000)
    warmup: int = Field(500, ge=20, le=1_000_000)
    target_accept: float = Field(0.9, gt=0, lt=1)
    retries: int = Field(2, ge=0, le=5)
