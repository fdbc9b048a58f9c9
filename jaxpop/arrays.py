"""The types of arrays. What an array's axes are is said where it is declared, as in "by unit and tick"."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

AnyArray: TypeAlias = Array | np.ndarray
"""NumPy's on the host, and JAX's once it has passed into a compiled function."""

ArrayT = TypeVar("ArrayT", bound=AnyArray)
"""In a record that is used on both sides, such as `Rows[np.ndarray]` and `Rows[Array]`."""

Numeric: TypeAlias = AnyArray | float
"""An array, or one number that stands for all its entries."""

PyTree: TypeAlias = Any
"""Arrays in any nesting of tuples, dictionaries and records, such as a model's state."""
