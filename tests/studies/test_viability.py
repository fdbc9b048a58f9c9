"""Extinction risk, scenarios and demography, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxpop
from jaxpop.engine.spreads import Spread
from jaxpop.studies.density_dependence import _bayes_factor

DYING = {"stages": "adult", "noise": "demographic", "steps": 6}


@pytest.mark.slow
def test_scenarios_follow_a_pure_death_process_on_the_same_random_numbers():
    scenarios = {
        "same": {"survival": "* 1"},
        "harvest": {"harvest": 0.2},
        "late": {"survival": 0.4, "from": 2, "until": 4},
        "release": {"release": 2, "from": 1, "until": 2},
        "quota": {"quota": 1, "until": 1},
    }
    found = jaxpop.viability("matrix", {"survival": 0.8, "initial": 3}, scenarios=scenarios, members=40_000, **DYING)
    table, dead = found.summary(), 1 - 0.8**6
    exact = [
        dead**3,
        dead**3,
        (1 - 0.64**6) ** 3,
        (1 - 0.8**4 * 0.4**2) ** 3,
        0.008 + (dead**3 - 0.008) * (1 - 0.8**5) ** 2,
        dead**2,
    ]
    assert np.all(np.abs(table["probability"] - exact) < 4 * table["se"])
    assert table.loc["same", ["difference", "difference_se"]].tolist() == [0, 0]
    curve = found.tables["risk"].query("scenario == 'baseline'")
    assert np.all(np.abs(curve["probability"] - (1 - 0.8 ** np.arange(7)) ** 3) <= 4 * curve["se"])
    assert len(found.plot().axes) == 2


def test_the_part_that_is_due_to_the_parameters():
    found = (
        jaxpop.viability("matrix", {"survival": "Uniform(0.6, 1)", "initial": 3}, members=100_000, **DYING)
        .summary()
        .iloc[0]
    )
    risks = (1 - np.linspace(0.6, 1, 100_001) ** 6) ** 3
    np.testing.assert_allclose(
        found[["probability", "low", "high"]].astype(float),
        [risks.mean(), *np.quantile(risks, [0.025, 0.975])],
        atol=0.03,
    )
    assert found["parameter_share"] == pytest.approx(risks.var() / risks.mean() / (1 - risks.mean()), abs=0.01)


def test_the_luck_of_a_draws_members_is_not_put_down_to_the_parameters():
    """With 20 members to each of 1,000 draws, luck alone has a share of 0.05, with a standard error of 0.0022."""
    values = {"survival": "Uniform(0.7999, 0.8001)", "initial": 3}
    found = jaxpop.viability("matrix", values, members=20_000, draws=1000, **DYING)
    assert found.summary().iloc[0]["parameter_share"] < 4 * 0.0022


@pytest.mark.parametrize(("given", "warnings"), [({}, 1), ({"initial": 3}, 0)])
def test_a_risk_from_the_default_first_numbers_says_so(given, warnings):
    found = jaxpop.viability(
        "matrix", {"survival": 0.8} | given, scenarios={"a": {"harvest": 0.1}}, members=40, **DYING
    )
    assert sum("how many there are now" in note["text"] for note in found.to_json()["notes"]) == warnings


def test_a_run_without_chance_says_so():
    found = jaxpop.viability(
        "community", {"r": -0.1, "initial": 100}, form="exponential", extinction_level=10, members=40, steps=30
    )
    assert found.summary().loc["baseline", "median_time"] == 24 and "Nothing in this run is left to chance" in str(
        found
    )


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"harvest": 2}, "share from 0 to 1"),
        ({"harvest": {"adlt": 0.1}}, "did you mean 'adult'"),
        ({"release": 5}, "say which stage"),
        ({"survivl": 0.5}, "did you mean 'survival'"),
        ({"harvest": 0.1, "from": 2030}, "both count from 0"),
        ({}, "changes nothing"),
    ],
)
def test_a_scenario_that_cannot_be_is_named(keys, said):
    with pytest.raises(jaxpop.InputError, match=rf"\[scenarios.odd\].*{said}"):
        jaxpop.viability("matrix", scenarios={"odd": keys})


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


@pytest.mark.parametrize("estimate", [0.1, -0.1, -0.3])
def test_the_bayes_factor_is_the_ratio_of_the_marginal_likelihoods(estimate):
    variance = 1 / (1 / 0.1**2 + 1)
    draws = np.random.default_rng(0).normal(estimate / 0.1**2 * variance, np.sqrt(variance), 20_000)
    with_it = integrate.quad(lambda a: stats.norm.pdf(estimate, a, 0.1) * 2 * stats.norm.pdf(a), -3, 0)[0]
    assert _bayes_factor(draws, Spread.of("Normal", 0, 1)) == pytest.approx(
        with_it / stats.norm.pdf(estimate, 0, 0.1), rel=0.3
    )


def test_the_mean_matrix_averages_each_rate_over_the_years():
    values = {"survival": 0.5, "fecundity": 0.4, "fecundity:sd(time)": 0.8, "fecundity:rain": 0.5}
    settings = {"effects": {"fecundity": "rain + (1|time)"}, "covariates": {"time": [0, 1], "rain": [-1, 1]}}
    found = jaxpop.demography("matrix", values | {"rain": "+ 1"}, stages="adult", **settings).summary()["median"]
    assert found["lambda"] == pytest.approx(0.5 + 0.4 * np.cosh(0.5) * np.exp(0.5 + 0.8**2 / 2), rel=1e-3)
    assert found["log_lambda_s"] < np.log(found["lambda"])


def test_a_long_table_starts_from_the_stage_that_offspring_enter():
    rows = [("big", "big", 0.8, ""), ("big", "tiny", 0.9, "birth"), ("mid", "big", 0.5, ""), ("tiny", "mid", 0.2, "")]
    found = jaxpop.check("matrix", matrices=pd.DataFrame(rows, columns=["from", "to", "value", "kind"]))
    assert "with tiny, mid, big" in found.answer


def test_a_guess_of_the_births_is_told_where_it_matters():
    entries = pd.DataFrame({"from": [1, 2, 1, 2], "to": [1, 1, 2, 2], "value": [0.39, 0.54, 0.55, 0.55]})
    assert "takes as births: 2 to 1." in str(jaxpop.simulate("matrix", {"fecundity_factor": 2}, matrices=entries))
    assert "takes as births" not in str(jaxpop.simulate("matrix", matrices=entries))


@pytest.mark.parametrize(
    "scales",
    [{"north$2001": 1, "south$2001": 0.5}, {"north$matA": 1, "south$matA": 0.5}, {"usual": 1, "fire": 0}],
    ids=["same year", "same part", "all zero"],
)
def test_every_square_table_is_one_matrix_of_the_set(scales, tmp_path):
    stages, usual = ["young", "old"], np.array([[0.1, 1.5], [0.4, 0.7]])
    with pd.ExcelWriter(tmp_path / "set.xlsx") as book:
        for title, scale in scales.items():
            pd.DataFrame(scale * usual, stages, stages).to_excel(book, sheet_name=title)
    found = jaxpop.demography("matrix", matrices=tmp_path / "set.xlsx").summary()["median"]
    assert found["lambda"] == pytest.approx(np.mean(list(scales.values())) * np.linalg.eigvals(usual).max())
