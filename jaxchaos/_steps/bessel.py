"""The noise next to an edge at which σ vanishes like a power of the distance d.

With σ = c·d^β, the radius r = d^(1−β) / (c·(1−β)) is a Bessel process. Where β is ½ the drift at
the edge sets its dimension; for any other power that drift is of another order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from .._model.edges import MOST_POWER, Probed
from .._support.derivatives import tangent_only
from .._support.numerics import safe_divide

LEAST_POWER = 0.05
SAME_POWER = 0.01
SERIES_UP_TO, TERMS = 10.0, 20

PerNode = Float[Array, "#nodes"]
PerPoint = Float[Array, "points #nodes"]


class Edge(NamedTuple):
    """In the units of one step, so that c is the factor of d^β in σ√h."""

    found: Bool[Array, "#nodes"]  # Otherwise the rest is a stand-in.
    power: PerNode
    factor: PerNode
    dimension: PerNode

    @property
    def is_root(self) -> Bool[Array, "#nodes"]:
        return self.power == 0.5

    def seen_from(self, distance: PerNode, noise: PerNode) -> "Edge":
        """With the factor that gives this σ√h at this distance."""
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
        """Of the radius after the step. The edge absorbs."""
        index = (self.dimension / 2 - 1)[None]
        order = jnp.abs(index)
        factor, exponent = _bessel(order, start[None] * end)
        exponent += (1 + index + order) * _log(end) - (end - start[None]) ** 2 / 2
        return factor * jnp.exp(exponent + (order - index) * _log(start[None]))

    def rate(self, start: PerNode) -> PerNode:
        """The density of the time at which the edge is first reached, at the end of the step."""
        order, square = jnp.maximum(1 - self.dimension / 2, 1e-6), start * start / 2
        return jnp.exp(order * _log(square) - square - gammaln(order))


def edge_of(at_wall: Probed, drift: PerNode) -> Edge:
    """Describe a wall at which σ√h was probed. `drift` is a step's drift away from it."""
    power, probe = at_wall.power, at_wall.probe
    found = at_wall.vanishes & (power > LEAST_POWER) & (power < MOST_POWER)
    near = jnp.where(found, at_wall.noise[1], 1)
    power = jnp.where(found, power, 0.5)
    power = jnp.where(jnp.abs(power - 0.5) < SAME_POWER, 0.5 + tangent_only(power), power)
    factor = near / jnp.where(found, probe, 1) ** power
    from_drift = jnp.where(found & (power == 0.5), safe_divide(4 * drift, factor**2), 0)
    return Edge(found, power, factor, (1 - 2 * power) / (1 - power) + from_drift)


def _bessel(order: Array, x: Array) -> tuple[Array, Array]:
    """I(x) exp(−x) / x^order as a factor and an exponent, by its series or Debye's expansion."""
    small = x * x + order * order < SERIES_UP_TO**2
    own, quarter = jnp.minimum(order, SERIES_UP_TO), jnp.where(small, x, 0) ** 2 / 4
    series = jnp.ones_like(x)
    for k in range(TERMS, 0, -1):
        series = 1 + series * quarter * (1 / (k * (k + own)))
    exponent = -gammaln(own + 1) - own * jnp.log(2.0) - x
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
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.9))


def _power(x: Array, exponent: Array) -> Array:
    return jnp.where(x > 0, jnp.where(x > 0, x, 1) ** exponent, 0)
