"""Pictures of fits."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpop.inference.labelling import flat_draws, panel_name
from jaxpop.record import facts_of
from jaxpop.report.style import BLUE, ORANGE, SKY, label_x, legend, panels, with_unit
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
    figure, axes = panels(facts["panels"])
    for ax, name in zip(axes, facts["panels"], strict=False):
        rows = groups.get_group(name)
        _band(ax, rows.groupby(along, sort=False).mean(numeric_only=True), joined=facts["design"] != "life-table")
        done = rows.get("completed", pd.Series(1, rows.index)) > 0
        size = np.full(len(rows), 14.0 if len(rows) < 100 else 5.0)
        if along in ("stage", "species"):  # a dot's area shows how many rows it stands for
            alike = rows.groupby([along, column])[column].transform("size").to_numpy()
            size = 4 + 200 * alike / alike.max()
        ax.scatter(
            rows[along][done],
            rows[column][done],
            size[done],
            "black",
            linewidths=0,
            label="data",
            zorder=3,
            rasterized=len(rows) > 1000,
        )
        if not done.all():
            ax.scatter(
                rows[along][~done], rows[column][~done], 20, ORANGE, marker="^", label="not yet finished", zorder=3
            )
        if (far := rows.get("outlier", pd.Series(False, rows.index)).astype(bool)).any():
            ax.scatter(
                rows[along][far], rows[column][far], 90, "none", edgecolors=ORANGE, label="far outside the model"
            )
        label_x(
            ax,
            rows[along],
            with_unit(along, units.get(along, facts["unit"] if along in ("initial", "density") else "")),
        )
        ax.set_ylabel(with_unit(column, units.get(column, facts["unit"])))
    legend(figure)
    return figure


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
    groups = table.groupby(["unit", "series"], sort=False)
    figure, axes = panels([panel_name(*key) for key, _ in groups])
    fitted = table_of(tree, "fitted")
    for ax, (key, rows) in zip(axes, groups, strict=False):
        when, own = rows[facts["along"]], fitted["panel"] == panel_name(*key)
        censuses = fitted[facts["along"]][own | ~own.any() & fitted["panel"].str.startswith(key[0])].unique()
        ax.plot(
            censuses, [0.02] * len(censuses), "|", color="black", transform=ax.get_xaxis_transform(), label="census"
        )
        ax.fill_between(when, rows["low"], rows["high"], color=SKY, alpha=0.45, linewidth=0, label="95% interval")
        ax.plot(when, rows["median"], color=BLUE, linewidth=1.2, label="median")
        label_x(ax, when, facts["along"])
        ax.set_ylabel(with_unit("true abundance", facts["unit"]))
    legend(figure)
    return figure


def priors(tree: xr.DataTree) -> Figure:
    """Each prior against its posterior. A flat prior under a narrow posterior means that the data decide."""
    table, posterior, prior = table_of(tree, "parameters"), flat_draws(tree), flat_draws(tree, "prior")
    figure, axes = panels(table["parameter"].tolist(), height=1.8)
    for i, ax in enumerate(axes):
        after, before = posterior[..., i].ravel(), prior[0, :, i]
        low, high = np.quantile(after, [0.002, 0.99])
        edges = np.linspace(max(low - (high - low), min(before.min(), low)), high + (high - low) / 2 + 1e-300, 61)
        ax.stairs(
            np.histogram(after, edges)[0] / len(after) / np.diff(edges), edges, fill=True, color=BLUE, label="posterior"
        )
        quantiles = np.quantile(before, np.linspace(0.01, 0.99, 15))
        ax.stairs(0.07 / np.maximum(np.diff(quantiles), 1e-300), quantiles, color=ORANGE, linewidth=1.5, label="prior")
        ax.set(xlim=edges[[0, -1]], yticks=[], xlabel=table["unit"][i] or "no unit", ylabel="density")
        ax.locator_params("x", nbins=4)
    legend(figure)
    return figure


def traces(tree: xr.DataTree) -> Figure:
    """Each chain's draws in order. Chains that have converged overlap, with no drift."""
    table, posterior = table_of(tree, "parameters"), flat_draws(tree)
    figure, axes = panels(table["parameter"].tolist(), height=1.6)
    stride = max(posterior.shape[1] // 500, 1)
    for i, ax in enumerate(axes):
        ax.plot(
            np.arange(posterior.shape[1])[::stride],
            posterior[:8, ::stride, i].T,
            linewidth=0.4,
            alpha=0.8,
            rasterized=True,
        )
        ax.set(xlabel="draw", ylabel=table["unit"][i])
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
