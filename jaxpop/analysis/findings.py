"""What the analyses share: a straight line with its test, and a table that carries its finding."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxpop.errors import Remark

SIGNIFICANT = 0.05


class Line(NamedTuple):
    """A least-squares line. `residual_sd` divides by n − 2. With fewer than three points, all is NaN."""

    n: int
    intercept: float = np.nan
    slope: float = np.nan
    slope_se: float = np.nan
    correlation: float = np.nan
    residual_sd: float = np.nan

    @classmethod
    def through(cls, x: ArrayLike, y: ArrayLike) -> "Line":
        x, y = np.asarray(x, float), np.asarray(y, float)
        finite = np.isfinite(x) & np.isfinite(y)
        x, y = x[finite], y[finite]
        if len(x) < 3 or np.ptp(x) == 0:
            return cls(len(x))
        slope, intercept = np.polyfit(x, y, 1)
        sd = np.sqrt(np.sum((y - intercept - slope * x) ** 2) / (len(x) - 2))
        correlation = np.corrcoef(x, y)[0, 1] if np.ptp(y) else np.nan
        return cls(len(x), intercept, slope, sd / (x.std() * np.sqrt(len(x))), correlation, sd)

    def p_value(self, slope: float = 0) -> float:
        """Two-sided, against this slope."""
        gap = 0.0 if np.isclose(self.slope, slope, rtol=0, atol=1e-12) else self.slope - slope
        return two_sided(gap / np.maximum(self.slope_se, 1e-300), self.n - 2)

    def row(self) -> dict[str, float]:
        return self._asdict() | {"p": self.p_value()}


def two_sided(t: ArrayLike, df: int) -> Any:
    """The p-value of Student's t."""
    return 2 * special.stdtr(df, -np.abs(t))


def finding(rows: Any, answer: str, notes: Iterable[Remark] = ()) -> pd.DataFrame:
    """A table with its answer and notes."""
    frame = pd.DataFrame(rows).reset_index(drop=True)
    frame.attrs.update(answer=answer, notes=list(notes))
    return frame
