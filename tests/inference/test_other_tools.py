"""The run files in `fits/` that other tools have answered too, each on its public file as it is."""

import numpy as np
import pytest

import jaxpop

pytestmark = pytest.mark.usefixtures("public")


def within_a_quarter_sd(table, means, sds=None):
    sds = table.loc[list(means), "sd"] if sds is None else sds
    return np.all(np.abs(table.loc[list(means), "mean"] - list(means.values())) < 0.25 * np.asarray(sds))


@pytest.mark.slow
def test_isle_royale_holds_the_estimates_of_marss(root):
    """Those are for logarithms that were divided by their SDs."""
    fit = jaxpop.fit(root / "fits/isle-royale.toml")
    counts = fit.tables["fitted"]
    sd = np.log(counts["count"]).groupby(counts["species"]).std()
    standard = {
        ("Wolf", "Wolf"): 0.767 - 1,
        ("Wolf", "Moose"): 0.078,
        ("Moose", "Wolf"): -0.164,
        ("Moose", "Moose"): 0.834 - 1,
    }
    theirs = {f"interaction[{a},{b}]": value * sd[a] / sd[b] for (a, b), value in standard.items()}
    weather = {"jan.feb.ave.temp": 0.0242, "jan.feb.ave.precip": -0.0718, "july.sept.ave.temp": -0.0307}
    theirs |= {f"r[Moose]:scale({name})": value * sd["Moose"] for name, value in weather.items()}
    theirs |= {"sigma[Wolf]": 0.4485**0.5 * sd["Wolf"], "sigma[Moose]": 0.17**0.5 * sd["Moose"]}
    table = fit.summary().loc[list(theirs)]
    assert fit.converged and np.all((table["low"] < list(theirs.values())) & (table["high"] > list(theirs.values())))
    assert within_a_quarter_sd(table, {name: value for name, value in theirs.items() if "sigma" not in name})


@pytest.mark.slow
def test_lynx_and_hare_agree_with_stan(root):
    fit = jaxpop.fit(root / "fits/lynx-hare.toml")
    stan = {"r[hare]": 0.547, "interaction[hare,lynx]": -0.0277, "r[lynx]": -0.8, "interaction[lynx,hare]": 0.0241}
    stan |= {"initial[hare]": 34.0, "initial[lynx]": 5.94, "sigma[hare]": 0.248, "sigma[lynx]": 0.251}
    assert fit.converged and within_a_quarter_sd(fit.summary(), stan)


@pytest.mark.slow
def test_the_woodchat_agrees_with_jags(root):
    fit = jaxpop.fit(root / "fits/woodchat.toml")
    jags = {
        "juvenile_survival": 0.298,
        "adult_survival": 0.539,
        "recapture": 0.608,
        "brood[yearling]": 2.671,
        "brood[adult]": 3.674,
    }
    assert fit.converged and within_a_quarter_sd(fit.summary(), jags, [0.010, 0.012, 0.019, 0.076, 0.085])


@pytest.mark.slow
def test_grizzlies_grow_as_computed(root):
    table = jaxpop.fit(root / "fits/grizzly.toml").summary()
    assert within_a_quarter_sd(table, {"r": 0.02134})
    assert abs(table.loc["sigma", "median"] - 0.01305**0.5) < 0.25 * table.loc["sigma", "sd"]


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
