"""A law as overlapping cells, each of which keeps its moments up to the third.

A cell is a chaos of order 2 in as many Gaussians as there are states. It moves as its values on a
rule of degree five. Small tensors have the cells on their last axis.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._expansion import quadrature
from ..._steps.nodes import Nodes
from ..._support.cholesky import cholesky, diagonal_of
from ..._support.numerics import added, damping, einsum, kahan_add, materialised
from ..._support.types import AnyArray

# The length of a cell's skew tensor is damped to below this. More keeps more of a third moment, but
# `as_nodes` is exact only to first order in the skew.
MOST_SKEW = 2.0

Matrices = Float[Array, "d d #cells"]
Tensor = Float[AnyArray, "..."]


class Cells(NamedTuple):
    """In each cell the state is mean + root · z, where z has mean 0 and covariance 1."""

    mass: Float[Array, " cells"]
    mean: Float[Array, "d cells"]
    root: Float[Array, "d d cells"]  # A root of the covariance.
    skew: Float[Array, "d d d cells"]  # The third moments of z.


def least_mass(dtype: DTypeLike) -> float:
    """Return the mass below which a cell counts as empty. Derivatives divide by its cube."""
    return float(jnp.finfo(dtype).tiny) ** 0.3


def least_variance(dtype: DTypeLike) -> float:
    """Return the share of a variance below which rounding would show in a third moment."""
    return float(jnp.finfo(dtype).eps) ** 0.6


def shares(size: int, dtype: DTypeLike) -> Float[np.ndarray, "points 1"]:
    """Return the share of a cell's mass that each of its points has."""
    return quadrature.fifth_degree(size).weights[:, None].astype(dtype)


def product(a: Tensor, b: Tensor) -> Array:
    """Contract the last axis of `a` with the first of `b` in each cell, written out to fuse."""
    left, right = tuple(range(a.ndim - 2)), tuple(range(a.ndim - 2, a.ndim + b.ndim - 4))
    terms = (
        jnp.expand_dims(a[..., i, :], right) * jnp.expand_dims(b[i], left) for i in range(len(b))
    )
    return added(terms)


def transposed(matrices: Tensor) -> Array:
    return jnp.swapaxes(matrices, 0, 1)


def turned(matrices: Matrices, third: Array, axes: int = 3) -> Array:
    """Apply the matrices to so many axes of a third moment. These axes end up first."""
    for _ in range(axes):
        third = product(matrices, jnp.moveaxis(third, 2, 0))
    return third


def root_and_inverse(covariance: Matrices, floor: float = 0.0) -> tuple[Matrices, Matrices]:
    """Return Cholesky's factor and its inverse, both smooth where a pivot vanishes."""
    least = least_variance(covariance.dtype) * jnp.abs(diagonal_of(covariance)) + floor
    return cholesky(covariance, least, smooth=True)[:2]


def monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    """List the monomials of one degree, each as the rising indices of its factors."""
    return list(itertools.combinations_with_replacement(range(size), degree))


def symmetric(rows: Float[Array, "monomials cells"], size: int, degree: int) -> Array:
    """Build a whole symmetric tensor from a row for each of the `monomials`."""
    known, shape = monomials(size, degree), (size,) * degree
    return rows[np.reshape([known.index(tuple(sorted(i))) for i in np.ndindex(shape)], shape)]


def from_moments(mass: Array, moments: list[Array], floor: float = 0.0) -> Cells:
    """Build cells from their moments of degrees 1 to 3 about 0, with a row for each monomial.

    With the mean m, the second moments M and the covariance C, the central third moment is
    E[xᵢxⱼxₖ] − mᵢMⱼₖ − mⱼCᵢₖ − mₖCᵢⱼ. A variance is at least `floor`.
    """
    size = len(moments[0])
    mean, second, third = (symmetric(a, size, n) for n, a in enumerate(moments, 1))
    covariance = second - mean[:, None] * mean[None]
    third -= mean[:, None, None] * second[None] + mean[None, :, None] * covariance[:, None]
    third -= mean[None, None] * covariance[:, :, None]
    root, inverse, third = materialised((*root_and_inverse(covariance, floor), third), 0)
    skew = materialised(turned(inverse, third), 0)
    skew *= damping(squared_skew(skew) / MOST_SKEW**2)[None, None, None]
    return Cells(mass, mean, root, materialised(skew, 0))


def squared_skew(skew: Float[Array, "d d d cells"]) -> Float[Array, " cells"]:
    return jnp.sum(skew * skew, axis=(0, 1, 2))


def from_points(
    mass: Array, x: Float[Array, "d points cells"], shares: Float[AnyArray, "points #cells"]
) -> Cells:
    """Build cells from their points. A component in which these agree keeps the variance 0."""
    size, rest = len(x), x - x[:, :1]
    terms = [[[rest[i] for i in term] for term in monomials(size, n)] for n in (1, 2, 3)]
    rows = [functools.reduce(jnp.multiply, term, shares) for term in itertools.chain(*terms)]
    sums = materialised(jnp.stack(rows).sum(1), 0)
    cells = from_moments(mass, jnp.split(sums, np.cumsum([len(a) for a in terms[:2]])))
    return cells._replace(mean=cells.mean + x[:, 0])


def as_nodes(cells: Cells, origin: Nodes) -> Nodes:
    """Return the points of cells whose means count from that of `origin`.

    A cell needs a variable z with mean 0, covariance 1 and the third moments S. Take a quadratic in
    standard Gaussians ξ, with a symmetric tensor Q:

        zᵢ = Σ Aᵢⱼ ξⱼ + Σ Qᵢⱼₖ (ξⱼξₖ − δⱼₖ)

    To first order in Q its third moments are 2 (Qᵢⱼₖ + Qⱼᵢₖ + Qₖᵢⱼ) = 6 Qᵢⱼₖ, so Q = S/6. The two
    sums are uncorrelated, and the second has the covariance Tᵢₗ = 2 Σ Qᵢⱼₖ Qₗⱼₖ. So A = √(1 − T),
    which is taken as 1 − T/2 − T²/8. The points are the values of z on a rule of degree five in ξ.
    """
    size, dtype = len(cells.mean), cells.mean.dtype
    z, eye = (
        quadrature.fifth_degree(size).points.astype(dtype),
        np.eye(size, dtype=dtype)[..., None],
    )
    quadratic = cells.skew.reshape(size, size * size, -1) / 6
    # The linear terms give up the variance that the quadratic ones add.
    taken = 2 * product(quadratic, transposed(quadratic))
    linear = eye - taken / 2 - product(taken, taken) / 8
    terms = materialised(jnp.concatenate([linear, quadratic], 1), 0)
    terms = materialised(product(cells.root, terms), 0)
    basis = np.concatenate([z, (z[:, None] * z[None] - eye).reshape(size * size, -1)])
    mass = cells.mass / cells.mass.sum()
    shift = einsum("dc,c->d", cells.mean, mass)
    x = (cells.mean - shift[:, None])[:, None] + product(terms, basis[..., None])
    mean, carry = kahan_add(origin.mean, shift, origin.carry)
    weights = (mass[None] * shares(size, dtype)).ravel()
    return materialised(Nodes(mean, carry, x.reshape(size, -1), weights), 0)


def masses_of(nodes: Nodes) -> Float[Array, " cells"]:
    """Return the mass of each cell, from the weight of its first point."""
    each = shares(len(nodes.mean), nodes.mean.dtype)
    return jnp.reshape(jnp.asarray(nodes.weights), (len(each), -1))[0] / each[0]
