"""A scalar state's law up to its walls and edges, from one last step in closed form.

Each level takes it from its own nodes, over two of its steps. A node's end is a cubic in a
Gaussian whose law the walls change, or next to an edge the power of a Bessel process.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._expansion import quadrature
from .._law.cloud import Cloud
from .._law.conditionals import normal_cdf
from .._law.table import Table
from .._law.tabulation import (
    Pair,
    Tabulated,
    distance,
    inside,
    knots_for,
    masses_of,
    normalised,
    table_of,
)
from .._model.problem import InitialValueProblem
from .._model.walls import Side
from .._support.numerics import einsum, materialised
from .._support.types import Time
from .bessel import Edge, PerNode, PerPoint
from .kick import Field, in_turn, kick_of, reaching
from .march import COARSE, FINE, Earlier
from .nodes import Nodes
from .step import Times, step
from .walls import bridge
from .walls.approach import Approach, approach_to, approaches, upright
from .walls.exits import least_mass

REACH = 7.5
STICKY = 1e-4  # At a lower dimension an edge keeps what reaches it.


class _Step(NamedTuple):
    """From each node of one level."""

    weights: PerNode
    origin: Float[Array, ""]
    centres: PerNode  # The ends' means, from the origin,
    terms: list[PerNode]  # and their coefficients of z, z² − 1 and z³ − 3z.
    walls: list[Approach]
    # The lower end of the domain and the upper as walls, if σ may vanish there like a root.
    edges: list[Approach]


class _NextToEdge(NamedTuple):
    nodes: Bool[Array, " nodes"]
    edge: Edge
    radius: PerNode
    absorbs: Bool[Array, " 1"]


def from_last_step(
    problem: InitialValueProblem, cloud: Cloud, earlier: Earlier, edges: Pair, ends: Pair
) -> Table:
    """The law of the paths that are alive, whose `ends` are their walls or else the `edges`."""
    steps = materialised(jax.vmap(functools.partial(_step, problem, edges, ends))(earlier), 0)
    fine = jax.lax.stop_gradient(jax.tree.map(lambda a: a[FINE], steps))
    span = inside(_span(fine, ends), ends)
    powers, reached = _powers(jax.tree.map(lambda a: a[FINE], steps), span == ends)
    x = materialised(knots_for(cloud, 0, span, reached), 0)
    both = jax.lax.map(lambda own: normalised(x, _law(own, x, powers), powers), steps)
    coarse, finer = (jax.tree.map(lambda a, n=n: a[n], both) for n in (COARSE, FINE))

    def extrapolated(coarse: Array, fine: Array) -> Array:
        counted = coarse > least_mass(coarse.dtype) * jnp.max(coarse)
        return fine * jnp.cbrt(
            jnp.where(counted, fine / jnp.where(counted, coarse, 1), 1).clip(0.1, 10)
        )

    law = normalised(x, jax.tree.map(extrapolated, coarse, finer), powers)
    doubt = distance(x, coarse, finer, powers) / 6
    for end in fine.edges:  # The steps before this one follow only an edge of a square root.
        assert end.edge is not None
        doubt += (
            (end.edge.found & ~end.edge.is_root)[0]
            * jax.lax.stop_gradient(law.atoms[end.side.end])
            / 4
        )
    return table_of(cloud, 0, x, law, powers, ends, doubt)


def _step(problem: InitialValueProblem, edges: Pair, ends: Pair, earlier: Earlier) -> _Step:
    model, nodes = problem.model, earlier.nodes._replace(exits=None)
    rule = quadrature.gauss([4])
    z, shares = (a.reshape(4, 1).astype(ends.dtype) for a in rule)

    def noise(nodes: Nodes, time: Times, duration: Time) -> Nodes:
        def one(nodes: Nodes, sigma: Field, _: Array) -> Nodes:
            kick = upright(kick_of(model, nodes, sigma, cubic=True), 0)
            walls, natural = approaches(model, time, duration, nodes, kick), []
            if kick.skew is not None:
                seen = functools.partial(approach_to, model, time, duration, nodes, kick)
                places = jnp.where(jnp.isfinite(edges), edges, nodes.mean[0])
                natural = [seen(Side(1 - 2 * n, True, 0), jnp.full(3, places[n])) for n in (0, 1)]
                natural = [_unless(a, edges[n] != ends[n]) for n, a in enumerate(natural)]
                natural = [_unless(a, ~jnp.isfinite(edges[n])) for n, a in enumerate(natural)]
            x, weights = kick.points(nodes, z), jnp.asarray(nodes.weights)[None] * shares
            return Nodes(
                nodes.mean, nodes.carry, x.reshape(1, -1), weights.ravel(), (walls, natural)
            )

        return in_turn(model, one, False)(nodes, time, duration)

    time = functools.partial(problem.clock.inside, earlier.elapsed, earlier.duration)
    ended = step(model, time, earlier.duration, nodes._replace(weights=nodes.masses), noise)
    hermite = np.concatenate([z**0, z, (z * z - 1) / 2, z * (z * z - 3) / 6], axis=1) * shares
    centres, *terms = einsum("qk,qj->kj", hermite, ended.offsets.reshape(4, -1))
    return _Step(nodes.masses, ended.mean[0], centres + ended.carry[0], terms, *ended.exits)


def _unless(end: Approach, hidden: Array) -> Approach:
    assert end.edge is not None
    return end._replace(edge=end.edge._replace(found=end.edge.found & ~hidden))


def _next_to_edges(own: _Step) -> list[tuple[Approach, _NextToEdge]]:
    """An absorbing wall on an edge goes before the edge itself. Each node has at most one."""
    found, taken = [], jnp.zeros(len(own.weights), bool)
    for number, end in enumerate(own.walls + own.edges):
        if end.edge is None:
            continue
        nodes, edge, radius = end.next_to_edge()
        natural = number >= len(own.walls)
        absorbs = ~edge.is_root | (edge.dimension < (STICKY if natural else 2))
        other = own.edges[1 - end.side.end]
        assert other.edge is not None
        nodes &= ~taken & (~other.edge.found | (end.start <= other.start))
        taken |= nodes
        found.append((end, _NextToEdge(nodes, edge, radius, absorbs)))
    return found


def _span(own: _Step, ends: Pair) -> Pair:
    """What the nodes reach."""
    first, second, third = own.terms
    z = np.linspace(-REACH, REACH, 7, dtype=first.dtype)[:, None]
    x = own.centres[None] + first[None] * z + second[None] * (z * z - 1)
    x = own.origin + (x + third[None] * z * (z * z - 3))
    held = own.weights[None] > 0
    span = jnp.stack([x.min(where=held, initial=jnp.inf), x.max(where=held, initial=-jnp.inf)])
    for end, near in _next_to_edges(own):
        n, sign, nodes = end.side.end, end.side.sign, near.nodes & held[0]
        far = near.edge.distance(
            near.radius[None] + REACH + jnp.sqrt(abs(near.edge.dimension))[None]
        )
        far = sign * ends[n] + jnp.max(far[0] * end.stretch, where=nodes, initial=0)
        wider = jnp.stack([sign * ends[n], jnp.maximum(far, sign * span[1 - n])])[::sign] * sign
        span = jnp.where(nodes.any(), wider, span)
    for wall in own.walls:  # What a wall pushes back may lie beyond all that is free.
        n, sign = wall.side.end, wall.side.sign
        depth = jnp.max(
            2 * REACH * first / (1 - jnp.minimum(wall.gap.after, 0)),
            where=held[0] & (wall.gap.after < 0),
            initial=0,
        )
        far = sign * jnp.maximum(sign * span[1 - n], sign * ends[n] + depth)
        span = span.at[1 - n].set(far)
    return span


def _powers(own: _Step, met: Bool[Array, " 2"]) -> tuple[Pair, Bool[Array, " 2"]]:
    """Of the distance, in the mass next to each end; and whether that is an edge within reach."""
    powers, reached = jnp.ones(2, own.weights.dtype), jnp.zeros(2, bool)
    for end, near in _next_to_edges(own):
        n, edge = end.side.end, near.edge
        power = jnp.where(near.absorbs, 2, edge.dimension) * (1 - edge.power)
        counts = met[n] & near.nodes.any()
        powers = powers.at[n].set(jnp.where(counts, jnp.minimum(power[0], 1), powers[n]))
        reached = reached.at[n].set(reached[n] | counts)
    return powers, reached


def _law(own: _Step, x: Float[Array, " points"], powers: Pair) -> Tabulated:
    random = own.terms[0] > least_mass(x.dtype)
    terms = [jnp.where(random, a, n == 0)[None] for n, a in enumerate(own.terms)]

    def inverse(x: Array) -> PerPoint:
        return reaching(terms, (x - own.origin)[:, None] - own.centres[None], True)

    z, gaps, stuck = materialised(inverse(x)), [], [0 * own.weights] * 2
    for wall in own.walls:
        n = wall.side.end
        after = -wall.side.sign * inverse(wall.levels[2:])[0]
        gaps.append(wall.gap._replace(after=jnp.where(wall.regular, after, bridge.FAR)))
        if not wall.side.absorbs:
            stuck[n] = jnp.where(wall.regular | ~random, 0, normal_cdf(-after))
    slope = jnp.maximum(terms[0] + 2 * terms[1] * z + 3 * terms[2] * (z * z - 1), terms[0] / 10)
    density = (bridge.density(gaps, z) if gaps else bridge.gaussian(z)) / slope * random[None]
    for end, near in _next_to_edges(own):
        n = end.side.end
        own_density = jax.lax.cond(
            near.nodes.any(), functools.partial(_from_edge, end, near, x), lambda: jnp.zeros_like(z)
        )
        density = jnp.where(near.nodes[None], own_density, density)
        left = 1 - jax.vmap(masses_of, (None, 1, None))(x, own_density, powers).sum(axis=1)
        natural = not any(end is wall for wall in own.walls)
        atom = jnp.where(near.absorbs & natural, jnp.maximum(left, 0), 0)
        stuck[n] = jnp.where(near.nodes, atom, stuck[n])
    atoms = einsum("nj,j->n", jnp.stack(stuck), own.weights)
    return Tabulated(einsum("qj,j->q", density, own.weights), atoms)


def _from_edge(end: Approach, near: _NextToEdge, x: Float[Array, " points"]) -> PerPoint:
    """On the edge itself the density is taken just beside it."""
    sign, edge = end.side.sign, near.edge
    gaps = sign * (x - end.levels[2])
    gaps = jnp.where(gaps > 0, gaps, jnp.where(gaps > 0, gaps, jnp.inf).min().clip(max=1))[:, None]
    radii = edge.radius(gaps / end.stretch[None])
    density = edge.density(near.radius, radii, near.absorbs) * radii * (1 - edge.power)[None] / gaps
    return density * ((near.radius > 0) | ~near.absorbs)[None]
