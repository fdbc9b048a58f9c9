"""One run of a model."""

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxpop.engine.compiling import kernel
from jaxpop.engine.peaks import cut_short
from jaxpop.engine.scenario import Scenario
from jaxpop.engine.stepping import Outcome, metric_units, run_member, series_names
from jaxpop.engine.streams import root_key
from jaxpop.engine.tiles import as_run
from jaxpop.engine.timeline import Timeline
from jaxpop.errors import Caution, Remark
from jaxpop.record import notices, number, record, tabular


@kernel("metrics")
def _run(scenario: Scenario, seed: Array, *, metrics: tuple[str, ...]) -> Outcome:
    return run_member(scenario, {}, jax.random.fold_in(root_key(seed), 0), metrics, record=True)


def simulate(scenario: Scenario, metrics: tuple[str, ...], seed: int, timeline: Timeline) -> xr.DataTree:
    """Run once, with each distribution at its median and the random events of an ensemble's first member."""
    model, uncertain = scenario.model, list(scenario.spreads)
    metrics, names, scenario = metrics or tuple(model.metrics()), series_names(model), scenario.at_centre()
    units = metric_units(model, metrics)
    outcome = jax.device_get(_run(as_run(scenario), np.uint32(seed), metrics=metrics))
    values = [float(outcome.metrics[name]) if outcome.finite else np.nan for name in metrics]
    series = xr.Dataset(
        {"value": (("series", "time"), outcome.series.T)},
        timeline.coords(scenario) | {"series": list(names)},
        attrs={"table": 1},
    )
    found = (
        f"{name} is {number(value)}" + ("" if np.isnan(value) else f" {units[name]}")
        for name, value in zip(metrics, values, strict=True)
    )
    problems = scenario.cautions() + (
        [] if outcome.finite else [Caution("The run overflowed, so it has no metrics.", code="overflow")]
    )
    medians = [
        Remark(
            f"The distribution of {name} is replaced by its median, {scenario.fixed[name]:.4g}.",
            code="distribution-at-median",
        )
        for name in uncertain
    ]
    peaks = cut_short(model, metrics, dict(zip(names, outcome.series.T[:, None], strict=True)))
    return record(
        "simulate",
        f"In a run of {scenario.steps:,} {model.time_unit}s, {', '.join(found)}.",
        {"metrics": tabular({"metric": metrics, "value": values}, "metric"), "trajectory": series},
        [*notices("model", problems), *peaks, *notices("parameters", medians)],
        failed=not outcome.finite,
        units=units,
        unit=model.unit,
        values=scenario.described(),
    )
