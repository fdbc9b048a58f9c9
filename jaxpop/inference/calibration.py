"""Simulation-based calibration (Talts et al. 2018): do the intervals cover the truth as often as they claim?"""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from jaxpop.engine.jobs import Job, Partial
from jaxpop.errors import listed
from jaxpop.inference.lanes import take
from jaxpop.inference.many import fit_together, lanes_for
from jaxpop.inference.problem import Problem
from jaxpop.inference.settings import FitSettings
from jaxpop.inference.target import Evaluation, Target, evaluate_batch
from jaxpop.record import Note, record, tabular
from jaxpop.settings import Settings


class CalibrateSettings(Settings):
    datasets: int = Field(default=400, ge=10, le=100_000)
    chains: int = Field(default=2, ge=1, le=256)
    draws: int = Field(default=500, ge=10, le=100_000)
    target_accept: float = Field(default=0.9, gt=0, lt=1)


@dataclass
class Calibration(Job):
    """Draw parameters from the priors, simulate a table like the real one, and fit it under the same priors."""

    problem: Problem
    fit_settings: FitSettings
    settings: CalibrateSettings
    seed: int
    platform: str
    activity = "Fitting simulated data sets"

    @property
    def pieces(self) -> int:
        return -(-self.settings.datasets // lanes_for(self.platform))

    def simulated(self, number: int) -> tuple[Target, np.ndarray]:
        """One simulated data set, and the true values behind it."""
        rng, target = np.random.default_rng([self.seed, number, 2]), self.problem.target
        point, rounds = target.draw(rng, 1), self.problem.layout.rounds
        rounds = np.zeros(len(target.design.rows.value)) if rounds is None else rounds
        for turn in np.unique(rounds):
            truth: Evaluation = take(jax.device_get(evaluate_batch(target.without_data(), point)), 0)
            rows = target.design.rows
            with np.errstate(all="ignore"):
                new = target.family.simulated(rng, rows, truth.mean, truth.noise)
            now = (rounds == turn) & rows.scored
            target = target.with_rows(jax.tree.map(lambda a, b, now=now: np.where(now, a, b), new, rows))
        return target, truth.reported

    def compute(self, piece: int) -> Partial:
        numbers = range(self.settings.datasets)[piece * lanes_for(self.platform) :][: lanes_for(self.platform)]
        sets = {number: self.simulated(number) for number in numbers}
        effort = self.settings.model_dump(include={"chains", "draws", "target_accept"}) | {"retries": 0}
        settings = self.fit_settings.model_copy(update=effort)
        found = fit_together({n: target for n, (target, _) in sets.items()}, settings, self.seed, self.platform)
        ranks, troubled = np.full((len(sets), len(self.problem.slots)), np.nan), np.ones(len(sets), bool)
        for i, (number, (_, truth)) in enumerate(sets.items()):
            if fit := found[number]:
                ranks[i] = np.mean(fit.draws.reported < truth, axis=(0, 1))
                troubled[i] = fit.summary.divergences > 0 or not fit.summary.statistics["r_hat"].max() <= 1.05
        return {"ranks": ranks, "troubled": troubled}

    def finish(self, total: Partial) -> xr.DataTree:
        ranks, count = total["ranks"], self.settings.datasets
        covered = {level: np.mean(np.abs(ranks - 0.5) <= level / 200, axis=0) for level in (50, 90)}  # a failure misses
        error = np.sqrt(0.9 * 0.1 / count)
        table = pd.DataFrame({"parameter": self.problem.names} | {f"coverage_{k}": v for k, v in covered.items()})
        off = table["parameter"][np.abs(covered[90] - 0.9) > 3.3 * error]
        troubled, failed = int(total["troubled"].sum()), int(np.isnan(ranks[:, 0]).sum())
        text = f"{troubled} fits had a divergence or an R-hat above 1.05, {failed} of them no result. All are counted."
        rates = " to ".join(dict.fromkeys(f"{rate:.1%}" for rate in (covered[90].min(), covered[90].max())))
        return record(
            "calibration",
            f"In {count:,} simulated data sets, 90% intervals covered the truth {rates} of the time.",
            {
                "parameters": tabular(table.assign(se_90=error), "parameter"),
                "ranks": xr.Dataset({"rank": (("dataset", "parameter"), ranks)}, {"parameter": self.problem.names}),
            },
            [Note("note", "sampler", text)] if troubled else [],
            verdict=f"Not calibrated: {listed(off)}." if len(off) else "Calibrated, within Monte Carlo error.",
            calibrated=off.empty,
            datasets=count,
            troubled=troubled,
            failed=failed,
        )
