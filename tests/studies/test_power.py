"""The power of planned experiments."""

import pytest

import jaxpop


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "saturation", "power"),
    [
        ("binomial", 1000, [0.617, 0.391, 0.714]),
        ("binomial", 500, [0.873, 0.869, 0.969]),
        ("binomial", 250, [0.994, 1, 1]),
        ("poisson", 1000, [0.595, 0.397, 0.709]),
        ("poisson", 500, [0.834, 0.858, 0.961]),
        ("poisson", 250, [0.975, 0.998, 1]),
    ],
)
def test_power_is_that_of_an_independent_simulation(cli, noise, saturation, power):
    options = ("--set", f"A={saturation}", "--set", f"noise={noise}", "--densities", "10,20,40,80", "--replicates", 3)
    tests = cli.json("power", "emigration", *options, "--runs", 1_000_000)["tests"]
    assert [tests[name]["power"] for name in ("poly", "chi1", "chi2")] == pytest.approx(power, abs=0.0035)
    if noise == "binomial":
        assert tests["poly"]["size"] > 0.07 and tests["chi1"]["size"] == pytest.approx(0.05, abs=0.005)


def test_the_replicates_needed_are_the_fewest_that_reach_the_power():
    needed = int(jaxpop.power("dispersal", {"A": 1000}, wanted=0.8).summary()["replicates_needed"]["chi1"])
    below, enough = (
        jaxpop.power("dispersal", {"A": 1000}, replicates=n).summary()["power"]["chi1"] for n in (needed - 1, needed)
    )
    assert below < 0.8 <= enough


@pytest.mark.parametrize("alpha", [0, 1])
def test_nothing_is_rejected_if_none_or_all_leave(alpha):
    assert not jaxpop.power("dispersal", {"alpha": alpha}, emigration="independent", runs=1000).summary()["power"].any()
