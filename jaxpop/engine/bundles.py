"""Long vectors of parameters as whole arrays, so that a program does not grow with the number of stages or species."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.arrays import AnyArray
from jaxpop.engine.spreads import OtherSpread, Spread
from jaxpop.models.parameters import Element


def stream_of(full_name: str) -> int:
    """The number of a parameter's own random stream."""
    return zlib.crc32(full_name.encode()) | 2**31


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundle:
    """The uncertain entries of one parameter that follow one kind of law, or that a posterior has.

    Attributes:
        parameter: Its bare name.
        places: The positions of the entries.
        spread: Their law, with an array for each argument.
        streams: Their random streams.
        draws: Or else their values, by draw and entry.
    """

    parameter: str = field(metadata={"static": True})
    places: AnyArray
    spread: Spread | None = None
    streams: AnyArray | None = None
    draws: AnyArray | None = None

    def filled(self, vector: AnyArray, key: Array, member: Array) -> Array:
        """`vector` with one member's entries, which are the very numbers that each would draw by itself."""
        if self.draws is not None:
            drawn = self.draws[member % len(self.draws)]
        else:
            drawn = jax.vmap(lambda law, stream: law.sample(jax.random.fold_in(key, stream)))(self.spread, self.streams)
        if len(drawn) == len(vector):
            return jnp.asarray(drawn)
        return jnp.asarray(vector).at[self.places].set(drawn)


def bundled(
    known: Mapping[str, Element], apart: Collection[str], spreads: Mapping[str, Spread], draws: Mapping[str, Any]
) -> tuple[tuple[Bundle, ...], set[str]]:
    """Bundles of the `known` entries of vectors, but for those that stay `apart`; and the names that they hold."""
    alike, length = defaultdict(dict), dict[str, int]()  # type: ignore[var-annotated]
    for name, element in known.items():
        place = length[element.parameter] = length.get(element.parameter, -1) + 1
        if name in apart or not element.place or isinstance(spreads.get(name), OtherSpread):
            continue
        if name in spreads or name in draws:
            alike[element.parameter, jax.tree.structure(spreads.get(name))][name] = place
    bundles = []
    for (parameter, _), names in alike.items():
        places = np.array(list(names.values()))
        if next(iter(names)) in spreads:
            law = jax.tree.map(lambda *arguments: np.array(arguments), *(spreads[name] for name in names))
            bundles.append(Bundle(parameter, places, law, np.array([stream_of(name) for name in names], np.uint32)))
        else:
            bundles.append(Bundle(parameter, places, draws=np.column_stack([draws[name] for name in names])))
    return tuple(bundles), {name for names in alike.values() for name in names}
