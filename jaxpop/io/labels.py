"""Cells as labels: one spelling for each, whatever the letter case, width, spacing or final full stop."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.table import as_text

_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


def _identity(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def clean(cell: Any) -> str:
    """A cell's text, with control characters and runs of space as one space; empty if it is missing."""
    text = "" if pd.isna(cell) else _COLOUR_CODE.sub("", unicodedata.normalize("NFC", as_text(cell)))
    kept = (" " if unicodedata.category(each) == "Cc" else each for each in text if unicodedata.category(each) != "Cf")
    return " ".join("".join(kept).split())


def as_labels(cells: pd.Series) -> np.ndarray:
    """Each label in its commonest spelling, and None where it is missing."""
    position, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    texts, counts = [clean(cell) for cell in distinct], Counter[str]()
    for text, count in zip(texts, np.bincount(position), strict=True):
        counts[text] += int(count)
    spelling = {_identity(text): text for text in sorted(sorted(counts, reverse=True), key=counts.__getitem__)}
    return np.array([None if text in ("", "NA", "#N/A") else spelling[_identity(text)] for text in texts], object)[
        position
    ]
