"""The generator L = b d/dx + a d²/dx² as a matrix on the nodes of a mesh, with a = σ² / 2.

The law is a row w of weights on the nodes, so that E f(X) = w · f, and dw/dt = w L.

Within an element, a row of L is the derivative of the element's polynomial. At an element's end it
gains the flux ± a f′ / ω, where ω is the node's weight in the quadrature: that is Galerkin's method
with Gauss-Lobatto sums. Two elements mix their rows for a shared node in the ratio of their ω / a,
which keeps f′ and the product of a and the density continuous, also where σ jumps. At an end of the
mesh the flux term reflects, and where a = 0 it vanishes by itself. An absorbing end is a row of
zeros, and its weight is the absorbed mass. An end that only cuts off a tail feels no outward drift:
against a strong one the flux term is too weak, and the matrix would have growing modes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion.elements import DEGREE, DERIVATIVE, WEIGHTS, Mesh, Nodal, both_ends, outermost
from .._model.edges import may_have_edges
from .._support.numerics import safe_divide
from .._support.types import Time
from .frame import INWARD, Flags, Frame

# This takes the values at the nodes to the flux terms ± f′ / ω in the first and the last row.
FLUX = np.diag(np.r_[1, np.zeros(DEGREE - 1), -1] / WEIGHTS) @ DERIVATIVE
# Each element reads the model so many roundings inside its ends, and so on its own side of a jump.
# More would allow for a jump that is placed less exactly, and would bias a smooth model.
NUDGE = 8

Matrix = Float[Array, "size size"]


class Generator(NamedTuple):
    """Each element's part of the matrix, and its share of each of its nodes."""

    blocks: Float[Array, "elements nodes nodes"]
    shares: Nodal

    def matrix(self) -> Matrix:
        """Assemble the matrix. Each block lies `DEGREE` rows and columns after the one before."""
        count, dtype = len(self.blocks), self.blocks.dtype
        numbers = DEGREE * np.arange(count)[:, None] + np.arange(DEGREE + 1)
        placing = jax.nn.one_hot(numbers, count * DEGREE + 1, dtype=dtype)
        return jnp.einsum("eni,enj->ij", placing, self.blocks @ placing)


def generator(
    frame: Frame, t: Time, mesh: Mesh, at_limits: Flags, speeds: Nodal | int = 0
) -> Generator:
    """Return the generator at time t. Nodes that move with `speeds` see so much less drift."""
    (b, a), slopes = frame.coefficients(t, _readable(frame, t, mesh)), mesh.slopes()
    dtype, count, absorbs = b.dtype, len(b), frame.absorbs & at_limits

    # The two shares of a node are as ω / a, here multiplied by both values of a, which may be 0.
    before, after = slopes[:-1, -1] * a[1:, 0], slopes[1:, 0] * a[:-1, -1]
    both = jnp.stack([after, before])
    after, before = jnp.where(before + after > 0, safe_divide(both, (before + after)[None]), 0.5)
    first, last = jnp.where(absorbs, 0, 1).astype(dtype)
    ends = jnp.append(first, after), jnp.append(before, last)
    shares = jnp.column_stack([ends[0], jnp.ones((count, DEGREE - 1), dtype), ends[1]])

    # In the element's own coordinate, d/dx = D / x′ and d²/dx² = (D² − κ D) / x′².
    diffusion = a / slopes / slopes
    drift = (b - speeds / frame.scale(t)) / slopes - mesh.stretch[:, None] * diffusion
    outward = (both_ends(drift.ravel()) * INWARD.astype(dtype) < 0) & ~at_limits
    drift = jnp.where(outermost(outward, drift.size).reshape(drift.shape), 0, drift)
    once, twice = (m.astype(dtype)[None] for m in (DERIVATIVE, DERIVATIVE @ DERIVATIVE + FLUX))
    blocks = drift[..., None] * once + diffusion[..., None] * twice
    if frame.model.structure.absorbing and may_have_edges(frame.model.structure):
        blocks = _with_exact_exits(blocks, b * slopes, a, diffusion, absorbs & frame.edges)
    return Generator(shares[..., None] * blocks, shares)


def _with_exact_exits(
    blocks: Array, pushes: Nodal, a: Nodal, diffusion: Nodal, edges: Flags
) -> Array:
    """Replace the inner row of the element on an absorbing edge by that of the exact solution.

    At a small distance d from the edge, a = c d and the inward drift b is constant. The element, of
    width h, is so tiny that L f = 0 holds within it. So f′ goes like d^(−b / c), and

        f(d) = f(0) + (f(h) − f(0)) (d / h)^p,    p = 1 − b h / a(h).

    An inward drift makes p less than 1, and no polynomial follows that power. The inner node's row
    is then just the flux term −a f′(h) / ω with ω = h · WEIGHTS[0], which is

        p a(h) / h² · (f(0) − f(h)) / WEIGHTS[0].

    `pushes` holds b h. Without this row, the absorbed mass for p = 0.1 is off by 4e-2 on 8
    elements, in place of 1e-5.
    """
    for end, inner, sign in (0, -1, 1), (-1, 0, -1):
        power = 1 - sign * safe_divide(pushes[end, inner], a[end, inner])
        row = np.zeros(DEGREE + 1, blocks.dtype)
        row[end], row[inner] = 1 / WEIGHTS[0], -1 / WEIGHTS[0]
        exact = power * diffusion[end, inner] * row
        blocks = blocks.at[end, inner].set(
            jnp.where(edges[end] & (power < 0.99), exact, blocks[end, inner])
        )
    return blocks


def _readable(frame: Frame, t: Time, mesh: Mesh) -> Nodal:
    """Return the places at which the model is read. They leave an edge where the drift is NaN.

    A drift such as x / expm1(x) exists on its edge only as a limit, and the model's guards do not
    cover 0 / 0. Without this, its solve is NaN.
    """
    x = one_sided(mesh)
    if frame.model.structure.degree("drift") < math.inf:
        return x
    fixed, time, ends = jax.lax.stop_gradient((frame, t, both_ends(mesh.ends)))
    undefined = outermost(jnp.isnan(fixed.coefficients(time, ends)[0]), x.size).reshape(x.shape)
    inward = jnp.sign(ends.mean() - x) * (jnp.abs(x) + mesh.slopes())
    return x + jax.lax.stop_gradient(undefined * inward) * jnp.finfo(x.dtype).eps


def one_sided(mesh: Mesh) -> Nodal:
    """Return the nodes, with each shared one moved just inside its element."""
    x = mesh.places()
    inward = np.zeros(x.shape, x.dtype)
    inward[1:, 0], inward[:-1, -1] = NUDGE, -NUDGE
    return x + inward * jnp.finfo(x.dtype).eps * jax.lax.stop_gradient(jnp.abs(x) + mesh.slopes())
