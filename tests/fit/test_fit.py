"""`fit` and `fit_moments`, on losses whose optimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy import linalg, stats

import jaxchaos as jc


def valley(p):
    return 100 * (p["y"] - p["x"] ** 2) ** 2 + (1 - p["x"]) ** 2


START = {"x": -1.2, "y": 1}


def test_residuals_give_the_standard_errors_of_a_regression():
    t = np.linspace(0, 3, 30)
    y = 2 - t + np.random.default_rng(0).normal(size=30)
    solver = optimistix.LevenbergMarquardt(1e-9, 1e-9)
    fit = jc.fit(lambda p: p[0] + p[1] * t - y, (0.0, 0.0), optimiser=solver)
    line = stats.linregress(t, y)
    np.testing.assert_allclose(fit.params, [line.intercept, line.slope], rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, [line.intercept_stderr, line.stderr], rtol=1e-6)


def test_nested_names_and_the_callers_precision(float32):
    params = {"net": {"w": jnp.zeros(3), "b": 1.0}, "kind": "text"}

    def loss(p):
        assert p["net"]["w"].dtype == jnp.float64
        return jnp.sum((p["net"]["w"] - 2) ** 2) + p["net"]["b"] ** 2

    fit = jc.fit(loss, params, bounds={"net": {"w[0]": (-1, 1)}}, fixed=["net.b", "net.w[2]"])
    np.testing.assert_allclose(fit.params["net"]["w"], [1, 2, 0], atol=1e-6)
    assert (fit.params["net"]["b"], fit.params["kind"]) == (1, "text")
    assert fit.params["net"]["w"].dtype == fit.covariance.dtype == jnp.float32
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (valley, {"bounds": {"z": (0, 1)}}, "'z', which is not a parameter"),
        (valley, {"bounds": {"x": (0, 1)}}, "outside its bounds"),
        (valley, {"bounds": {"x": (1, -3)}}, "low ≤ high"),
        (valley, {"fixed": ["x", "y"]}, "nothing to fit"),
        (valley, {"optimiser": "adam"}, "optax.adam"),
        (lambda p: jnp.log(p["x"]), {}, "not finite"),
        (lambda p: jnp.ones(2) * p["x"], {}, "one number"),
        (lambda p: float(p["x"]), {}, "cannot trace"),
    ],
)
def test_bad_input(loss, options, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(loss, START, **options)


@pytest.mark.slow
def test_a_volatility_from_a_strip_of_option_prices():
    strikes, sigma = np.array([80.0, 90, 100, 110, 120]), 0.25
    d = np.log(100 / strikes) / sigma + sigma / 2
    prices = 100 * stats.norm.cdf(d) - strikes * stats.norm.cdf(d - sigma)
    sde = jc.SDE.from_formulas("0", "sigma*x")

    method = jc.Chaos(jc.IndexSet.full(5, 1))

    def loss(args):
        sol = jc.solve(sde, 100.0, 1.0, args, method=method, max_error=None)
        return jnp.sum((sol.expect(lambda x: jnp.maximum(x - strikes, 0))[0] - prices) ** 2)

    fit = jc.fit(loss, {"sigma": 0.6}, bounds={"sigma": (0, None)})
    assert fit.converged
    assert fit.params["sigma"] == pytest.approx(sigma, rel=1e-3)


def test_moments_of_cir_and_a_warning_where_the_method_is_too_coarse():
    kappa, theta, sigma, x0, ts = 1.5, 0.06, 0.15, 0.02, np.linspace(0, 1, 6)
    decay = np.exp(-kappa * ts)
    mean = theta + (x0 - theta) * decay
    variance = sigma**2 / kappa * (x0 * (decay - decay**2) + theta / 2 * (1 - decay) ** 2)
    cir, start = jc.models.cir, {"kappa": 0.3, "theta": 0.5, "sigma": 0.05}
    method = jc.Chaos(jc.IndexSet.full(2, 4))
    with pytest.warns(jc.AccuracyWarning, match="At the estimate"):
        fit = jc.fit_moments(
            cir.sde,
            x0,
            ts,
            start,
            mean=mean,
            variance=variance,
            bounds=cir.bounds,
            method=method,
            max_error=1e-6,
        )
    assert fit.converged
    np.testing.assert_allclose([fit.params[n] for n in start], [kappa, theta, sigma], rtol=2e-2)


@pytest.mark.slow
def test_moments_of_cir_over_a_long_horizon():
    kappa, theta, sigma, ts = 1.5, 0.5, 0.4, np.linspace(0.5, 4, 8)
    decay, cir = np.exp(-kappa * ts), jc.models.cir
    variance = sigma**2 / kappa * (decay - decay**2 + theta / 2 * (1 - decay) ** 2)
    moments = {"mean": theta + (1 - theta) * decay, "variance": variance}
    start = dict.fromkeys(cir.parameters, 1.0)
    fit = jc.fit_moments(cir.sde, 1.0, ts, start, bounds=cir.bounds, **moments)
    assert fit.converged
    np.testing.assert_allclose([fit.params[n] for n in start], [kappa, theta, sigma], rtol=1e-3)


def test_moments_of_a_vector_model_with_missing_values():
    def matrix(p):
        return jnp.array([[0, 1], [-p["spring"], -p["friction"]]])

    sde = jc.SDE(lambda t, x, p: matrix(p) @ x, lambda t, x, p: jnp.array([[0], [p["sigma"]]]))
    truth, x0, ts = (
        {"friction": 0.5, "sigma": 0.3, "spring": 2.0},
        np.array([1, 0]),
        np.arange(1, 5) / 4,
    )
    a = np.asarray(matrix(truth))
    rest = linalg.solve_continuous_lyapunov(a, -np.diag([0, truth["sigma"] ** 2]))
    flows = [linalg.expm(a * t) for t in ts]
    mean = np.array([flow @ x0 for flow in flows])
    variance = np.array([np.diag(rest - flow @ rest @ flow.T) for flow in flows])
    variance[:, 0] = mean[1, 1] = np.nan
    fit = jc.fit_moments(
        sde, x0, ts, dict.fromkeys(truth, 1.0), mean=mean, variance=variance, max_error=0.05
    )
    np.testing.assert_allclose([*fit.params.values()], [*truth.values()], rtol=5e-3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "nothing to fit to"),
        ({"mean": [1]}, r"shape \(2,\)"),
        ({"variance": [1, -1]}, "negative"),
    ],
)
def test_bad_moments(data, message):
    with pytest.raises(ValueError, match=message):
        jc.fit_moments(jc.models.brownian.sde, 0, [1, 2], {"mu": 0, "sigma": 1}, **data)
