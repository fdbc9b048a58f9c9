"""One HTML page that needs no other file, no script and no network."""

import base64
import json
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxpop.io.storage import settings_of
from jaxpop.record import facts_of, notes_of
from jaxpop.report.tables import cell_text, shown_tables

_MOST_ROWS, _MOST_LETTERS = 400, 1000
_CITATIONS = {
    "leslie": "Horst, T. J. 1976. Ecology 57: 199–204.",
    "degree_day": "Choi, W. I., and M. I. Ryoo. 2003. Ecological Modelling 162: 259–265.",
    "recovery": "Kolar, C. S., P. L. Hudson and J. F. Savino. 1997. Ecological Applications 7: 665–676.",
    "community": "Ives, A. R., B. Dennis, K. L. Cottingham and S. R. Carpenter. 2003. "
    "Ecological Monographs 73: 301–330.",
    "matrix": "Caswell, H. 2001. Matrix population models, 2nd edition. Sinauer.",
    "dispersal": "Chang, W. Y. B., and D. W. Sell. 1984. Determining the density dependence of immigration and "
    "emigration of benthic stream invertebrates: theoretical considerations.",
}
_SAMPLER = (
    "Phan, D., N. Pradhan and M. Jankowiak. 2019. "
    "Composable effects for flexible and accelerated probabilistic programming in NumPyro."
)
_FILTER = (
    "Gordon, N. J., D. J. Salmond and A. F. M. Smith. 1993. "
    "Novel approach to nonlinear/non-Gaussian Bayesian state estimation. IEE Proceedings F 140: 107–113."
)
_templates = Environment(
    loader=PackageLoader("jaxpop.report", "templates"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)


def _table(table: pd.DataFrame) -> dict[str, Any]:
    numeric = [table[name].dtype.kind in "fiu" for name in table]
    rows = [[cell_text(name, cell) for name, cell in row.items()] for row in table.head(_MOST_ROWS).to_dict("records")]
    return {"header": list(table), "numeric": numeric, "rows": rows, "left_out": max(len(table) - _MOST_ROWS, 0)}


def _summary(tree: xr.DataTree) -> dict[str, Any]:
    facts, notes = facts_of(tree), notes_of(tree)
    return {
        "answer": tree.attrs["answer"],
        "verdict": facts.get("verdict"),
        "sound": all(facts.get(name, True) for name in ("converged", "reliable", "calibrated"))
        and facts.get("method") != "laplace",
        "warnings": [note.text for note in notes if note.level == "warning"],
        "sources": [note.text for note in notes if note.topic == "source"],
        "notes": [note.text for note in notes if note.level != "warning" and note.topic != "source"],
        "tables": {name: _table(table) for name, table in shown_tables(tree).items()},
    }


def summary_html(tree: xr.DataTree) -> str:
    """The answer, the verdict and the tables, for a notebook."""
    return _templates.get_template("summary.html").render(_summary(tree), figures=[])


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value not in (None, "", []):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            flat[prefix + key] = (
                text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]} … (the rest is in result.nc)"
            )
    return flat


def page_html(tree: xr.DataTree, figures: Mapping[str, bytes]) -> str:
    """The whole page. `figures` are SVG pictures by their captions."""
    settings, versions = settings_of(tree), json.loads(tree.attrs["versions"])
    model = settings.get("model", {}).get("name")
    fitted = settings.get("posterior", settings).get("fit") if tree.attrs["kind"] != "check" else None
    method = _FILTER if fitted and fitted["process"] == "stochastic" else _SAMPLER
    return _templates.get_template("page.html").render(
        _summary(tree),
        title=settings.get("title") or f"jaxpop {settings['command']}",
        figures=[(text, base64.b64encode(svg).decode()) for text, svg in figures.items()],
        settings=_flattened(settings | {"values": facts_of(tree).get("values", {})}),
        versions=versions,
        created=tree.attrs["created"],
        citations=[
            f"jaxpop {versions['jaxpop']}: population models in JAX.",
            *filter(None, [_CITATIONS.get(model)]),
            *[method] * bool(fitted),
        ],
    )
