import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.closed_forms import GBM
from benchmarks.references import error

SMALL = jc.IndexSet.full(3, 3)
QUADRATIC = jc.SDE(lambda t, x, a: a["a"] * x + a["b"] * x**2, lambda t, x, a: 0.1 * x)
TS = np.array([0.5, 1.0])


@pytest.mark.parametrize(
    "method",
    [
        jc.Chaos(SMALL, projection="polynomial"),
        jc.Chaos(SMALL, projection="general"),
        jc.Restarted(8),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_bad_members_spoil_no_other(method):
    a = np.array([0.1, 0.2, np.nan, 0.3, -1e7, 0.4, 0.5, 0.6, 0.7])
    b = np.array([-0.1, 9.0, 0, -0.2, 0, -0.3, 0, -0.1, -0.2])
    options = {"method": method, "max_error": 0.1}
    batch = jc.solve_batch(QUADRATIC, 1.0, TS, {"a": a, "b": b}, chunk_size=5, **options)
    bad = [1, 2, 4]
    assert np.isnan(batch.mean[np.array(bad)]).all() and not batch.ok[np.array(bad)].any()
    for i in np.setdiff1d(range(9), bad):
        one = jc.solve(QUADRATIC, 1.0, TS, {"a": a[i], "b": b[i]}, **options)
        assert error(batch.mean[i], batch.variance[i], one.mean, one.variance).max() < 1e-5
        np.testing.assert_allclose(batch.error[i], one.error, atol=1e-5)
        assert batch.ok[i].all()


def test_axes_keep_progress_and_gradients(capsys):
    x0, method = np.linspace(1, 2, 10), jc.Chaos(jc.IndexSet.full(6, 1))

    def variances(sigma, **options):
        return jc.solve_batch(
            GBM,
            x0,
            1.0,
            {"mu": 0, "sigma": sigma},
            in_axes=(0, {"mu": None, "sigma": 0}),
            keep=lambda sol: sol.variance[-1],
            method=method,
            max_error=None,
            chunk_size=4,
            **options,
        )

    sigma = np.linspace(0.1, 0.4, 10)
    np.testing.assert_allclose(
        variances(sigma, progress=True), x0**2 * np.expm1(sigma**2), rtol=1e-5
    )
    assert "10/10" in capsys.readouterr().err
    gradient = jax.jit(jax.grad(lambda s: variances(s).sum()))(sigma)
    np.testing.assert_allclose(gradient, 2 * sigma * x0**2 * np.exp(sigma**2), rtol=1e-5)


def test_threads_keep_the_order_and_the_callers_precision(monkeypatch, float32):
    monkeypatch.setattr("jaxchaos._solve.batch.cores", lambda: 3)
    starts, args = np.linspace(1, 2, 200), {"mu": 0.1, "sigma": 0.2}
    options = {"in_axes": (0, None), "method": jc.Restarted(2), "max_error": None}
    sols = jc.solve_batch(GBM, starts, 1.0, args, **options)
    assert sols.mean.dtype == np.float32
    np.testing.assert_allclose(sols.mean[:, 0], starts * np.exp(0.1), rtol=1e-5)


def test_a_batch_has_the_whole_law_and_warns():
    args = {"mu": jnp.zeros(4), "sigma": jnp.array([0.1, 0.2, 0.3, 1.5])}
    with pytest.warns(jc.AccuracyWarning, match="1 of 4 members"):
        sol = jc.solve_batch(GBM, 1.0, 1.0, args, method=jc.Chaos(jc.IndexSet.full(4, 1)))
    assert sol.ok[:, 0].tolist() == [True, True, True, False] and sol.coefficients.shape == (
        4,
        1,
        5,
    )
    np.testing.assert_allclose(sol.moment(3)[:3, 0], np.exp(3 * args["sigma"][:3] ** 2), rtol=1e-4)
    np.testing.assert_allclose(sol.paths(np.zeros(1))[0, 0], np.exp(-0.005), rtol=1e-6)


def test_the_gradient_of_meshes_whose_estimates_are_read():
    def total(factor):
        args, method = {"mu": np.zeros(2), "sigma": factor * np.array([0.2, 0.3])}, jc.Spectral(6)
        sols = jc.solve_batch(GBM, 1.0, 1.0, args, method=method)
        return jnp.where(sols.ok, sols.variance, 0).sum()

    assert jax.grad(total)(1.0) == pytest.approx(
        0.08 * np.exp(0.04) + 0.18 * np.exp(0.09), rel=1e-4
    )


def test_auto_serves_the_hardest_member():
    rates = np.array([np.nan, 0.1, 0.2, 0.5, 6.0])
    sol = jc.solve_batch(
        jc.SDE.from_formulas("-k*x", "1"), 1.0, 1.0, {"k": rates}, method=jc.Auto(), max_error=1e-3
    )
    exact = np.exp(-rates), -np.expm1(-2 * rates) / (2 * rates)
    assert (error(sol.mean[:, 0], sol.variance[:, 0], *exact)[1:] < 1e-3).all()
    assert sol.ok[:, 0].tolist() == [False, True, True, True, True]


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ({"mu": np.ones(3), "sigma": 1.0}, {}, r"args\['sigma'\] has shape \(\)"),
        ({"mu": np.ones(3), "sigma": np.ones(2)}, {}, "same length"),
        ({"mu": 1.0, "sigma": 1.0}, {"in_axes": (None, None)}, "finds none"),
        ({"mu": np.ones(3), "sigma": 1.0}, {"in_axes": (None, {"mu": 0})}, "structure"),
        ({"mu": np.ones(10**7), "sigma": np.ones(10**7)}, {"max_error": None}, "keep="),
    ],
)
def test_mistakes(args, options, message):
    with pytest.raises(ValueError, match=message):
        jc.solve_batch(GBM, 1.0, 1.0, args, **options)


@pytest.mark.parametrize("method", [None, jc.Auto()], ids=repr)
def test_too_large_a_result_is_refused_before_any_solve(method):
    calls = []

    def level(x):
        calls.append(x)
        return x

    @jax.custom_jvp
    def seen(x):
        return jax.pure_callback(level, x, x, vmap_method="expand_dims")

    seen.defjvp(lambda x, tangent: (seen(*x), tangent[0]))

    def drift(t, x, a):
        return -a * seen(x)

    sde, ts = jc.SDE(drift, lambda t, x, a: 1.0), np.linspace(0, 1, 1000)
    with pytest.raises(ValueError, match="keep="):
        jc.solve_batch(sde, 1.0, ts, np.ones(10**6), method=method, max_error=method and 0.01)
    assert not calls
