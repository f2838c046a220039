"""Random starts, against linear models whose law is known from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxchaos as jc
from benchmarks.references import error

OU = jc.SDE.from_formulas("-k*x", "0.5")
K, TS = {"k": 1.0}, np.array([0, 0.1, 1])
DECAY, NOISE = np.exp(-TS), -np.expm1(-2 * TS) / 8


def test_the_density_from_a_gaussian_and_from_points():
    x, column = np.linspace(-3, 4, 29), (slice(None), None)
    sol = jc.solve(OU, jc.Start.normal(1, std=2), TS, K)
    exact = stats.norm.pdf(x, DECAY[column], (4 * DECAY**2 + NOISE)[column] ** 0.5)
    np.testing.assert_allclose(sol.pdf(x), exact, atol=1e-4)
    draws = np.random.default_rng(0).gamma(2, size=5000)
    sol = jc.solve(OU, jc.Start.points(draws), TS, K, method=jc.Spectral(16))
    assert (
        error(sol.mean, sol.variance, DECAY * draws.mean(), DECAY**2 * draws.var() + NOISE).max()
        < 1e-7
    )
    exact = stats.norm.cdf(x[column], DECAY[2] * draws, NOISE[2] ** 0.5).mean(axis=1)
    np.testing.assert_allclose(sol.cdf(x)[2], exact, atol=1e-3)
    np.testing.assert_allclose(sol.cdf(x)[0], stats.gamma.cdf(x, 2), atol=0.03)


@pytest.mark.parametrize("method", [jc.Restarted(8, cells=32), jc.Sampled(4096, 16)], ids=repr)
def test_a_correlated_start_of_an_oscillator(method):
    sde, start = jc.SDE.from_equations("dx = v*dt\ndv = -(x + v)*dt + dW"), [[2, -1], [-1, 1]]
    sol = jc.solve(sde, jc.Start.normal([1, 0], covariance=start), TS, method=method, max_error=1)
    flows = np.array([linalg.expm(t * np.array([[0, 1], [-1, -1]])) for t in TS])
    exact = flows @ (start - np.eye(2) / 2) @ flows.swapaxes(1, 2) + np.eye(2) / 2
    truth = error(sol.mean, sol.variance, flows[:, :, 0], np.einsum("tii->ti", exact)).max(axis=1)
    assert (truth <= sol.error + 1e-12).all() and sol.error.max() < 0.03
    np.testing.assert_allclose(sol.covariance, exact, atol=2 * sol.error.max())


@pytest.mark.parametrize("method", [jc.Restarted(4), jc.Sampled(4096, 8)], ids=repr)
def test_derivatives_in_the_points_their_weights_and_the_time(method):
    def exact(p):
        decay = jnp.exp(-2 * jnp.array([p[4], 1]))
        return p[:2] ** 2 @ p[2:4] / p[2:4].sum() * decay + (1 - decay) / 8

    def second_moment(p):
        start, ts = jc.Start.points(p[:2], p[2:4]), jnp.array([p[4], 1])
        sol = jc.solve(OU, start, ts, K, method=method, max_error=None)
        return sol.variance + sol.mean**2

    point = jnp.array([1.0, 2, 1, 3, 0])
    found = jax.jit(jax.jacfwd(second_moment))(point)
    np.testing.assert_allclose(found, jax.jacfwd(exact)(point), atol=2e-3)


def test_a_batch_of_starts_and_a_fit_from_one():
    stds, method = np.array([0, 0.5, 2]), jc.Restarted(4)
    sol = jc.solve_batch(OU, jc.Start.normal(1, std=stds), TS, K, in_axes=(0, None), method=method)
    variances = np.outer(stds**2, DECAY**2) + NOISE
    np.testing.assert_allclose(sol.variance, variances, rtol=1e-5)
    start = jc.Start.normal(1, std=2)
    fit = jc.fit_moments(OU, start, TS, {"k": 0.5}, variance=variances[2], method=method)
    assert fit.params["k"] == pytest.approx(1, rel=1e-5)


def test_a_start_beyond_the_domain_is_told():
    cir = jc.SDE.from_formulas("0.04 - x", "0.2*sqrt(x)")
    with pytest.warns(jc.AccuracyWarning, match="outside the model's domain with probability 0.02"):
        assert not jc.solve(cir, jc.Start.normal(0.04, std=0.02), 1, method=jc.Auto()).ok.any()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jc.Start.normal(0), "one of std= and covariance="),
        (lambda: jc.Start.normal(0, std=-1), "not negative"),
        (lambda: jc.Start.normal([0, 0], std=[1, 1, 1]), "the mean has"),
        (lambda: jc.Start.normal([0, 0], covariance=[1, 1]), "give std"),
        (lambda: jc.Start.normal([0, 0], covariance=[[1, 2], [2, 1]]), "correlation beyond"),
        (lambda: jc.Start.points([1, np.nan]), "finite"),
        (lambda: jc.Start.points([1, 2], [0, 0]), "all 0"),
        (lambda: jc.Start.points([1, 2], [1]), "for each point"),
        (lambda: jc.Start.points(np.broadcast_to(1.0, 10**9)), "too large"),
        (lambda: jc.solve(OU, jc.Start.points([1]), 1, K, method=jc.Auto(False)), "Restarted or"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
