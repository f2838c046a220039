"""One kernel gives what the usual compilation gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchaos._support.one_kernel import MAX_SUMMED, available, one_kernel

X = np.array([0.3, 0.9, 1.7])


@one_kernel
def powers(x, count, unread):
    return jax.lax.fori_loop(0, count, lambda _, y: y * x, jnp.ones_like(x)).sum()


def marked(function, *inputs):
    return "xla_cpu_small_call" in jax.jit(function).lower(*inputs).as_text()


def test_a_loop_with_an_input_that_it_does_not_read():
    assert marked(powers, X, 3, X) == available()
    assert jax.jit(powers)(X, 3, X) == pytest.approx(np.sum(X**3))


@pytest.mark.parametrize(
    "function",
    [
        lambda xp, x: xp.sort(-x),
        lambda xp, x: xp.outer(x, x) @ x,
        lambda xp, x: xp.tile(x, MAX_SUMMED).sum(),
    ],
    ids=["sort", "matrix", "long sum"],
)
def test_what_a_kernel_cannot_hold_is_compiled_as_usual(function):
    fused = one_kernel(lambda x: function(jnp, x))
    assert not marked(fused, X)
    np.testing.assert_allclose(jax.jit(fused)(X), function(np, X))


def test_nested_batches_and_second_derivatives():
    def cubes(x):
        return powers(x, 3, x)

    grid = np.arange(24.0).reshape(2, 4, 3)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(cubes)))(grid), np.sum(grid**3, axis=2))
    np.testing.assert_allclose(jax.jit(jax.hessian(cubes))(X), np.diag(6 * X))
