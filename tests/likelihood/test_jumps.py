"""Models that jump or have a pulse, in time or in the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxchaos as jc

TS, CENTRE = np.arange(21) / 4, 2.093
# Each adds 1 within a short time.
DOSES = {
    "box": lambda t: jnp.where((t > CENTRE - 5e-4) & (t < CENTRE + 5e-4), 1e3, 0),
    "bell": lambda t: jnp.exp(-(((t - CENTRE) / 1e-3) ** 2) / 2) / (1e-3 * (2 * np.pi) ** 0.5),
}


def dosed(noise, size=2.0):
    """Values of dX = (size·dose − X) dt + dW/2 from 0, and their joint Gaussian's log-densities."""
    mean, (s, t) = size * np.exp(CENTRE - TS[1:]) * (TS[1:] > CENTRE), np.meshgrid(TS[1:], TS[1:])
    root = np.linalg.cholesky((np.exp(-abs(s - t)) - np.exp(-s - t)) / 8 + noise**2 * np.eye(20))
    z = np.random.default_rng(0).normal(size=20)
    return np.append(0, mean + root @ z), stats.norm.logpdf(z) - np.log(np.diag(root))


def model(dose, linear):
    """A term that is 0 hides from the library that the model is linear."""
    return jc.SDE(
        lambda t, x, a: a["size"] * dose(t) - x + (0 if linear else 0 * x**3), lambda t, x, a: 0.5
    )


@pytest.mark.parametrize(
    ("dose", "linear", "noise"),
    [("box", True, None), ("bell", True, 0.1), ("box", False, 0.1), ("bell", False, None)],
)
@pytest.mark.slow
def test_a_pulse_between_two_observations(dose, linear, noise):
    xs, exact = dosed(noise or 0)
    sde, options = model(DOSES[dose], linear), {"noise": noise, "x0": 0} if noise else {}

    def logs(size):
        return jc.log_likelihood(sde, TS, xs, {"size": size}, **options)

    for values in logs(2.0), jax.jit(logs)(2.0):
        np.testing.assert_allclose(values, exact, atol=1e-2 if noise and not linear else 1e-4)


def test_one_pulse_in_a_long_series_under_jit():
    ts, sde = np.arange(601) / 4 - 100, model(DOSES["box"], True)
    logs = jax.jit(lambda size: jc.log_likelihood(sde, ts, 0 * ts, {"size": size}))(2.0)
    moves = np.where(ts[1:] == 2.25, 2 * np.exp(CENTRE - 2.25), 0)
    exact = stats.norm.logpdf(0, moves, np.sqrt(-np.expm1(-0.5) / 8))
    np.testing.assert_allclose(logs, exact, atol=1e-4)


def test_more_jumps_in_a_step_than_traced_code_has_room_for():
    sde = jc.SDE(lambda t, x, a: a * (t % 0.01 < 0.002), lambda t, x, a: 1.0)

    def logs(a):
        return jc.log_likelihood(sde, [0, 1], [0, 1], a)[0]

    assert logs(5.0) == pytest.approx(stats.norm.logpdf(0), abs=1e-6)
    assert np.isnan(jax.jit(logs)(5.0))


def test_a_pulse_in_float32(float32):
    xs, exact = dosed(0.1)
    logs = jc.log_likelihood(model(DOSES["box"], True), TS, xs, {"size": 2.0}, noise=0.1, x0=0)
    np.testing.assert_allclose(logs, exact, atol=1e-2)  # The box's own width is rounded by 2e-4.


def test_the_size_of_a_dose_is_fitted_from_several_series():
    xs, decay = dosed(0)[0], np.exp(-0.25)
    fit = jc.fit_series(model(DOSES["box"], True), [TS, TS[5:]], [xs, xs[5:]], {"size": 1.0})
    gain = np.exp(CENTRE - TS[9])
    assert fit.params["size"] == pytest.approx((xs[9] - decay * xs[8]) / gain, rel=1e-4)
    error = np.sqrt((1 - decay**2) / 16) / gain
    assert fit.standard_errors["size"] == pytest.approx(error, rel=1e-3)
    np.testing.assert_allclose(fit.filtered.mean, np.append(xs, xs[5:]), atol=1e-9)


def lognormal(added, variance):
    """Values whose logarithm gains these means and variances, and each step's log-density."""
    z = np.random.default_rng(0).normal(size=len(added))
    xs = np.exp(np.append(0, np.cumsum(added + np.sqrt(variance) * z)))
    return xs, stats.norm.logpdf(z) - np.log(np.sqrt(variance) * xs[1:])


def growth(start, end):
    """A geometric Brownian motion whose logarithm gains `a` between these times."""
    return jc.SDE(
        lambda t, x, a: x * jnp.where((t > start) & (t < end), a / (end - start), 0),
        lambda t, x, a: 0.3 * x,
    )


@pytest.mark.parametrize(("start", "end"), [(2.0, 2.01), (1.99, 2.0), (1.995, 2.005), (2.05, 2.2)])
@pytest.mark.slow
def test_a_dose_at_an_observation_or_a_tall_one(start, end):
    share = np.diff(np.clip((TS - start) / (end - start), 0, 1))
    xs, exact = lognormal(share - 0.045 / 4, np.full(20, 0.09 / 4))
    np.testing.assert_allclose(jc.log_likelihood(growth(start, end), TS, xs, 1.0), exact, atol=2e-2)


def test_a_pulse_whose_ends_are_times_with_missing_values():
    xs, exact = lognormal((np.arange(20) == 8) - 0.045 / 4, np.full(20, 0.09 / 4))
    ts, xs = np.insert(TS, 9, [2.1, 2.11]), np.insert(xs, 9, [np.nan, np.nan])
    logs = jc.log_likelihood(growth(2.1, 2.11), ts, xs, 1.0)
    np.testing.assert_allclose(logs, np.insert(exact, 8, [0, 0]), atol=2e-2)


def test_a_dose_in_a_batch_of_series_with_a_missing_value():
    xs, exact = lognormal((np.arange(20) == 8) - 0.045 / 4, np.full(20, 0.09 / 4))
    gap, sde = np.where(np.arange(21) == 8, np.nan, xs), growth(2.1, 2.11)
    logs = jax.vmap(lambda xs: jc.log_likelihood(sde, TS, xs, 1.0))(jnp.stack([xs, gap]))
    np.testing.assert_allclose(logs[0], exact, atol=2e-2)
    across = stats.lognorm.logpdf(xs[9], np.sqrt(0.09 / 2), scale=xs[7] * np.exp(1 - 0.045 / 2))
    np.testing.assert_allclose(logs[1, 7:9], [0, across], atol=2e-2)


@pytest.mark.slow
def test_the_size_of_a_dose_at_an_observation_has_its_derivative_and_is_fitted():
    xs, _ = lognormal((np.arange(20) == 8) - 0.045 / 4, np.full(20, 0.09 / 4))
    best, sde = np.log(xs[9] / xs[8]) + 0.045 / 4, growth(2.0, 2.01)
    slope = jax.grad(lambda a: jc.log_likelihood(sde, TS, xs, a).sum())(best - 0.2)
    assert slope == pytest.approx(0.2 / (0.09 / 4), rel=2e-2)
    assert jc.fit_series(sde, TS, xs, 0.8).params == pytest.approx(best, abs=3e-3)


@pytest.mark.parametrize("time", [2.0, CENTRE])
def test_a_jump_of_the_diffusion_at_or_between_observations(time):
    sde = jc.SDE(lambda t, x, a: 0 * x, lambda t, x, a: x * jnp.where(t > time, 0.6, 0.2))
    variance = 0.04 / 4 + 0.32 * np.diff(np.maximum(TS - time, 0))
    xs, exact = lognormal(-variance / 2, variance)
    np.testing.assert_allclose(jc.log_likelihood(sde, TS, xs), exact, atol=1e-2)


def test_a_fit_warns_if_it_makes_a_pulse_that_was_not_there():
    """The pulse lies beyond the series at the start, and the rate brings it in."""
    sde = jc.SDE(lambda t, x, a: a + DOSES["box"](a * t), lambda t, x, a: 0.5)
    with pytest.warns(jc.AccuracyWarning, match="short pulse in t"):
        jc.fit_series(sde, TS, TS + dosed(0, 0)[0], 0.1)


def test_the_derivative_in_the_time_of_a_jump_is_nan_and_that_in_its_height_is_right():
    sde = jc.SDE(lambda t, x, a: jnp.where(t > a["time"], a["height"], 0), lambda t, x, a: 0.5)
    xs = dosed(0)[0]
    slopes = jax.grad(lambda a: jc.log_likelihood(sde, TS, xs, a).sum())(
        {"time": CENTRE, "height": 1.0}
    )
    lasts = np.diff(np.maximum(TS - CENTRE, 0))
    assert np.isnan(slopes["time"])
    assert slopes["height"] == pytest.approx(16 * (np.diff(xs) - lasts) @ lasts, rel=1e-6)


def on_a_grid(sigma, places):
    """The log-density of each step of dX = −sign(X)/2 dt + σ dW, from the generator."""
    x = np.arange(-400, 401) / 100
    up, down = (sigma**2 * 5e3 - side * np.sign(x) * 25 for side in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return np.log(100 * linalg.expm(generator / 4)[400 + places[:-1], 400 + places[1:]])


def test_a_derivative_counts_the_paths_that_cross_a_jump_of_the_drift():
    places = np.random.default_rng(0).normal(0, 30, 21).round().astype(int)
    sde = jc.SDE(lambda t, x, a: -jnp.sign(x) / 2, lambda t, x, a: a)
    slopes = jax.jacfwd(lambda a: jc.log_likelihood(sde, TS, places / 100, a, substeps=3))(0.7)
    exact = (on_a_grid(0.701, places) - on_a_grid(0.699, places)) / 0.002
    # Without them each slope is about 0.2 too low.
    assert np.mean(slopes - exact) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.slow
def test_derivatives_are_nan_only_where_a_jump_of_the_diffusion_is_reached(noise):
    sde = jc.SDE(lambda t, x, a: -x, lambda t, x, a: a[0] * jnp.where(x > a[1], 2, 1))
    xs = dosed(0, 0)[0]
    slope = jax.jit(jax.jacfwd(lambda a: jc.log_likelihood(sde, TS, xs, a, noise=noise).sum()))
    assert np.isnan(slope(jnp.array([0.5, 0.1]))).all()
    assert np.isfinite(slope(jnp.array([0.5, 9.0]))).all()


def test_a_guard_that_is_no_jump_leaves_a_fit_as_it_is():
    xs = np.exp(dosed(0, 0)[0] / 4)
    guarded = jc.SDE(lambda t, x, a: a**2 * x / 2, lambda t, x, a: a * jnp.where(x > 0, x, 0))
    fit = jc.fit_series(guarded, TS, xs, 1.0)
    assert fit.params == pytest.approx(2 * np.sqrt(np.mean(np.diff(np.log(xs)) ** 2)), rel=1e-4)
