"""Labels and scales of the axes that show data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter
from numpy.typing import ArrayLike

from jaxpop.report.style import with_unit

_WIDE_RANGE = 100  # from this ratio of the largest to the small values, a linear axis hides the small ones


def time_label(header: str, unit: str = "") -> str:
    """Return the label of a time axis: the header of the user's own column, and a unit only if that says no more."""
    if header.casefold() not in ("", "time"):
        return header
    return with_unit(header or "time", "" if unit == "step" else unit)


def data_time_label(facts: Mapping[str, Any]) -> str:
    """Return the label of the time axis of a fit or a hindcast."""
    return "date" if facts["along"] == "date" else time_label(facts.get("along_header", ""))


def scale_abundance(ax: Axes, values: ArrayLike) -> None:
    """Make the vertical axis logarithmic if these values span orders of magnitude. Zeros keep a place at its foot."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if not len(positive) or values.min() < 0:
        return
    small = np.quantile(positive, 0.05)
    if positive.max() < _WIDE_RANGE * small:
        return
    lowest, highest = ax.dataLim.intervaly
    if len(positive) == len(values):
        ax.set_yscale("log")
        ax.set_ylim(max(lowest, positive.min() / 10) / 1.3, highest * 1.3)
    else:
        threshold = 10 ** np.floor(np.log10(small))
        ax.set_yscale("symlog", linthresh=threshold, linscale=0.4)
        ax.set_ylim(-0.2 * threshold, highest * 1.3)
    ax.yaxis.set(major_formatter=FuncFormatter(_plain_number), minor_formatter=NullFormatter())


def _plain_number(value: float, position: int) -> str:
    """The default labels of a log axis are mathematical text, which the style of these figures turns off."""
    return f"{value:,.0f}" if 1 <= value < 1e7 else f"{value:g}"
