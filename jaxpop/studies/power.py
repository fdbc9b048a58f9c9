"""The power of Chang and Sell's three tests, by simulating the experiment many times."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from pydantic import Field

from jaxpop.engine.compiling import kernel
from jaxpop.engine.conditions import conditions_of
from jaxpop.engine.hardware import in_parallel
from jaxpop.engine.jobs import with_progress
from jaxpop.engine.scenario import Scenario
from jaxpop.engine.stepping import as_arrays, one_time_unit
from jaxpop.errors import InputError, counted, listed, unknown
from jaxpop.record import Note, record, tabular
from jaxpop.settings import Settings, Several
from jaxpop.studies.experiments import BLOCK, MOST_REPLICATES, TESTS, Experiment, count_rejections, tabulate

_CURVE_RUNS, _SEARCH_RUNS = 5_000, 100_000


class PowerSettings(Settings):
    densities: Several[int] = (10, 20, 40, 80)
    replicates: int = Field(default=3, ge=1, le=MOST_REPLICATES)
    runs: int = Field(default=100_000, ge=1, le=10**10)
    level: float = Field(default=0.05, gt=0, lt=1)
    wanted: float | None = Field(default=None, gt=0, lt=1)
    noise: Literal["binomial", "poisson"] | None = None
    label: str | None = None


@kernel()
def _changes(scenario: Scenario, densities: Array) -> Array:
    """By label and density: the expected net change of animals stocked alone, beyond that of an empty site."""
    model, p = scenario.model, scenario.model.bind(scenario.fixed)
    usual = {name: days.mean(keepdims=True) for name, days in scenario.weather.items()}
    today = jax.tree.map(lambda steps: steps[0], conditions_of(model, scenario.fixed, usual))

    def after(abundance: Array) -> Array:
        state = model.with_abundance(as_arrays(model.start(p, None, 1)), abundance)
        return jnp.asarray(model.abundance(one_time_unit(model, p, state, today))).sum()

    stocked = jnp.eye(len(model.labels))[:, None] * densities[None, :, None]
    return jax.vmap(jax.vmap(after))(stocked) - after(jnp.zeros(len(model.labels))) - densities[None]


def _by_test(figures: Iterable[str]) -> str:
    return "{} with POLY, {} with CHI 1 and {} with CHI 2".format(*figures)


@dataclass
class Power:
    """An experiment stocks animals at each density, and counts the net change after one step.

    `size` is each test's real false-alarm rate, when as many animals change but at one rate for all densities.
    """

    scenario: Scenario
    settings: PowerSettings
    seed: int
    platform: str

    def run(self) -> xr.DataTree:
        settings, density = self.settings, np.array(sorted(self.settings.densities), float)
        if len(set(density)) < max(len(density), 2) or density[0] < 1:
            raise InputError(
                f"densities = {listed(settings.densities)} must be two or more different numbers above 0",
                code="invalid-value",
            )
        label, share = self._shares(density)
        noise = settings.noise or ("poisson" if getattr(self.scenario.model, "noise", "") == "poisson" else "binomial")
        experiment = tabulate(density, share, noise, settings.level)
        power, size = self._rates(experiment, settings.runs, settings.replicates, fewest=settings.replicates)[-1].T
        curve = self._curve(experiment)
        table = pd.DataFrame(
            {"test": TESTS, "power": power, "power_se": self._se(power), "size": size, "size_se": self._se(size)}
        )
        answer = (
            f"With {counted(settings.replicates, 'replicate')} of each density, the chance of detecting density "
            f"dependence is {_by_test(f'{each:.3f}' for each in power)}."
        )
        notes = [
            Note(
                "warning",
                "size",
                f"{test} raises a false alarm in {rate:.3f} of runs, not {settings.level:g}, which inflates its power.",
                code="inflated-false-alarms",
            )
            for test, rate in zip(TESTS, size, strict=True)
            if rate - 3 * self._se(rate) > 1.2 * settings.level
        ]
        if settings.wanted:
            reached = curve[..., 0] >= settings.wanted
            table["replicates_needed"] = needed = np.where(reached.any(axis=0), reached.argmax(axis=0) + 1, np.nan)
            counts = (
                f"over {MOST_REPLICATES} replicates" if np.isnan(n) else counted(int(n), "replicate") for n in needed
            )
            answer += f" A power of {settings.wanted:g} takes {_by_test(counts)}."
            curve = curve[: max(int(1.5 * np.nanmax([*needed, settings.replicates])), 10)]
        if np.ptp(share) < 1e-12:
            flat = "The model's rate is the same at all these densities, so there is no effect to detect."
            notes.append(Note("warning", "effect", flat, code="no-effect"))
        by_replicates = {name: (("replicates", "test"), curve[..., i]) for i, name in enumerate(("power", "size"))}
        coords = {"replicates": np.arange(len(curve)) + 1, "test": list(TESTS)}
        return record(
            "power",
            answer,
            {"tests": tabular(table, "test"), "curve": xr.Dataset(by_replicates, coords, attrs={"table": 1})},
            notes,
            **settings.model_dump() | {"noise": noise, "label": label, "densities": density},
            shares=share,
            values=self.scenario.at_centre().described(),
        )

    def _typical(self) -> Scenario:
        scenario = self.scenario
        return Scenario(scenario.model, scenario.steps, scenario.typical(scenario.centre()), weather=scenario.weather)

    def _shares(self, density: np.ndarray) -> tuple[str, np.ndarray]:
        """The stocked label (by default the one that density affects most), and its net change per head."""
        labels, wanted = self.scenario.model.labels, self.settings.label
        if wanted is not None and wanted not in labels:
            raise unknown("label", wanted, labels)
        shares = np.abs(np.asarray(_changes(self._typical(), density))) / density
        possible = (shares <= 1 + 1e-9).all(axis=1)
        best = labels.index(wanted) if wanted else int(np.argmax(np.where(possible, np.ptp(shares, axis=1), -1)))
        if not possible[best]:
            raise InputError(
                f"{labels[best]} changes by more than its own number in a step, so there is no proportion to test; "
                "choose other densities, another label, or a lower growth rate",
                code="unsupported-model",
            )
        return labels[best], np.minimum(shares[best], 1)

    def _rates(self, experiment: Experiment, runs: int, most: int, fewest: int = 1) -> np.ndarray:
        """The share of runs that reject, by replicates from `fewest` to `most`, test and hypothesis."""

        def block(i: int) -> np.ndarray:
            size = min(runs - i * BLOCK, BLOCK)
            return np.asarray(count_rejections(experiment, np.uint32(self.seed), i, size, fewest, most))

        blocks = range(-(-runs // BLOCK))
        rejections = with_progress(in_parallel(block, blocks, self.platform), "Simulating experiments", len(blocks))
        return np.asarray(sum(rejections))[fewest - 1 : most] / runs

    def _curve(self, experiment: Experiment) -> np.ndarray:
        """Power against replicates; where one is wanted, far enough to reach it, and with more runs."""
        settings, most = self.settings, min(max(2 * self.settings.replicates, 10), MOST_REPLICATES)
        curve = self._rates(experiment, min(settings.runs, _CURVE_RUNS), most)
        if not settings.wanted:
            return curve
        while most < MOST_REPLICATES and curve[-1, :, 0].min() < min(settings.wanted + 0.03, 1):
            most = min(2 * most, MOST_REPLICATES)
            curve = self._rates(experiment, min(settings.runs, _CURVE_RUNS), most)
        return self._rates(experiment, min(settings.runs, _SEARCH_RUNS), most)

    def _se(self, rate: Any) -> Any:
        return np.sqrt(rate * (1 - rate) / self.settings.runs)
