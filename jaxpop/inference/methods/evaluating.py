"""Running the chain at many points: for a posterior's predictions, and for simulated data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxpop.engine.compiling import kernel
from jaxpop.engine.hardware import in_parallel
from jaxpop.engine.streams import stream_key
from jaxpop.inference.lanes import take
from jaxpop.inference.target import Evaluation, Target

TILE = 250
_MOST_IN_A_TILE = 500_000  # points × rows


def numbered_streams(count: int, *stream: int) -> np.ndarray:
    """`count` random streams, by row: the numbers of `stream`, and then the row's own."""
    return np.column_stack([np.tile(stream, (count, 1)), np.arange(count)]).astype(np.uint32)


def in_tiles(work: Callable[..., Any], target: Target, arrays: tuple[np.ndarray, ...], tile: int, platform: str) -> Any:
    """Apply a kernel to a target and the rows of some arrays, `tile` rows at a time, on every core or device."""
    count, target = len(arrays[0]), jax.device_put(target)

    def one_tile(first: int) -> Any:
        rows = np.minimum(first + np.arange(tile), count - 1)
        return take(jax.device_get(work(target, *take(arrays, rows))), slice(count - first))

    whole, firsts = None, range(0, count, tile)
    for first, part in zip(firsts, in_parallel(one_tile, firsts, platform), strict=True):
        if whole is None:
            whole = jax.tree.map(lambda rows: np.empty((count, *rows.shape[1:]), rows.dtype), part)
        for all_rows, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            all_rows[first : first + tile] = rows
    return whole


@kernel()
def evaluate_tile(target: Target, points: Array, streams: Array) -> Evaluation:
    """`Target.evaluate` for each row of `points`, with the key of that row of `streams`."""
    target = target.prepared()
    return lax.map(lambda row: target.evaluate(row[0], stream_key(row[1])), (points, streams))


def evaluate_all(target: Target, points: np.ndarray, stream: tuple[int, int, int], platform: str) -> Evaluation:
    """The chain at each row of `points`, as NumPy arrays."""
    streams = numbered_streams(len(points), *stream)
    return in_tiles(evaluate_tile, target, (points, streams), _tile_size(target), platform)


def rehearse(target: Target) -> None:
    """Compile what `evaluate_all` needs on a CPU."""
    tile = _tile_size(target)
    evaluate_tile.compile(target, np.zeros((tile, target.size)), numbered_streams(tile, 0, 0, 0))


def _tile_size(target: Target) -> int:
    rows = sum(len(part.design.rows.value) for part in target.parts)
    return int(np.clip(_MOST_IN_A_TILE // rows, 1, TILE))


def from_prior(target: Target, count: int, seed: int, number: int, platform: str) -> Evaluation:
    """Parameters drawn from the prior, each with the states and the table that it leads to."""
    points = target.draw(np.random.default_rng([seed, number, 1]), count)
    return evaluate_all(target.without_data(), points, (seed, number, 1), platform)
