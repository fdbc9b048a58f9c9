"""The run files in `fits/`, against the check values of their data."""

import numpy as np
import pytest

import jaxpop


@pytest.fixture
def fit(public, root):
    def run(name, **settings):
        result = jaxpop.fit(root / "fits" / f"{name}.toml", **settings)
        assert result.converged, result.to_json()["verdict"]
        return result

    return run


def assert_holds(result, values):
    table = result.summary()
    assert [name for name, value in values.items() if not table["low"][name] <= value <= table["high"][name]] == []


def test_gause(fit):
    values = {"aurelia": (1.210, 501, 0.00629), "caudatum": (0.896, 197, 0.00208)}
    assert_holds(
        fit("gause"),
        {
            f"{name}[Paramecium {s}]": x
            for s in values
            for name, x in zip(("r", "K", "competition"), values[s], strict=True)
        },
    )


def test_budworm(fit):
    medians = {f"median[stage{i}]": value for i, value in enumerate([129, 221, 276, 349, 469, 604], start=1)}
    assert_holds(fit("budworm"), medians | {"shape": 8.2})


def test_aedes(fit):
    medians = fit("aedes").tables["fitted"].groupby("temperature")["expected"].median()
    np.testing.assert_allclose(medians[[13.35, 17.12, 23.75, 27.5]], [35, 24, 15, 14], atol=1)  # checks were daily


def test_snails_show_no_density_effect(fit):
    result = fit("snails-logistic")
    assert (result["observed_data"].sizes["observation"], result["observed_data"]["emigrants"].sum()) == (87, 144)
    assert result.summary().loc["slope", ["mean", "sd"]].tolist() == pytest.approx([0, 0.011], abs=0.002)


def test_springtails_are_overdispersed(fit):
    rho = fit("springtails").summary().loc["rho"]
    assert 1 < 1 + 94 * rho["low"] < 3.8 < 1 + 94 * rho["high"]


def test_tribolium_with_a_model_of_ones_own(fit, root):
    result = fit("tribolium")
    assert_holds(result, {"b": 9.49, "mu_l": 0.526, "mu_a": 0.103, "c_ea": 0.0088, "c_el": 0.0091, "c_pa": 0.0186})
    with pytest.raises(jaxpop.InputError, match="never runs code"):
        jaxpop.predict(result)
    larvae = jaxpop.predict(result, model=root / "fits/lpa.py", members=10_000, steps=1).to_json()["bands"]["series"][
        "larvae"
    ]
    assert np.log(larvae["q75"][1] / larvae["q25"][1]) / 1.349 == pytest.approx(
        result.summary()["mean"]["sigma[larvae]"], rel=0.15
    )


@pytest.mark.parametrize(("name", "rows"), [("culex", 1754), ("lake-erie-surveys", 170)])
def test_the_slower_runs_are_understood(public, root, cli, name, rows):
    assert cli.json("check", root / "fits" / f"{name}.toml")["rows"] == rows
