"""A wall as each node sees it during the noise of a step.

The noise comes between two halves of the drift. Seen from there the drift is gone, and the wall
moves instead: from where the first half takes it, to where the second half must find it. In units
of the noise that motion is straight to second order, so the formulas of `bridge` hold.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.edges import probed
from ..._model.traced_model import TracedModel
from ..._model.walls import Side
from ..._support.numerics import materialised, safe_divide, safe_sqrt
from ..._support.types import State, Time
from ..kick import Kick, column, reaching
from ..nodes import Nodes, Rows, as_rows, component, each, evaluated, where
from ..step import Times
from .bessel import Edge, edge_of
from .bridge import FAR, Gap, PerNode, PerPoint

# With less noise than this share of a node's, a wall is taken to be reached by the drift alone. A
# higher share ignores more real noise, and a lower one trusts `bridge` where σ varies too fast.
QUIET = 0.05
# A node is taken to meet a wall within so many units of its noise. More would read the model
# further from the law, for exits that have next to no mass.
MAX_SLIDE = 4.0
# What the drift carries out fades away from so many steps before the wall to as many after. More
# give smoother exit densities and derivatives, but blur the time of the exit.
FADE = 2.0

Flags = Bool[Array, "#nodes"]


class Approach(NamedTuple):
    """One wall during one step. Distances count into the domain, in the units of the state."""

    side: Side
    levels: Float[Array, " 3"]  # At the start of the step, its middle and its end.
    start: PerNode  # The distance before the noise,
    end: PerNode  # and after it, if its increment is 0.
    noise: PerNode  # σ√h across the wall, at the node,
    wall_noise: PerNode  # and at the wall.
    pace: PerNode  # The variance at the end of the step, over the kick's.
    regular: Flags  # Whether the `gap` describes the step. Otherwise that is far.
    gap: Gap
    edge: Edge | None  # If σ may vanish at an absorbing wall.

    @property
    def travel(self) -> PerNode:
        """How far the drift carries a point towards the wall."""
        return jnp.maximum(self.start - self.end, 0)

    def rate(self) -> PerNode:
        """Return the rate of absorption by the noise at the end of the step, per step.

        The `pace` turns the kick's clock into that of the step's end. Without it, the exit density
        of an Ornstein–Uhlenbeck process on 16 segments is off by 4 % in place of 0.2 %.
        """
        return self.pace * self.gap.rate()

    def swept(self, moves: PerPoint) -> tuple[PerPoint, PerPoint]:
        """Return the share of each point that the drift carries out, and its rate per step.

        A point that left all at once would make the absorbed mass a staircase, with no slope in
        time or in any parameter. So a point stands for a stretch of its path. The part of it that
        is alive is S(u) = 10u³ − 15u⁴ + 6u⁵, where u falls from 1 to 0 as the distance goes from
        `FADE` travels before the wall to as many behind it. The choice of S is a heuristic. It is
        symmetric about the wall, so the error is of second order.

        One step lowers u by 1 / (2 FADE), from where S was `before`. So the step takes the share
        1 − S(u) / before of what was left, and ends at the rate S′(u) / (2 FADE · before), where
        S′ = 30 u² (1 − u)².
        """
        distance, travel = self.end[None] + self.side.sign * moves, self.travel[None]
        crossing = ~self.regular[None] & (jnp.abs(distance) < FADE * travel)
        u = safe_divide(distance, jnp.where(crossing, 2 * FADE * travel, 0)) + 0.5
        before, after = (
            v**3 * (10 - v * (15 - 6 * v)) for v in (jnp.minimum(u + 0.5 / FADE, 1), u)
        )
        outside = ~self.regular[None] & (distance <= 0)
        rate = jnp.where(crossing, 15 / FADE * (u * (1 - u)) ** 2 / before, outside & (travel == 0))
        return jnp.where(crossing, 1 - after / before, outside), rate

    def confined(self, moves: PerPoint) -> PerPoint:
        """Cut the moves off at the wall, or at the end of the stretch that is `swept`."""
        room = self.end + (
            jnp.where(self.regular, 0, FADE * self.travel) if self.side.absorbs else 0
        )
        return jnp.where(self.side.sign * moves < -room[None], -self.side.sign * room[None], moves)

    def next_to_edge(self) -> tuple[Flags, Edge, PerNode]:
        """Return which nodes are within a step's noise of an edge, that edge, and their radius.

        Over a step the squared radius changes by the dimension on average, and the bound on it is a
        heuristic for where the chance of reaching 0 is negligible. Beside a power above ½ any drift
        outweighs the noise, so such an edge counts only if there is none.
        """
        assert self.edge is not None
        edge = self.edge.seen_from((self.start + self.end) / 2, self.noise)
        radius = edge.radius(jnp.where(edge.is_root, self.start, self.end))
        near = edge.exists & (radius**2 < 40 - 2 * edge.dimension)
        near &= (edge.power <= 0.5) | (self.start == self.end)
        return near, edge, jnp.where(near, radius, 1)

    def reaches_edge(self) -> Flags:
        """Tell for which nodes the noise may reach an edge within the step."""
        near, edge, _ = self.next_to_edge()
        return near & (edge.dimension < 2)

    def unseen(self, followed: Flags) -> PerNode:
        """Estimate the chance that the noise reaches the wall where no formula follows it.

        It is that of a Brownian bridge with the node's noise, and counts in the error.
        """
        product = jnp.maximum(self.start, 0) * jnp.maximum(self.end, 0)
        missed = ~self.regular & (self.wall_noise > 0) & ~followed
        if self.edge is not None:
            missed |= self.reaches_edge() & (self.edge.dimension > 0) & ~followed
        return jnp.where(missed & (self.noise > 0), jnp.exp(-2 * product / self.noise**2), 0)


def upright(kick: Kick, i: int) -> Kick:
    """Return a kick of the same law, with the sign of z chosen so that it raises component i."""
    rises = component(kick.terms[0], i) >= 0
    terms = [
        a if n == 1 else where(rises, a, each(jnp.negative, a)) for n, a in enumerate(kick.terms)
    ]
    skew = None if kick.skew is None else jnp.where(rises, kick.skew, -kick.skew)
    return Kick(terms, skew, kick.sigma)


def approaches(
    model: TracedModel, time: Times, duration: Time, nodes: Nodes, kick: Kick
) -> list[Approach]:
    """Return the approach to each wall. The kick must be `upright`."""
    levels = jnp.stack([model.levels(time(share)) for share in (0.0, 0.5, 1.0)], axis=1)
    one = functools.partial(approach_to, model, time, duration, nodes, kick)
    return materialised(list(map(one, model.structure.sides, levels)), 0)


def approach_to(
    model: TracedModel,
    time: Times,
    duration: Time,
    nodes: Nodes,
    kick: Kick,
    side: Side,
    levels: Float[Array, " 3"],
) -> Approach:
    """Return the approach to a wall with these levels at the step's start, middle and end.

    The `first` half of the drift carries the wall's first level forward, and the `second` carries
    its last level back, each by the midpoint rule. The distances to these two places are then put
    in units of the noise, by `reaching`.
    """
    i, sign = side.component, side.sign
    terms, offset = [component(a, i) for a in kick.terms], nodes.carry[i] + nodes.offsets[i]
    at = _AtWall(model, time, duration, i, _meeting(nodes, kick, i, levels[1]))
    drift = at.drift(0.5, levels[1])
    first, second = (
        at.drift(0.25, levels[0] + drift / 4) / 2,
        at.drift(0.75, levels[2] - drift / 4) / 2,
    )
    wall_noise, edge, scale = at.noise(0.5, levels[1]), None, jax.lax.stop_gradient(terms[0].max())
    regular, inside, met = (terms[0] > 0) & (wall_noise > QUIET * terms[0]), 0, levels[2] - second
    if kick.skew is not None:
        regular &= kick.skew == 0
    if side.absorbs and model.structure.degree("diffusion") == math.inf:
        size = jax.lax.stop_gradient(abs(levels[1]) + abs(nodes.mean[i] - levels[1]) + scale)
        probe, inward = jnp.finfo(size.dtype).eps ** 0.5 * size, drift - (levels[2] - levels[0])
        at_wall = probed(
            lambda d: sign * at.drift(0.5, levels[1] + sign * d),
            lambda d: at.noise(0.5, levels[1] + sign * d),
            probe[None],
        )
        edge = edge_of(at_wall, sign * inward)
        regular &= ~edge.exists
        inside, met = sign * probe, jnp.where(edge.exists, levels[1], met)
    # The second half of the drift stretches distances, so the noise at the end is not the kick's.
    slope = safe_divide(at.drift(0.5, levels[1] + sign * scale / 16) - drift, sign * scale / 16)
    stretch = jnp.exp(jnp.clip(slope, -4, 4) / 2)
    last = at.noise(1.0, levels[2] + inside * stretch)
    pace = jnp.clip(safe_divide(last, at.noise(0.5, met + inside) * stretch) ** 2, 1 / 4, 4)
    ends = (nodes.mean[i] - levels[0]) - first, (nodes.mean[i] - levels[2]) + second
    ends, wall_noise, pace = materialised((ends, wall_noise, pace), 0)
    start, end = (sign * (a + offset) for a in ends)
    terms = [jnp.where(regular, a, n == 0) for n, a in enumerate(terms)]
    before = -sign * reaching(terms, -sign * jnp.maximum(start, 0), False)
    after = -sign * reaching(terms, -sign * end, True)
    gap = Gap(side, jnp.where(regular, before, FAR), jnp.where(regular, after, FAR))
    noise = jnp.abs(component(kick.sigma, i))
    return Approach(side, levels, start, end, noise, wall_noise, pace, regular, gap, edge)


class _AtWall(NamedTuple):
    """A step's drift and noise across a wall, at a share of the step and a place near the wall."""

    model: TracedModel
    time: Times
    duration: Time
    component: int
    states: Rows

    def drift(self, share: float, place: Array) -> PerNode:
        return self.duration * self._across(
            functools.partial(self.model.drift, self.time(share)), place
        )

    def noise(self, share: float, place: Array) -> PerNode:
        sigma = functools.partial(column, self.model, self.time(share), jnp.int32(0))
        return safe_sqrt(self.duration) * jnp.abs(self._across(sigma, place))

    def _across(self, function: Callable[[State], State], place: Array) -> PerNode:
        rows, i = list(self.states), self.component
        if rows[0].ndim > 1:
            rows[0] = rows[0].at[i].set(place)
        else:
            rows[i] = jnp.broadcast_to(place, rows[i].shape)
        return component(evaluated(function, rows), i)


def _meeting(nodes: Nodes, kick: Kick, i: int, level: Array) -> Rows:
    """Return where each node's noise meets the wall. A scalar's nodes all meet it in one state."""
    if len(nodes.mean) == 1:
        return [level[None]]
    gap = (level - nodes.mean[i]) - nodes.offsets[i]
    z = safe_divide(gap, component(kick.terms[0], i)).clip(-MAX_SLIDE, MAX_SLIDE)
    slides = [a * jnp.broadcast_to(z, a.shape) for a in kick.terms[0]]
    return nodes.states(each(jnp.add, as_rows(nodes.offsets), slides))
