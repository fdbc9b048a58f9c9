"""Stored results: one netCDF file with a format version, and no pickles."""

import json
import platform
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
import xarray as xr

from jaxpop.errors import InputError
from jaxpop.folders import refuse_to_overwrite, writing
from jaxpop.record import plain

FORMAT_VERSION = 5
RESULT_FILE = "result.nc"
INPUTS = "inputs"
_PACKAGES = ("jaxpop", "jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz-stats", "xarray")


class Recipe(NamedTuple):
    """How to make a result again.

    Attributes:
        command: What to run.
        keys: The run file's.
        inputs: By file name in the folder `inputs`: a path, a DataFrame or a fit. A stored result holds none of them.
        lacking: What a run file cannot say, each as a sentence that says what to do.
    """

    command: str
    keys: dict[str, Any]
    inputs: dict[str, Any]
    lacking: list[str]


def keep_recipe(tree: xr.DataTree, recipe: Recipe) -> None:
    """Store the run file as the attribute `run`, and remember its inputs for as long as the result is in memory."""
    heading = [f"jaxpop {recipe.command} run.toml", *dict.fromkeys(recipe.lacking)]
    comments = "".join(f"# {' '.join(line.split())}\n" for line in heading)
    tree.attrs["run"] = f"{comments}\n{tomli_w.dumps(recipe.keys)}"
    tree.encoding[INPUTS] = recipe.inputs


@cache
def versions() -> dict[str, str]:
    """The versions that a result's numbers can depend on."""
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def stamp(tree: xr.DataTree, settings: dict[str, Any], seed: int | None = None) -> xr.DataTree:
    """Add what is needed to repeat a result."""
    tree.attrs.update(
        format_version=FORMAT_VERSION,
        settings=json.dumps(plain(settings)),
        versions=json.dumps(versions()),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        **({} if seed is None else {"seed": seed}),
    )
    return tree


def settings_of(tree: xr.DataTree) -> dict[str, Any]:
    """The settings that made a result."""
    return json.loads(tree.attrs["settings"])


def result_file(path: str | Path) -> Path:
    """`path` itself if it names a netCDF file, and else the result in that folder."""
    path = Path(path)
    return path if path.is_file() or path.suffix == ".nc" else path / RESULT_FILE


def save(tree: xr.DataTree, path: Path, force: bool) -> None:
    """Write whole or not at all. The file is built in memory, since HDF5 does not survive a full disk."""
    if not force:
        refuse_to_overwrite(path)
    content = tree.to_netcdf(engine="h5netcdf")
    with writing(path) as scratch:
        scratch.write_bytes(content)


def load(path: str | Path) -> xr.DataTree:
    """Read a stored result into memory. Nothing in the file is run."""
    path = result_file(path)
    if not path.is_file():
        raise InputError(
            f"{path} is not there; give the folder that --out wrote, or its {RESULT_FILE}", code="file-not-found"
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as stored:
            tree = stored.load()
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is damaged or is not netCDF; run its command again", code="damaged-file") from None
    if "format_version" not in tree.attrs:
        raise InputError(f"{path} is not a jaxpop result; give the folder that --out wrote", code="not-a-result")
    if tree.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {tree.attrs['format_version']}, from a newer jaxpop; upgrade jaxpop",
            code="newer-format",
        )
    beside = (path.parent / INPUTS).glob("*")
    tree.encoding[INPUTS] = {file.name: file for file in beside if f"/{file.name}" in tree.attrs.get("run", "")}
    return tree


def deciding_versions() -> dict[str, str]:
    """Those of `versions` under which two parts of one job could differ."""
    return {name: versions()[name] for name in ("jaxpop", "jax", "numpyro")}
