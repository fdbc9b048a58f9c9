"""One HTML page that needs no other file, no script and no network."""

import base64
import json
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import pandas as pd
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxpop.errors import counted, listed
from jaxpop.io.storage import settings_of
from jaxpop.record import facts_of
from jaxpop.report.captions import definitions, table_caption
from jaxpop.report.formatting import formatted
from jaxpop.report.mathml import mathml
from jaxpop.report.methods import Methods, priors_of
from jaxpop.report.notes import shown_notes
from jaxpop.report.tables import shown_tables

_MOST_LETTERS = 1000
_FIGURE_SPACE = "\u2007"  # as wide as a digit

_templates = Environment(
    loader=PackageLoader("jaxpop.report", "templates"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_templates.filters["mathml"] = mathml


def _summary(tree: xr.DataTree, with_priors: bool) -> dict[str, Any]:
    facts, notes, tables = facts_of(tree), shown_notes(tree), []
    for name, table in shown_tables(tree).items():
        table = _interval_first(table if with_priors else table.drop(columns="prior", errors="ignore"))
        about = {"name": name, "caption": table_caption(name), "definitions": definitions(name, table)}
        tables.append(about | formatted(table, _FIGURE_SPACE)._asdict())
    is_checked = all(facts.get(name, True) for name in ("converged", "reliable", "calibrated"))
    return {
        "answer": tree.attrs["answer"],
        "verdict": facts.get("verdict"),
        "sound": is_checked and facts.get("method") != "laplace",
        "warnings": [note.text for note in notes if note.level == "warning"],
        "sources": [note.text for note in notes if note.topic == "source"],
        "notes": [note.text for note in notes if note.level != "warning" and note.topic != "source"],
        "tables": tables,
    }


def _interval_first(table: pd.DataFrame) -> pd.DataFrame:
    """The mean and SD go after the median's interval, which a phone then shows without scrolling."""
    if not {"mean", "sd", "median", "high"} <= set(table):
        return table
    others = [column for column in table if column not in ("mean", "sd")]
    after = others.index("high") + 1
    return table[[*others[:after], "mean", "sd", *others[after:]]]


def summary_html(tree: xr.DataTree) -> str:
    """The answer, the verdict and the tables, for a notebook."""
    return _templates.get_template("summary.html").render(_summary(tree, with_priors=True), figures=[], fitted=None)


def page_html(tree: xr.DataTree, figures: Mapping[str, bytes], warnings: Sequence[str] = ()) -> str:
    """The whole page.

    Args:
        tree: A result.
        figures: SVG pictures by their captions.
        warnings: What went wrong in drawing them.
    """
    settings, methods, summary = settings_of(tree), Methods(tree), _summary(tree, with_priors=False)
    instructions = [line.removeprefix("# ") for line in tree.attrs.get("run", "").partition("\n\n")[0].splitlines()]
    return _templates.get_template("page.html").render(
        summary | {"warnings": [*summary["warnings"], *warnings]},
        title=settings.get("title") or f"jaxpop {settings['command']}",
        figures=[(text, base64.b64encode(svg).decode()) for text, svg in figures.items()],
        fitted=_as_fitted(tree),
        methods=methods.paragraph,
        instructions=instructions,
        settings=_flattened(settings | {"values": facts_of(tree).get("values", {})}),
        versions=json.loads(tree.attrs["versions"]),
        created=tree.attrs["created"],
        citations=methods.references,
    )


def _as_fitted(tree: xr.DataTree) -> dict[str, Any] | None:
    """What a reviewer needs: how many rows, under which equations and priors."""
    facts = facts_of(tree)
    if tree.attrs["kind"] not in ("fit", "fits", "likelihood") or "observations" not in facts:
        return None
    rows = facts["observations"] + sum(table["observations"] for table in facts.get("tables", {}).values())
    lines = groupby(facts.get("equations", ()), key=lambda line: line["part"])
    return {
        "rows": counted(rows, "row"),
        "parts": [(part, list(equations)) for part, equations in lines],
        "priors": {listed(names, 6): prior for prior, names in priors_of(tree).items()},
    }


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value not in (None, "", []):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            is_long = len(text) > _MOST_LETTERS
            flat[prefix + key] = f"{text[:_MOST_LETTERS]} … (the rest is in result.nc)" if is_long else text
    return flat
