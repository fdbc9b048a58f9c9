"""A result's tidy tables."""

import re

import numpy as np
import pandas as pd
import xarray as xr

_SHOWN = (
    "columns",
    "account",
    "parameters",
    "derived",
    "scenarios",
    "metrics",
    "probabilities",
    "indices",
    "grid",
    "tests",
    "fits",
    "claims",
    "table",
    "horizons",
    "likelihood",
    "stages",
    "elasticities",
)
_MOST_CSV_ROWS = 1_000_000  # what a spreadsheet opens
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def table_names(tree: xr.DataTree) -> list[str]:
    """The groups that are tables. Kept members count if a spreadsheet could open them."""
    names = [name for name, group in tree.children.items() if group.attrs.get("table")]
    if "members" in tree.children and tree["members"].sizes["member"] <= _MOST_CSV_ROWS:
        names.append("members")
    return names


def table_of(tree: xr.DataTree, name: str) -> pd.DataFrame:
    """One row per combination of a group's coordinates."""
    dataset = tree[name].to_dataset()
    if name == "members":
        parts = [dataset[part].to_pandas() for part in ("failed", "parameters", "metrics")]
        return pd.concat([parts[0].rename("failed"), *parts[1:]], axis=1).reset_index()
    dims = next(iter(dataset.data_vars.values())).dims
    labels = [dim for dim in dims if dim not in ("row", "observation")]
    others = [coord for coord in dataset.coords if coord not in dims]
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    names = [*labels, *others, *dataset.data_vars]
    return pd.DataFrame({name: dataset[name].variable.set_dims(sizes).values.ravel() for name in names})


def tables_of(tree: xr.DataTree) -> dict[str, pd.DataFrame]:
    """All of them."""
    return {name: table_of(tree, name) for name in table_names(tree)}


def shown_tables(tree: xr.DataTree) -> dict[str, pd.DataFrame]:
    """Those that a person reads, without the columns that are empty."""
    hidden = ("stages", "elasticities") if tree.attrs["kind"] == "fit" else ()
    tables = {name: table_of(tree, name) for name in _SHOWN if name in tree.children and name not in hidden}
    return {name: table.loc[:, _filled(table) | (table.columns == "value")] for name, table in tables.items()}


def _filled(table: pd.DataFrame) -> np.ndarray:
    cells = table.to_numpy(object)
    return (pd.notna(cells) & (cells != "")).any(axis=0)


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV that a spreadsheet opens as UTF-8, and in which no label becomes a formula."""

    def as_label(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    texts = {name: table[name].map(as_label) for name in table if table[name].dtype.kind == "O"}
    content = table.assign(**texts).rename(columns=as_label).to_csv(index=False)
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")
