"""The look of all figures."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, font_manager, rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#555555")
BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY = COLOURS
MOST_PANELS = 48

_FALLBACK_FONTS = ("Noto Sans CJK KR", "NanumGothic", "Malgun Gothic", "Microsoft YaHei", "Arial Unicode MS")
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


@contextmanager
def styled() -> Iterator[None]:
    """jaxpop's style, without touching the user's own."""
    installed = set(font_manager.get_font_names())
    fonts = ["DejaVu Sans", *(font for font in _FALLBACK_FONTS if font in installed), "sans-serif"]
    with mpl.rc_context(_STYLE | {"font.family": fonts}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def rendered(figure: Figure, kind: str) -> bytes:
    """The figure as PNG, SVG or PDF."""
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind)
    return buffer.getvalue()


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def panels(titles: Sequence[str], height: float = 2.4) -> tuple[Figure, list[Axes]]:
    """A figure with a titled panel for each, in rows of up to four."""
    shown = titles[:MOST_PANELS]
    columns = {1: 1, 2: 2, 4: 2}.get(len(shown), 3 if len(shown) <= 9 else 4)
    rows = -(-len(shown) // columns)
    size = (6.5, max(3.6, height)) if len(shown) == 1 else (9.5, height * rows + 0.5)
    figure = Picture(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1, title=shortened(title)) for i, title in enumerate(shown)]
    if len(shown) < len(titles):
        figure.suptitle(f"The first {len(shown)} of {len(titles)} panels")
    return figure, axes


def shortened(label: str) -> str:
    """A label that fits a panel."""
    return label if len(label) <= 44 else label[:43] + "…"


def with_unit(name: str, unit: str) -> str:
    """An axis label."""
    return f"{name} ({unit})" if unit else name


def legend(figure: Figure) -> None:
    """One legend for all panels, beneath them."""
    entries = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 4))


def label_x(ax: Axes, values: Any, label: str) -> None:
    """Label the horizontal axis, with ticks that suit dates if the values are dates."""
    if np.asarray(values).dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif np.asarray(values).dtype.kind in "fi" and not np.any(np.asarray(values) % 1):
        ax.locator_params("x", nbins=5, integer=True)
    ax.set_xlabel(label)


def bar_rows(names: Sequence[str]) -> tuple[Figure, Axes, np.ndarray]:
    """A figure with a labelled row for each name, from the top down."""
    figure, [ax] = panels([""], height=0.36 * len(names) + 1.4)
    rows = np.arange(len(names))
    ax.set_yticks(rows, map(shortened, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    return figure, ax, rows
