"""How a model declares its parameters, and how its equations read them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.errors import InputError, unknown


class Support(NamedTuple):
    """The values that a parameter may take."""

    low: float
    high: float
    words: str


SUPPORTS = {
    "real": Support(-math.inf, math.inf, "a finite number"),
    "positive": Support(0, math.inf, "above 0"),
    "non-negative": Support(0, math.inf, "0 or more"),
    "unit": Support(0, 1, "between 0 and 1"),
    "count": Support(0, 1e6, "a whole number from 0 to 1,000,000"),
}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    With `per`, there is a value for each of those labels, named `name[label]`; `default` is then one number
    for all, or one each. A fit estimates a parameter that has a `role` without being asked to, under a weak
    prior scaled to the data.
    """

    default: float | tuple[float, ...]
    support: Literal["real", "positive", "non-negative", "unit", "count"] = "real"
    unit: str = ""
    meaning: str = ""
    per: tuple[str, ...] = ()
    role: str = ""

    def __post_init__(self) -> None:
        if self.support not in SUPPORTS:
            raise unknown("support", self.support, SUPPORTS)
        if isinstance(self.default, tuple) and len(self.default) != len(self.per):
            raise InputError(f"{len(self.default)} defaults for {len(self.per)} labels; give one for each")

    def allows(self, value: float) -> bool:
        """Whether `value` lies in the support."""
        low, high, _ = SUPPORTS[self.support]
        if not (math.isfinite(value) and low <= value <= high):
            return False
        return {"positive": value > 0, "count": value == round(value)}.get(self.support, True)


class Element(NamedTuple):
    """One number of a parameter, such as `slope[egg]`."""

    parameter: str
    label: str
    default: float
    declared: Parameter


def elements(declared: Mapping[str, Parameter]) -> dict[str, Element]:
    """Every single number that these parameters hold, by its full name."""
    found = {}
    for name, parameter in declared.items():
        for i, label in enumerate(parameter.per or ("",)):
            default = parameter.default[i] if isinstance(parameter.default, tuple) else parameter.default
            found[indexed(name, label)] = Element(name, label, float(default), parameter)
    return found


def indexed(name: str, *labels: str) -> str:
    """`name[a,b]`, or `name` alone where there are no labels."""
    inside = ",".join(label for label in labels if label)
    return f"{name}[{inside}]" if inside else name


class Parameters:
    """Parameter values as attributes: `p.r` is a scalar, or a vector if `r` was declared `per` some labels."""

    def __init__(self, declared: Mapping[str, Parameter], values: Mapping[str, Any]) -> None:
        self._declared, self._values = declared, values

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._declared:
            raise AttributeError(str(unknown("parameter", name, vars(self).get("_declared", ()))))
        parameter = self._declared[name]
        numbers = [
            jnp.asarray(self._values.get(full_name, element.default), float)
            for full_name, element in elements({name: parameter}).items()
        ]
        return jnp.stack(numbers) if parameter.per else numbers[0]
