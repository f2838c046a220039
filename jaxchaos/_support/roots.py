"""Roots of functions of one variable, on whole arrays at once.

`bisect` needs only a test, `newton` a start close to the root, and `find_root` joins the two as
`rtsafe` does (Press et al., Numerical Recipes, 3rd edition, section 9.4). Its derivatives come from
the implicit function theorem: if F(p, x) = 0, then dx = −(∂F/∂p) dp / (∂F/∂x).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .numerics import safe_divide

Residual = Callable[[PyTree, Array], tuple[Array, Array]]


def bisect(
    in_lower_half: Callable[..., Array], low: Array, high: Array, halvings: int
) -> tuple[Array, Array]:
    """Halve an interval `halvings` times, and return its ends.

    `in_lower_half(low, middle, high)` says whether to keep the lower half.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        lower = in_lower_half(ends[0], middle, ends[1])
        return jnp.where(lower, ends[0], middle), jnp.where(lower, middle, ends[1])

    return jax.lax.fori_loop(0, halvings, halve, (low, high))


def newton(function: Callable[[Array], Array], x: Array, steps: int) -> Array:
    """Take so many of Newton's steps. Where the function is flat or not finite, x stays.

    Started at the root itself, the steps give it derivatives. If a parameter of the function moves
    by δ, the start is off by O(δ), and each step squares the error. So after n steps the
    derivatives in that parameter are right up to the order 2ⁿ − 1.
    """

    def step(x: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        usable = jnp.isfinite(value) & jnp.isfinite(slope)
        return x - safe_divide(jnp.where(usable, value, 0), jnp.where(usable, slope, 0)), None

    return jax.lax.scan(step, x, length=steps)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_root(residual: Residual, parts: PyTree, guess: Array, low: Array, high: Array) -> Array:
    """Find where `residual(parts, x)`, a rising value and its slope, is 0 within a bracket.

    It takes Newton's steps, and bisects where they leave the bracket or are slow.
    """
    eps = jnp.finfo(guess.dtype).eps

    def improve(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = residual(parts, x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        proposal = x - value / slope
        # Newton's step squares the error, so one from within √eps of the root is the last.
        done = ~(jnp.abs(value) > eps**0.5 * jnp.minimum(slope, 1))
        done |= jnp.minimum(high - low, jnp.abs(proposal - x)) <= 4 * eps * jnp.abs(x)
        # After 8 steps every second one bisects, so the bracket shrinks even if Newton stalls.
        trusted = (proposal >= low) & (proposal <= high) & (done | (count < 8) | (count % 2 == 0))
        x = jnp.where(trusted, proposal, jnp.where(done, x, (low + high) / 2))
        return x, low, high, done.all(), count + 1

    state: tuple = *jnp.broadcast_arrays(jnp.clip(guess, low, high), low, high), False, 0
    return jax.lax.while_loop(lambda s: ~s[3] & (s[4] < 100), improve, state)[0]


@find_root.defjvp
def _implicit(residual: Residual, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the root by the implicit function theorem, with 0 where the slope is 0."""
    x = find_root(residual, *primals)
    _, change, slope = jax.jvp(
        lambda parts: residual(parts, x), primals[:1], tangents[:1], has_aux=True
    )
    return x, -change * safe_divide(jnp.ones_like(slope), slope)
