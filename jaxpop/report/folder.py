"""A result as a folder: the netCDF file, and all that is made from it."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

import xarray as xr

from jaxpop.errors import InputError, unknown
from jaxpop.folders import refuse_to_overwrite, writing
from jaxpop.io import storage
from jaxpop.record import Note, optional_step
from jaxpop.report.document import document
from jaxpop.report.figures import caption, drawn, plots_of
from jaxpop.report.methods import Methods
from jaxpop.report.page import page_html
from jaxpop.report.recipe import RUN_FILE, holds_recipe_of, write_recipe
from jaxpop.report.style import letters_without_a_font, rendered
from jaxpop.report.tables import as_csv, table_names, table_of

FORMATS = ("png", "svg", "pdf")
PAGE, METHODS = "report.html", "methods.md"
_LONGEST_STEM = 60  # letters, which stay within the 255 bytes of a file name


def check_folder(folder: Path, formats: Sequence[str], force: bool) -> None:
    """Raise now, before any work, if a result could not be written here."""
    for kind in formats:
        if kind not in FORMATS:
            raise unknown("format", kind, FORMATS)
    if not next(each for each in (folder, *folder.absolute().parents) if each.exists()).is_dir():
        raise InputError(
            f"{folder} cannot be a folder, since a file is in the way; choose another", code="cannot-write"
        )
    for name in () if force else (storage.RESULT_FILE, "result.json", PAGE):
        refuse_to_overwrite(folder / name)


def write_folder(tree: xr.DataTree, folder: Path, formats: Sequence[str], force: bool) -> None:
    """The result is stored first, so that no later failure can lose it."""
    check_folder(folder, formats, force)
    outdated: list[str] = []
    with suppress(InputError):
        earlier = storage.load(folder)
        outdated = _file_names(earlier, FORMATS)
        if "run" not in tree.attrs and holds_recipe_of(earlier, folder):
            outdated.append(RUN_FILE)
    storage.save(tree, folder / storage.RESULT_FILE, force)
    for name in outdated:
        (folder / name).unlink(missing_ok=True)
    if kept := write_views(tree, folder, formats, force):
        raise InputError(
            f"{folder / kept[0]} exists already and was left as it is; the result is stored, and "
            f"`jaxpop report {folder} --out OTHER` writes all its files elsewhere",
            code="file-exists",
        )


def write_views(tree: xr.DataTree, folder: Path, formats: Sequence[str], force: bool) -> list[str]:
    """Write the tables, the figures and the page. Returns the files that exist already and were left alone."""
    kept = [] if force else [name for name in _file_names(tree, formats) if (folder / name).exists()]
    write_recipe(tree, folder, force)
    for name, content in _views(tree, formats):
        if name not in kept:
            with writing(folder / name) as scratch:
                scratch.write_bytes(content)
    return kept


def _stems(tree: xr.DataTree) -> dict[str, str]:
    """Give each table and figure a file name of its own, even where the user's names differ only in case or signs.

    Names in a stored file are input like any other, and must not lead out of the folder.
    """
    stems: dict[str, str] = {}
    for name in dict.fromkeys([*table_names(tree), *plots_of(tree)]):
        stem = re.sub(r"[\W_]+", "-", name.casefold()).strip("-")[:_LONGEST_STEM]
        candidates = chain([stem], (f"{stem}-{number}" for number in count(2)))
        stems[name] = next(each for each in candidates if each not in stems.values())
    return stems


def _file_names(tree: xr.DataTree, formats: Sequence[str]) -> list[str]:
    stems = _stems(tree)
    figures = [f"{stems[name]}.{kind}" for name in plots_of(tree) for kind in formats]
    tables = [f"{stems[name]}.csv" for name in table_names(tree)]
    return ["result.json", *tables, *figures, METHODS, PAGE]


def _views(tree: xr.DataTree, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    stems = _stems(tree)
    yield "result.json", json.dumps(document(tree), allow_nan=False).encode()
    for name in table_names(tree):
        yield f"{stems[name]}.csv", as_csv(table_of(tree, name))
    yield METHODS, Methods(tree).markdown().encode()
    pictures, letters = {}, set()
    failures: list[Note] = []
    for name, plot in plots_of(tree).items():
        files = {}
        with optional_step(f"figure '{name}'", failures):
            figure = drawn(tree, plot)
            svg = pictures[caption(name, plot)] = rendered(figure, "svg")
            letters |= letters_without_a_font(svg)
            figure.set_layout_engine("none")  # the layout is done, and is the slowest part
            files = {f"{stems[name]}.{kind}": svg if kind == "svg" else rendered(figure, kind) for kind in formats}
        yield from files.items()
    warnings = [note.text for note in failures]
    if letters:
        text = (
            f"No installed font has {' '.join(sorted(letters)[:12])}, so PNG and PDF figures show boxes there. "
            "Install a font that has, such as Noto Sans CJK, and run `jaxpop report` with --force."
        )
        warnings.append(text)
    for text in warnings:
        logging.getLogger("jaxpop").warning("Warning: %s", text)
    yield PAGE, page_html(tree, pictures, warnings).encode()
