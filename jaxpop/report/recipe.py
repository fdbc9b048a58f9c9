"""`run.toml` and copies of what it reads, from which a result can be made again."""

import filecmp
import logging
import shutil
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxpop.folders import writing
from jaxpop.io import storage

RUN_FILE = "run.toml"
_OURS = "# jaxpop "


def write_recipe(tree: xr.DataTree, folder: Path, force: bool) -> None:
    """A user's own `run.toml` is never replaced, nor a file of theirs in `inputs`, even with `force`."""
    if "run" not in tree.attrs:
        return
    run_file, inputs = folder / RUN_FILE, tree.encoding.get(storage.INPUTS, {})
    earlier = run_file.read_text("utf-8", "replace") if run_file.is_file() else ""
    places = {folder / storage.INPUTS / Path(name).name: content for name, content in inputs.items()}
    new = {place: content for place, content in places.items() if not _is_there(content, place)}
    in_the_way = [place for place in new if place.exists() and not (force and f"/{place.name}" in earlier)]
    if run_file.exists() and earlier != tree.attrs["run"] and not (force and earlier.startswith(_OURS)):
        in_the_way.append(run_file)
    if in_the_way:
        if earlier != tree.attrs["run"]:
            text = "Warning: %s exists already, so no run file was written; save the result to another folder."
            logging.getLogger("jaxpop").warning(text, in_the_way[-1])
        return
    for place, content in new.items():
        _write(content, place)
    with writing(run_file) as scratch:
        scratch.write_text(tree.attrs["run"], "utf-8")


def holds_recipe_of(tree: xr.DataTree, folder: Path) -> bool:
    """Whether the folder's run file is the one that was written for this result, unchanged."""
    run_file = folder / RUN_FILE
    return run_file.is_file() and run_file.read_text("utf-8", "replace") == tree.attrs.get("run")


def _is_there(content: Any, place: Path) -> bool:
    """Also true of a file that has vanished, which cannot be copied."""
    return isinstance(content, Path) and (not content.is_file() or (place.is_file() and filecmp.cmp(content, place)))


def _write(content: Any, place: Path) -> None:
    if isinstance(content, xr.DataTree):
        storage.save(content, place, force=True)
        return
    with writing(place) as scratch:
        if isinstance(content, pd.DataFrame):
            content.to_csv(scratch, index=not isinstance(content.index, pd.RangeIndex) and any(content.index.names))
        else:
            shutil.copyfile(content, scratch)
