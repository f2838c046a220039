"""Maximum likelihood, against that of the exact densities."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxchaos as jc

OU, DT = jc.models.ou, 1 / 12
START = {"kappa": 1, "theta": 0, "sigma": 1}


def simulate(kappa, count=400):
    rng, xs, decay = np.random.default_rng(0), [0.0], np.exp(-kappa * DT)
    for _ in range(count):
        xs.append(decay * xs[-1] + rng.normal(0, np.sqrt((1 - decay**2) / (2 * kappa))))
    return DT * np.arange(count + 1), 3 + np.array(xs)


def regression(x, y):
    """The exact estimate, κ's standard error, and the law of each next value."""
    line = stats.linregress(x, y)
    mean, kappa = line.intercept + line.slope * x, -np.log(line.slope) / DT
    spread = np.std(y - mean)
    sigma = spread * np.sqrt(2 * kappa / (1 - line.slope**2))
    params = {"kappa": kappa, "sigma": sigma, "theta": line.intercept / (1 - line.slope)}
    return params, spread / np.std(x) / np.sqrt(len(x)) / line.slope / DT, stats.norm(mean, spread)


TS, XS = simulate(1.0)


@pytest.mark.parametrize(("kappa", "count"), [(1.0, 400), (12.0, 100)], ids=["short", "long"])
def test_every_result_is_that_of_the_exact_likelihood(kappa, count):
    ts, xs = simulate(kappa, count)
    params, error, law = regression(xs[:-1], xs[1:])
    fit, best = jc.fit_series(OU.sde, ts, xs, START, bounds=OU.bounds), law.logpdf(xs[1:]).sum()
    assert fit.converged and not fit.notes
    for name, value in params.items():
        assert abs(fit.params[name] - value) < fit.standard_errors[name] / 50
    assert fit.standard_errors["kappa"] == pytest.approx(error, rel=1e-2)
    assert fit.covariance[0, 0] == pytest.approx(error**2, rel=2e-2)
    expected = stats.norm.interval(0.9, params["kappa"], error)
    np.testing.assert_allclose(fit.intervals(0.9)["kappa"], expected, atol=error / 20)
    criteria = best, 6 - 2 * best, 3 * np.log(count) - 2 * best
    np.testing.assert_allclose([fit.log_likelihood, fit.aic, fit.bic], criteria, atol=0.02)
    np.testing.assert_allclose(fit.residuals, law.cdf(xs[1:]), atol=1e-3)
    edges = fit._estimate.bands(0.9).ends[:, 0].T
    np.testing.assert_allclose(edges, law.interval(0.9), atol=1e-2 * law.std()[0])


@pytest.mark.parametrize("bounds", [OU.bounds, None])
@pytest.mark.parametrize("start", [START, {"kappa": 1e-3, "theta": -100, "sigma": 1e-3}])
@pytest.mark.parametrize(("unit", "second"), [(1e-6, 1), (1e6, 1), (1, 3e7)])
def test_poor_starts_in_any_units(unit, second, start, bounds):
    params = regression(XS[:-1], XS[1:])[0]
    expected = np.array([*params.values()]) * [1 / second, unit / second**0.5, unit]
    fit = jc.fit_series(OU.sde, TS * second, XS * unit, start, bounds=bounds)
    np.testing.assert_allclose([*fit.params.values()], expected, rtol=1e-3)


def test_several_series_for_a_caller_in_float32(float32):
    ts, xs = [TS[:150], TS[:200]], [XS[:150], XS[200:400]]
    params = regression(*(np.concatenate([x[part] for x in xs]) for part in np.s_[:-1, 1:]))[0]
    fit = jc.fit_series(OU.sde, ts, xs, OU.guess(ts, xs))
    np.testing.assert_allclose([*fit.params.values()], [*params.values()], rtol=1e-3)
    assert fit.params["kappa"].dtype == fit.residuals.dtype == jnp.float32


def test_a_parameter_on_a_bound_is_named_and_has_no_standard_error():
    fit = jc.fit_series(OU.sde, TS, XS, START | {"kappa": 0.1}, bounds={"kappa": (0, 0.2)})
    assert fit.converged and fit.params["kappa"] == 0.2
    assert np.isnan([*fit.standard_errors.values()]).tolist() == [True, False, False]
    assert "On a bound, so without a standard error: kappa." in fit.summary()


def test_parameters_that_are_not_identified_are_named_and_spare_the_others():
    sde = jc.SDE.from_formulas("a*b", "sigma")
    fit = jc.fit_series(sde, TS, XS + TS, {"a": 1, "b": 7, "sigma": 1, "unused": 1})
    moves = np.diff(XS + TS)
    assert fit.notes == ("Not identified, so without a standard error: a, b, unused.",)
    assert fit.params["a"] * fit.params["b"] == pytest.approx(moves.mean() / DT, rel=1e-4)
    assert np.isnan(fit.standard_errors["a"])
    error = np.std(moves) / np.sqrt(2 * DT * len(moves))
    assert fit.standard_errors["sigma"] == pytest.approx(error, rel=1e-4)


@pytest.mark.slow
def test_a_neural_drift_and_diffusion_with_optax(optimised):
    ts, xs = simulate(1.0, 2000)
    net = eqx.nn.MLP("scalar", 2, 8, 1, jnp.tanh, key=jax.random.key(0))
    sde = jc.SDE(lambda t, x, net: net(x - 3)[0], lambda t, x, net: jnp.exp(net(x - 3)[1]))
    fit = jc.fit_series(sde, ts, xs, net, optimiser=optax.adam(0.02), max_steps=200)
    x = np.linspace(2.3, 3.7, 9)
    drift, sigma = (
        jax.vmap(lambda x, f=f: f(0, x, fit.params))(x) for f in (sde.drift, sde.diffusion)
    )
    # Four standard errors of estimates from a fifth of the data.
    np.testing.assert_allclose(drift, 3 - x, atol=4 / np.sqrt(ts[-1] / 5))
    np.testing.assert_allclose(sigma, 1, atol=4 / np.sqrt(2 * 2000 / 5))
    assert np.polyfit(x, drift, 1)[0] == pytest.approx(-1, abs=4 * np.sqrt(2 / ts[-1]))


@pytest.mark.parametrize(
    ("ts", "xs", "message"),
    [
        (TS[:3], XS[:3], "cannot determine 3 parameters"),
        (TS, 0 * XS, "never changes"),
        (TS, np.exp(-TS / 10), "drift alone explains"),
        (TS, np.stack([XS, XS], 1), "shape of one observation"),
        ([TS], [XS, XS], "1 series and xs 2"),
        ([TS, TS[::-1]], [XS, XS], r"ts\[1\] must be strictly increasing"),
    ],
)
def test_bad_series(ts, xs, message):
    with pytest.raises(ValueError, match=message):
        jc.fit_series(OU.sde, ts, xs, START, bounds=OU.bounds)
