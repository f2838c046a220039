"""Nonlinear and vector models against outside answers, in every projection."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxchaos as jc
from benchmarks.closed_forms import GBM, Burgers
from benchmarks.references import MODELS, error

PATHWISE = {
    "tanh": ("-x*(1 - x^2)/4", "(1 - x^2)/2", 0.2, lambda t, w: np.tanh(w / 2 + np.arctanh(0.2))),
    "arctan": (
        "-0.04*sin(x)*cos(x)^3",
        "0.2*cos(x)^2",
        0.5,
        lambda t, w: np.arctan(0.2 * w + np.tan(0.5)),
    ),
    "time": (
        "0.5/sqrt(1 + t) - x/(2 + 2*t)",
        "0.3/sqrt(1 + t)",
        1.0,
        lambda t, w: (1 + 0.5 * t + 0.3 * w) / np.sqrt(1 + t),
    ),
    "cube": ("x^(1/3)/3 + 6*x^(2/3)", "x^(2/3)", 8.0, lambda t, w: (2 * t + 2 + w / 3) ** 3),
}


@pytest.mark.parametrize("name", PATHWISE)
def test_paths_follow_their_brownian_motion(name):
    drift, diffusion, x0, exact = PATHWISE[name]
    ts = np.array([0.5, 1.0])  # Here two Haar functions hold W exactly.
    method = jc.Chaos(jc.IndexSet.full(7, 2), jc.Haar())
    sol = jc.solve(jc.SDE.from_formulas(drift, diffusion), x0, ts, method=method, max_error=None)
    xi = np.random.default_rng(0).normal(size=(200, 2))
    np.testing.assert_allclose(sol.brownian(xi)[-1], xi[:, 0], atol=1e-12)
    misses = sol.paths(xi) - exact(ts[:, None], sol.brownian(xi))
    assert (np.sqrt(np.mean(misses**2, axis=1)) < 5e-3 * sol.std).all()


def test_burgers_with_128_states(optimised):
    burgers = Burgers()
    method = jc.Chaos(jc.IndexSet.weighted(5, 4), jc.Legendre())
    sol = jc.solve(burgers.sde, burgers.x0, 0.8, method=method, max_error=None)
    assert error(sol.mean[0], sol.variance[0], *burgers.moments(0.8)).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "finest", "limit"),
    [("double_well", (12, 6), 1e-3), ("ginzburg_landau", (9, 8), 3e-4), ("cir", (9, 8), 3e-4)],
)
def test_moments_converge(name, finest, limit):
    model = MODELS[name]
    methods = [jc.Chaos(jc.IndexSet.weighted(*size), jc.Legendre()) for size in ((3, 2), finest)]
    coarse, fine = (
        model.error(jc.solve(model.sde, model.x0, 1.0, method=m, max_error=None)) for m in methods
    )
    assert fine < limit and fine < coarse / 10


def test_the_tail_correction_mends_the_mean_and_early_variance():
    model, indices = MODELS["logistic"], jc.IndexSet.full(3, 4)
    plain, mended = (
        model.error(
            jc.solve(
                model.sde, model.x0, [0.3, 1], method=jc.Chaos(indices, tail=tail), max_error=None
            )
        )
        for tail in (False, True)
    )
    assert (mended < plain / 10).all()


def test_projections_agree():
    """A cubic vector model on a set so small that quadrature is exact."""
    sde = jc.SDE(
        lambda t, x, a: jnp.array([x[1], x[0] - x[0] ** 3 - x[0] * x[1]]),
        lambda t, x, a: jnp.array([[0.0], [0.3 + 0.1 * x[0]]]),
    )
    polynomial, general = (
        jc.solve(
            sde,
            [0.5, 0.0],
            1.0,
            method=jc.Chaos(jc.IndexSet.full(3, 2), projection=kind),
            max_error=None,
        )
        for kind in ("polynomial", "general")
    )
    np.testing.assert_allclose(polynomial.coefficients, general.coefficients, atol=1e-10)
    args = {"mu": 0.3, "sigma": 0.5}
    affine, general = (
        jc.solve(
            GBM,
            1.0,
            1.0,
            args,
            method=jc.Chaos(jc.IndexSet.full(3, 6), projection=kind),
            max_error=None,
        )
        for kind in ("affine", "general")
    )
    np.testing.assert_allclose(affine.coefficients, general.coefficients, atol=1e-10)
    with pytest.raises(ValueError, match="not proven affine"):
        jc.solve(sde, [0.5, 0.0], 1.0, method=jc.Chaos(jc.IndexSet.full(3, 2), projection="affine"))


@pytest.mark.slow
def test_products_reach_32_modes(optimised):
    model = MODELS["logistic"]
    sol = jc.solve(
        model.sde,
        model.x0,
        1.0,
        method=jc.Chaos(jc.IndexSet.full(3, 32), jc.Haar()),
        max_error=None,
    )
    assert model.error(sol) < 1e-4


def test_two_noises_against_the_lyapunov_equation():
    a, s = np.array([[0, 1], [-2, -0.5]]), np.array([[0.1, 0], [0.2, 0.4]])
    sol = jc.solve(jc.SDE(lambda t, x, _: a @ x, lambda t, x, _: s), [1, 0], [1.0, 2.0])
    block = expm(2 * np.block([[-a, s @ s.T], [0 * a, a.T]]))  # Van Loan's method.
    covariance = block[2:, 2:].T @ block[:2, 2:]
    np.testing.assert_allclose(sol.mean[-1], expm(2 * a)[:, 0], atol=1e-6)
    np.testing.assert_allclose(sol.covariance[-1], covariance, atol=1e-6)
    assert sol.ok.all() and sol.coefficients.shape == (2, 65, 2)


@pytest.mark.parametrize("method", [None, jc.Restarted(8)], ids=repr)
def test_stratonovich_with_two_noises(method):
    sde = jc.SDE(
        lambda t, x, a: 0 * x, lambda t, x, a: jnp.array([0.3, 0.4]) * x, stratonovich=True
    )
    sol = jc.solve(sde, 1.0, 1.0, method=method)
    assert error(sol.mean, sol.variance, np.exp(0.125), np.exp(0.25) * np.expm1(0.25)) < 1e-4


def test_equinox_modules_are_differentiated():
    class Pull(eqx.Module):
        rate: jax.Array

        def __call__(self, t, x, args):
            return -self.rate * x

    def mean(pull):
        return jc.solve(jc.SDE(pull, lambda t, x, a: 1.0), 1.0, 1.0, max_error=None).mean[0]

    assert jax.jit(jax.grad(mean))(Pull(jnp.asarray(2.0))).rate == pytest.approx(
        -np.exp(-2), rel=1e-5
    )


@pytest.mark.parametrize("method", [None, jc.Auto()], ids=repr)
def test_float32_at_any_scale(float32, method):
    sde = jc.SDE(lambda t, x, a: a[0] - x, lambda t, x, a: a[1])
    for level, noise in (1e-8, 1e-9), (1e8, 1e7), (3, 1):
        sol = jc.solve(sde, 2 * level, [0, 1], (level, noise), method=method, max_error=1e-4)
        assert sol.mean.dtype == np.float32 and sol.ok.all() and sol.error[0] == 0
        np.testing.assert_allclose(sol.mean[1], level * (1 + np.exp(-1)), rtol=5e-6)
        np.testing.assert_allclose(sol.variance[1], noise**2 * -np.expm1(-2) / 2, rtol=1e-4)


@pytest.mark.parametrize("method", [jc.Chaos(jc.IndexSet.full(3, 3)), jc.Restarted(8)], ids=repr)
def test_no_noise_and_no_time(method):
    sde = jc.SDE.from_formulas("-sin(x)", "s")
    sol = jc.solve(sde, 1, [0, 2], {"s": 0}, method=method)
    exact = 2 * np.arctan(np.tan(0.5) * np.exp(-2))
    np.testing.assert_allclose(sol.mean[1], exact, rtol=1e-5)
    assert not sol.variance.any() and sol.error[0] == 0 and sol.ok.all()
    assert abs(sol.mean[1] - exact) <= 3 * sol.error[1] + 1e-7 < 1e-5
    sol = jc.solve(sde, 1, [0, 0], {"s": 1}, method=method)
    assert (sol.mean == 1).all() and not sol.variance.any() and sol.ok.all()


def test_a_changed_outside_value_is_noticed():
    outside = {"rate": 1.0}
    sde = jc.SDE(lambda t, x, a: -outside["rate"] * x, lambda t, x, a: 1.0)
    for rate in 1.0, 2.0:
        outside["rate"] = rate
        sol = jc.solve(sde, 1.0, 1.0, method=jc.Chaos(jc.IndexSet.full(1, 1)), max_error=None)
        assert sol.mean[0] == pytest.approx(np.exp(-rate), rel=1e-5)


@pytest.mark.parametrize("solver", [None, diffrax.Dopri5()], ids=["default", "given"])
def test_diffrax_integrates_a_model_with_complex_constants_in_silence(monkeypatch, solver):
    calls, diffeqsolve = [], diffrax.diffeqsolve
    monkeypatch.setattr(
        diffrax, "diffeqsolve", lambda *a, **k: calls.append(1) or diffeqsolve(*a, **k)
    )
    rates = -1 + 2j * np.fft.fftfreq(5)
    sde = jc.SDE(
        lambda t, x, a: jnp.fft.ifft(rates * jnp.fft.fft(x)).real, lambda t, x, a: jnp.ones((5, 1))
    )
    x0, method = np.arange(5.0), jc.Chaos(jc.IndexSet.full(1, 2), solver=solver)
    sol = jc.solve(sde, x0, 1.0, method=method, max_error=None)
    assert calls
    np.testing.assert_allclose(
        sol.mean[0], np.fft.ifft(np.exp(rates) * np.fft.fft(x0)).real, atol=1e-6
    )


@pytest.mark.slow
def test_a_second_derivative_in_a_knot_that_the_modes_miss_is_nan():
    knots = np.linspace(0, 1, 53)
    sde = jc.SDE(
        lambda t, x, a: 0 * x,
        lambda t, x, a: a[1] * (1 + t) + jnp.interp(t, knots, jnp.zeros(53).at[26].set(a[0])),
    )

    def variance(a):
        return jc.solve(sde, 0.0, 1.0, a, max_error=None).variance[0]

    def curvature(direction):
        def slope(a):
            return jax.jvp(variance, (a,), (direction,))[1]

        return jax.jvp(slope, (jnp.array([0.0, 0.2]),), (direction,))[1]

    knot, level = jax.jit(jax.vmap(curvature))(jnp.eye(2))
    assert np.isnan(knot) and level == pytest.approx(14 / 3, rel=1e-3)
