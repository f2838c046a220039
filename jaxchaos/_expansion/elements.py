"""Spectral elements: an interval in pieces, with a polynomial on each.

An element has a coordinate s from 0 to 1, and holds a polynomial in s by its values at the
Gauss-Lobatto nodes. Neighbours share a node. The element's place is

    x(s) = left + width · (exp(κ s) − 1) / (exp(κ) − 1),

so that x is linear in s for a stretch κ of 0. For κ = log(right / left) it is left · exp(κ s), and
the polynomial is one in log x, which suits a price.

The method is that of Patera, "A spectral element method for fluid dynamics", Journal of
Computational Physics 54, 1984.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from .._support.numerics import safe_divide

# This is the degree of each element's polynomial. A higher one needs fewer nodes for many digits,
# but each kink and edge, which needs an element to end there, costs more.
DEGREE = 8
ENDS = np.array([0, -1], np.int32)  # These index the lower end and the upper end.
NO_STRETCH = 1e-12  # It stands for 0, so that the formula above needs no second case.

# With N = DEGREE and Legendre's P_N, the nodes on [−1, 1] are the two ends and the roots of P_N′.
_HIGHEST = legendre.Legendre.basis(DEGREE)
_ROOTS = np.concatenate([[-1], _HIGHEST.deriv().roots().real, [1]])
_HEIGHTS = _HIGHEST(_ROOTS)

# Lobatto's rule on [0, 1] is exact up to the degree 2N − 1.
NODES = (_ROOTS + 1) / 2
WEIGHTS = 1 / (DEGREE * (DEGREE + 1) * _HEIGHTS**2)
# This takes the values at the nodes to those of d/ds. With h the values of P_N at the nodes, entry
# (i, j) is h_i / (h_j (s_i − s_j)). The diagonal makes each row sum to 0, as a constant needs.
DERIVATIVE = _HEIGHTS[:, None] / _HEIGHTS / (NODES[:, None] - NODES + np.eye(DEGREE + 1))
DERIVATIVE -= np.diag(DERIVATIVE.sum(axis=1))
# This takes the values at the nodes to the coefficients of Legendre's series.
TO_SERIES = np.linalg.inv(legendre.legvander(_ROOTS, DEGREE))
# This takes them to the series of the integral from 0 to s.
TO_INTEGRAL = legendre.legint(TO_SERIES, lbnd=-1, scl=0.5)

Nodal = Float[Array, "elements nodes"]
Positions = Float[Array, " points"]


class Mesh(NamedTuple):
    """A row of elements, which is given by their ends and the stretch κ of each."""

    ends: Float[Array, "*stack elements+1"]
    stretch: Float[Array, "*stack elements"]

    @property
    def size(self) -> int:
        """The number of distinct nodes."""
        return self.stretch.shape[-1] * DEGREE + 1

    def places(self, s: np.ndarray = NODES, origin: Array | float = 0.0) -> Nodal:
        """Return x(s) − origin in each element. A near origin keeps the digits of a narrow law."""
        kappa, s = self._kappa[:, None], s.astype(self.ends.dtype)[None]
        shares = jnp.expm1(kappa * s) / jnp.expm1(kappa)
        left, right = (self.ends[:-1, None] - origin, self.ends[1:, None] - origin)
        return jnp.where(s == 1, right, left + jnp.diff(self.ends)[:, None] * shares)

    def slopes(self, s: np.ndarray = NODES) -> Nodal:
        """Return dx/ds in each element."""
        kappa, s = self._kappa[:, None], s.astype(self.ends.dtype)[None]
        return jnp.diff(self.ends)[:, None] * kappa / jnp.expm1(kappa) * jnp.exp(kappa * s)

    def element_of(self, x: Positions) -> Int[Array, " points"]:
        """Return the element of each point. A shared end belongs to the element above it."""
        return jnp.sum(self.ends[None, 1:-1] <= x[:, None], axis=1, dtype=jnp.int32)

    def coordinate(
        self, element: Int[Array, " points"], x: Positions
    ) -> tuple[Positions, Positions]:
        """Return the s of each point in its element, and ds/dx, by inverting x(s)."""
        left, kappa = self.ends[element], self._kappa[element]
        width = self.ends[element + 1] - left
        grown = safe_divide(x - left, width) * jnp.expm1(kappa)
        return jnp.log1p(grown) / kappa, safe_divide(jnp.expm1(kappa) / kappa, width * (1 + grown))

    def deposit(self, x: Positions, masses: Positions) -> Float[Array, " size"]:
        """Return weights on the nodes that give each piecewise polynomial the points' mean of it.

        Such a function is f = Σ_j f_j ℓ_j, where Lagrange's polynomial ℓ_j is 1 at node j and 0 at
        the others. So Σ_i m_i f(x_i) = Σ_j w_j f_j for the weights w_j = Σ_i m_i ℓ_j(x_i), which
        may be negative. A point beyond the mesh counts as one on its end.
        """
        x = self.confined(x)
        element = self.element_of(x)
        s, values = self.coordinate(element, x)[0][:, None], 1
        for node in NODES:  # Lagrange's products are written out, so that they are one kernel.
            hit = (node == NODES).astype(x.dtype)[None]
            values *= (s - float(node)) * ((1 - hit) / (NODES - node + hit)).astype(x.dtype) + hit
        inside = element[None] == np.arange(len(self.stretch))[:, None]
        return joined(jnp.where(inside, masses[None], 0) @ values)

    def confined(self, x: Array) -> Array:
        """Move each point that lies beyond the mesh to its nearer end."""
        low, high = self.ends[0], self.ends[-1]
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    @property
    def _kappa(self) -> Float[Array, " elements"]:
        return jnp.where(jnp.abs(self.stretch) < NO_STRETCH, NO_STRETCH, self.stretch)


def legendre_at(s: Array, degree: int) -> Float[Array, "degrees ..."]:
    """Return Legendre's polynomials on [0, 1] up to this degree, by Bonnet's recursion."""
    each = [jnp.ones_like(s), 2 * s - 1]
    for n in range(1, degree):
        each.append(((2 * n + 1) * each[1] * each[-1] - n * each[-2]) / (n + 1))
    return jnp.stack(each)


def joined(local: Nodal) -> Float[Array, " size"]:
    """Return one entry for each node, adding up what two elements have at a shared node."""
    first = jnp.pad(local[:, :-1].ravel(), (0, 1))
    return first + jnp.pad(jnp.pad(local[:, -1:], ((0, 0), (DEGREE - 1, 0))).ravel(), (1, 0))


def parted(values: Float[Array, " size"]) -> Nodal:
    """Return the entries of each element, so that those of shared nodes come twice."""
    return jnp.concatenate([values[:-1].reshape(-1, DEGREE), values[DEGREE::DEGREE, None]], axis=1)


def both_ends(values: Array) -> Array:
    """Return the first and the last entry, by slices: XLA fuses those, and not a gather."""
    return jnp.stack([values[0], values[-1]])


def outermost(flags: Bool[Array, " 2"], count: int) -> Bool[Array, " count"]:
    """Return `count` flags: the lower of `flags` first, the upper last, and False between."""
    return (np.arange(count) == 0) & flags[0] | (np.arange(count) == count - 1) & flags[1]
