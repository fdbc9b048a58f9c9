"""Pictures of fits."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from jaxpop.inference.labelling import panel_name
from jaxpop.record import facts_of
from jaxpop.report.formatting import natural_positions
from jaxpop.report.style import BLUE, GREY, ORANGE, SKY, label_x, legend, panels, series_titles, small_panels, with_unit
from jaxpop.report.tables import table_of

_UNITS = {
    "temperature": "°C",
    "degree_days": "°C · days",
    "days": "",
    "survivorship": "share",
    "year": "",
    "date": "",
    "stage": "",
    "species": "",
    "offspring": "per individual",
    "rate": "per day",
    "individual": "row",
}


def fitted(tree: xr.DataTree, further: str = "") -> Figure:
    """The data, with the model's 95% band and the range of new measurements."""
    facts, table = facts_of(tree), table_of(tree, f"fitted_{further}" if further else "fitted")
    facts |= facts["tables"][further] if further else {}
    table = table.sort_values(facts["along"], kind="stable")
    if facts["along"] in ("stage", "species"):  # which then share one panel
        table = table.sort_values("panel", key=lambda panel: panel.map(facts["panels"].index))
        table[facts["along"]], table["panel"], facts["panels"] = table["panel"], "", [""]
    along, column = facts["along"], facts["column"]
    units = _UNITS | {
        "time": facts["time_unit"] if facts.get("time_step") == 1 else "as in the data",
        "eggs": "per row",
    }
    groups = table.groupby("panel", sort=False)
    names = [facts["panels"][position] for position in natural_positions(facts["panels"])]
    figure, axes = panels(series_titles(names, table) if facts["design"] == "series" else names)
    for ax, name in zip(axes, names, strict=False):
        rows = groups.get_group(name)
        _band(ax, rows.groupby(along, sort=False).mean(numeric_only=True), joined=facts["design"] != "life-table")
        _points(ax, rows, along, column)
        x_unit = units.get(along, facts["unit"] if along in ("initial", "density") else "")
        label_x(ax, rows[along], with_unit(along, x_unit))
        ax.set_ylabel(with_unit(column, units.get(column, facts["unit"])))
    legend(figure)
    return figure


def _points(ax: Axes, rows: pd.DataFrame, along: str, column: str) -> None:
    """The data, with marks for those that had not finished and for outliers."""
    x, y = rows[along], rows[column]
    done = rows.get("completed", pd.Series(1, rows.index)) > 0
    far = rows.get("outlier", pd.Series(False, rows.index)).astype(bool)
    size = np.full(len(rows), 14.0 if len(rows) < 100 else 5.0)
    if along in ("stage", "species"):  # a dot's area shows how many rows it stands for
        alike = rows.groupby([along, column])[column].transform("size").to_numpy()
        size = 4 + 200 * alike / alike.max()
    ax.scatter(x[done], y[done], size[done], "black", linewidths=0, label="data", zorder=3, rasterized=len(rows) > 1000)
    if not done.all():
        ax.scatter(x[~done], y[~done], 20, ORANGE, marker="^", label="not yet finished", zorder=3)
    if far.any():
        ax.scatter(x[far], y[far], 90, "none", edgecolors=ORANGE, label="far outside the model")


def _band(ax: Axes, rows: pd.DataFrame, joined: bool) -> None:
    """A line where the points form a curve, and bars where they stand alone."""
    x, joined = rows.index, joined and len(rows) > 7
    for part, colour, alpha, label in (
        ("predicted", SKY, 0.3, "new measurements, 95%"),
        ("expected", BLUE, 0.45, "model, 95%"),
    ):
        low, high = rows[f"{part}_low"], rows[f"{part}_high"]
        if joined:
            ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, label=label)
        else:
            ax.vlines(x, low, high, colour, linewidth=10, alpha=alpha, label=label)
            ax.margins(x=0.12)
    ax.plot(x, rows["expected"], "-" if joined else "_", color=BLUE, linewidth=1.2, markersize=14)


def latent(tree: xr.DataTree) -> Figure:
    """The true abundances over time, given all the data: medians and 95% intervals."""
    facts, table = facts_of(tree), table_of(tree, "latent")
    by_panel = list(table.groupby(["unit", "series"], sort=False))
    groups = [by_panel[position] for position in natural_positions([panel_name(*key) for key, _ in by_panel])]
    names, fitted = [panel_name(*key) for key, _ in groups], table_of(tree, "fitted")
    figure, axes = panels(series_titles(names, fitted) if table["series"].nunique() == 1 else names)
    for ax, (key, rows) in zip(axes, groups, strict=False):
        when, in_panel = rows[facts["along"]], fitted["panel"] == panel_name(*key)
        censuses = fitted[facts["along"]][in_panel | ~in_panel.any() & fitted["panel"].str.startswith(key[0])].unique()
        ax.plot(
            censuses, [0.02] * len(censuses), "|", color="black", transform=ax.get_xaxis_transform(), label="census"
        )
        ax.fill_between(when, rows["low"], rows["high"], color=SKY, alpha=0.45, linewidth=0, label="95% interval")
        ax.plot(when, rows["median"], color=BLUE, linewidth=1.2, label="median")
        label_x(ax, when, facts["along"])
        ax.set_ylabel(with_unit("true abundance", facts["unit"]))
    legend(figure)
    return figure


def overview(tree: xr.DataTree) -> Figure:
    """All rows against the model's median, and for each series the share inside the 95% range of new measurements."""
    facts, table = facts_of(tree), table_of(tree, "fitted")
    column, measured = facts["column"], table[facts["column"]]
    figure, (agreement, coverage) = panels(["", ""], height=3.2)
    agreement.plot(table["expected"], measured, ".", color=BLUE, markersize=3, alpha=0.4, rasterized=True)
    agreement.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    agreement.set(xlabel=f"{column}, by the model", ylabel=with_unit(column, facts["unit"]))
    inside = measured.between(table["predicted_low"], table["predicted_high"]).groupby(table["panel"]).mean()
    coverage.hist(100 * inside, np.arange(-2.5, 105, 5).tolist(), color=BLUE)
    coverage.set(xlabel="rows inside the range (%)", ylabel=f"series, of {len(inside):,}")
    return figure


def residuals(tree: xr.DataTree) -> Figure:
    """Quantile residuals. Under a good model they are standard normal, with no trend, funnel or curve."""
    facts, table = facts_of(tree), table_of(tree, "fitted")
    along, residual = facts["along"], table["residual"]
    figure, axes = small_panels(["", "", ""], with_y_labels=True)
    normal = special.ndtri((np.arange(len(table)) + 0.5) / len(table))
    dots: dict[str, Any] = {
        "color": BLUE,
        "markersize": 4 if len(table) < 300 else 1.5,
        "rasterized": len(table) > 1000,
    }
    for ax, x, label in zip(
        axes, (table["expected"], table[along]), (f"{facts['column']}, by the model", along), strict=False
    ):
        ax.plot(x, residual, ".", **dots)
        ax.axhline(0, color=GREY, linewidth=0.8)
        label_x(ax, x, label)
    axes[2].plot(normal, np.sort(residual), ".", **dots)
    axes[2].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes[2].set_xlabel("normal quantile")
    axes[0].set_ylabel("residual")
    return figure


def sites(tree: xr.DataTree) -> Figure:
    """Every site's median and 95% interval, from the lowest to the highest."""
    groups = table_of(tree, "parameters").groupby("parameter", sort=False)
    figure, axes = panels(list(groups.groups) or ["no site was fitted"])
    for ax, (_, unsorted) in zip(axes, groups, strict=False):
        rows, x = unsorted.sort_values("median"), np.arange(len(unsorted)) + 1
        ax.vlines(x, rows["low"], rows["high"], SKY)
        ax.plot(x, rows["median"], ".", color=BLUE)
        ax.set(xlabel=f"{facts_of(tree)['by']}, ranked", ylabel=rows["unit"].iloc[0])
        if len(rows) <= 20:
            ax.set_xticks(x, rows["site"], rotation=90)
    return figure
