"""Chang and Sell's tests for density-dependent emigration."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxpop.analysis.findings import SIGNIFICANT, finding, two_sided
from jaxpop.arrays import AnyArray
from jaxpop.errors import InputError
from jaxpop.io.sheet import read_table
from jaxpop.io.source import Data
from jaxpop.record import number
from jaxpop.table import Column

_INITIAL = Column("initial", "amount")


def fleiss(density: AnyArray, animals: AnyArray, leaving: AnyArray) -> tuple[Any, Any]:
    """χ² for unequal proportions and for their trend, from totals at each density along the first axis.

    Written for NumPy and JAX alike. If none or all left, both are 0.
    """
    share = leaving.sum(axis=0) / animals.sum(axis=0)
    variance = share * (1 - share) + (share * (1 - share) == 0)
    excess = leaving - animals * share[None]
    centred = density - ((animals * density).sum(axis=0) / animals.sum(axis=0))[None]
    trend = (centred * excess).sum(axis=0) ** 2 / (animals * centred**2).sum(axis=0)
    return (excess**2 / animals).sum(axis=0) / variance, trend / variance


def chi_square_tests(data: Data) -> pd.DataFrame:
    """Fleiss's three tests, from the columns `initial, emigrants`, with replicates pooled.

    `chi1`: do the proportions that leave differ? `chi2`: is there a trend? `chi3`: does it depart from a line?

    Args:
        data: The table, as a path, a DataFrame or a dict of reader keys.
    """
    table = read_table(data, [_INITIAL, Column("emigrants", "count", blanks=True)])
    table.refuse(table["emigrants"] > table["initial"], "emigrants", "{} is more than were there; correct it")
    frame = table.frame.dropna().query("initial > 0")
    totals = frame.assign(animals=frame["initial"]).groupby("initial", as_index=False).sum()
    if len(totals) < 2:
        raise InputError(f"{table.source} has one density only; the tests need two or more", code="too-few-data")
    differ, trend = fleiss(*(totals[name].to_numpy() for name in ("initial", "animals", "emigrants")))
    statistic, df = (np.array([differ, trend, max(differ - trend, 0)]), np.array([len(totals) - 1, 1, len(totals) - 2]))
    p = np.where(df > 0, special.chdtrc(df, statistic), np.nan)
    rows = {"test": ["chi1", "chi2", "chi3"], "of": ["equal proportions", "no trend", "a linear trend"]}
    verb = "differs" if p[0] < SIGNIFICANT else "does not differ significantly"
    answer = f"The share that leaves {verb} between densities (χ² {differ:.2f}, trend {trend:.2f})."
    return finding(rows | {"chi_square": statistic, "df": df, "p": p}, answer, table.notes)


def polynomial_regression(data: Data, degree: int = 2, intercept: bool = True) -> pd.DataFrame:
    """Net change on powers of the initial density: the full fit, and what is left after stepwise removal.

    Columns: `initial`, and `change` or `emigrants`. The least significant term is dropped and the rest refitted
    until all are significant at 0.05. A remaining N² term means density dependence, with `A = −1 / coefficient`.

    Args:
        data: The table, as a path, a DataFrame or a dict of reader keys.
        degree: The highest power.
        intercept: Whether the full fit has one.
    """
    changes = [Column(name, required=False, blanks=True) for name in ("change", "emigrants")]
    table = read_table(data, [_INITIAL, *changes])
    if "change" not in table and "emigrants" not in table:
        raise InputError(
            f"{table.source} has neither a 'change' nor an 'emigrants' column; add one", code="missing-column"
        )
    change = table["change"] if "change" in table else -table["emigrants"]
    density, change = table["initial"][~np.isnan(change)], change[~np.isnan(change)]
    powers = list(range(0 if intercept else 1, degree + 1))
    if not 0 < len(powers) <= len(np.unique(density)) or len(change) <= len(powers):
        raise InputError(
            f"{table.source} has too few densities or rows for degree {degree}; lower the degree", code="too-few-data"
        )
    full = kept = _polynomial(density, change, powers)
    while len(kept) and not kept["p"].max() < SIGNIFICANT:
        kept = _polynomial(density, change, list(kept.index.drop(kept["p"].idxmax())))
    frame = full.join(kept.add_prefix("stepwise_")).fillna({"stepwise_coefficient": 0})
    curved = [power for power in kept.index if power > 1]
    saturation = (
        f", with A = {number(-1 / kept['coefficient'][2], 4)}" if curved == [2] and kept["coefficient"][2] < 0 else ""
    )
    answer = f"Net change {'curves' if curved else 'does not curve significantly'} with density{saturation}."
    return finding(frame.rename_axis("power").reset_index(), answer, table.notes)


def _polynomial(x: np.ndarray, y: np.ndarray, powers: list[int]) -> pd.DataFrame:
    scale, df = x.max() ** np.array(powers, float), len(x) - len(powers)
    design = x[:, None] ** np.array(powers, float) / scale
    inverse = np.linalg.pinv(design)
    coefficient = inverse @ y
    variance = max(np.sum((y - design @ coefficient) ** 2) / df, 1e-20 * y @ y, 1e-300)  # an exact fit has rounding
    se = np.sqrt(variance * np.sum(inverse**2, axis=1))
    return pd.DataFrame(
        {"coefficient": coefficient / scale, "se": se / scale, "p": two_sided(coefficient / se, df)}, powers
    )
