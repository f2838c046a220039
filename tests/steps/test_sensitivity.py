"""The derivatives of a restart are right, or they are NaN."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc

RESTING = jc.SDE(lambda t, x, a: a - 50 * x, lambda t, x, a: 0.2 * x)


def test_segments_too_long_for_a_resting_solution_give_nan():
    def slope(method):
        def mean(a):
            return jc.solve(RESTING, 0, 1, a, method=method, max_error=None).mean[0]

        return jax.jvp(mean, (0.0,), (1.0,))[1]

    assert np.isnan(slope(jc.Restarted(4, cells=3)))


def test_a_kink_is_followed_and_a_forcing_too_fast_for_the_segments_gives_nan():
    sde = jc.SDE(lambda t, x, a: jnp.abs(t - a[0]) + a[1] * jnp.sin(a[2] * t), lambda t, x, a: 0.3)

    def mean(a, frequency):
        return jc.solve(sde, 0, 1, (*a, frequency), method=jc.Restarted(8, cells=3)).mean[0]

    slopes = jax.jit(jax.grad(mean))
    np.testing.assert_allclose(slopes((0.41, 0.0), 9.0), [-0.18, (1 - np.cos(9)) / 9], rtol=1e-4)
    np.testing.assert_allclose(slopes((0.41, 0.0), 200.0), [-0.18, np.nan], rtol=1e-4)


@pytest.mark.slow
def test_second_derivatives_where_the_points_of_a_restart_coincide():
    sde = jc.SDE(lambda t, x, a: -a[0] * x, lambda t, x, a: a[1])

    def variance(a):
        return jc.solve(sde, 0.7, 1, a, method=jc.Restarted(4, cells=21), max_error=None).variance[
            0
        ]

    second = jax.jit(jax.hessian(variance))
    # The variance is σ²(1 − κ + 2κ²/3 − …).
    np.testing.assert_allclose(second(jnp.array([0, 0.3])), [[0.12, -0.6], [-0.6, 2]], rtol=1e-6)
    noiseless = second(jnp.array([1.0, 0]))
    assert np.isnan(noiseless[1, 1]) and noiseless[0, 0] == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_a_jump_in_the_drift_is_followed_and_other_jumps_give_nan(optimised):
    def slope(sde, method):
        def mean(x0):
            return jc.solve(sde, x0, 1.0, method=method, max_error=None).mean[0]

        return jax.jit(lambda x0: jax.jvp(mean, (x0,), (1.0,))[1])(0.0)

    # By Tanaka's formula it is E exp(−L), for the local time L = max(W + t/2) at 0.
    level = np.linspace(0, 12, 2001)
    below = stats.norm.cdf(level - 0.5) - np.exp(level) * stats.norm.cdf(-level - 0.5)
    exact = np.trapezoid(np.exp(-level) * below, level)
    relay = jc.SDE.from_formulas("-sign(x)/2", "1")
    assert slope(relay, jc.Restarted(64)) == pytest.approx(exact, rel=1e-2)
    assert np.isnan(slope(jc.SDE.from_formulas("0", "2 + sign(x - 1)"), jc.Sampled(256, 2)))


@pytest.mark.slow
def test_a_derivative_that_a_few_paths_carry_is_nan(optimised):
    """A neuron before its first spike, and after several. The reference is by differences."""
    model = jc.models.fitzhugh_nagumo

    def mean(current):
        args, method = model.args | {"I": current}, jc.Sampled(4096, 200)
        return jc.solve(model.sde, model.x0, [2, 50], args, method=method).mean[:, 0]

    slopes = jax.jit(lambda a: jax.jvp(mean, (a,), (1.0,))[1])(0.3)
    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        assert slopes[0] == pytest.approx(float((mean(0.301) - mean(0.299))[0]) / 0.002, rel=1e-3)
    assert np.isnan(slopes[1])


@pytest.mark.slow
def test_a_mixed_derivative_through_a_loop_whose_first_does_not_reach_the_solve():
    sde, options = jc.SDE(lambda t, x, a: -x, lambda t, x, a: a), {"method": jc.Restarted(4)}

    def total(sigma, growth):
        def add(carry, t):
            sol = jc.solve(sde, 1.0, t, sigma, max_error=None, **options)
            return carry * growth + sol.variance[0], None

        return jax.lax.scan(add, 0.0, jnp.ones(2))[0]

    mixed = jax.grad(jax.grad(total, 1), 0)(0.5, 2.0)
    np.testing.assert_allclose(mixed, 0.5 * (1 - np.exp(-2)), rtol=1e-5)
