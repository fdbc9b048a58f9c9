"""Growth rates, lifetimes and elasticities, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import jaxpop


def test_demography_of_a_set_of_matrices():
    """Adults that breed every year, whose young are adults at once: growth is survival plus that year's fecundity."""
    births = {"matrix": ["wet", "dry"], "value": [1.1, 0.1], "kind": "birth"}
    entries = pd.concat([pd.DataFrame(births), pd.DataFrame(births | {"value": 0.6, "kind": "survival"})])
    found = jaxpop.demography("matrix", matrices=entries.assign(**{"from": "a", "to": "a"})).summary()["median"]
    exact = {
        "lambda": 1.2,
        "R0": 1.5,
        "life_expectancy": 2.5,
        "generation_time": np.log(1.5) / np.log(1.2),
        "age_of_mothers": 2,
    }
    np.testing.assert_allclose(found[list(exact)], list(exact.values()))
    assert abs(found["log_lambda_s"] - np.log(1.7 * 0.7) / 2) < 4 * np.log(1.7 / 0.7) / 2 / np.sqrt(400 * 2000)


def test_stochastic_elasticities_are_those_of_a_simulation():
    years, rng = np.array([[[0, 3], [0.2, 0.5]], [[0, 0.2], [0.6, 0.9]]]), np.random.default_rng(0)
    year, to, source = np.nonzero(years)
    entries = pd.DataFrame({"matrix": year, "from": source, "to": to, "value": years[year, to, source]})
    found = jaxpop.demography("matrix", matrices=entries).tables["elasticities"]
    drawn = rng.integers(2, size=(1100, 300))

    def log_growth(change):
        shares, logs = np.ones((300, 2, 1)), []
        for own in drawn:
            shares = (years * change)[own] @ (shares / shares.sum(axis=1, keepdims=True))
            logs.append(np.log(shares.sum(axis=1)))
        return np.mean(logs[100:])

    for row in found.to_dict("records"):
        change = np.ones((2, 2))
        change[int(row["to"]), int(row["from"])] += 1e-6
        assert row["stochastic"] == pytest.approx((log_growth(change) - log_growth(1)) / 1e-6, abs=0.003)
    assert np.abs(found["stochastic"] - found["elasticity"]).max() > 0.02


def test_the_mean_matrix_averages_each_rate_over_the_years():
    values = {"survival": 0.5, "fecundity": 0.4, "fecundity:sd(time)": 0.8, "fecundity:rain": 0.5}
    settings = {"effects": {"fecundity": "rain + (1|time)"}, "covariates": {"time": [0, 1], "rain": [-1, 1]}}
    found = jaxpop.demography("matrix", values | {"rain": "+ 1"}, stages="adult", **settings).summary()["median"]
    assert found["lambda"] == pytest.approx(0.5 + 0.4 * np.cosh(0.5) * np.exp(0.5 + 0.8**2 / 2), rel=1e-3)
    assert found["log_lambda_s"] < np.log(found["lambda"])
