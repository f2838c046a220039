"""Rounding, rough forcing and stiffness: the result is right, or a warning names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxchaos as jc
from benchmarks.references import MODELS

BROWNIAN = jc.SDE(lambda t, x, a: 0 * x, lambda t, x, a: 1.0)
OU = jc.SDE(lambda t, x, a: a[0] * (a[1] - x), lambda t, x, a: a[2])
TINY = jc.Chaos(jc.IndexSet.full(1, 1))


@pytest.mark.parametrize("method", [TINY, jc.Restarted(4)], ids=repr)
def test_a_late_start_keeps_its_horizon(float32, method):
    for t0, span in (2024, 1 / 365), (1.7e9, 60):
        sol = jc.solve(BROWNIAN, 0.0, t0 + span, t0=t0, method=method, max_error=None)
        assert sol.variance[0] == pytest.approx(span, rel=1e-5)


def test_a_concrete_time_keeps_its_digits_beside_a_traced_one(float32):
    def variance(t0, ts):
        return jc.solve(BROWNIAN, 0.0, ts, t0=t0, method=TINY, max_error=None).variance

    late = jax.jit(lambda t0: variance(t0, 2024 + 1 / 365))(2024.0)
    assert late[0] == pytest.approx(1 / 365, rel=1e-5)
    assert variance(0.1, jnp.linspace(0.1, 1, 2))[0] == 0


def test_a_time_without_digits_is_told(float32):
    sde = jc.SDE(lambda t, x, a: jnp.cos((t - 1.7e9) / 30), BROWNIAN.diffusion)
    with pytest.warns(jc.AccuracyWarning, match="reads t.*float64"):
        jc.solve(sde, 0.0, 1.7e9 + 60, t0=1.7e9, method=TINY)


@pytest.mark.parametrize("method", [jc.Chaos(), jc.Restarted(4)], ids=repr)
def test_the_error_shows_a_mean_that_float32_cannot_hold(float32, method):
    for level, start, noise in (1e4, 10001, 0.01), (1e8, 2e8, 0.01):
        with pytest.warns(jc.AccuracyWarning, match="float64"):
            sol = jc.solve(OU, start, 1.0, (1.0, level, noise), method=method)
        exact = level + (start - level) * np.exp(-1)
        assert abs(float(sol.mean[0]) - exact) <= sol.error[0] * sol.std[0]


def test_small_steps_add_up_on_a_large_state(float32):
    method = jc.Restarted(1000, cells=3)
    sol = jc.solve(OU, 1e4, 10.0, (1e-6, 2e4, 1.0), method=method, max_error=None)
    assert sol.mean[0] == pytest.approx(10000.1, abs=2e-3)


def forced(t, x, table):
    return jnp.interp(t, *table) - x


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jc.Auto()], ids=repr)
def test_the_estimate_sees_a_table(method):
    knots, spike = np.linspace(0, 5, 201), np.linspace(0, 5, 201)
    spike[120:123] = 3.01, 3.0101, 3.0102
    tables = [(knots, 2 * np.random.default_rng(seed).normal(size=201)) for seed in (0, 1)]
    for knots, values in [*tables, (spike, 1e4 * (np.arange(201) == 121))]:
        sol = jc.solve(
            jc.SDE(forced, lambda t, x, a: 0.5),
            0,
            5,
            (knots, values),
            method=method,
            max_error=1e-3,
        )
        exact = np.sum(
            np.diff(values * np.exp(knots - 5))
            - np.diff(values) / np.diff(knots) * np.diff(np.exp(knots - 5))
        )
        assert abs(sol.mean[0] - exact) / sol.std[0] <= 1.5 * sol.error[0] + 1e-9
        assert sol.ok.all()


def pulses(t, x, areas):
    """Four of area 1, at 0.2, 0.4, 0.6 and 0.8, each far narrower than a cell of the scan."""
    z, table = (t - jnp.array([0.2, 0.4, 0.6])) / 1e-5, 1e4 * (np.arange(10_001) == 8000)
    shapes = jnp.maximum(1 - jnp.abs(z[0]), 0), (z[1] ** 2 < 1) / 2, jax.scipy.stats.norm.pdf(z[2])
    spike = jnp.interp(t, np.linspace(0, 1, len(table)), table)
    return jnp.sin(3 * t) + jnp.sum(areas * jnp.append(1e5 * jnp.stack(shapes), spike)) - x


@pytest.mark.slow
def test_narrow_pulses_on_another_signal_are_found_also_at_amplitude_zero():
    def mean(areas):
        sde = jc.SDE(pulses, BROWNIAN.diffusion)
        return jc.solve(sde, 0, 1, areas, method=TINY, max_error=None).mean[0]

    effects = np.exp(np.array([0.2, 0.4, 0.6, 0.8]) - 1)
    without = (np.sin(3) - 3 * np.cos(3) + 3 / np.e) / 10
    np.testing.assert_allclose([mean(a) for a in np.eye(4)], without + effects, rtol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(mean)(jnp.zeros(4)), effects, rtol=1e-3)


@pytest.mark.parametrize(
    "method",
    [jc.Chaos(jc.IndexSet.full(1, 8)), jc.Chaos(jc.IndexSet.full(3, 4), tail=False)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::jaxchaos.AccuracyWarning")
def test_the_estimate_holds_at_inner_times(method):
    model, ts = MODELS["symmetric_well"], 0.3 * np.linspace(0.05, 1, 20)
    sol = jc.solve(model.sde, model.x0, ts, method=method)
    fine = jc.solve(model.sde, model.x0, ts, method=jc.Restarted(64), max_error=None)
    assert (np.abs(sol.variance / fine.variance - 1) < 2 * sol.error).all()


def test_the_estimate_sees_a_loose_stepper():
    method = jc.Chaos(jc.IndexSet.full(1, 32), jc.Legendre(), tolerance=0.3)
    with pytest.warns(jc.AccuracyWarning):
        sol = jc.solve(OU, 1.0, 1.0, (9.0, 0.0, 1e-3), method=method, max_error=1e-4)
    assert abs(sol.mean[0] - np.exp(-9)) / sol.std[0] <= 1.5 * sol.error[0]


LANGEVIN = jc.SDE(
    lambda t, x, k: jnp.array([x[1], -k * (x[0] + x[1])]), lambda t, x, k: jnp.array([[0], [k]])
)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1e3, 1e6])
def test_auto_solves_a_stiff_vector_model(k):
    ts, matrix = np.array([0.5, 5]), np.array([[0, 1], [-k, -k]])
    sol = jc.solve(LANGEVIN, [1, 0], ts, k, method=jc.Auto(), max_error=1e-3)
    flows, stationary = scipy.linalg.expm(ts[:, None, None] * matrix), np.diag([0.5, k / 2])
    exact = stationary - flows @ stationary @ flows.swapaxes(1, 2)
    np.testing.assert_allclose(sol.mean, flows[..., 0], rtol=1e-4)
    np.testing.assert_allclose(sol.covariance, exact, rtol=1e-4, atol=1e-4)
    assert sol.ok.all()
    if k == 1e3:
        np.testing.assert_allclose(sol.cdf(500**0.5)[1, 1], 0.8414, atol=1e-4)
        assert np.isnan(sol.autocovariance()[0, 1]).all()


@pytest.mark.slow
def test_auto_solves_a_stiff_model_with_a_narrow_law():
    sol = jc.solve(jc.SDE.from_formulas("1.5e4*(2 - x - x^3)", "1"), 3, 1, method=jc.Auto())
    assert sol.variance[0] == pytest.approx(1 / 1.2e5, rel=1e-3) and sol.ok.all()


def test_stiffness_is_named_and_not_the_truncation():
    with pytest.warns(jc.AccuracyWarning, match="stiff.*4,995.*Auto") as caught:
        jc.solve(LANGEVIN, [1, 0], 5, 1e3, method=jc.Chaos())
    assert "order" not in str(caught[0].message)
    with pytest.raises(RuntimeError, match="stiff.*100,000 segments"):
        jc.solve(OU, 1.0, 1.0, (1e5, 0.0, 1.0), method=jc.Restarted(16), max_error=None)
