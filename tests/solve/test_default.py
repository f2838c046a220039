"""A call that names no method: plain, traced and in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for
from scipy import stats

import jaxchaos as jc
from benchmarks.references import MODELS, TIMES, VECTORS, error, lognormal
from benchmarks.vectors import model

GOMPERTZ = jc.SDE.from_formulas("-x*log(x)", "s*x")
DUFFING = jc.SDE.from_equations("dx = v*dt\ndv = (-k*x - x^3 - 0.264*v)*dt + 0.266*dW")


def gompertz(s, t, x0=1e-3):
    """The logarithm is an Ornstein-Uhlenbeck process."""
    mean = (np.log(x0) + s * s / 2) * np.exp(-t) - s * s / 2
    return stats.lognorm(s * np.sqrt(-np.expm1(-2 * t) / 2), scale=np.exp(mean))


@jax.jit
def grown(s):
    return jc.solve(GOMPERTZ, 1e-3, 2.0, {"s": s})


@pytest.mark.parametrize("name", ["double_well", "sine"])
def test_a_scalar_has_five_digits(name):
    sol = jc.solve(MODELS[name].sde, MODELS[name].x0, TIMES)
    assert sol.ok.all() and (MODELS[name].error(sol) < 1e-5).all()


@pytest.mark.parametrize(("s", "limit"), [(0.3, 1e-5), (1e-4, 1e-2)], ids=["mesh", "short steps"])
def test_a_traced_scalar_takes_the_method_that_holds_its_law(s, limit):
    sol, law = grown(s), gompertz(s, 2.0)
    assert sol.ok.all() and error(sol.mean, sol.variance, law.mean(), law.var()) < limit
    assert sol.cdf(law.ppf(0.2))[0] == pytest.approx(0.2, abs=10 * limit)


@pytest.mark.slow
def test_each_member_of_a_vmap_has_its_own_method_and_gradient():
    def tail(s):
        return jnp.log(grown(s).expect(lambda x: x**2)[0] - grown(s).mean[0] ** 2)

    s = np.array([0.3, 1e-3])
    values, slopes = jax.vmap(jax.value_and_grad(tail))(s)
    up, down = (np.log(gompertz(s * factor, 2.0).var()) for factor in (1.001, 0.999))
    np.testing.assert_allclose(values, np.log(gompertz(s, 2.0).var()), atol=1e-2)
    np.testing.assert_allclose(slopes, (up - down) / (0.002 * s), rtol=1e-2)


def test_a_narrow_law_is_right_without_an_estimate():
    sol = jc.solve(GOMPERTZ, 1e-3, 2.0, {"s": 1e-4}, max_error=None)
    assert (
        np.isnan(sol.error).all()
        and error(sol.mean, sol.variance, *gompertz(1e-4, 2.0).stats()) < 1e-2
    )


def test_grad_alone_refines_as_a_plain_call_does():
    slope = jax.grad(lambda s: jc.solve(GOMPERTZ, 1e-3, 2.0, {"s": s}).std[0])(1e-4)
    assert slope == pytest.approx(gompertz(1e-4, 2.0).std() / 1e-4, rel=1e-2)


def test_an_oscillator_finds_its_segments_under_jit():
    """The variance is from simulated paths."""
    sol = jax.jit(lambda k: jc.solve(DUFFING, [1, 0], 10.0, {"k": k}))(8.74)
    assert sol.ok.all() and sol.variance[0, 0] == pytest.approx(0.0149, rel=1e-2)


@pytest.mark.parametrize("name", [name for name in VECTORS if len(VECTORS[name][1]) in (2, 4)])
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_vector_models_under_jit(name):
    (sde, x0, args), (t, mean, variance) = model(name), VECTORS[name]
    sol = jax.jit(lambda x0: jc.solve(sde, x0, t, args))(x0)
    assert sol.ok.all() and error(sol.mean[0], sol.variance[0], mean, variance).max() < 1e-2


@pytest.mark.parametrize("inputs", [1, 13], ids=["forward", "reverse"])
@pytest.mark.slow
def test_the_gradient_of_a_vector_under_jit(inputs):
    """A term that is 0 hides that the model is linear. Its mean is cos(√k t)."""
    sde = jc.SDE(
        lambda t, x, k: jnp.array([x[1], 0 * x[0] ** 3 - k.sum() * x[0]]),
        lambda t, x, k: jnp.array([[0], [0.2]]),
    )
    slope = jax.jit(jax.grad(lambda k: jc.solve(sde, [1, 0], 3.0, k).mean[0, 0]))
    np.testing.assert_allclose(slope(jnp.full(inputs, 4 / inputs)), -0.75 * np.sin(6), rtol=1e-2)


@pytest.mark.parametrize(("sde", "x0"), [(GOMPERTZ, 1.0), (DUFFING, [1.0, 0])], ids=["1", "2"])
@pytest.mark.slow
def test_the_ladder_lowers_for_cuda_without_calls_to_the_host(sde, x0):
    def total(a):
        return jc.solve(sde, x0, 1.0, {"s": a, "k": a}).variance.sum()

    assert "callback" not in lowered_for("cuda", jax.grad(total), 0.3)


def test_an_affine_model_takes_one_expansion_where_that_serves():
    def solved(sigma):
        return jc.solve(jc.models.gbm.sde, 1.0, 5.0, {"mu": 0.0, "sigma": sigma})

    mild, traced = solved(0.2), jax.jit(solved)
    assert isinstance(mild.method, jc.Chaos)
    np.testing.assert_allclose(traced(0.2).coefficients, mild.coefficients, atol=1e-10)
    for wide in solved(1.0), traced(1.0):
        assert wide.variance[0] == pytest.approx(lognormal(0, 1, 1, 5).var(), rel=1e-5)
        with pytest.raises(ValueError, match=r"jc\.Chaos\(\).*Auto\(restart=False\)"):
            wide.coefficients  # noqa: B018


def test_a_gaussian_law_under_jit_on_a_long_horizon():
    sde = jc.SDE.from_formulas("-k*x", "1")
    sol = jax.jit(lambda k: jc.solve(sde, 1.0, 10.0, {"k": k}))(50.0)
    assert sol.ok.all() and sol.variance[0] == pytest.approx(0.01, rel=1e-4)


def test_chaos_without_indices_is_the_moderate_expansion():
    well = MODELS["double_well"]
    sol = jc.solve(well.sde, well.x0, 0.3, method=jc.Chaos())
    assert well.error(sol) < 1e-2 and sol.coefficients.shape == (1, len(sol.method.indices))
    assert repr(jc.Chaos()) == "Chaos()" and jc.Chaos() == jc.Chaos(basis=jc.Legendre())


def test_what_falls_short_raises_or_is_nan(float32):
    """Float32 cannot hold so little noise on so large a state."""

    def solved(level, **options):
        return jc.solve(
            jc.SDE.from_formulas("m - x", "0.01"), level, [0, 1], {"m": level}, **options
        )

    with pytest.raises(RuntimeError, match=r"estimated error is.*float64"):
        solved(1e5)
    for sol in solved(1e5, throw=False), jax.jit(solved)(1e5):
        assert sol.ok.tolist() == [True, False] and sol.error[1] > 1e-2
        for values in sol.mean, sol.std, sol.covariance, sol.quantile(0.5), sol.expect(jnp.abs):
            assert np.isnan(values).tolist() == [False, True]


def test_a_batch_refines_only_the_members_that_need_it():
    s = np.array([0.3, 0.25, 1e-4, np.nan, 0.35, 0.2])
    sols, law = jc.solve_batch(GOMPERTZ, 1e-3, 2.0, {"s": s}), gompertz(s, 2.0)
    errors, sizes = (
        error(sols.mean[:, 0], sols.variance[:, 0], *law.stats()),
        sols.stats["num_steps"],
    )
    assert sols.ok[:, 0].tolist() == [True, True, True, False, True, True]
    assert (errors[s > 0.1] < 1e-5).all() and errors[2] < 1e-2
    assert sizes[2] > 0 and not sizes[s > 0.1].any()  # A mesh takes no steps.
    np.testing.assert_allclose(sols.quantile(0.5)[:, 0], law.median(), rtol=1e-3)
    narrow = jax.tree.map(lambda a: a[2], sols)
    assert narrow.expect(jnp.log)[0] == pytest.approx(np.log(law.median()[2]), rel=1e-3)


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "grad alone"])
@pytest.mark.slow
def test_a_member_that_fails_spoils_no_gradient_of_a_refined_batch(transform):
    def loss(factor):
        args = {"s": jnp.append(factor * np.array([0.3, 1e-4]), np.nan)}
        std, ok = jc.solve_batch(GOMPERTZ, 1e-3, 2.0, args, keep=lambda sol: (sol.variance, sol.ok))
        return jnp.log(jnp.where(ok, std, 1)).sum()

    up, down = (np.log(gompertz(np.array([0.3, 1e-4]) * a, 2.0).var()).sum() for a in (1.01, 0.99))
    assert transform(jax.grad(loss))(1.0) == pytest.approx((up - down) / 0.02, rel=1e-2)


def test_what_a_batch_keeps_may_read_a_traced_number():
    def total(power):
        args = {"mu": np.zeros(2), "sigma": np.array([0.1, 0.2])}
        return jc.solve_batch(
            jc.models.gbm.sde, 1.0, 1.0, args, keep=lambda sol: sol.variance**power
        ).sum()

    variances = np.expm1([0.01, 0.04])
    assert jax.grad(total)(1.0) == pytest.approx(variances @ np.log(variances), rel=1e-3)


def test_a_member_that_falls_short_is_nan(float32):
    sde, levels = jc.SDE.from_formulas("m - x", "0.01"), np.array([1.0, 2.0, 1e5])
    with pytest.warns(jc.AccuracyWarning, match="1 of 3 members.*NaN"):
        sols = jc.solve_batch(sde, levels, 1.0, {"m": levels}, in_axes=(0, 0))
    np.testing.assert_allclose(sols.mean[:, 0], [1, 2, np.nan], rtol=1e-5)


def test_a_fit_takes_a_finer_method_where_its_estimate_needs_one():
    """One expansion serves at the start, and misses the variance at the estimate."""

    def loss(sigma):
        sol = jc.solve(jc.models.gbm.sde, 1.0, 5.0, {"mu": 0.0, "sigma": sigma})
        return (jnp.log(sol.variance[0]) - np.log(np.expm1(5))) ** 2

    assert jc.fit(loss, 0.2).params == pytest.approx(1.0, rel=1e-4)
