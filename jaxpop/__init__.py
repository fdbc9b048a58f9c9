"""Fit population models to field data by Bayesian inference, and run them by the million.

Names are imported on first use, so that `import jaxpop` is instant and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpop import analysis, engine, models
    from jaxpop.api import (
        calibrate,
        check,
        compare,
        ensemble,
        fit,
        hindcast,
        likelihood,
        load,
        power,
        predict,
        sensitivity,
        simulate,
    )
    from jaxpop.errors import InputError
    from jaxpop.result import Result

__version__ = "1.1.0"
__all__ = [
    "InputError",
    "Result",
    "analysis",
    "calibrate",
    "check",
    "compare",
    "engine",
    "ensemble",
    "fit",
    "hindcast",
    "likelihood",
    "load",
    "models",
    "power",
    "predict",
    "sensitivity",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxpop' has no attribute '{name}'")
    if name in ("analysis", "engine", "models"):
        return import_module(f"jaxpop.{name}")
    return getattr(import_module(f"jaxpop.{ {'InputError': 'errors', 'Result': 'result'}.get(name, 'api') }"), name)


def __dir__() -> list[str]:
    return __all__
