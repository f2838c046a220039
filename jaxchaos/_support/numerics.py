"""Small numerical helpers that stay finite and exact under every transformation.

The `safe_` functions mask their operand as well as their result, since reverse mode would otherwise
multiply 0 by an infinite slope. Several others change no value, and only steer how XLA fuses
operations into kernels on a CPU.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from .types import AnyArray

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")

LOG_ZERO = -1e30  # This stands for log 0, as an infinity would give NaN gradients.

# A GPU's default for float32 products is TF32, which keeps three digits.
einsum = functools.partial(jnp.einsum, precision="highest")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with every matrix product, a library's too, at full precision."""

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return traced


def safe_sqrt(x: ArrayLike) -> Array:
    """Return the square root, with value and slope 0 from 0 down. NaN stays NaN."""
    flat = jnp.less_equal(x, 0)
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))


def safe_divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """Return `top / bottom`, with value and slope 0 where `bottom` is 0."""
    zero = jnp.equal(bottom, 0)
    return jnp.where(zero, 0, jnp.divide(top, jnp.where(zero, 1, bottom)))


def safe_norm(x: Array, axis: int) -> Array:
    """Return the Euclidean length along an axis, with a finite slope at 0."""
    return safe_sqrt(jnp.sum(x * x, axis))


def power_above(count: int) -> int:
    """Return the least power of 2 that is at least `count`."""
    return 2 ** (count - 1).bit_length()


def power_below(count: int) -> int:
    """Return the largest power of 2 that is at most `count`, or 1 if there is none."""
    return 2 ** max(count.bit_length() - 1, 0)


def added(terms: Iterable[Array]) -> Array:
    """Add a few terms one by one. XLA fuses such a sum, but not a reduction."""
    return functools.reduce(jnp.add, terms)


def kahan_add(total: Array, term: Array, carry: Array) -> tuple[Array, Array]:
    """Add a term by Kahan's summation, and return the total and what rounding left out of it."""
    term = term + carry
    new = total + term
    return new, jax.lax.stop_gradient(term - (new - total))


def runge_kutta(slope: Callable[[float, Array], Array], x: Array, first: Array) -> Array:
    """Take one classical Runge–Kutta step of dx/du = slope(u, x) from u = 0 to 1.

    `first` is slope(0, x), which the caller may have already.
    """
    second = slope(0.5, x + first / 2)
    third = slope(0.5, x + second / 2)
    return x + (first + 2 * (second + third) + slope(1.0, x + third)) / 6


def damping(square: Array) -> Array:
    """Return the factor (1 + r⁴)^(−1/4) that limits a number r smoothly, given its square.

    The product of r and the factor stays below 1 in size, and is about r (1 − r⁴/4) for a small r.
    The form is a choice: it is smooth, needs only square roots, and barely changes small numbers.
    """
    return jax.lax.rsqrt(jnp.sqrt(1 + square * square))


def once(x: Array) -> Array:
    """Return `x` unchanged, in a form that XLA computes only once.

    XLA's CPU fusion repeats all cheap work for each reader, but never a division. So this divides
    by a 1 that the compiler cannot simplify away.
    """
    return x / jnp.where(jnp.isnan(x), 2, jnp.ones((), x.dtype))


@jax.custom_jvp
def sums(first: Array, second: Array) -> tuple[Array, Array]:
    """Sum two arrays along their last axis.

    XLA gives the pair one CPU kernel, where it would give each sum by itself three.
    """
    zeros, add = tuple(np.zeros(2, first.dtype)), functools.partial(jax.tree.map, jax.lax.add)
    # A loop may drop the rule below, and JAX's own fails unless both or neither have a tangent.
    return jax.lax.reduce(tuple(jnp.stack([first, second])), zeros, add, [first.ndim - 1])


# The rule stacks the two as well, or `vmap` would map one result there and not the other.
sums.defjvp(lambda arrays, slopes: jax.jvp(lambda *a: tuple(jnp.stack(a).sum(-1)), arrays, slopes))


@jax.custom_jvp
def extremes(x: Array) -> tuple[Array, Array]:
    """Return the least and the largest entry along the last axis, in one reduction as `sums`."""

    def wider(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        pick = jax.lax.select  # A jitted function here, as `jnp.where` is, can crash the compiler.
        return pick(jax.lax.lt(a[0], b[0]), a[0], b[0]), pick(jax.lax.gt(a[1], b[1]), a[1], b[1])

    return jax.lax.reduce((x, x), tuple(np.array([np.inf, -np.inf], x.dtype)), wider, [x.ndim - 1])


extremes.defjvp(lambda x, slope: jax.jvp(lambda a: (a.min(-1), a.max(-1)), x, slope))


def computed_once(function: Callable[[T], U], tree: T, least: int = 1000) -> U:
    """Return `function(tree)`, and keep XLA's CPU fusion from repeating it for each reader.

    Fusion sees through an `optimization_barrier`, but not through a branch, so the work is put in a
    branch that is always taken. That is not worth its cost for arrays of under `least` entries.
    """
    if all(a.size < least for a in jax.tree.leaves(tree)):
        return function(tree)
    traced = jax.jit(lambda a: function(a))  # Both branches then share one trace.
    zeros = functools.partial(jax.tree.map, jnp.zeros_like, traced.eval_shape(tree))
    return jax.lax.cond(
        jax.lax.optimization_barrier(jnp.bool_(True)), traced, lambda _: zeros(), tree
    )


def materialised(tree: T, least: int = 1000) -> T:
    """Return the arrays unchanged, but computed only once, at the cost of a copy."""
    return computed_once(lambda a: a, tree, least)


def cast(array: Any, dtype: DTypeLike) -> AnyArray:
    """Convert to exactly this dtype, so that neither integers nor weak types cause a recompile."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array, dtype)
    return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)


def on_device(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Move NumPy tables to the device, as concrete arrays even while something is traced."""

    def leaf(x: np.ndarray) -> Array:
        return jax.device_put(np.asarray(x, dtype if x.dtype.kind == "f" else np.int32))

    with jax.ensure_compile_time_eval():
        return jax.tree.map(leaf, tree)
