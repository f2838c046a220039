"""The exact projection of an affine function."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import AbstractProjection, Coefficients, Function


class Affine(AbstractProjection):
    """The function's linear part acts on each coefficient, and its constant joins the mean."""

    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        return affine_map(lambda y: [function(y)], [x])[0]


def affine_map(function: Callable[..., list[Array]], xs: Sequence[Array]) -> list[Array]:
    """The coefficients of each result of a function that is affine in all its arguments."""
    zeros = [jnp.zeros_like(x[0]) for x in xs]
    # The derivative, as f(x) − f(0) would lose a small coefficient beside a large constant.
    constants, slopes = jax.vmap(
        lambda *rows: jax.jvp(function, zeros, list(rows)), out_axes=(None, 0)
    )(*xs)
    return [
        slope + constant_expansion(constant, len(slope))
        for constant, slope in zip(constants, slopes, strict=True)
    ]


def constant_expansion(constant: Array, size: int) -> Array:
    """The `size` coefficients of a value that is not random."""
    is_mean = (jnp.arange(size) == 0).reshape(-1, *[1] * constant.ndim)
    return jnp.where(is_mean, constant[None], 0)
