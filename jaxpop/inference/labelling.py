"""Putting names on a fit's arrays, and reading them back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.inference.problem import Problem, Slot
from jaxpop.record import facts_of, tabular


def _dim(column: str, taken: Sequence[str]) -> str:
    """A user's column as a dimension's name, which netCDF and the variables beside it must allow."""
    name = column.replace("/", "_")
    return f"{name}_group" if name in (*taken, "chain", "draw") else name


def posterior_dataset(slots: Sequence[Slot], reported: np.ndarray) -> xr.Dataset:
    """Draws by chain, draw and slot, as variables by stage, species and group. What was not estimated is NaN."""
    variables = list(dict.fromkeys(slot.variable for slot in slots))
    coords: dict[str, list[str]] = {}
    for slot in slots:
        for column, label in slot.place.items():
            coords[column] = list(dict.fromkeys([*coords.get(column, []), label]))
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}
    for i, slot in enumerate(slots):
        if slot.variable not in arrays:
            empty = np.full((*reported.shape[:2], *(len(coords[column]) for column in slot.place)), np.nan)
            arrays[slot.variable] = (["chain", "draw", *(_dim(column, variables) for column in slot.place)], empty)
        index: Any = (coords[column].index(label) for column, label in slot.place.items())
        arrays[slot.variable][1][(slice(None), slice(None), *index)] = reported[:, :, i]
    labels = {_dim(column, variables): values for column, values in coords.items()}
    return xr.Dataset(arrays, _draw_coords(reported.shape) | labels)


def flat_draws(tree: xr.DataTree, group: str = "posterior") -> np.ndarray:
    """The reverse: draws by chain, draw and parameter, in the order of the summary table."""
    dataset = tree[group].to_dataset()
    each = (
        dataset[name].sel(dict(zip(dataset[name].dims[2:], place.values(), strict=True)))
        for name, place in facts_of(tree)["slots"]
    )
    return np.stack([array.to_numpy() for array in each], axis=-1)


def _draw_coords(shape: Sequence[int]) -> dict[str, np.ndarray]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def by_draw(arrays: Mapping[str, np.ndarray], shape: Sequence[int], data: xr.Dataset | None = None) -> xr.Dataset:
    """Arrays by chain and draw, and by observation too if `data` is given."""
    coords = _draw_coords(shape) | ({} if data is None else {"observation": data["observation"].to_numpy()})
    sizes = [len(values) for values in coords.values()]
    return xr.Dataset({name: (list(coords), array.reshape(sizes)) for name, array in arrays.items()}, coords)


def data_columns(problem: Problem) -> xr.Dataset:
    """The fitted rows, with their `row` in the user's file and the `panel` of the picture that they are in."""
    layout, rows = problem.layout, problem.target.design.rows
    labels = np.array(layout.labels)[rows.label]
    units = np.array(layout.unit_names)[rows.unit] if layout.name != "life-table" else np.full(len(labels), "")
    frame = layout.table.frame.rename(columns=lambda name: _dim(name, ["row", "panel", "observation"]))
    panel = [": ".join(filter(None, pair)) for pair in zip(units, labels, strict=True)]
    frame = frame.assign(row=frame.index, panel=panel, observation=np.arange(len(frame)))
    return tabular(frame, "observation").drop_attrs()
