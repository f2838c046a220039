"""The guard of a model's domain changes no value that the model defines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc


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
