"""Making a `Table`: from a density, or from weighted points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from .._support.numerics import einsum, safe_divide, safe_sqrt
from .cloud import Cloud, Spans, mixed
from .conditionals import conditionals
from .smoothing import marginal
from .table import Points, Table

EVEN, SCORES, GRADED = 65, 112, 40  # Knots: across the range, at quantiles, and towards each end.
NEAREST = 1e-3, 1e-7  # The first knot from a wall and from an edge, in standard deviations.
DEGREE = 5
FADING = 1.0  # Mirror images reach about so many standard deviations beyond a wall.
SMOOTHED_REACH = 7.0

Pair = Float[Array, " 2"]


class Tabulated(NamedTuple):
    """A law's density at the knots and the middles between them, and its atoms at both ends."""

    density: Points
    atoms: Pair


def knots_for(cloud: Cloud, i: int, span: Pair, edges: Bool[Array, " 2"]) -> Points:
    """Over a span, with their middles. They follow the law, and crowd towards the `edges`."""
    (x, weights), (low, high), mean = jax.lax.stop_gradient((cloud.positive, span, cloud.mean[i]))
    dtype, width = x.dtype, high - low
    eps, x = jnp.finfo(dtype).eps, jnp.clip(safe_divide(mean - low + x[i], width), 0, 1)
    x, weights = jax.lax.sort((x, weights), num_keys=1, is_stable=False)
    below, above = (jax.lax.cumsum(weights, reverse=r) - weights / 2 for r in (False, True))
    z = jnp.sign(above - below) * ndtri(jnp.clip(jnp.minimum(below, above), 1e-15, 0.5))
    anchors = jnp.pad(z, 1, constant_values=(-9, 9)), jnp.pad(x, 1, constant_values=(0, 1))
    quantiles = jnp.interp(np.linspace(-7, 7, SCORES, dtype=dtype), *anchors)
    even = (1 - np.cos(np.linspace(0, np.pi, EVEN, dtype=dtype))) / 2
    scale = jnp.clip(jnp.sqrt(jnp.sum(weights * (x - jnp.sum(weights * x)) ** 2)), 1e-3, 0.3)
    nearest = jnp.where(edges, NEAREST[1], NEAREST[0]) * scale
    # The last knots count down from 1, and all must differ once they are rounded.
    nearest = jnp.maximum(
        nearest, 64 * eps * (safe_divide(abs(span), width) + np.arange(2, dtype=dtype))
    )
    nearest = jax.lax.stop_gradient(jnp.minimum(nearest, scale / 8))
    steps = np.linspace(0, 1, GRADED, dtype=dtype)[None]
    graded = nearest[:, None] * (scale / nearest[:, None]) ** steps
    inner = jnp.concatenate([quantiles, even[1:-1], graded[0], 1 - graded[1]])
    shares = jnp.sort(jnp.clip(inner, nearest[0], 1 - nearest[1]))
    for _ in range(2):  # No two should be much closer than their neighbours.
        shares = shares.at[1:-1].set((shares[:-2] + 2 * shares[1:-1] + shares[2:]) / 4)
    shares = jnp.pad(shares, 1, constant_values=(0, 1))
    shares = jnp.append(jnp.stack([shares[:-1], (shares[:-1] + shares[1:]) / 2], 1), 1)
    return (span[0] + (span[1] - span[0]) * shares).at[-1].set(span[1])


def masses_of(x: Points, density: Points, powers: Pair) -> Float[Array, " pieces"]:
    """Of each piece: by Simpson's rule, or at an end by the power that holds there."""
    widths, ends = jnp.diff(x[::2]), np.array([0, -1])
    masses = widths * (density[:-1:2] + 4 * density[1::2] + density[2::2]) / 6
    steep = safe_divide(widths[ends] * density[np.array([2, -3])], powers)
    return masses.at[ends].set(jnp.where(powers < 1, steep, masses[ends]))


def normalised(x: Points, law: Tabulated, powers: Pair) -> Tabulated:
    total = masses_of(x, law.density, powers).sum() + law.atoms.sum()
    scale = safe_divide(1, jnp.where(total > jnp.finfo(total.dtype).tiny ** (1 / 3), total, 0))
    return Tabulated(law.density * scale, law.atoms * scale)


def distance(x: Points, one: Tabulated, other: Tabulated, powers: Pair) -> Float[Array, ""]:
    """The mass that two laws put in different places."""
    pieces = masses_of(x, jnp.abs(one.density - other.density), powers)
    return jax.lax.stop_gradient(pieces.sum() + jnp.abs(one.atoms - other.atoms).sum()) / 2


def table_of(
    cloud: Cloud, i: int, x: Points, law: Tabulated, powers: Pair, ends: Pair, doubt: Array
) -> Table:
    """The law, tilted a little to have the mean and the variance of the cloud's component i."""
    mean, variance = cloud.mean[i], cloud.variance()[i]
    # A law that is narrower than the rounding of its place is one point.
    random = variance > (4 * jnp.finfo(x.dtype).eps * mean) ** 2
    unit = jax.lax.stop_gradient(jnp.sqrt(jnp.where(random, variance, 1)))
    y, outer = (x - mean) / unit, np.array([0, -1])
    moments = jnp.stack([jnp.ones_like(y), y, y * y])
    tilts = moments / jnp.sqrt(1 + moments[2:] ** 2 / 256)

    def integrals(law: Tabulated, each: Float[Array, "3 points"]) -> Float[Array, " 3"]:
        masses = jax.vmap(masses_of, (None, 0, None))(x, law.density[None] * each, powers)
        return masses.sum(axis=1) + einsum("ke,e->k", each[:, outer], law.atoms)

    wanted = jnp.stack([1, 0, variance / unit**2])
    rows = jax.vmap(lambda tilt: integrals(law, moments * tilt[None]))(tilts)
    tilt = einsum("j,jq->q", solved(rows, wanted - integrals(law, moments)), tilts).clip(-0.5, 0.5)
    tilted = Tabulated(law.density * (1 + tilt), law.atoms * (1 + tilt[outer]))
    tilted = normalised(x, tilted, powers)
    missed = jax.lax.stop_gradient(jnp.abs(wanted - integrals(tilted, moments)).max())
    doubt += jnp.minimum(missed + distance(x, law, tilted, powers) / 3, 1)
    doubt = jnp.where(random, doubt, 0)
    density, places = jnp.where(random, tilted.density, 0), jnp.append(x[outer], mean)
    places = places.at[2].set(jnp.clip(mean, *ends))
    atoms = Spans(jnp.append(jnp.where(random, tilted.atoms, 0), ~random), places, places)
    masses = masses_of(x, density, powers)
    return Table(mean[None], x[::2], masses, density[::2], powers, ends, atoms, doubt)


def solved(rows: Float[Array, "3 3"], gap: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """The weights at which the rows add up to the gap.

    It is Cramer's rule, as a library's solver would tie the program to one platform.
    """
    inverse = jnp.cross(jnp.roll(rows, -1, 0), jnp.roll(rows, -2, 0))
    return einsum("ji,i->j", safe_divide(inverse, jnp.sum(rows[0] * inverse[0])), gap)


def from_points(cloud: Cloud, i: int, ends: Pair, vanishes: Bool[Array, " 2"]) -> Table:
    """Component i of a cloud that ends at walls, at some of which its density `vanishes`.

    It is smoothed together with its mirror images, which fade away from the walls. What that misses
    is put right by a polynomial in its cdf, whose coefficients are averages over the points.
    """
    mean, powers, none = cloud.mean[i], jnp.ones_like(ends), jnp.zeros_like(ends)
    fixed, unit = jax.lax.stop_gradient((cloud.component(i), safe_sqrt(cloud.variance()[i])))

    def slope(x: Points, least: float) -> Points:
        """It rises from those walls, so that the density over it does not vanish."""
        gaps = safe_divide(x[None] - jnp.where(vanishes, ends, 0)[:, None], unit) ** 2 + least**2
        return jnp.where(vanishes[:, None], safe_sqrt(gaps / (1 + gaps)), 1).prod(axis=0)

    weights = fixed.weights / slope(fixed.mean + fixed.offsets[0], 0.02)
    shift = jnp.sum(weights * fixed.offsets[0]) / weights.sum()
    fixed = Cloud(fixed.mean + shift, weights / weights.sum(), fixed.offsets - shift, fixed.size)
    wider = _with_images(*jax.lax.stop_gradient((fixed, ends)))
    own, std = marginal(wider, 0), safe_sqrt(wider.variance()[0])
    std = jnp.where(std > 0, std, 1)
    mixture = conditionals(own.indices, own.weights, own.centred[..., 0] / std)
    reach = mixture.rough_quantile(SMOOTHED_REACH * jnp.array([-1, 1], ends.dtype))
    span = inside(wider.mean + std * reach, ends)
    x = knots_for(cloud, i, span, jnp.zeros(2, bool))
    density = mixture.tails((x - wider.mean) / std)[2] * slope(x, 0)
    first = normalised(x, Tabulated(density, none), powers)
    masses = masses_of(x, first.density, powers)
    atoms = Spans(none, span, span)
    rough = Table(mean[None], x[::2], masses, first.density[::2], powers, ends, atoms, none[0])
    coefficients = einsum("kq,q->k", _legendre(rough.cdf(mean + cloud.offsets[i])), cloud.weights)
    factor = jnp.maximum(einsum("k,kq->q", coefficients, _legendre(rough.cdf(x))), 0)
    law = normalised(x, Tabulated(first.density * factor, none), powers)
    doubt = jax.lax.stop_gradient(jnp.sqrt(jnp.sum(coefficients[-2:] ** 2))) / 4
    return table_of(cloud, i, x, law, powers, ends, doubt)


def _with_images(cloud: Cloud, ends: Pair) -> Cloud:
    x, std = cloud.offsets[0], safe_sqrt(cloud.variance()[0])
    masses, clouds = [jnp.ones_like(std)], [cloud]
    for end in jnp.clip(ends - cloud.mean, -1e3 * std, 1e3 * std):
        weights = cloud.weights * jnp.exp(-(safe_divide(x - end, FADING * std) ** 4))
        mass = jnp.maximum(weights.sum(), 0)
        image = jnp.clip(2 * end - x, x.min() - 2 * FADING * std, x.max() + 2 * FADING * std)
        centre = safe_divide(jnp.sum(weights * image), mass)
        masses.append(mass)
        clouds.append(
            Cloud(
                cloud.mean + centre, safe_divide(weights, mass), (image - centre)[None], cloud.size
            )
        )
    return mixed(jnp.stack(masses) / sum(masses), clouds)


def inside(span: Pair, ends: Pair) -> Pair:
    """The span, cut to the ends. Where they meet, it has the derivatives of the ends."""
    return jnp.where(span <= ends[0], ends[0], jnp.where(span >= ends[1], ends[1], span))


def _legendre(u: Points) -> Float[Array, "degrees points"]:
    """The polynomials that are orthonormal on [0, 1]."""
    each = [jnp.ones_like(u), 2 * u - 1]
    for n in range(1, DEGREE):
        each.append(((2 * n + 1) * each[1] * each[-1] - n * each[-2]) / (n + 1))
    return jnp.stack([(2 * n + 1) ** 0.5 * a for n, a in enumerate(each)])
