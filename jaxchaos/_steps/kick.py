"""The noise of one short step: each noise in turn, as the chaos of order 2 in closed form.

A kick is the move that one noise gives a node over a step of length h, without any drift. With
s = σ√h for that noise's column of σ, and primes for derivatives along s, it is

    (s + s″/4) z + s′ (z² − 1) / 2

This is Platen's explicit scheme of weak order 2 (Kloeden and Platen, Numerical Solution of
Stochastic Differential Equations, 1992, section 15.1). The noises come in the opposite order in the
next step, which stands in for their Lévy areas.

The increment z has mean 0 and variance 1. It is a standard Gaussian, except next to an edge at
which σ vanishes like a square root. There the kick is s z, and z is the end at time 1 of Feller's
diffusion dζ = √(1 + 2γζ) dW from 0, which cannot pass the edge at −1/(2γ). Itô's formula gives it
the moments E z³ = 3γ and E z⁴ = 3 + 12γ². That γ is the `skew`, and is 0 at all other nodes.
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

# An edge counts from this γ on. It is then 1.67 units away, about where the outer points of Gauss's
# rule of three lie. With a higher least value those points would cross the edge, and with a lower
# one more nodes would lose Platen's terms. The most only prevents overflow.
LEAST_SKEW, MOST_SKEW = 0.3, 1e6
# Slopes of σ² on two sides that differ by more are not those of a square root. More would admit
# more curved variances, as x(1 − x), but also take other powers for a root.
CURVED = 0.06
# A light node gets no kick that is larger than so many times its `limits`. More would follow a
# heavy tail further, at the risk of overflow.
MAX_KICK = 4.0
MAX_UNITS = 1e4  # The largest increment that `reaching` starts from. It prevents overflow.
NEWTON_STEPS = 3  # Of `reaching`. More would serve a more curved cubic, and slow every step.

Skew = Float[Array, " nodes"]
Values = Float[AnyArray, "points #nodes"]
# From the skew, if any node may have one, to the values of the increment and their probabilities.
Increments = Callable[[Skew | None], tuple[Values, Values]]
Field = Callable[[Rows], Rows]  # From the offsets of nodes to σ√h there, for one noise.
Destinations = Float[Array, "d points nodes"]  # The offsets to which a kick takes each node.
# Adds one noise, given as σ√h at any offsets, and its number among the noises.
OneNoise = Callable[[Nodes, Field, Array], Nodes]


def edge_skew(
    s: Float[Array, "d nodes"], up: Float[Array, "d nodes"], down: Float[Array, "d nodes"]
) -> Skew:
    """Return γ at each node, from s = σ√h there and at the node plus and minus s.

    If σ² is linear, then σ²(x ± s) / σ²(x) = 1 ± 2γ. So the `rise` on the one side and the `fall`
    on the other both equal |γ|, unless x − s lies beyond the edge, where σ is 0 and the fall is ½.
    A component is like a root if one of these two holds.

    The rule for a vector is a heuristic. The noise has an edge only if it fades in every component
    that it moves, and the largest γ counts, which is that of the nearest edge.
    """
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
    """Reduce over the components. A few are written out, since XLA fuses no reduction."""
    return functools.reduce(function, rows) if len(rows) <= 8 else function.reduce(rows)


def on_points(count: int, dtype: np.dtype) -> Increments:
    """Return increments on Gauss's rule of `count` points, or next to an edge on Radau's of three.

    Radau's rule has one point on the edge, and keeps the first four moments of z. Its other two are
    the Gauss points of the law of z times 1 + 2γz, a factor that vanishes on the edge. By the
    moments in the module's docstring, that measure has the mass 1, the mean 2γ, the variance
    v = 1 + 2γ² and the third central moment 3γ + 4γ³. So its two points are 2γ + m ± r, where
    m = (3γ + 4γ³) / 2v and r = √(m² + v), and their weights are (1 ∓ m/r) / 2. Dividing these by
    1 + 2γz gives the probabilities, and the edge takes the rest.
    """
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
    """Return one increment for each path, made from its Gaussian z.

    Next to an edge it is the quadratic-exponential one of L. Andersen, "Simple and efficient
    simulation of the Heston stochastic volatility model", Journal of Computational Finance 11(3),
    2008. The distance from the edge, as a share Y = 1 + 2γζ of the present one, has the mean 1 and
    the variance ψ = 4γ², the `spread`. Two laws on Y ≥ 0 match these:

        ψ < 1.5:  Y = (b + z)² / (1 + b²), with b² = 2/ψ − 1 + √(2/ψ (2/ψ − 1))
        ψ ≥ 1.5:  Y = 0, or with the probability q = 2 / (1 + ψ) an exponential of mean 1/q

    The second is drawn by its inverse cdf, Y = max(log(q / Φ(−z)), 0) / q. Both take z with the
    sign that points away from the edge, so that a path moves the same way as with a plain Gaussian.
    """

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
    """Return the `Noise` of a step that applies `one` to each of the noises in turn."""
    count = noises(model)

    def noise(nodes: Nodes, time: Times, duration: Time) -> Nodes:
        def add(turn: Array, nodes: Nodes) -> Nodes:
            number = jnp.where(backwards, count - 1 - turn, turn).astype(jnp.int32)
            sigma, root = functools.partial(column, model, time(0.5), number), safe_sqrt(duration)
            return one(
                nodes, lambda x: [root * a for a in evaluated(sigma, nodes.states(x))], number
            )

        return add(jnp.int32(0), nodes) if count == 1 else jax.lax.fori_loop(0, count, add, nodes)

    return noise


def noises(model: TracedModel) -> int:
    """Count the kicks in a step.

    Several noises move a scalar state as one does whose σ is the length of theirs. Walls give a
    vector with several noises one kick more: see `column`.
    """
    structure = model.structure
    if structure.size == 1 or structure.noises == 1:
        return 1
    return structure.noises + bool(structure.sides)


def column(model: TracedModel, t: Time, number: Array, x: State) -> State:
    """Return the column of σ for the kick with this number.

    Between walls, let n be the unit vector along the walled component's row of σ. The first column
    is then σn, which holds all noise across the walls. The others are those of σ − σnnᵀ, which run
    along the walls. Together they keep σσᵀ.
    """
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

    def points(self, nodes: Nodes, z: Values) -> Destinations:
        """Return the offsets to which each of these increments takes each node."""

        def spread(a: Array, values: Values) -> Array:
            return a[..., None, :] * (values if a.ndim == 1 else values[None])

        points = [row[..., None, :] for row in as_rows(nodes.offsets)]
        for term, values in zip(self.terms, (z, z * z - 1, z * (z * z - 3)), strict=False):
            points = [row + spread(a, values) for row, a in zip(points, term, strict=True)]
        return points[0] if len(nodes.mean) > MAX_APART else jnp.stack(points)


def kick_of(model: TracedModel, nodes: Nodes, sigma: Field, cubic: bool = False) -> Kick:
    """Return Platen's kick for one noise, which has differences in place of derivatives.

    With primes for derivatives along s = σ√h, Taylor's formula gives σ√h at x ± s as s ± s′ + s″/2.
    So (up + down + 2s) / 4 is s + s″/4, and (up − down) / 4 is s′/2: the two coefficients in the
    module's docstring.

    The `cubic` term is the next in the Itô–Taylor series, (z³ − 3z) / 6 times the derivative of s′
    along s. That derivative is s″ = up + down − 2s, plus the change of σ√h over a move by s′, which
    is `turned` − s. The term changes no moment to second order, but it does move where a wall is
    met. Without it, the exit density of a geometric Brownian motion on 16 segments is off by 2e-3
    in place of 4e-6.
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
    # Where σ grows faster than x, a light node far out stays put rather than overflow.
    if degree > 1 and nodes.weights is not None:
        sizes = each(lambda *a: 2 * added(map(jnp.abs, a)) / MAX_KICK, *terms)
        stable = within(sizes, limits(nodes, s))
        terms = [where(stable, a, None) for a in terms]
    return Kick(terms if degree == 1 else [each(once, a) for a in terms], skew, s)


def kicked(
    model: TracedModel, nodes: Nodes, sigma: Field, increments: Increments
) -> tuple[Destinations, Values]:
    """Return the points to which one noise takes each node, and their probabilities."""
    kick = kick_of(model, nodes, sigma)
    z, shares = increments(kick.skew)
    return kick.points(nodes, z), shares


def lamperti_kick(nodes: Nodes, sigma: Field, z: Scalar) -> Nodes:
    """Kick a scalar whose density will be read, in Lamperti's coordinate u = ∫ dx / s, s = σ√h.

    There the noise is additive, so the end is right for each z, however far out. With primes for
    derivatives in x, Itô's formula gives du = μ dt + dW over a time of 1, where μ = −s′/2. Its
    slope in u is −ss″/2, and its curvature is −(ss′s″ + s²s‴)/2. To second order in h, the end is
    therefore a Gaussian with

        the deviation  1 + μ_u / 2                = 1 − ss″/4
        the mean       μ + μ μ_u / 2 + μ_uu / 4   = −s′/2 − s²s‴/8

    Central differences of σ² over ±√1.5 s give `bend` = ss″, and `slope` = s′ + 3ss′s″/4 + s²s‴/4.
    That width makes the error of `slope` supply the term in s‴, so the mean is
    −slope/2 + 3 · slope · bend / 8. A Runge–Kutta step of dx/du = s then leads back to x.
    """
    x = nodes.offsets[0]
    (s,) = sigma([x])
    unit = safe_divide(1, s)
    up, down = ((sigma([x + side * 1.5**0.5 * s])[0] * unit) ** 2 for side in (1, -1))
    slope = (up - down) / 24**0.5
    bend = (up + down - 2) / 3 - slope * slope
    # A heuristic that changes nothing to second order. It holds `bend` within ¼ where the step is
    # too long for the series. Without it, a log-density under σ = √(1 + x²) over a time of 1 is off
    # by 4e-3 in place of 1e-5.
    bend /= 1 + 4 * bend * bend
    z = z * (1 - bend / 4) - slope * (4 - 3 * bend) / 8
    return nodes._replace(offsets=runge_kutta(lambda _, x: z * sigma([x])[0], x, z * s)[None])


def reaching(terms: list[Array], move: Array, ito: bool) -> Array:
    """Solve for the increment z at which a kick with these `terms` makes this move.

    With `ito`, the move is a z + b (z² − 1) + c (z³ − 3z), as in a `Kick`. Otherwise it is a z + b
    z² + c z³. For a kick's terms that is about Taylor's series of dx/dz = σ√h, so z is then the
    distance ∫ dx / σ√h.

    Write z as a `share` of the linear solution z₀ = move / a. Then share + p share² + q share³ = 1,
    with p = b z₀ / a and q = c z₀² / a. Newton's method starts from the root for q = 0. The bounds
    on the slope and on the share are heuristics that keep z finite, and of the right sign, where
    the cubic turns back before it makes the move.
    """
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
