"""Small numerical helpers that stay finite and exact under every transformation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

T = TypeVar("T")

# A GPU's default for float32 products is TF32, which keeps three digits.
einsum = functools.partial(jnp.einsum, precision="highest")


def full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """Trace `function` with every matrix product, a library's too, at full precision."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return traced


def root(x: ArrayLike) -> Array:
    """The square root, with value and slope 0 from 0 down. NaN stays NaN."""
    flat = jnp.less_equal(x, 0)
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))


def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """`top / bottom`, with value and slope 0 where `bottom` is 0."""
    zero = jnp.equal(bottom, 0)
    return jnp.where(zero, 0, jnp.divide(top, jnp.where(zero, 1, bottom)))


def length(x: Array, axis: int) -> Array:
    """The Euclidean length along an axis, with a finite slope at 0."""
    return root(jnp.sum(x * x, axis))


def spoil(tree: T, failed: Array) -> T:
    """Turn floats into NaN where `failed`. A product spoils gradients too; `where` would not."""

    def leaf(x: Array) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return x * jnp.where(failed, jnp.nan, 1).astype(x.dtype) if inexact else x

    return jax.tree.map(leaf, tree)


def cast(array: Any, dtype: Any) -> Any:
    """In exactly this dtype, so that neither integers nor weak types cause a compilation."""
    if isinstance(array, np.ndarray):
        return np.asarray(array, dtype)
    return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)


def on_device(tree: Any, dtype: Any) -> Any:
    """Move NumPy tables to the device, as concrete arrays even while something is traced."""

    def leaf(x: np.ndarray) -> Array:
        return jax.device_put(np.asarray(x, dtype if x.dtype.kind == "f" else np.int32))

    with jax.ensure_compile_time_eval():
        return jax.tree.map(leaf, tree)
