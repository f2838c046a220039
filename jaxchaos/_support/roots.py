"""Roots of rising functions, with derivatives of every order."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .numerics import safe_divide

Residual = Callable[[PyTree, Array], tuple[Array, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_root(residual: Residual, parts: PyTree, guess: Array, low: Array, high: Array) -> Array:
    """Where `miss(parts, x)`, which gives a value and its slope, is 0 between `low` and `high`.

    It takes Newton's steps, and bisects where they leave the bracket or are slow.
    """
    eps = jnp.finfo(guess.dtype).eps

    def improve(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = residual(parts, x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = x - value / slope
        # The step after a miss of √eps is exact.
        done = ~(jnp.abs(value) > eps**0.5 * jnp.minimum(slope, 1))
        done |= jnp.minimum(high - low, jnp.abs(newton - x)) <= 4 * eps * jnp.abs(x)
        trusted = (newton >= low) & (newton <= high) & (done | (count < 8) | (count % 2 == 0))
        x = jnp.where(trusted, newton, jnp.where(done, x, (low + high) / 2))
        return x, low, high, done.all(), count + 1

    state: tuple = *jnp.broadcast_arrays(jnp.clip(guess, low, high), low, high), False, 0
    return jax.lax.while_loop(lambda s: ~s[3] & (s[4] < 100), improve, state)[0]


@find_root.defjvp
def _implicit(residual: Residual, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = find_root(residual, *primals)
    _, change, slope = jax.jvp(
        lambda parts: residual(parts, x), primals[:1], tangents[:1], has_aux=True
    )
    return x, -change * safe_divide(jnp.ones_like(slope), slope)
