"""`Spectral` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for
from scipy import stats

import jaxchaos as jc
from benchmarks.barriers import knock_out_call

F = jc.SDE.from_formulas
METHOD = jc.Spectral()
KNOCK_OUT = F("0.05*x", "0.25*x", lower=jc.Absorbing(lambda t, a: a["low"]))


def price(p):
    sol = jc.solve(KNOCK_OUT, p[0], 1.0, {"low": p[1]}, max_error=None)
    return sol.expect(lambda x: jnp.maximum(x - p[2], 0), alive=True)[0]


def differences(function, point, h):
    return np.array(
        [(function(point + d) - function(point - d)) / (2 * h) for d in h * np.eye(len(point))]
    )


def exact_price(p):
    return knock_out_call(p[0], p[2], p[1], 1e4, 0.05, 0.25, 1)


@pytest.mark.slow
def test_the_gamma_of_a_knock_out_call_in_single_precision(float32):
    gamma = jax.jit(jax.grad(jax.grad(lambda spot: price((spot, 90.0, 100.0)))))(100.0)
    exact = np.diff([exact_price((100 + h, 90, 100)) for h in (-0.01, 0, 0.01)], 2)[0] / 1e-4
    assert gamma.dtype == np.float32 and float(gamma) == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
def test_its_hessian_in_the_spot_the_barrier_and_the_strike():
    point = np.array([100.0, 90, 100])
    exact = differences(lambda p: differences(exact_price, p, 1e-2), point, 1e-2)
    np.testing.assert_allclose(jax.jit(jax.hessian(price))(point), exact, atol=1e-5)


def test_slopes_in_the_times_and_a_failure_that_spoils_no_other_member():
    sde, ts = F("-k*x", "s"), np.array([0, 0.01, 2])

    def variance(ts, s):
        return jc.solve(
            sde, 1.0, ts, {"k": 0.5, "s": s}, method=METHOD, max_error=None
        ).variance.sum()

    by_time, by_noise = jax.jit(jax.vmap(jax.grad(variance, (0, 1)), (None, 0)))(
        ts, jnp.array([0.8, np.nan])
    )
    np.testing.assert_allclose(by_time[0], 0.64 * np.exp(-ts), rtol=1e-7)
    np.testing.assert_allclose(by_noise[0], -1.6 * np.expm1(-ts).sum(), rtol=1e-7)
    assert np.isnan(by_noise[1])


@pytest.mark.slow
def test_an_end_follows_a_jump_that_a_parameter_moves():
    """The law settles at Laplace's, around the jump."""
    sde = F("-sign(x - c)", "1")

    def density(c):
        return jc.solve(sde, 1.0, 100.0, {"c": c}, method=jc.Spectral(16), max_error=None).cdf(0.0)[
            0
        ]

    slopes = jax.jit(jax.value_and_grad(jax.grad(density)))(0.3)
    np.testing.assert_allclose(
        slopes, stats.laplace.pdf(0, 0.3, 0.5) * np.array([-1, 2]), rtol=1e-4
    )


def test_it_lowers_for_a_gpu_without_a_callback():
    def variance(s):
        return jc.solve(F("x - x^3 + sin(t)", "s"), 0.3, 1.0, {"s": s}, method=METHOD).variance[0]

    assert "callback" not in lowered_for("cuda", variance, 0.5)
