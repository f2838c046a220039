"""Cholesky's factor of a covariance that may be singular, and the inverse of that factor.

LAPACK's gives NaN for a singular matrix, and is slow on a stack of many tiny ones. This is the
outer-product form (Golub and Van Loan, Matrix Computations, section 4.2). Each step takes the
column l = C e / √(eᵀ C e) of a pivot e, and leaves C − l lᵀ. The same elimination, done to the
identity, gives the rows of the inverse. Under `jit` they cost nothing if they are not read.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .numerics import added, safe_divide, safe_sqrt

# Up to this size the steps for a stack are unrolled, so that XLA fuses them. A higher limit gives
# larger matrices that speed, at the cost of a longer program to compile.
WRITTEN_OUT = 8

Matrices = Float[Array, "d d *#stack"]
Variances = Float[Array, "d *#stack"]


class Factors(NamedTuple):
    """A root of a covariance, its inverse, and the variances that the root does not account for.

    The covariance is root · rootᵀ, except for the variances that were `left` as too small.
    """

    root: Matrices
    inverse: Matrices
    left: Variances


def cholesky(
    covariance: Matrices,
    least: Variances,
    *,
    smooth: bool = False,
    pivot: Callable[[list[Array]], Array] | None = None,
) -> Factors:
    """Factor a matrix, or a stack of them on its last axes.

    Args:
        covariance: It may be singular, or slightly indefinite from the errors in it.
        least: A pivot up to this gives a column of zeros.
        smooth: Add `least` to each pivot instead, so that no result jumps as a pivot vanishes.
        pivot: Picks the next pivot's number from the variances that are left. By default they are
            taken in order, and the root is triangular.
    """
    size, stack = len(covariance), (1,) * (covariance.ndim - 2)
    numbers = np.arange(size).reshape(size, *stack)

    def eliminate(state: tuple[Matrices, Matrices], turn: Array | int) -> tuple[tuple, tuple]:
        rest, unmixing = state

        def at_pivot(rows: Array) -> Array:
            if pivot is None:
                return rows[turn]
            chosen = (numbers == pivot(list(diagonal_of(rest)))[None]).astype(rest.dtype)
            return added(rows * (chosen if rows.ndim == chosen.ndim else chosen[:, None]))

        column = at_pivot(rest)
        variance, floor = at_pivot(column), at_pivot(least)
        kept = floor + jnp.abs(variance) if smooth else jnp.where(variance > floor, variance, 0)
        unit = safe_sqrt(safe_divide(1, kept))[None]
        column, row = column * unit, at_pivot(unmixing) * unit
        if not smooth and pivot is None:
            # Beside a small pivot, an error could take more from another variance than it has. In a
            # true covariance l_i² = C_ie² / C_ee ≤ C_ii, by Cauchy–Schwarz, so l is clipped there.
            # The margin leaves a perfect correlation, and its derivative, alone despite rounding.
            most = safe_sqrt(diagonal_of(rest))
            column = jnp.where(jnp.abs(column) > 1.0001 * most, jnp.sign(column) * most, column)
        state = rest - column[:, None] * column[None], unmixing - column[:, None] * row[None]
        return state, (column, row)

    state = covariance, jnp.eye(size, dtype=covariance.dtype).reshape(size, size, *stack)
    if stack and size <= WRITTEN_OUT:
        steps = []
        for turn in range(size):
            state, step = eliminate(state, turn)
            steps.append(step)
        columns, rows = map(jnp.stack, zip(*steps, strict=True))
    else:
        state = covariance, jnp.broadcast_to(state[1], covariance.shape)
        state, (columns, rows) = jax.lax.scan(eliminate, state, jnp.arange(size))
    return Factors(columns.swapaxes(0, 1), rows, diagonal_of(state[0]))


def diagonal_of(matrices: Matrices) -> Variances:
    """Return the diagonals, by slices for small matrices so that XLA fuses them."""
    if len(matrices) <= WRITTEN_OUT:
        return jnp.stack([matrices[i, i] for i in range(len(matrices))])
    return jnp.moveaxis(jnp.diagonal(matrices), -1, 0)
