"""A solve answers for the model as it is now, whatever its functions read."""

import dataclasses
import functools
import gc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc

RATE = 1.0
WHOLE = 1
RATES = (1.0,)
TABLE = np.ones(3)
SETTINGS = types.SimpleNamespace(k=1.0)


def noise(t, x, args):
    return 0.3


def scaled(factor, t, x, args):
    return -factor * RATE * x


@dataclasses.dataclass
class Decay:
    k: float

    def drift(self, t, x, args):
        return -self.k * x


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class DecayTree:
    k: jax.Array

    def __call__(self, t, x, args):
        return -self.k * x


@jax.custom_jvp
def decay(x):
    return -RATE * x


decay.defjvps(lambda dx, _, x: -RATE * dx)
HOLDER, TREE = Decay(1.0), DecayTree(jnp.ones(()))

READERS = {
    "object in args": (lambda t, x, a: -a.k * x, HOLDER),
    "bound method": (HOLDER.drift, None),
    "mutable pytree": (TREE, None),
    "tuple": (lambda t, x, a: -RATES[0] * x, None),
    "generator": (lambda t, x, a: -sum(RATE * x for _ in range(1)), None),
    "partial": (functools.partial(scaled, 1.0), None),
    "function in args": (lambda t, x, a: -a() * x, lambda: RATE),
    "attribute": (lambda t, x, a: -SETTINGS.k * x, None),
    "integer": (lambda t, x, a: -WHOLE * x, None),
    "array in place": (lambda t, x, a: -jnp.mean(TABLE) * x, None),
    "array in args": (lambda t, x, a: -a[1] * x, TABLE),
    "branch": (lambda t, x, a: jax.lax.cond(t >= 0, lambda: -RATE * x, lambda: x), None),
    "loop": (lambda t, x, a: jax.lax.fori_loop(0, 2, lambda _, y: y - RATE * x / 2, 0 * x), None),
    "count": (lambda t, x, a: -sum([x] * WHOLE), None),
    "custom derivative": (lambda t, x, a: decay(x), None),
}


def set_rate(k):
    global RATE, WHOLE, RATES
    RATE, WHOLE, RATES = float(k), int(k), (float(k),)
    TABLE[:] = SETTINGS.k = HOLDER.k = float(k)
    TREE.k = jnp.full((), float(k))


@pytest.fixture(autouse=True)
def rate_of_one():
    set_rate(1)


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(("drift", "args"), READERS.values(), ids=READERS)
def test_a_change_shows(drift, args):
    sde = jc.SDE(drift, noise)
    for k in 1, 2, 1:
        set_rate(k)
        sol = jc.solve(sde, 1.0, 1.0, args, method=jc.Restarted(8), max_error=None)
        np.testing.assert_allclose(sol.mean, np.exp(-k), rtol=1e-4)


def test_a_change_shows_in_batches_likelihoods_and_fits():
    sde = jc.SDE(lambda t, x, a: -a["c"] * SETTINGS.k * x, noise)
    ts, xs = 0.1 * np.arange(6), np.array([1.0, 0.93, 0.8, 0.77, 0.66, 0.62])
    fitted = []
    for k in 1, 2:
        set_rate(k)
        means = jc.solve_batch(sde, 1.0, 1.0, {"c": np.array([1.0, 0.5])}, keep=lambda s: s.mean)
        np.testing.assert_allclose(means[:, 0], np.exp([-k, -k / 2]), rtol=1e-5)
        spread = 0.3 * np.sqrt(-np.expm1(-0.2 * k) / (2 * k))
        exact = jax.scipy.stats.norm.logpdf(xs[1:], xs[:-1] * np.exp(-0.1 * k), spread)
        found = jc.log_likelihood(sde, ts, xs, {"c": 1.0}, substeps=1)
        np.testing.assert_allclose(found, exact, atol=1e-3)
        fitted.append(k * jc.fit_series(sde, ts, xs, {"c": 1.0}).params["c"])
    np.testing.assert_allclose(fitted[1], fitted[0], rtol=1e-3)


@pytest.mark.parametrize("reader", ["attribute", "integer", "array in place", "branch"])
@pytest.mark.slow
def test_a_loop_over_values_compiles_once_and_keeps_nothing(reader, compilations):
    drift, args = READERS[reader]
    objects = []
    for k in range(1, 61):
        set_rate(k)
        sol = jc.solve(jc.SDE(drift, lambda t, x, a: 0.3), 1.0, 0.01, args)
        np.testing.assert_allclose(sol.mean, np.exp(-0.01 * k), rtol=1e-6)
        if k == 1:
            compilations.clear()
        if k in (10, 60):
            gc.collect()
            objects.append(len(gc.get_objects()))
    assert not compilations
    assert objects[1] - objects[0] < 500


def test_a_solution_keeps_the_model_that_it_solved():
    sol = jc.solve(jc.SDE(lambda t, x, a: -a[0] * x, noise), 1.0, 1.0, TABLE)
    set_rate(2)
    np.testing.assert_allclose(sol.malliavin(0.0)[0, 0], 0.3 * np.exp(-1), rtol=1e-5)


@jax.custom_vjp
def pull(k, x):
    return -k * x


pull.defvjp(lambda k, x: (pull(k, x), (k, x)), lambda kept, g: (-g * kept[1], -g * kept[0]))


def test_a_drift_with_only_a_reverse_rule():
    sde, method = jc.SDE(lambda t, x, k: pull(k, x), noise), jc.Chaos(jc.IndexSet.full(2, 4))
    mean, slope = jax.value_and_grad(lambda k: jc.solve(sde, 1, 1, k, method=method).mean[0])(0.5)
    assert (mean, slope) == pytest.approx((np.exp(-0.5), -np.exp(-0.5)), rel=1e-5)


def test_a_callback_is_solved_or_told_the_cure():
    sde = jc.SDE(lambda t, x, a: jax.pure_callback(np.negative, x, x), noise)
    sol = jc.solve(sde, 1.0, 0.5, method=jc.Restarted(2, cells=3), max_error=None)
    assert sol.mean[0] == pytest.approx(np.exp(-0.5), rel=1e-5)
    with pytest.raises(ValueError, match="pure_callback.*custom_jvp.*Restarted"):
        jc.solve(sde, 1.0, 0.5, method=jc.Chaos())
