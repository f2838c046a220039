"""The noise next to an edge at which σ vanishes like a power of the distance d.

With σ = c·d^β, the radius r = d^(1−β) / (c·(1−β)) has unit noise, and Itô's formula gives it the
drift (δ − 1) / 2r with δ = (1 − 2β) / (1 − β). So it is a Bessel process of dimension δ, which
reaches 0 if δ < 2 (Revuz and Yor, Continuous Martingales and Brownian Motion, chapter XI). Where β
is ½, a drift b at the edge adds 4b / c² to δ. For any other power that drift is of another order in
r, and is left out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..._model.edges import MOST_POWER, Probed
from ..._support.derivatives import tangent_only
from ..._support.numerics import safe_divide

# A lower power is taken for a noise that does not vanish. A higher limit would leave more edges to
# the formulas for a plain wall, which ignore the power.
LEAST_POWER = 0.05
# A measured power within this of ½ is a square root. It must exceed the rounding of the probe.
SAME_POWER = 0.01
# Bessel's function is summed by so many terms up to this size of its argument and order. A higher
# limit makes Debye's expansion more exact where it takes over, but needs more terms.
SERIES_UP_TO, TERMS = 10.0, 20

PerNode = Float[Array, "#nodes"]
PerPoint = Float[Array, "points #nodes"]


class Edge(NamedTuple):
    """The power law of σ at a wall, as each node sees it. Time is counted in steps."""

    exists: Bool[Array, "#nodes"]  # Whether σ has such a law. Otherwise the rest is a stand-in.
    power: PerNode  # β
    factor: PerNode  # c√h
    dimension: PerNode  # δ

    @property
    def is_root(self) -> Bool[Array, "#nodes"]:
        return self.power == 0.5

    def seen_from(self, distance: PerNode, noise: PerNode) -> "Edge":
        """Return the edge with the factor that gives this σ√h at this distance."""
        known = (distance > 0) & (noise > 0)
        factor = noise / jnp.where(known, distance, 1) ** self.power
        return self._replace(factor=jnp.where(known, factor, self.factor))

    def radius(self, distance: PerNode) -> PerNode:
        exponent = 1 - self.power
        return _power(distance, exponent) / (self.factor * exponent)

    def distance(self, radius: PerPoint) -> PerPoint:
        exponent = (1 - self.power)[None]
        return _power(self.factor[None] * exponent * radius, 1 / exponent)

    def density(self, start: PerNode, end: PerPoint) -> PerPoint:
        """Return the density of the radius after the step, on the paths that miss the edge.

        With the index ν = δ/2 − 1, the density of going from r to y in a time of 1 is

            y (y/r)^ν exp(−(r² + y²) / 2) I_|ν|(ry)

        For δ < 2, the order |ν| in place of ν is what makes the edge absorb. As `_bessel` takes
        exp(ry) (ry)^|ν| out of I, what is left is y^(1+ν+|ν|) r^(|ν|−ν) exp(−(y − r)² / 2).
        """
        index = (self.dimension / 2 - 1)[None]
        order = jnp.abs(index)
        factor, exponent = _bessel(order, start[None] * end)
        exponent += (1 + index + order) * _log(end) - (end - start[None]) ** 2 / 2
        return factor * jnp.exp(exponent + (order - index) * _log(start[None]))

    def rate(self, start: PerNode) -> PerNode:
        """Return the density of the time at which the edge is first reached, at the step's end.

        That time is r² / 2G, where G is a gamma variable of shape 1 − δ/2.
        """
        order, square = jnp.maximum(1 - self.dimension / 2, 1e-6), start * start / 2
        return jnp.exp(order * _log(square) - square - gammaln(order))


def edge_of(at_wall: Probed, drift: PerNode) -> Edge:
    """Describe a wall at which σ√h was probed. `drift` is a step's drift away from it."""
    power, probe = at_wall.power, at_wall.probe
    exists = at_wall.vanishes & (power > LEAST_POWER) & (power < MOST_POWER)
    near = jnp.where(exists, at_wall.noise[1], 1)
    power = jnp.where(exists, power, 0.5)
    power = jnp.where(jnp.abs(power - 0.5) < SAME_POWER, 0.5 + tangent_only(power), power)
    factor = near / jnp.where(exists, probe, 1) ** power
    from_drift = jnp.where(exists & (power == 0.5), safe_divide(4 * drift, factor**2), 0)
    return Edge(exists, power, factor, (1 - 2 * power) / (1 - power) + from_drift)


def _bessel(order: Array, x: Array) -> tuple[Array, Array]:
    """Return I(x) exp(−x) / x^order as a factor and an exponent, since either may overflow.

    I is the modified Bessel function, which JAX has only for the orders 0 and 1. Small arguments
    take its power series, and the others Debye's expansion (DLMF 10.25.2 and 10.41.3). That is
    written in u = 1 / √(x² + order²), so that it also holds at the order 0.
    """
    small = x * x + order * order < SERIES_UP_TO**2
    capped, quarter = jnp.minimum(order, SERIES_UP_TO), jnp.where(small, x, 0) ** 2 / 4
    series = jnp.ones_like(x)
    for k in range(TERMS, 0, -1):
        series = 1 + series * quarter * (1 / (k * (k + capped)))
    exponent = -gammaln(capped + 1) - capped * jnp.log(2.0) - x
    x = jnp.where(small, SERIES_UP_TO, x)
    u = jax.lax.rsqrt(x * x + order * order)
    p = (order * u) ** 2
    terms = (
        (3 - 5 * p) / 24,
        (81 - p * (462 - 385 * p)) / 1152,
        (30375 - p * (369603 - p * (765765 - 425425 * p))) / 414720,
    )
    factor = jnp.sqrt(u / (2 * jnp.pi)) * (1 + u * (terms[0] + u * (terms[1] + u * terms[2])))
    debye = order * order / (1 / u + x) - order * jnp.log(order + 1 / u)
    return jnp.where(small, series, factor), jnp.where(small, exponent, debye)


def _log(x: Array) -> Array:
    """Return the logarithm, held finite at 0."""
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.9))


def _power(x: Array, exponent: Array) -> Array:
    """Return the power of a positive x and otherwise 0, with finite derivatives at 0."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1) ** exponent, 0)
