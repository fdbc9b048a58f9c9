"""What a run file may say."""

from typing import Any, Literal

from pydantic import Field

from jaxpop.analysis.power import PowerSettings
from jaxpop.analysis.study import SensitivitySettings
from jaxpop.engine.ensemble import EnsembleSettings
from jaxpop.engine.hardware import DeviceKind
from jaxpop.inference.checks.calibration import CalibrateSettings
from jaxpop.inference.checks.hindcast import HindcastSettings
from jaxpop.inference.forecast import PredictSettings
from jaxpop.inference.settings import FitSettings
from jaxpop.io.source import Source, WeatherSource
from jaxpop.settings import Settings, Several


class WithParameters(Settings):
    """A command's own parameter values, which lie over the run's."""

    parameters: dict[str, Any] = Field(default_factory=dict)


class SimulateSection(WithParameters):
    metrics: Several[str] = ()


class EnsembleSection(EnsembleSettings, WithParameters): ...


class FitSection(FitSettings, WithParameters): ...


class PredictSection(PredictSettings, WithParameters): ...


class SensitivitySection(SensitivitySettings, WithParameters): ...


class PowerSection(PowerSettings, WithParameters): ...


class Run(WithParameters):
    """`model` is a built-in model's name, `FILE.py:CLASS`, or from Python a model itself."""

    model: Any
    title: str = ""
    command: Literal["ensemble", "fit", "sensitivity", "calibrate", "hindcast"] | None = None
    seed: int = Field(default=0, ge=0, lt=2**32)
    steps: int | None = Field(default=None, ge=1)
    device: DeviceKind = "auto"
    options: dict[str, Any] = Field(default_factory=dict)
    data: Source | None = None
    weather: WeatherSource | None = None
    simulate: SimulateSection = Field(default_factory=SimulateSection)
    ensemble: EnsembleSection = Field(default_factory=EnsembleSection)
    fit: FitSection = Field(default_factory=FitSection)
    predict: PredictSection = Field(default_factory=PredictSection)
    sensitivity: SensitivitySection = Field(default_factory=SensitivitySection)
    power: PowerSection = Field(default_factory=PowerSection)
    calibrate: CalibrateSettings = Field(default_factory=CalibrateSettings)
    hindcast: HindcastSettings = Field(default_factory=HindcastSettings)
