"""The noise of one short step: each noise in turn, as the chaos of order 2 in closed form.

The noises come in the opposite order in the next step, which stands in for their Lévy areas.

The increment z of one noise has mean 0 and variance 1. It is a standard Gaussian, except next to an
edge at which σ vanishes like a square root. There it is that of Feller's diffusion
dζ = √(1 + 2γζ) dW, which cannot pass the edge at −1/(2γ) and has the third moment 3γ. That γ is the
`skew`, and is 0 at all other nodes.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._expansion import quadrature
from .._model.traced_model import TracedModel
from .._support.numerics import added, once, runge_kutta, safe_divide, safe_norm, safe_sqrt
from .._support.types import AnyArray, Scalar, State, Time
from .nodes import MAX_APART, Nodes, Rows, as_rows, each, evaluated, limits, stacked, where, within
from .step import Noise, Times

LEAST_SKEW, MOST_SKEW = 0.3, 1e6
CURVED = 0.06  # Slopes of σ² on two sides that differ by more are not those of a square root.
MAX_KICK = 4.0  # Times the `limits` of a light node.
MAX_UNITS, NEWTON_STEPS = 1e4, 3

Skew = Float[Array, " nodes"]
Values = Float[AnyArray, "points #nodes"]
# From the skew, if any node may have one, to the values of the increment and their probabilities.
Increments = Callable[[Skew | None], tuple[Values, Values]]
Field = Callable[[Rows], Rows]
Points = Float[Array, "d points nodes"]
# Adds one noise, given as σ√h at any offsets, and its number among the noises.
OneNoise = Callable[[Nodes, Field, Array], Nodes]


def edge_skew(
    s: Float[Array, "d nodes"], up: Float[Array, "d nodes"], down: Float[Array, "d nodes"]
) -> Skew:
    """γ, from σ√h at each node and one such step to either side."""
    small = jnp.abs(s) * MOST_SKEW <= jnp.maximum(jnp.abs(up), jnp.abs(down))
    unit = safe_divide(1, jnp.where(small, (jnp.abs(up) + jnp.abs(down)) / MOST_SKEW, s))
    up, down = (up * unit) ** 2, (down * unit) ** 2
    rise, fall = (jnp.maximum(up, down) - 1) / 2, (1 - jnp.minimum(up, down)) / 2
    like_a_root = (fall == 0.5) | ((fall > LEAST_SKEW) & (jnp.abs(rise - fall) < CURVED))
    skews = jnp.where(like_a_root & (s != 0), jnp.clip(rise, LEAST_SKEW, MOST_SKEW), 0)
    side = jnp.where(_over_rows(jnp.add, skews * jnp.sign(up - down)) < 0, -1, 1).astype(s.dtype)
    all_vanish = _over_rows(jnp.logical_and, (fall > LEAST_SKEW / 2) | (s == 0))
    return jnp.where(all_vanish, side * _over_rows(jnp.maximum, skews), 0)


def _over_rows(function: Any, rows: Array) -> Array:
    """A few are written out: XLA fuses that, and not a reduction."""
    return functools.reduce(function, rows) if len(rows) <= 8 else function.reduce(rows)


def on_points(count: int, dtype: np.dtype) -> Increments:
    """Gauss's rule. Next to an edge it is Radau's, of three points: one on it, and four moments."""
    points, shares = (a.reshape(-1, 1).astype(dtype) for a in quadrature.gauss([count]))

    def increments(skew: Skew | None) -> tuple[Values, Values]:
        if skew is None:
            return points, shares
        g = jnp.where(skew == 0, 1, skew)
        variance = 1 + 2 * g * g
        middle = g * (1.5 + 2 * g * g) / variance
        half = jnp.sqrt(middle * middle + variance)
        inner = [2 * g + middle + a for a in (-half, half)]
        masses = [
            (1 - middle / a) / (2 + 4 * g * z) for a, z in zip((-half, half), inner, strict=True)
        ]

        def chosen(plain: np.ndarray, *skewed: Array) -> Values:
            pairs = itertools.zip_longest(plain[:, 0], skewed, fillvalue=0)
            return jnp.stack([once(jnp.where(skew == 0, a, b)) for a, b in pairs])

        return chosen(points, -0.5 / g, *inner), chosen(shares, 1 - added(masses), *masses)

    return increments


def from_gaussians(z: Float[Array, " nodes"]) -> Increments:
    """One for each node. Next to an edge it is Andersen's quadratic-exponential one."""

    def increments(skew: Skew | None) -> tuple[Values, Values]:
        if skew is None:
            return z[None], np.ones((1, 1), z.dtype)
        g = jnp.where(skew == 0, 1, skew)
        inward, spread = jnp.sign(g) * z, 4 * g * g
        ratio = 2 / jnp.minimum(spread, 1.5)
        shift = ratio - 1 + jnp.sqrt(ratio * (ratio - 1))
        quadratic = (jnp.sqrt(shift) + inward) ** 2 / (1 + shift)
        leaves = 2 / (1 + spread)
        beyond = jax.lax.erfc(inward / math.sqrt(2)) / 2
        exponential = jnp.maximum(jnp.log(leaves / beyond), 0) / leaves
        skewed = (jnp.where(spread < 1.5, quadratic, exponential) - 1) / (2 * g)
        return jnp.where(skew == 0, z, skewed)[None], np.ones((1, 1), z.dtype)

    return increments


def in_turn(model: TracedModel, one: OneNoise, backwards: Bool[Array, ""] | bool) -> Noise:
    """The noises one after another."""
    count = noises(model)

    def noise(nodes: Nodes, time: Times, duration: Time) -> Nodes:
        def add(turn: Array, nodes: Nodes) -> Nodes:
            number = jnp.where(backwards, count - 1 - turn, turn).astype(jnp.int32)
            own, root = functools.partial(column, model, time(0.5), number), safe_sqrt(duration)
            return one(nodes, lambda x: [root * a for a in evaluated(own, nodes.states(x))], number)

        return add(jnp.int32(0), nodes) if count == 1 else jax.lax.fori_loop(0, count, add, nodes)

    return noise


def noises(model: TracedModel) -> int:
    """Several noises move a scalar state as one does whose σ is the length of theirs."""
    structure = model.structure
    if structure.size == 1 or structure.noises == 1:
        return 1
    return structure.noises + bool(structure.sides)


def column(model: TracedModel, t: Time, number: Array, x: State) -> State:
    """Of σ. Between walls the first is all noise across them, and the others run along them."""
    sigma = model.diffusion(t, x)
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    if len(x) == 1:
        return safe_norm(sigma, 1)
    for side in model.structure.sides[:1]:
        normal = safe_divide(sigma[side.component], safe_norm(sigma[side.component], 0))[None]
        across = added((sigma * normal).T)[:, None]
        others = np.arange(len(x))[:, None] != side.component
        sigma = jnp.concatenate([across, jnp.where(others, sigma - across * normal, 0)], axis=1)
    if max(sigma.shape) <= MAX_APART:
        return jnp.stack([jax.lax.select_n(number, *row) for row in sigma])
    return jax.lax.dynamic_index_in_dim(sigma, number, 1, keepdims=False)


class Kick(NamedTuple):
    """The coefficients of z, z² − 1 and z³ − 3z in each node's move, as far as they are needed."""

    terms: list[Rows]
    skew: Skew | None  # Of the increment z.
    sigma: Rows  # σ√h at the nodes.

    def points(self, nodes: Nodes, z: Values) -> Points:
        def spread(a: Array, values: Values) -> Array:
            return a[..., None, :] * (values if a.ndim == 1 else values[None])

        points = [row[..., None, :] for row in as_rows(nodes.offsets)]
        for term, values in zip(self.terms, (z, z * z - 1, z * (z * z - 3)), strict=False):
            points = [row + spread(a, values) for row, a in zip(points, term, strict=True)]
        return points[0] if len(nodes.mean) > MAX_APART else jnp.stack(points)


def kick_of(model: TracedModel, nodes: Nodes, sigma: Field, cubic: bool = False) -> Kick:
    """Platen's step, which has differences in place of derivatives.

    The `cubic` term changes no moment to second order, but it does move where a wall is met.
    """
    x, degree = as_rows(nodes.offsets), model.structure.degree("diffusion")
    s, skew = sigma(x), None
    if degree == 0:
        return Kick([s], None, s)
    up, down = sigma(each(jnp.add, x, s)), sigma(each(jnp.subtract, x, s))
    first = each(lambda s, up, down: (up + down + 2 * s) / 4, s, up, down)
    terms = [first, each(lambda up, down: (up - down) / 4, up, down)]
    if cubic:
        turned = sigma(each(lambda x, a: x + 2 * a, x, terms[1]))
        terms.append(each(lambda a, s, up, down: (a + up + down - 3 * s) / 6, turned, s, up, down))
    if degree == math.inf:
        skew = once(edge_skew(*map(stacked, (s, up, down))))
        terms = [where(skew == 0, a, None if n else s) for n, a in enumerate(terms)]
    if degree > 1 and nodes.weights is not None:
        sizes = each(lambda *a: 2 * added(map(jnp.abs, a)) / MAX_KICK, *terms)
        stable = within(sizes, limits(nodes, s))
        terms = [where(stable, a, None) for a in terms]
    return Kick(terms if degree == 1 else [each(once, a) for a in terms], skew, s)


def kicked(
    model: TracedModel, nodes: Nodes, sigma: Field, increments: Increments
) -> tuple[Points, Values]:
    """The points to which one noise takes each node, and their probabilities."""
    kick = kick_of(model, nodes, sigma)
    z, shares = increments(kick.skew)
    return kick.points(nodes, z), shares


def lamperti_kick(nodes: Nodes, sigma: Field, z: Scalar) -> Nodes:
    """The kick of a scalar whose density is read, made in the coordinate ∫ dx / σ√h.

    There the noise is additive, so the end is right for each z, however far out. Differences of σ²
    give σ′√h and σσ″h, and are as wide as makes the mean exact to second order.
    """
    x = nodes.offsets[0]
    (s,) = sigma([x])
    unit = safe_divide(1, s)
    up, down = ((sigma([x + side * 1.5**0.5 * s])[0] * unit) ** 2 for side in (1, -1))
    slope = (up - down) / 24**0.5
    bend = (up + down - 2) / 3 - slope * slope
    bend /= 1 + 4 * bend * bend
    z = z * (1 - bend / 4) - slope * (4 - 3 * bend) / 8
    return nodes._replace(offsets=runge_kutta(lambda _, x: z * sigma([x])[0], x, z * s)[None])


def reaching(terms: list[Array], move: Array, ito: bool) -> Array:
    """The z at which a kick makes this move. Without Itô's terms it is ∫ dx / σ√h."""
    first, second, third = *terms, *[0 * terms[0]] * (3 - len(terms))
    if ito:
        move, first = move + second, jnp.maximum(first - 3 * third, first / 2)
    z = jnp.clip(move / first, -MAX_UNITS, MAX_UNITS)
    if len(terms) == 1:
        return z
    p, q = second / first * z, third / first * z * z
    share = 2 / (1 + jnp.sqrt(jnp.maximum(1 + 4 * p, 0.1)))
    for _ in range(NEWTON_STEPS):
        slope = jnp.maximum(1 + share * (2 * p + 3 * q * share), 0.2)
        share = jnp.clip(share - (share * (1 + share * (p + q * share)) - 1) / slope, 0.05, 4)
    return share * z
