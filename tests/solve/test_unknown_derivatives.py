"""A derivative that is not known stays NaN in a difference of results, whose cotangents cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc
from jaxchaos._support.derivatives import add_nans, differentiable, nan_derivative


def test_in_a_difference_of_coefficients_across_a_jump_in_time():
    sde = jc.SDE(lambda t, x, a: -x + (t < a), lambda t, x, a: 0.3)

    def change(a):
        sol = jc.solve(sde, 0.0, jnp.array([0.5, 1.0]), a, method=jc.Chaos(), max_error=None)
        return jnp.diff(sol.coefficients[:, 1])[0]

    assert np.isnan(jax.jit(jax.grad(change))(0.31))


def test_in_the_variance_of_a_spread_after_a_short_step_in_the_noise():
    def diffusion(t, x, length):
        return jnp.diag(jnp.array([jnp.where((t > 0.5) & (t < 0.5 + length), 2.0, 1.0), 1.0]))

    def variance(length):
        sde = jc.SDE(lambda t, x, _: 0 * x, diffusion)
        sol = jc.solve(sde, jnp.zeros(2), 1.0, length, method=jc.Chaos(), max_error=None)
        return jnp.array([1, -1]) @ sol.covariance[0] @ jnp.array([1, -1])

    assert np.isnan(jax.jit(jax.grad(variance))(1e-3))


def test_in_a_calendar_spread_whose_strike_a_loop_hides():
    sol = jc.solve(jc.SDE.from_formulas("-x", "1"), 0.0, [0.5, 1.0], method=jc.Chaos())

    def spread(strike):
        def digital(x):
            return jax.lax.while_loop(lambda n: (n < 1) & (x > strike), lambda n: n + 1, 0) * 1.0

        prices = sol.expect(digital)
        return prices[1] - prices[0]

    assert np.isnan(jax.grad(spread)(0.3))


def test_in_a_difference_taken_from_a_whole_jacobian():
    def function(x):
        return x[0] * jnp.array([1.0, 3.0]) + jnp.array([1.0, 0.0]) * nan_derivative(x[1])

    wrapped = differentiable(function, lambda _, x: function(x), lambda _, x: function(x))
    slopes = jax.grad(lambda x: jnp.diff(wrapped(x))[0])(jnp.ones(2))
    np.testing.assert_array_equal(slopes, [2.0, np.nan])


def test_in_a_ratio_of_likelihoods_under_vmap():
    sde = jc.SDE(lambda t, x, a: jnp.where(t > a, 1.0, 0), lambda t, x, a: 0.5)
    ts, series = jnp.arange(3.0), jnp.array([[0.0, 0.4, 1.5], [0.0, -0.2, 0.3]])

    def ratio(a):
        return jnp.diff(jax.vmap(lambda xs: jc.log_likelihood(sde, ts, xs, a).sum())(series))[0]

    assert np.isnan(jax.jit(jax.grad(ratio))(0.6))


@pytest.mark.parametrize("order", [1, 2])
def test_marking_many_entries_keeps_every_other_derivative(order):
    def marked(x):
        return jnp.diff(
            add_nans(x[0] ** 3 * jnp.array([1.0, 3.0]), nan_derivative(x[1], order=order))
        )[0]

    x = jnp.array([2.0, 1.0])
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_array_equal(derivative(marked)(x), [24, np.nan if order == 1 else 0])
        second = derivative(jax.grad(marked))(x)
        assert second[0, 0] == 24 and np.isnan(second[1, 1])
