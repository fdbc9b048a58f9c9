"""The run files in `fits/` that other tools have answered too, each on its public file as it is."""

import numpy as np
import pytest

import jaxpop
from fits import other_tools

pytestmark = pytest.mark.usefixtures("public")


def within_a_quarter_sd(table, means, sds=None):
    sds = table.loc[list(means), "sd"] if sds is None else sds
    return np.all(np.abs(table.loc[list(means), "mean"] - list(means.values())) < 0.25 * np.asarray(sds))


@pytest.mark.slow
def test_isle_royale_holds_the_estimates_of_marss(root):
    fit = jaxpop.fit(root / "fits/isle-royale.toml")
    theirs = other_tools.marss(fit)
    table = fit.summary().loc[list(theirs)]
    assert fit.converged and np.all((table["low"] < list(theirs.values())) & (table["high"] > list(theirs.values())))
    assert within_a_quarter_sd(table, {name: value for name, value in theirs.items() if "sigma" not in name})


@pytest.mark.slow
def test_lynx_and_hare_agree_with_stan(root):
    fit = jaxpop.fit(root / "fits/lynx-hare.toml")
    assert fit.converged and within_a_quarter_sd(fit.summary(), other_tools.STAN)


@pytest.mark.slow
def test_the_woodchat_agrees_with_jags(root):
    fit = jaxpop.fit(root / "fits/woodchat.toml")
    assert fit.converged and within_a_quarter_sd(fit.summary(), other_tools.JAGS, [0.010, 0.012, 0.019, 0.076, 0.085])


@pytest.mark.slow
def test_grizzlies_grow_as_computed(root):
    table = jaxpop.fit(root / "fits/grizzly.toml").summary()
    assert within_a_quarter_sd(table, {"r": 0.02134})
    assert abs(table.loc["sigma", "median"] - 0.01305**0.5) < 0.25 * table.loc["sigma", "sd"]


@pytest.mark.slow
def test_the_tortoise_and_mpm1_give_their_values(root):
    assert jaxpop.demography(root / "fits/tortoise.toml").summary().loc["log_lambda_s", "median"] == pytest.approx(
        -0.0545, abs=2e-4
    )
    found = jaxpop.demography(root / "fits/mpm1.toml").to_json()
    values = [found["derived"][name]["median"] for name in ("R0", "generation_time", "life_expectancy")]
    assert [*values, found["stages"]["small"]["life_expectancy"]] == pytest.approx(
        [1.852091, 5.394253, 1.250506, 2.509116], abs=1e-6
    )


@pytest.mark.slow
def test_the_two_stage_population_dies_out_as_its_generating_function_says(root):
    found, dead = jaxpop.viability(root / "fits/two-stage.toml", members=60_000).summary().iloc[0], np.zeros(2)
    for _ in range(200):
        dead = np.exp(np.array([0.39, 0.54]) * (dead[0] - 1)) * (0.45 + 0.55 * dead[1])
    assert dead.prod() ** 10 == pytest.approx(0.28892, abs=1e-5)
    assert abs(found["probability"] - 0.28892) < 4 * found["se"]
