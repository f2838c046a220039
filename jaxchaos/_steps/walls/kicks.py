"""The noise across the walls, for weighted nodes and for sampled paths.

Both take the kick of the one noise that crosses the walls, and see each wall as an `Approach`. A
node's law after the kick comes from `bridge` where the wall has noise, from `bessel` where σ
vanishes there like a power, and from `Approach.swept` where only the drift carries points out. What
is absorbed goes into the record of `exits`, and what no formula covers counts in the error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._law.boxes import Scattered
from ..._model.problem import InitialValueProblem
from ..._support.derivatives import nan_derivative, tangent_only
from ..._support.numerics import added, einsum, kahan_add, materialised, safe_divide, safe_sqrt
from ..._support.types import State, Time
from ..kick import Destinations, Field, Kick, from_gaussians, kick_of, on_points
from ..nodes import Nodes, Offsets, stacked
from ..step import Times
from . import bridge
from .approach import FADE, MAX_SLIDE, Approach, approaches, upright
from .bridge import PerNode, PerPoint
from .exits import Absorbed, centred, countable, least_mass, origins, shares_of, with_mass

# The points of the rule between the walls, and the error that is counted for it: for a scalar
# state, and for a vector. More points lower that error, and each has to be compressed.
RULE_POINTS, RULE_ERRORS = (14, 10), (1e-6, 5e-5)
# This share of what an edge absorbs against a drift counts as error, since that error falls too
# slowly to show between the levels. Without it, Feller's diffusion with immigration gets an
# estimate of 1.4e-5 on 64 segments, where it is off by 6e-5.
SINGULAR = 4e-4
# A rule that misses its mass by more has walls too close for its step, and the miss counts as
# error. A lower limit would also count small misses, which rescaling the rule mends.
GROSS = 0.01
# A node so many units of noise beyond a wall was overtaken by a jump of it, and stops where it is.
# A nearer one is put on the wall, since the steps' own error can place it there: at 0, the atom of
# a start on the wall comes off it. A higher limit moves more overtaken nodes.
OUTSIDE = 0.02

# From points, their weights and their mean's shift from the nodes' to new nodes and weights.
Compress = Callable[[Scattered, Array, State | None], tuple[Offsets, PerNode]]


class Step(NamedTuple):
    """The problem, and the times of the step that is being taken."""

    problem: InitialValueProblem
    time: Times
    duration: Time


class _Outcomes(NamedTuple):
    """Where each node goes. The lists have an entry for each wall."""

    z: PerPoint  # It moves the other components.
    moves: PerPoint  # Those of the one across the walls.
    shares: PerPoint
    absorbed: list[PerNode]
    rates: list[PerNode]  # In units of the step.


def kicked_nodes(step: Step, nodes: Nodes, sigma: Field, compress: Compress) -> Nodes:
    """Kick weighted nodes across the walls, record what is absorbed, and compress the rest.

    Near a wall, each node's law in closed form is integrated by a rule between the walls.
    """
    kick, walls = _prepared(step, nodes, sigma)
    size, weights, exits = len(nodes.mean), jnp.asarray(nodes.weights), nodes.exits
    outcomes, unseen = _by_rule(nodes, kick, walls)
    x, shares = _points(nodes, kick, walls, outcomes), outcomes.shares
    if len(outcomes.z) > len(shares):
        shares = jnp.concatenate([shares, shares]) / 2
    # Once all is absorbed, the nodes go on in name only.
    left, least = jnp.sum(shares.sum(axis=0) * weights), least_mass(x.dtype)
    kept = (shares + least) * (weights / (left + least * len(shares) * weights.sum()))[None]
    x, kept = materialised((x.reshape(size, -1), kept.ravel()), 0)
    shift = einsum("dq,q->d", x, kept)
    x, kept = compress(x - shift[:, None], kept, shift)

    def joined(record: Absorbed, places: Scattered, masses: Array) -> tuple[Offsets, PerNode]:
        """Compress the states that a wall has absorbed together with this step's."""
        places = jnp.concatenate([jnp.asarray(record.offsets), places], axis=1)
        masses = countable(jnp.concatenate([jnp.asarray(record.weights), masses]))
        mean, places = centred(places, shares_of(masses))
        places, shares = compress(places, shares_of(masses), None)
        return mean[:, None] + places, masses.sum() * shares

    masses, sides = exits.alive * weights, np.array([[-1], [1]], x.dtype)
    absorbed = _recorded(step, nodes, kick, walls, outcomes, masses, sides, joined)
    alive = exits.alive * left / weights.sum()
    exits = exits.after(step.duration, alive, absorbed, jnp.sum(masses * unseen))
    return Nodes(*kahan_add(nodes.mean, shift, nodes.carry), x, kept, exits)


def kicked_paths(step: Step, nodes: Nodes, sigma: Field, z: PerNode, uniform: PerNode) -> Nodes:
    """Kick sampled paths across the walls.

    A path loses the weight of its bridge's chance to have touched a wall that absorbs, and is
    pushed back by one that reflects.
    """
    kick, walls = _prepared(step, nodes, sigma)
    exits, free = nodes.exits, jnp.asarray(from_gaussians(z)(kick.skew)[0])
    pushes = (
        wall.side.sign * wall.gap.push(free, -jnp.log(uniform))
        for wall in walls
        if not wall.side.absorbs
    )
    moves = _moves(nodes, kick, walls, added([free, *pushes]))
    touched = [wall.gap.touched_before(free)[0] * wall.side.absorbs for wall in walls]
    touched = [a / jnp.maximum(added(touched), 1) for a in touched]
    rates = [wall.rate() for wall in walls]
    outcomes = _swept(walls, _Outcomes(free, moves, 1 - added(touched)[None], touched, rates))
    x, alive = _points(nodes, kick, walls, outcomes)[:, 0], exits.alive * outcomes.shares[0]
    # Touching is a kink, at which a sum over paths misses the second derivative.
    kinks = nan_derivative(walls[0].end - walls[-1].start + moves[0], order=2)
    if (edge := next((wall.edge for wall in walls if wall.edge), None)) is not None:
        kinks += nan_derivative(
            moves[0], edge.exists & (outcomes.shares[0] == 0) & (exits.alive > 0)
        )

    def joined(record: Absorbed, places: Offsets, masses: PerNode) -> tuple[Offsets, PerNode]:
        """Each path keeps one of its exits, drawn by their masses, with that one's slope."""
        old, masses = jnp.asarray(record.weights), countable(masses)
        total = jax.lax.stop_gradient(old + masses)
        taken = uniform * total < masses
        chosen = jnp.where(taken, masses, old)
        slope = safe_divide(tangent_only(chosen), jax.lax.stop_gradient(chosen))
        return jnp.where(taken[None], places, jnp.asarray(record.offsets)), total * (1 + slope)

    masses = (exits.alive + kinks) / len(alive)
    absorbed = _recorded(step, nodes, kick, walls, outcomes, masses, free, joined)
    unseen = added(wall.unseen(jnp.zeros(1, bool)) * wall.side.absorbs for wall in walls)
    unseen += bridge.gaussian(added(wall.gap.before for wall in walls)) * (len(walls) > 1)
    exits = exits.after(step.duration, alive + kinks, absorbed, jnp.sum(masses * unseen))
    return nodes._replace(offsets=x + kinks[None], exits=exits)


def _prepared(step: Step, nodes: Nodes, sigma: Field) -> tuple[Kick, list[Approach]]:
    """Return the kick across the walls, and the approach to each wall."""
    model = step.problem.model
    kick = upright(kick_of(model, nodes, sigma, cubic=True), model.structure.sides[0].component)
    kick = materialised(kick, 0)
    return kick, approaches(model, step.time, step.duration, nodes, kick)


def _by_rule(nodes: Nodes, kick: Kick, walls: list[Approach]) -> tuple[_Outcomes, PerNode]:
    """Return the outcomes of weighted nodes, and the share of each node that may be wrong.

    The rule's probabilities are scaled to the survival that is known in closed form. A node far
    from both walls takes the plain Gauss rule.
    """
    vector, gaps = len(nodes.mean) > 1, [wall.gap for wall in walls]
    count = RULE_POINTS[vector]
    z, shares = bridge.rule(gaps, count)
    touched = [gap.touched() if gap.side.absorbs else 0 * gap.after for gap in gaps]
    shares, touched = materialised((shares, touched), 0)
    left, total = jnp.maximum(1 - added(touched), 0), shares.sum(axis=0)
    defect = jnp.abs(total + added(touched) - 1)
    shares *= safe_divide(left, countable(total))[None]
    touched = [a / jnp.maximum(added(touched), 1) for a in touched]
    near = functools.reduce(jnp.minimum, (jnp.minimum(a.before, a.after) for a in gaps))
    near = near < bridge.reach_of(count)
    plain = on_points(3 if vector else 4, z.dtype)(kick.skew)
    plain = (jnp.pad(a, ((0, count - len(a)), (0, 0))) for a in plain)
    z, shares = (jnp.where(near[None], a, b) for a, b in zip((z, shares), plain, strict=True))
    z, rates = materialised(z, 0), [wall.rate() for wall in walls]
    outcomes = _Outcomes(z, _moves(nodes, kick, walls, z), shares, touched, rates)
    outcomes = _swept(walls, outcomes)
    unseen = jnp.where(near & (defect > GROSS), defect, 0)
    for number, wall in enumerate(walls):
        followed = jnp.zeros(1, bool)
        if wall.edge is not None:
            outcomes, followed = _from_edge(walls, number, outcomes), wall.reaches_edge()
            pushed = followed & wall.edge.is_root & (wall.edge.dimension > 0)
            unseen += SINGULAR * pushed * outcomes.absorbed[number]
        unseen += wall.unseen(followed) * wall.side.absorbs
    if vector and not all(wall.side.absorbs for wall in walls):
        # The noise that the other components share is the move without the wall's push. Given the
        # end, that push is random, and two points keep its mean and its variance.
        mean, spread = (jnp.where(near[None], a, 0) for a in bridge.push_moments(gaps, z))
        z = jnp.concatenate([outcomes.z - mean - spread, outcomes.z - mean + spread])
        outcomes = outcomes._replace(z=z, moves=jnp.concatenate([outcomes.moves, outcomes.moves]))
    return outcomes, unseen


def _moves(nodes: Nodes, kick: Kick, walls: list[Approach], z: PerPoint) -> PerPoint:
    """Return the moves of the walled component for these increments."""
    return kick.points(nodes._replace(offsets=0 * nodes.offsets), z)[walls[0].side.component]


def _swept(walls: list[Approach], outcomes: _Outcomes) -> _Outcomes:
    """Add what the drift carries out at each wall that has no noise of its own."""
    absorbing = [number for number, wall in enumerate(walls) if wall.side.absorbs]

    def swept(outcomes: _Outcomes) -> _Outcomes:
        shares, absorbed, rates = outcomes.shares, list(outcomes.absorbed), list(outcomes.rates)
        for number in absorbing:
            taken, rate = walls[number].swept(outcomes.moves)
            absorbed[number] += jnp.sum(shares * taken, axis=0)
            rates[number] += jnp.sum(shares * rate, axis=0)
            shares *= 1 - taken
        return outcomes._replace(shares=shares, absorbed=absorbed, rates=rates)

    needed = jnp.array([~walls[number].regular.all() for number in absorbing], bool).any()
    return jax.lax.cond(needed, swept, lambda a: a, outcomes)


def _from_edge(walls: list[Approach], number: int, outcomes: _Outcomes) -> _Outcomes:
    """Put Bessel's law in place for the nodes next to a wall at which the noise vanishes."""
    wall = walls[number]
    reached, (_, edge, start) = wall.reaches_edge(), wall.next_to_edge()
    peak = safe_sqrt(start**2 + jnp.minimum(edge.dimension, 0))
    radii, lengths = bridge.legendre(
        -peak, jnp.full_like(peak, bridge.reach_of(len(outcomes.z))), len(outcomes.z)
    )
    radii += peak[None]
    shares = lengths * edge.density(start, radii) * (start > 0)[None]
    shares /= jnp.maximum(shares.sum(axis=0), 1)[None]
    moves = wall.side.sign * (edge.distance(radii) - wall.end[None])
    # Any move of a wall takes it off the edge, where the slope is infinite.
    none, taken = 0 * start, 1 - shares.sum(axis=0) + nan_derivative(wall.levels[1], reached.any())
    absorbed, rates = (
        [a if i == number else none for i in range(len(walls))]
        for a in (taken, wall.pace * edge.rate(start))
    )
    at_edge = _Outcomes(safe_divide(moves, wall.noise[None]), moves, shares, absorbed, rates)
    reached &= wall.start <= walls[number - 1].start  # Of two walls, the nearer counts.
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(reached, a.shape), a, b), at_edge, outcomes
    )


def _points(nodes: Nodes, kick: Kick, walls: list[Approach], outcomes: _Outcomes) -> Destinations:
    """Return the offsets after the kick, with the walled component kept within the walls."""
    i, moves = walls[0].side.component, outcomes.moves
    for wall in walls:
        moves = wall.confined(moves)
    across = nodes.offsets[i][None] + moves
    return (
        across[None] if len(nodes.mean) == 1 else kick.points(nodes, outcomes.z).at[i].set(across)
    )


def _recorded(
    step: Step,
    nodes: Nodes,
    kick: Kick,
    walls: list[Approach],
    outcomes: _Outcomes,
    masses: PerNode,
    spread: Float[Array | np.ndarray, "points #nodes"],
    joined: Callable[[Absorbed, Scattered, Array], tuple[Offsets, PerNode]],
) -> tuple[Absorbed, ...]:
    """Add this step's exits to the records. They are taken to happen at its middle.

    A noise that does not cross the wall has acted for half the step, with the given `spread`.
    """
    problem, records = step.problem, []
    share = safe_divide(step.time(0.5) - problem.t0, problem.horizon)
    absorbing = [n for n, wall in enumerate(walls) if wall.side.absorbs]
    for n, record, origin in zip(absorbing, nodes.exits.absorbed, origins(problem), strict=True):
        wall, taken, side = walls[n], masses * outcomes.absorbed[n], walls[n].side
        sign, i = side.sign, side.component
        place = (wall.levels[1] - origin[i])[None]
        if record.slots.shape[1] > 1:
            outside = wall.start < -OUTSIDE * wall.noise - FADE * wall.travel
            place += sign * jnp.where(outside, wall.start, 0)
        # The exits lie evenly along the wall's move, whose variance is a twelfth of its square.
        slots = with_mass(
            record.slots, share, taken, place, jnp.diff(wall.levels[::2])[0] ** 2 / 12
        )
        rate, points = safe_divide(jnp.sum(masses * outcomes.rates[n]), step.duration), (None, None)
        if record.offsets is not None:
            z = safe_divide(-sign * (wall.start + wall.end) / 2, wall.noise)
            z = jnp.where(
                wall.noise[None] > 0, z[None].clip(-MAX_SLIDE, MAX_SLIDE), spread / 2**0.5
            )
            x = kick.points(nodes, z) + ((nodes.mean - origin) + nodes.carry)[:, None, None]
            if len(kick.terms) > 1:
                x += stacked(kick.terms[1])[:, None] / 2
            x = x.at[i].set(jnp.broadcast_to(place[None], x.shape[1:])).reshape(len(x), -1)
            points = joined(record, x, jnp.tile(taken, len(z)) / len(z))
        records.append(Absorbed(slots, rate, *points))
    return tuple(records)
