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

FLUX = np.diag(np.r_[1, np.zeros(DEGREE - 1), -1] / WEIGHTS) @ DERIVATIVE
NUDGE = 8  # roundings, by which each element reads the model on its own side of a jump

Matrix = Float[Array, "size size"]


class Generator(NamedTuple):
    """Each element's part of the matrix, and its share of each of its nodes."""

    blocks: Float[Array, "elements nodes nodes"]
    shares: Nodal

    def matrix(self) -> Matrix:
        """Each block lies `DEGREE` rows and columns after the one before."""
        count, dtype = len(self.blocks), self.blocks.dtype
        numbers = DEGREE * np.arange(count)[:, None] + np.arange(DEGREE + 1)
        placing = jax.nn.one_hot(numbers, count * DEGREE + 1, dtype=dtype)
        return jnp.einsum("eni,enj->ij", placing, self.blocks @ placing)


def generator(
    frame: Frame, t: Time, mesh: Mesh, at_limits: Flags, speeds: Nodal | int = 0
) -> Generator:
    """At time t. Nodes whose x moves with some `speeds` see so much less drift."""
    (b, a), slopes = frame.coefficients(t, _readable(frame, t, mesh)), mesh.slopes()
    dtype, count, absorbs = b.dtype, len(b), frame.absorbs & at_limits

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
    """Next to an edge that absorbs, f goes like the power 1 − b d / a of the distance d.

    Against the drift that is below 1, and no polynomial follows it. The tiny element there then
    passes on the flux of that power, from its inner end to the edge.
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
    """Where the model is read. On an edge the drift may exist only as a limit, as x log x does."""
    x = one_sided(mesh)
    if frame.model.structure.degree("drift") < math.inf:
        return x
    fixed, time, ends = jax.lax.stop_gradient((frame, t, both_ends(mesh.ends)))
    undefined = outermost(jnp.isnan(fixed.coefficients(time, ends)[0]), x.size).reshape(x.shape)
    inward = jnp.sign(ends.mean() - x) * (jnp.abs(x) + mesh.slopes())
    return x + jax.lax.stop_gradient(undefined * inward) * jnp.finfo(x.dtype).eps


def one_sided(mesh: Mesh) -> Nodal:
    """The nodes, but for the shared ones just within each element."""
    x = mesh.places()
    inward = np.zeros(x.shape, x.dtype)
    inward[1:, 0], inward[:-1, -1] = NUDGE, -NUDGE
    return x + inward * jnp.finfo(x.dtype).eps * jax.lax.stop_gradient(jnp.abs(x) + mesh.slopes())
