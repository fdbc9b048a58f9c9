"""Ranking hindcasts of the same table. That works for any process and observation model, as LOO does not."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.errors import InputError
from jaxpop.record import Note, facts_of, number, record, tabular

_FEWEST_ORIGINS = 3


def rank_hindcasts(hindcasts: Mapping[str, xr.DataTree]) -> xr.DataTree:
    """Rank by mean CRPS over the forecasts that all have made.

    Forecasts from one origin share a fit, so the standard error of a difference comes from the origins' sums. It
    is somewhat too small where neighbouring origins forecast the same censuses.
    """
    forecasts = {name: _forecasts(tree) for name, tree in hindcasts.items()}
    crps = pd.concat({name: each["crps"] for name, each in forecasts.items()}, axis=1, join="inner")
    if crps.empty or len(crps) < min(map(len, forecasts.values())):
        raise InputError(
            "these hindcasts forecast different rows; make all of one table, with the same origins",
            code="not-comparable",
        )
    best, rows = crps.mean().idxmin(), []
    for name, tree in hindcasts.items():
        shared, gaps = forecasts[name].loc[crps.index], crps[name] - crps[best]
        by_origin = (gaps - gaps.mean()).groupby("origin").sum()
        rows.append(
            {
                "fit": name,
                **shared[["crps", "crps_persistence", "coverage_50", "coverage_90"]].mean(),
                "difference": gaps.mean(),
                "difference_se": np.sqrt(len(by_origin) * by_origin.var()) / len(gaps),
                "reliable": facts_of(tree)["converged"],
            }
        )
    table = pd.DataFrame(rows).sort_values("crps", kind="stable")
    doubts = [f"Some fits of {name} did not converge; mend that first." for name in table["fit"][~table["reliable"]]]
    if len(by_origin) < _FEWEST_ORIGINS:
        doubts.append(f"Fewer than {_FEWEST_ORIGINS} origins cannot show how much the difference varies.")
    knew = [
        facts.get("future") == "observed" and bool(facts["later_covariates"])
        for facts in map(facts_of, hindcasts.values())
    ]
    if any(knew) and not all(knew):
        doubts.append('Some forecasts knew the true later covariates, which favours them; set future = "resample".')
    second = table.iloc[1]
    figures = f"{number(second['difference'])} ± {number(second['difference_se'], 2)} in CRPS"
    clear = len(by_origin) >= _FEWEST_ORIGINS and second["difference"] > 2 * second["difference_se"]
    if not table["reliable"].all():
        answer = "Some fits did not converge, so there is no verdict on which forecasts are better."
    elif clear:
        answer = f"{best} forecasts better than {second['fit']}, by {figures}."
    else:
        answer = f"The hindcasts do not clearly tell {best} from {second['fit']}: they differ by {figures}."
    return record(
        "comparison",
        answer,
        {"fits": tabular(table, "fit")},
        [Note("warning", "hindcast", doubt, code="ranking-unreliable") for doubt in doubts],
        verdict="This comparison is unreliable; see why below." if doubts else "Every fit converged.",
        reliable=not doubts,
        best=best,
        observations=len(crps),
        score="crps",
    )


def _forecasts(hindcast: xr.DataTree) -> pd.DataFrame:
    """Indexed by what was forecast, and from when."""
    facts, table = facts_of(hindcast), hindcast["forecasts"].to_dataset().to_dataframe()
    table = table.rename(columns={facts["along"]: "when", facts["column"]: "observed"})
    keys = ["origin", "when", "observed"]
    return table.assign(repeat=table.groupby(keys).cumcount()).set_index([*keys, "repeat"])
