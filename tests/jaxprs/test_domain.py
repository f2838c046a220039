"""The guard of a model's domain changes no value that the model defines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc
from jaxchaos._jaxprs.domain import run_guarded


def log(x):
    return jnp.log(jnp.maximum(x, 0))


# Each passes through a value that is not finite where x < 0, and is `level` · a there.
DRIFTS = {
    "sigmoid": (lambda x, a: jax.nn.sigmoid(a * log(x)), 0),
    "hill": (lambda x, a: a + 1 / (1 + jnp.maximum(x, 0) ** -a), 1),
    "floor": (lambda x, a: jnp.maximum(log(x), -a), -1),
    "nan_to_num": (lambda x, a: jnp.nan_to_num(jnp.sqrt(x), nan=a), 1),
    "branch": (lambda x, a: jax.lax.cond(x < 9, lambda: a * jnp.tanh(log(x)), lambda: x), -1),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_a_function_that_recovers_keeps_its_values_and_slopes(name):
    drift, level = DRIFTS[name]
    sde, method = jc.SDE(lambda t, x, a: drift(x, a), lambda t, x, a: 0.1), jc.IndexSet.full(1, 1)

    def mean(x0, a):
        return jc.solve(sde, x0, 0.5, a, method=jc.Chaos(method), max_error=None).mean[0]

    value, slopes = jax.value_and_grad(mean, (0, 1))(-2.0, 2.0)
    np.testing.assert_allclose([value, *slopes], [-2 + level, 1, level / 2], atol=1e-9)


def in_a_while_loop(x):
    return jax.lax.while_loop(lambda a: a[0] < 1, lambda a: (1, x * jnp.log(x)), (0, 0 * x))[1]


# Each is x log x.
ENTROPIES = {
    "log2": lambda x: x * jnp.log2(x) * np.log(2),
    "xlogy": lambda x: jax.scipy.special.xlogy(x, x),
    "checkpoint": jax.checkpoint(lambda x: x * jnp.log(x)),
    "scan": lambda x: jax.lax.fori_loop(0, 2, lambda _, a: a + x * jnp.log(x) / 2, 0 * x),
    "while": in_a_while_loop,
    "cholesky": lambda x: 2 * x * jnp.log(jnp.linalg.cholesky(x[None, None])[0, 0]),
}


@pytest.mark.parametrize("name", ENTROPIES)
def test_any_operation_is_guarded_anywhere(name):
    closed = jax.make_jaxpr(lambda a, x: ENTROPIES[name](a * x))(1.0, 1.0)
    derivative = jax.jacfwd if name == "while" else jax.grad

    def guarded(a, x):
        return run_guarded(closed, [a, x])

    assert guarded(1.0, -0.5) == 0 and derivative(guarded)(1.0, -0.5) == 0
    assert guarded(1.0, 2.0) == pytest.approx(2 * np.log(2))
    assert derivative(guarded)(1.0, 2.0) == pytest.approx(2 * np.log(2) + 2)
    assert np.isnan(guarded(1.0, np.nan))


@pytest.mark.parametrize("name", ["log2", "xlogy"])
def test_a_law_that_reaches_the_edge_of_such_a_function(name):
    sde = jc.SDE(lambda t, x, a: -ENTROPIES[name](x) / np.log(2), lambda t, x, a: jnp.sqrt(x) / 2)
    sol = jc.solve(sde, 0.3, 1.0, method=jc.Restarted(32))
    assert sol.variance[0] == pytest.approx(0.07516, rel=1e-3)
