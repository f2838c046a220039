"""Transition densities against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for
from scipy import integrate, stats

import jaxchaos as jc

CIR = jc.models.cir.sde
ARGS = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}


def law(x, dt, kappa, theta, sigma):
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x * np.exp(-kappa * dt) / scale, scale=scale)


def simulate(dt, args=ARGS, count=200):
    rng, xs = np.random.default_rng(0), [args["theta"]]
    for _ in range(count):
        xs.append(law(xs[-1], dt, **args).rvs(random_state=rng))
    xs = np.array(xs)
    return dt * np.arange(count + 1), xs, law(xs[:-1], dt, **args).logpdf(xs[1:])


compiled = jax.jit(jc.log_likelihood, static_argnames="substeps")


@pytest.mark.parametrize("dt", [1 / 252, 1 / 52, 1 / 12])
def test_cir_under_jit_and_in_a_plain_call(dt):
    ts, xs, exact = simulate(dt)
    values = compiled(CIR, ts, xs, ARGS)
    assert np.abs(values - exact).mean() < 1e-4
    np.testing.assert_allclose(jc.log_likelihood(CIR, ts, xs, ARGS), values, atol=1e-10)


def test_a_missing_value_counts_0_and_lengthens_the_next_step():
    ts, xs, exact = simulate(1 / 52)
    xs[[5, 6, 200]], exact[[4, 5, 199]] = np.nan, 0
    exact[6] = law(xs[4], 3 / 52, **ARGS).logpdf(xs[7])
    for function in jc.log_likelihood, compiled:
        np.testing.assert_allclose(function(CIR, ts, xs, ARGS), exact, atol=1e-4)


@pytest.mark.parametrize("drift", ["k*(m - x)", "k*sin(m - x)"])
def test_float32_far_from_0(float32, drift):
    rng, decay, moves = np.random.default_rng(0), np.exp(-0.1), [0.0]
    spread = 1e-3 * np.sqrt((1 - decay**2) / 2)
    for _ in range(50):
        moves.append(rng.normal(decay * moves[-1], spread))
    moves, ts = np.array(moves), np.arange(51) / 10
    exact = stats.norm.logpdf(moves[1:], decay * moves[:-1], spread)
    sde = jc.SDE.from_formulas(drift, "0.001")

    def logs(k):
        return jc.log_likelihood(sde, ts, 1e4 + moves, {"k": k, "m": 1e4})

    for values in logs(1.0), jax.jit(logs)(1.0):
        assert values.dtype == jnp.float32
        np.testing.assert_allclose(values, exact, atol=1e-3)


def test_long_steps_are_refined_in_a_plain_call_and_on_request():
    args = ARGS | {"kappa": 2.0}
    ts, xs, exact = simulate(1.0, args)
    assert np.abs(compiled(CIR, ts, xs, args) - exact).mean() > 1e-2
    assert np.abs(jc.log_likelihood(CIR, ts, xs, args) - exact).mean() < 1e-3
    assert np.abs(jc.log_likelihood(CIR, ts, xs, args, substeps=9) - exact).mean() < 1e-4


def test_a_step_that_refinement_cannot_mend_warns():
    with pytest.warns(jc.AccuracyWarning, match=r"step to xs\[2\]"):
        jc.log_likelihood(CIR, [0, 0.01, 500], [0.05, 0.051, 0.06], ARGS)


@pytest.mark.parametrize("z", [-30, 30])
def test_a_move_of_thirty_standard_deviations_keeps_its_value_and_gradient(z):
    dt, sigma = 1 / 252, 0.3
    xs = np.array([100, 100 * np.exp(z * sigma * np.sqrt(dt))])

    def exact(sigma):
        return stats.lognorm.logpdf(
            xs[1], sigma * dt**0.5, scale=100 * np.exp(-(sigma**2) * dt / 2)
        )

    value, slope = outlier(sigma, np.array([0, dt]), xs)
    assert value == pytest.approx(exact(sigma), rel=1e-4)
    assert slope == pytest.approx((exact(sigma + 1e-6) - exact(sigma - 1e-6)) / 2e-6, rel=1e-3)


@jax.jit
@jax.value_and_grad
def outlier(sigma, ts, xs):
    return jc.log_likelihood(jc.models.gbm.sde, ts, xs, {"mu": 0.0, "sigma": sigma})[0]


def test_uneven_steps_with_coefficients_that_depend_on_time_and_two_noises():
    sde = jc.SDE(lambda t, x, a: jnp.sin(t) - x, lambda t, x, a: jnp.stack([0.3 + 0 * t, -0.2 * t]))
    ts, xs = np.array([1, 1.01, 1.1, 1.13, 1.3]), np.array([0.5, 0.55, 0.4, 0.42, 0.8])

    def exact(s, t, x, y):
        forced = integrate.quad(lambda u: np.exp(u - t) * np.sin(u), s, t)[0]
        variance = integrate.quad(lambda u: np.exp(2 * (u - t)) * (0.09 + 0.04 * u * u), s, t)[0]
        return stats.norm.logpdf(y, x * np.exp(s - t) + forced, np.sqrt(variance))

    expected = [exact(*step) for step in zip(ts, ts[1:], xs, xs[1:], strict=False)]
    np.testing.assert_allclose(compiled(sde, ts, xs), expected, atol=1e-4)


def test_float32_over_several_chunks(float32):
    ts, xs, exact = simulate(1 / 16, count=300)
    values = compiled(CIR, ts, xs, ARGS)
    assert values.dtype == jnp.float32
    assert np.abs(values - exact).mean() < 1e-4


def test_the_gradient_lowers_for_cuda_without_calls_to_the_host():
    ts, xs, _ = simulate(1 / 12, count=4)
    slope = jax.jit(jax.grad(lambda args: jc.log_likelihood(CIR, ts, xs, args).sum()))
    assert "custom_call" not in lowered_for("cuda", slope, ARGS)


def test_under_jit_only_the_steps_outside_the_domain_are_nan():
    ts, xs, _ = simulate(1 / 12)
    xs[7] = -0.01
    assert np.flatnonzero(np.isnan(compiled(CIR, ts, xs, ARGS))).tolist() == [6, 7]


@pytest.mark.parametrize(
    ("ts", "xs", "message"),
    [
        ([0, 1, 2], [0.1, 0.2], "one length"),
        ([0], [0.1], "at least 2"),
        ([0, 1, 1], [0.1, 0.2, 0.1], r"ts\[2\] = 1 follows 1"),
        ([0, 1, 2], [0.1, np.inf, 0.1], r"xs\[1\] is infinite"),
        ([0, 1, 2], np.ma.masked_equal([9, 0.1, 0.1], 9), r"xs\[0\] is missing"),
        ([0, 1, 2], np.ones((3, 2)), "shape of one observation"),
        (np.arange(2).astype("datetime64[D]"), [0.1, 0.2], "dates as years"),
        ([0, 1, 2], [0.1, 0.2, -0.1], r"xs\[2\] is -0.1.*not finite"),
        ([0, 1, 2], [0.1, 0.0, 0.1], r"xs\[1\] is 0.*diffusion is 0"),
    ],
)
def test_bad_series(ts, xs, message):
    with pytest.raises(ValueError, match=message):
        jc.log_likelihood(CIR, ts, xs, ARGS)


def test_a_series_cannot_cross_a_zero_of_the_noise():
    with pytest.raises(ValueError, match="vanishes on the way"):
        jc.log_likelihood(jc.models.gbm.sde, [0, 1], [1, -1], {"mu": 0, "sigma": 1})


@pytest.mark.parametrize(("dt", "limit"), [(1 / 12, 1.19e-5), (1 / 4, 2.56e-4), (1, 9.59e-3)])
def test_whole_steps_are_as_accurate_as_in_the_first_release(dt, limit):
    """The limits are its mean errors on these series."""
    ts, xs, exact = simulate(dt, count=600)
    assert np.abs(compiled(CIR, ts, xs, ARGS) - exact).mean() < limit


def test_no_wild_parameters_seem_better_than_the_true_ones():
    """Steps that are far too long are inaccurate under jit, but must not attract a search."""
    ts, xs, exact = simulate(1 / 12)
    for values in 10 ** np.random.default_rng(0).uniform([-2, -4, -3], [3, 1, 1.5], (300, 3)):
        assert compiled(CIR, ts, xs, dict(zip(ARGS, values, strict=True))).sum() < exact.sum() + 10
