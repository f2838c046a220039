"""The points that a short step moves, and arithmetic on their components."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._support.numerics import safe_divide, sums
from .._support.types import State

# No fixed step is stable far enough out where b or σ grows faster than x. A node with less than
# this share of an even weight may move only a few times its distance from the mean. A higher share
# would prevent more overflows, but hold back nodes that matter to the moments.
LIGHT = 0.01
# Up to so many components each have their own array. More would run faster and compile slower.
MAX_APART = 8

Offsets = Float[Array, "d nodes"]
# An array for each component, which XLA fuses far better than their stack. Beyond `MAX_APART`
# components it is one array for all.
Rows = list[Float[Array, "*d #nodes"]]


class Nodes(NamedTuple):
    """Weighted points, as offsets from their mean: small noise on a large state is not lost."""

    mean: Float[Array, "*stack d"]
    carry: Float[Array, "*stack d"]  # What rounding left out of the mean.
    offsets: Float[Array, "*stack d nodes"]
    weights: Float[Array, "*stack nodes"] | None  # Sampled paths have none, and follow the first.
    exits: PyTree = None  # Between walls the nodes are the paths still alive, and this the rest.

    @property
    def masses(self) -> Float[Array, "*stack nodes"]:
        """The weights, scaled to a sum of 1, from which rounding may have moved them."""
        weights = jnp.asarray(self.weights)
        return weights / weights.sum(axis=-1, keepdims=True)

    def states(self, offsets: Rows) -> Rows:
        """Return the states at these offsets from the mean."""
        parts = zip(as_rows(self.mean[:, None]), as_rows(self.carry[:, None]), offsets, strict=True)
        return [mean + (carry + offset) for mean, carry, offset in parts]

    def average(self, values: Float[Array, "*d nodes"]) -> Float[Array, "*d 1"]:
        """Return the weighted mean over the nodes, or for sampled paths the first one's value."""
        if self.weights is None:
            return values[..., :1]
        weights = jnp.broadcast_to(self.weights, values.shape)
        return jnp.divide(*sums(values * weights, weights))[..., None]


def limits(nodes: Nodes, moves: Rows) -> Rows:
    """Return the scale by which a light node's move is judged, and infinity for other nodes.

    It is the node's distance from the mean plus a typical one, in each component's unit. That unit
    is the mean size of the offsets and of the `moves`.
    """
    nodes, moves = jax.lax.stop_gradient((nodes, moves))
    distances = each(jnp.abs, as_rows(nodes.offsets))
    units = each(lambda a, move: nodes.average(a + jnp.abs(move)), distances, moves)
    radii = each(lambda a, unit: a * safe_divide(1, unit), distances, units)
    radius, weights = functools.reduce(jnp.maximum, radii), jnp.asarray(nodes.weights)
    return [jnp.where(weights * len(weights) < LIGHT, (1 + radius) * a, jnp.inf) for a in units]


def within(sizes: Rows, limits: Rows) -> Bool[Array, " nodes"]:
    """Tell for each node whether all its components are within their limits."""
    each = ((a <= limit) | (limit == jnp.inf) for a, limit in zip(sizes, limits, strict=True))
    return functools.reduce(jnp.logical_and, each)


def where(chosen: Bool[Array, " nodes"], rows: Rows, others: Rows | None) -> Rows:
    """Take `rows` at the chosen nodes, and elsewhere `others`, for which None stands for 0."""
    pairs = zip(rows, others or [0] * len(rows), strict=True)
    return [jnp.where(jnp.broadcast_to(chosen, a.shape), a, b) for a, b in pairs]


def evaluated(function: Callable[[State], State], states: Rows) -> Rows:
    """Apply a function of one state at every node."""
    if states[0].ndim > 1:
        return [jax.vmap(function, 1, 1)(states[0])]
    return jax.vmap(lambda *a: list(function(jnp.stack(a))))(*states)


def each(function: Callable[..., Array], *rows: Rows) -> Rows:
    return list(map(function, *rows))


def as_rows(x: Offsets) -> Rows:
    return [x] if len(x) > MAX_APART else list(x)


def stacked(rows: Rows) -> Offsets:
    return rows[0] if rows[0].ndim > 1 else jnp.stack(rows)


def component(rows: Rows, i: int) -> Float[Array, " #nodes"]:
    return rows[0][i] if rows[0].ndim > 1 else rows[i]
