"""What each table shows, and what its columns mean."""

from collections.abc import Iterable

_CAPTIONS = {
    "columns": "How the columns were read",
    "account": "What became of every row and column",
    "parameters": "Parameters",
    "derived": "Quantities that follow from the parameters",
    "scenarios": "The risk under each scenario",
    "metrics": "What sums up a run",
    "probabilities": "The chance of each event",
    "indices": "How much each parameter matters",
    "grid": "The metric at each point of the grid",
    "tests": "The tests for density dependence",
    "fits": "The fits, best first",
    "claims": "Published numbers beside computed ones",
    "table": "The analysis",
    "horizons": "Forecasts, by how far ahead they look",
    "likelihood": "The log-likelihood",
    "stages": "The stages",
    "elasticities": "Entries of the matrix, and their elasticities",
}
_COLUMNS = {
    "sd": "standard deviation",
    "se": "standard error",
    "low": "lower end of the 95% interval",
    "high": "its upper end",
    "ess_bulk": "effective number of draws for the centre",
    "ess_tail": "the same for the interval",
    "r_hat": "agreement of the chains, which should be 1.01 or less",
    "undefined": "members that have no value",
    "first": "share of the variance due to this parameter alone",
    "total": "the same with its interactions",
    "mu": "mean effect",
    "mu_star": "mean absolute effect",
    "sigma": "SD of the effects",
    "elasticity": "% change for a 1% change",
    "stochastic": "the same for stochastic growth",
    "power": "share of experiments that detect the effect",
    "size": "share that raise a false alarm without one",
    "replicates_needed": "for the power that is wanted",
    "elpd": "expected log predictive density, by leaving out one row at a time",
    "p_loo": "effective number of parameters",
    "difference": "from the best fit, or from the baseline",
    "high_pareto_k": "rows for which that estimate is doubtful",
    "crps": "error of the forecasts, in the data's unit",
    "crps_persistence": 'the same for "no change"',
    "coverage_50": "share that lay inside the 50% interval",
    "coverage_90": "the same for 90%",
    "parameter_share": "part of the variance that is due to uncertain parameters",
    "median_time": "when half have fallen below the level",
    "stable_stages": "share of the population in the long run",
    "reproductive_value": "an individual's worth for future numbers",
    "multiplier": "largest modulus of an eigenvalue; stable below 1",
    "tolerance": "the paper's own rounding or sampling error",
    "steps": "how many censuses ahead",
    "p": "two-sided p-value",
    "df": "degrees of freedom",
}
_ENDINGS = {"_se": "its standard error", "_low": "lower end of its 95% interval", "_high": "the upper end"}


def table_caption(name: str) -> str:
    """A table's heading."""
    return _CAPTIONS.get(name, name.capitalize())


def definitions(name: str, columns: Iterable[str]) -> dict[str, str]:
    """Those of a table's columns whose names do not explain themselves. An analysis names some after the data."""
    found = {"median": "of the posterior, or else the probability itself"} if name == "derived" else {}
    for column in columns:
        ending = next((text for end, text in _ENDINGS.items() if column.endswith(end)), None)
        is_a_users = name in ("table", "grid") and column in ("total", "first", "size", "sigma", "mu", "steps")
        if not is_a_users and (meaning := _COLUMNS.get(column, ending)):
            found[column] = meaning
    return found
