"""What lumping species together can do to a test of density dependence."""

import warnings

import jax
import numpy as np
import pandas as pd

from jaxpop.analysis.findings import finding
from jaxpop.errors import InputError
from jaxpop.io.sheet import read_table
from jaxpop.io.source import Data
from jaxpop.models import Dispersal, Now
from jaxpop.models.parameters import indexed
from jaxpop.table import Column

_SHIFT = 0.05


def aggregate_bounds(data: Data) -> pd.DataFrame:
    """Each trial's net change if every species is density-independent, and its bounds over all compositions.

    Columns: `trial, species, initial`; each species' `alpha`, or `emigrants` to estimate it from; optional
    `immigration`. It warns when a species' share differs by more than 0.05 between densities, since the
    aggregate can then look density-dependent although no species is.

    Args:
        data: The table, as a path, a DataFrame or a dict of reader keys.
    """
    optional = [Column(name, "amount", required=False) for name in ("alpha", "emigrants", "immigration")]
    table = read_table(
        data, [Column("trial", "label"), Column("species", "label"), Column("initial", "amount"), *optional]
    )
    if "alpha" not in table and "emigrants" not in table:
        raise InputError(
            f"{table.source} has neither an 'alpha' nor an 'emigrants' column; add one", code="missing-column"
        )
    species = table.frame.groupby("species")
    alpha = (
        species["alpha"].mean()
        if "alpha" in table
        else (species["emigrants"].sum() / species["initial"].sum()).fillna(0)
    )
    if alpha.max() > 1:
        raise InputError(
            f"{table.source}: more than all of {alpha.idxmax()} would leave; correct its rows", code="invalid-cell"
        )
    arriving = species["immigration"].mean() if "immigration" in table else 0 * alpha
    numbers = table.frame.pivot_table("initial", "trial", "species", "sum", fill_value=0)
    total = numbers.sum(axis=1).to_numpy()

    model = Dispersal(tuple(alpha.index), "independent")
    p = model.bind(
        {indexed(name, s): v for name, by in (("alpha", alpha), ("immigration", arriving)) for s, v in by.items()}
    )

    def net_change(abundance: jax.Array) -> jax.Array:
        state = model.with_abundance(model.start(p, None, 1), abundance)
        return (model.abundance(model.step(p, state, Now(abundance[0] * 0))) - abundance).sum()

    only = np.eye(len(alpha))
    mixes = {
        "change": numbers.to_numpy(float),
        "lower": np.outer(total, only[alpha.argmax()]),
        "upper": np.outer(total, only[alpha.argmin()]),
    }
    with jax.enable_x64(True):
        rows = {"trial": numbers.index, "initial": total} | {
            name: np.asarray(jax.vmap(net_change)(mix)) for name, mix in mixes.items()
        }

    pooled = numbers[total > 0].groupby(total[total > 0]).sum()
    shift = pooled.div(pooled.sum(axis=1), axis=0).agg(np.ptp)
    answer = "The composition is the same at all densities, so the aggregate can be tested as one."
    if shift.max() > _SHIFT:
        answer = (
            f"The composition changes with density (the share of {shift.idxmax()} by {shift.max():.2f}), so a curved "
            "response is no evidence of density dependence; test each species alone."
        )
        warnings.warn(answer, stacklevel=2)
    return finding(pd.DataFrame(rows).sort_values("initial"), answer, table.notes)
