"""Densities and gradients, without sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxpop
from jaxpop.engine.streams import root_key
from jaxpop.inference.observations import FAMILIES
from jaxpop.inference.observations.family import Rows
from jaxpop.runs.changes import Changes
from jaxpop.runs.inputs import FitInputs
from jaxpop.runs.request import Request

NOISE = {
    "sigma": 0.4,
    "extra_cv": 0.5,
    "background": 0.0,
    "rho": 0.2,
    "cv": 0.7,
    "zero_density": 2.0,
    "zero_slope": 0.6,
    "strays": 0.0,
}
GEOMETRIC = {"fecundity": 0, "last_survival": "Uniform(0, 1)"}


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def rows(value, se=0.0, limit=20.0, completed=1.0):
    return Rows(jnp.asarray(value, float), True, True, True, se, 1.0, jnp.asarray(limit), completed, 0, 0)


def problem(model, data, parameters=None, **settings):
    inputs = FitInputs.read(
        Request.of(model, "fit", Changes(by_name={"data": data, "parameters": parameters, **settings}))
    )
    return inputs.pose(inputs.table)


def one_stage(data, parameters=None, **settings):
    """A population that shrinks geometrically, by a factor of one half at the prior's centre."""
    return problem("leslie", data, GEOMETRIC | {"initial": 64} | (parameters or {}), stages=["n"], **settings).target


def at(target, z=None):
    return jax.jit(target.evaluate)(np.zeros(target.size) if z is None else z, root_key(0))


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", stats.norm(6, 0.4)),
        ("lognormal", stats.lognorm(0.4, scale=6)),
        ("poisson", stats.poisson(6)),
        ("negative-binomial", stats.nbinom(4, 0.4)),
        ("binomial", stats.binom(20, 0.3)),
        ("beta-binomial", stats.betabinom(20, 1.2, 2.8)),
    ],
)
def test_each_observation_model_is_scipys_and_draws_what_it_scores(name, law):
    value, family = np.array([3.0, 6, 7]), FAMILIES[name]
    expected = law.logpdf(value) if hasattr(law, "pdf") else law.logpmf(value)
    np.testing.assert_allclose(family.log_density(rows(value), jnp.full(3, 6.0), NOISE), expected, rtol=1e-8)
    drawn = family.draw(root_key(0), rows(0), jnp.full(50_000, 6.0), NOISE)
    np.testing.assert_allclose([np.mean(drawn <= x) for x in value], law.cdf(value), atol=0.01)


def test_zero_gamma_is_a_distribution_whose_mean_is_the_prediction():
    x = np.append(0, np.geomspace(1e-8, 500, 20_000))
    empty, *density = np.exp(FAMILIES["zero-gamma"].log_density(rows(x), jnp.full(len(x), 6.0), NOISE))
    assert empty == pytest.approx(1 / (1 + 3**0.6))
    assert empty + integrate.simpson(density, x[1:]) == pytest.approx(1)
    assert integrate.simpson(density * x[1:], x[1:]) == pytest.approx(6)


def test_censored_times_are_intervals_of_the_weibull_curve():
    law, curve = stats.weibull_min(3, 10, 8), jnp.array([[10.0, 8, 3]] * 2)
    found = FAMILIES["censored"].log_density(rows([17, 17], completed=jnp.array([1, 0])), curve, NOISE)
    np.testing.assert_allclose(np.exp(found), [law.cdf(17) - law.cdf(16), law.sf(17)])


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "binomial", "zero-gamma"])
def test_a_prediction_of_zero_is_never_nan(name):
    slope = jax.value_and_grad(lambda mean, seen: FAMILIES[name].log_density(rows(seen), mean, NOISE))
    (nothing, gradient), (something, away) = slope(0.0, 0), slope(0.0, 3)
    assert nothing == pytest.approx(0, abs=1e-12) and np.isfinite(gradient)
    assert -np.inf < something < -20 and 0 < away < np.inf


def test_a_zero_under_a_lognormal_model_names_its_row_and_the_alternatives():
    with pytest.raises(jaxpop.InputError, match=r"row 2, column 'density'.*negative-binomial.*zero-gamma"):
        one_stage({"time": [0, 1, 2], "density": [12, 0, 7]})


def test_blanks_add_nothing_to_value_or_gradient():
    full = pd.DataFrame({"site": list("aaaabb"), "time": [0, 1, 2, 3, 0, 1], "count": [60, None, 15, None, 70, 30]})
    with_blanks, without = (
        jax.jit(jax.value_and_grad(one_stage(t).potential))(np.array([0.3, -0.2])) for t in (full, full.dropna())
    )
    assert jax.tree.all(jax.tree.map(np.array_equal, with_blanks, without))


def test_effort_and_times_between_steps():
    target = one_stage({"time": [0, 1.5, 3], "count": [60, 50, 2], "effort": [1, 2, 0.5]}, observation="poisson")
    np.testing.assert_allclose(at(target).mean, [64, 2 * (32 + 16) / 2, 0.5 * 8])


def test_known_standard_errors():
    target = one_stage({"time": [0, 1], "density": [60, 35], "se": [3, 2]}, observation="normal")
    np.testing.assert_allclose(at(target).log_likelihood, stats.norm.logpdf([60, 35], [64, 32], [3, 2]))


def test_one_step_ahead_starts_each_step_from_the_last_count():
    found = at(one_stage({"time": [0, 1, 3, 4], "count": [100, 40, 12, 7]}, process="one-step", observation="poisson"))
    np.testing.assert_allclose(found.log_likelihood[1:], stats.poisson.logpmf([40, 12, 7], [50, 10, 6]))


def test_sums_of_stages():
    data = {"time": [0, 1, 1], "stage": ["A + b", "a", "TOTAL"], "count": [1, 2, 3]}
    values = {"survival": 0.5, "fecundity": [0, 3], "initial": [10, 4], "last_survival": "Uniform(0, 1)"}
    target = problem("leslie", data, values, stages=["a", "b"], survivorship="constant").target
    assert sorted(at(target).mean.tolist()) == pytest.approx([12, 14, 12 + 5 + 2])


@pytest.mark.slow
def test_the_state_space_density_integrates_to_the_kalman_likelihood():
    """On the log scale this model is linear and normal, so both the marginal and its Laplace integral are exact."""
    time, y = np.array([0, 1, 3, 4]), np.array([70, 28, 9, 3.5])
    found = []
    for process_sd in (0.05, 0.6):
        target = one_stage(
            {"time": time, "density": y}, {"sigma": 0.2, "process_sd": process_sd}, process="state-space"
        )
        potential = jax.jit(lambda latent, target=target: target.potential(jnp.append(0.0, latent)))
        gradient, hessian = jax.grad(potential)(np.zeros(3)), jax.hessian(potential)(np.zeros(3))
        ours = -potential(-jnp.linalg.solve(hessian, gradient)) - np.linalg.slogdet(hessian)[1] / 2
        covariance = process_sd**2 * np.minimum.outer(time, time) + 0.2**2 * np.eye(4)
        found.append(float(ours) - stats.multivariate_normal(np.log(64 * 0.5**time), covariance).logpdf(np.log(y)))
    assert found[0] == pytest.approx(found[1], abs=1e-6)


@pytest.mark.slow
def test_both_forms_of_partial_pooling_are_one_density():
    data = {"site": list("abc"), "initial": [20, 30, 40], "emigrants": [2, 9, 11]}
    plain, centred = (
        problem("emigration", data, groups={"A": text}) for text in ("partial(site)", "partial(site, centred)")
    )
    assert plain.names == ["A_mean", "A_sd", "A[a]", "A[b]", "A[c]"]
    z = np.array([0.3, -0.4, 1, -1, 0.5])
    one, other = at(plain.target, z), at(centred.target, np.append(z[:2], z[0] + np.exp(z[1]) * z[2:]))
    np.testing.assert_allclose(one.reported, other.reported)
    assert one.log_density - other.log_density == pytest.approx(3 * z[1])


def test_equal_rows_are_condensed_without_changing_the_density(root):
    target = problem("development", pd.concat([pd.read_csv(root / "fits/bundled/development.csv")] * 3)).target
    assert len(target.condensed().design.rows.value) < 600
    assert at(target.condensed()).log_density == pytest.approx(at(target).log_density)


def test_a_sampling_date_outside_the_weather_is_named():
    with pytest.raises(jaxpop.InputError, match=r"covers 1998-03-01 to 1998-11-30, but .* 1998-12-24"):
        problem("season", {"date": ["1998-03-05", "1998-12-24"], "count": [3, 4]})
