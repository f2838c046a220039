"""A gradient is as right as its value, or it is NaN."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxchaos as jc

SMALL = jc.IndexSet.full(1, 2)


def family(t, x, p):
    y = x - p["level"]
    smooth = p["push"] - p["rate"] * y + p["wave"] * jnp.sin(y)
    return smooth + p["kink"] * jnp.abs(y - 0.2) + p["step"] * (t < p["when"])


FAMILY = jc.SDE(
    family,
    lambda t, x, p: jnp.where(t < 0.3, p["early"], p["late"]) + p["slope"] * (x - p["level"]),
)
NAMES = "level push rate wave kink step when early late slope start end".split()
KINDS = "smooth", "kinked", "stepped", "stiff", "resting", "far"


def draw(kind, rng):
    p = dict.fromkeys(NAMES, 0.0) | {"when": rng.uniform(0.4, 0.7), "end": rng.uniform(0.8, 1.2)}
    p |= {"rate": rng.uniform(20, 40) if kind in ("stiff", "resting") else rng.uniform(0.2, 1.5)}
    p |= {"wave": rng.uniform(-0.5, 0.5), "slope": rng.uniform(-0.2, 0.2)}
    if kind != "resting":
        p["early"] = p["late"] = rng.uniform(0.3, 0.6)
        p |= {"push": rng.normal(), "start": rng.normal() / 2}
    if kind == "kinked":
        p["kink"] = rng.uniform(-0.5, 0.5)
    if kind == "stepped":
        p |= {"step": rng.normal(), "late": p["early"] * rng.uniform(0.7, 1.4)}
    if kind == "far":
        p["level"] = rng.uniform(1e3, 1e4)
    return np.array([p[name] for name in NAMES])


def moments(method, values):
    p = dict(zip(NAMES, values, strict=True))
    ts = p["end"] * jnp.array([0.77, 1])
    sol = jc.solve(FAMILY, p["level"] + p["start"], ts, p, method=method, max_error=None)
    return jnp.stack([sol.mean - p["level"], sol.variance])


@functools.cache
def references():
    rng, found = np.random.default_rng(0), []
    finer = jax.jit(functools.partial(moments, jc.Restarted(128, cells=61)))
    for kind in KINDS:
        p = draw(kind, rng)
        slopes = [finer(p + h) - finer(p - h) for h in 2e-3 * np.eye(len(p))]
        found.append((kind, p, finer(p), np.stack(slopes, -1) / 4e-3))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jc.Chaos(jc.IndexSet.weighted(4, 48), jc.Legendre()), jc.Restarted(48)], ids=repr
)
def test_drawn_models_against_differences_of_a_finer_solve(optimised, method):
    both = jax.jit(jax.jacfwd(lambda p: (moments(method, p),) * 2, has_aux=True))
    for kind, p, truth, wanted in references():
        # In the units of `error`; a resting model has none, and takes those of its slopes.
        unit = (
            np.stack([np.sqrt(truth[1]), truth[1]]) if kind != "resting" else np.full((2, 2), 0.1)
        )
        scale = np.maximum(unit[..., None], np.abs(wanted))
        slopes, values = both(p)
        value_error = (np.abs(values - truth) / unit).max()
        errors = np.abs(slopes - wanted) / scale
        assert errors.max() < 5e-3 + 10 * value_error, (kind, NAMES[errors.max((0, 1)).argmax()])


RESTING = jc.SDE(lambda t, x, a: a - 50 * x, lambda t, x, a: 0.2 * x)


@pytest.mark.parametrize("method", [None, jc.Chaos(SMALL, solver=diffrax.Tsit5())], ids=["", "own"])
def test_at_a_resting_solution(method):
    slope = jax.grad(lambda a: jc.solve(RESTING, 0, 1, a, method=method, max_error=None).mean[0])
    assert slope(0.0) == pytest.approx(0.02, rel=1e-5)


@pytest.mark.slow
def test_in_the_knots_of_a_flat_volatility():
    knots, method = np.linspace(0, 1, 9), jc.Chaos(jc.IndexSet.full(1, 4), jc.Legendre())
    sde = jc.SDE(lambda t, x, a: 0 * x, lambda t, x, a: jnp.interp(t, knots, a))

    def variance(values):
        return jc.solve(sde, 0, [0.5, 1], values, method=method, max_error=None).variance[0]

    areas = np.array([0.5, 1, 1, 1, 0.5, 0, 0, 0, 0]) / 8
    np.testing.assert_allclose(jax.grad(variance)(jnp.full(9, 0.3)), 0.6 * areas, atol=1e-5)


def test_in_an_inner_time_of_a_fast_relaxation():
    sde = jc.SDE(lambda t, x, a: -15 * x, lambda t, x, a: 0.3)
    method = jc.Chaos(jc.IndexSet.full(1, 32), jc.Legendre())

    def variance(t):
        return jc.solve(sde, 1, jnp.array([t, 1]), method=method, max_error=None).variance[0]

    # The variance has settled at 0.003.
    assert jax.jvp(variance, (0.6,), (1.0,))[1] == pytest.approx(0, abs=3e-6)


STEPS = jc.SDE(
    lambda t, x, a: jnp.array([1, -0.5, 2])[jnp.searchsorted(jnp.array([a[0], 9]), t)],
    lambda t, x, a: jnp.where(t < a[1], 0.4, 0.2),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jc.Chaos(jc.IndexSet.full(1, 4), jc.Haar()), jc.Restarted(4, cells=3)], ids=repr
)
def test_in_the_times_across_steps_and_at_the_start(method):
    def moments(times):
        sol = jc.solve(STEPS, 0, times[1:5], times[5:], t0=times[0], method=method, max_error=None)
        return jnp.stack([sol.mean, sol.variance])

    def exact(times):
        ts, (drift, noise) = times[1:5], times[5:]
        mean = jnp.minimum(ts, drift) - times[0] - 0.5 * jnp.maximum(ts - drift, 0)
        variance = 0.16 * (jnp.minimum(ts, noise) - times[0]) + 0.04 * jnp.maximum(ts - noise, 0)
        return jnp.stack([mean, variance])

    times = jnp.array([0, 0, 0.3, 0.8, 1, 0.25, 0.5])
    np.testing.assert_allclose(jax.jacrev(moments)(times), jax.jacrev(exact)(times), atol=1e-6)


def test_moves_that_cannot_be_followed_give_nan_and_spoil_no_other():
    """Two steps at one time that part, and a step in σ that is too short for the modes."""
    sde = jc.SDE(lambda t, x, a: a[0] + (t < a[1]), lambda t, x, a: 1.0 + (t > 0.5) + (t < a[2]))

    def both(*args):
        sol = jc.solve(sde, 0, 1, args, method=jc.Chaos(jc.IndexSet.full(1, 4)), max_error=None)
        return jnp.array([sol.mean[0], sol.variance[0]])

    slopes = np.array(jax.jacfwd(both, (0, 1, 2))(1.0, 0.5, 0.01))
    np.testing.assert_allclose(slopes[0], [1, 0], atol=1e-9)
    assert np.isnan(slopes[1]).all() and np.isnan(slopes[2, 1])


@pytest.mark.slow
def test_in_a_strike_to_the_second_order():
    gbm = jc.SDE(lambda t, x, a: 0 * x, lambda t, x, a: 0.2 * x)
    sol = jc.solve(gbm, 100.0, 1.0, method=jc.Chaos(jc.IndexSet.full(6, 1)))

    def prices(strike):
        return sol.expect(lambda x: jnp.array([x > strike, jnp.maximum(x - strike, 0)]))[0]

    def digital(strike):
        return jax.scipy.stats.norm.cdf((jnp.log(100 / strike) - 0.02) / 0.2)

    first, second = jax.jvp(jax.jacrev(prices), (100.0,), (1.0,))
    density = norm.pdf(0.1) / 20
    np.testing.assert_allclose(first, [-density, -digital(100.0)], rtol=1e-3)
    np.testing.assert_allclose(second, [jax.hessian(digital)(100.0), density], rtol=2e-3)


def test_in_the_strike_of_a_basket():
    sde = jc.SDE(lambda t, x, a: 0 * x, lambda t, x, a: jnp.eye(2))
    sol = jc.solve(sde, [0, 0], 1, method=jc.Chaos(jc.IndexSet.full(1, 1, 2)), max_error=None)

    def prices(strike):
        return sol.expect(
            lambda x: jnp.array([x.sum() > strike, jnp.maximum(x.sum() - strike, 0)])
        )[0]

    first, second = jax.jvp(jax.jacfwd(prices), (0.5,), (1.0,))
    law = norm(0, 2**0.5)
    np.testing.assert_allclose(first, [-law.pdf(0.5), -law.sf(0.5)], rtol=5e-3)
    np.testing.assert_allclose(second, [law.pdf(0.5) / 4, law.pdf(0.5)], rtol=3e-2)


def test_past_a_failed_member_that_the_loss_masks():
    sde = jc.SDE(lambda t, x, c: c * x**2 - x, lambda t, x, c: 0.05)
    starts, method = jnp.array([0.2, 0.5, 3]), jc.Chaos(jc.IndexSet.full(2, 4))

    def losses(c, starts):
        sol = jc.solve_batch(sde, starts, 2, c, in_axes=(0, None), method=method, max_error=None)
        masked = [jnp.where(sol.ok, a, 0).sum() for a in (sol.mean, sol.std, sol.moment(2))]
        return jnp.array([*masked, sol.mean.sum()])

    slopes = jax.jacrev(losses)(1.0, starts)
    good = (
        losses(1.001, starts.at[2].set(np.nan)) - losses(0.999, starts.at[2].set(np.nan))
    ) / 2e-3
    assert slopes[0] == pytest.approx(0.1034, abs=1e-4) and np.isnan(slopes[3])
    np.testing.assert_allclose(slopes[:3], good[:3], rtol=1e-3)


@pytest.mark.parametrize("adjoint", [diffrax.BacksolveAdjoint(), diffrax.ForwardMode()], ids=repr)
def test_adjoints_under_grad_with_many_inputs(adjoint):
    sde, method = (
        jc.SDE(lambda t, x, k: -k.sum() * x, lambda t, x, k: 0.3),
        jc.Chaos(SMALL, adjoint=adjoint),
    )
    slope = jax.grad(lambda k: jc.solve(sde, 1, 1, k, method=method, max_error=None).mean[0])
    np.testing.assert_allclose(slope(jnp.ones(16) / 16), -np.exp(-1), rtol=1e-5)


def test_the_adjoint_of_a_steady_state_is_refused():
    with pytest.raises(ValueError, match="steady state.*RecursiveCheckpointAdjoint"):
        jc.Chaos(SMALL, adjoint=diffrax.ImplicitAdjoint())
