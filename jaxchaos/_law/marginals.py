"""The pdf, cdf, quantiles and cubature of one component of an expansion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._support.cholesky import cholesky
from .._support.chunks import map_chunks
from .._support.numerics import einsum
from .conditionals import Conditionals, Points, normal_cdf
from .law import Query

CHUNK = 256
NEXT_TO_EDGE = 0.1  # Of the mean's distance from it.
# An unresolved edge spoils the law up to so many times its mass, and far quantiles up to so many.
SPOILT, SPOILT_TAIL = 8.0, 3.0
KNOTS, CELLS_PER_KNOT = 128, 256
POINTS = KNOTS * CELLS_PER_KNOT


class Component(NamedTuple):
    """One component, whose mixture is the law of (X − mean) / unit.

    Each statistic comes with its doubt: the unresolved mass at an edge, if it matters there.
    """

    mixture: Conditionals
    mean: Float[Array, ""]
    unit: Float[Array, ""]
    random: Array
    ends: Float[Array, " 2"]  # Of its domain.
    unresolved: Float[Array, " 2"]  # The mass beyond each, and next to it if paths reach it.

    def tails(self, x: Query) -> tuple[Points, Points, Points]:
        far = jnp.finfo(x.dtype).max ** 0.25
        return map_chunks(
            self.mixture.tails, jnp.clip((x - self.mean) / self.unit, -far, far), CHUNK
        )

    def confined(self, x: Array) -> Array:
        return jnp.where(
            x < self.ends[0], self.ends[0], jnp.where(x > self.ends[1], self.ends[1], x)
        )

    def doubt(self, x: Query, below: Points, above: Points) -> Float[Array, ""]:
        """The unresolved mass, if any of these places lies close to it."""
        inside = (x >= self.ends[0]) & (x < self.ends[1])
        close = inside[None] & (jnp.stack([below, above]) < SPOILT * self.unresolved[:, None])
        return jnp.where(close.any(axis=1), self.unresolved, 0).max()

    def within(self, ends: Array, reached: Array) -> "Component":
        """Confined to a domain."""
        fixed, places = jax.lax.stop_gradient((self, ends))
        finite = jnp.isfinite(places)
        places += jnp.where(finite, reached * NEXT_TO_EDGE * (fixed.mean - places), 0)
        below, above, _ = fixed.tails(places)
        masses = jnp.where(finite & self.random, jnp.stack([below[0], above[1]]), 0)
        return self._replace(ends=ends, unresolved=masses)

    def pdf(self, x: Query) -> tuple[Points, Array]:
        below, above, density = self.tails(x)
        outside = (x < self.ends[0]) | (x > self.ends[1])
        return jnp.where(outside, 0, density / self.unit * self.random), self.doubt(x, below, above)

    def cdf(self, x: Query) -> tuple[Points, Array]:
        below, above, _ = self.tails(x)
        value = jnp.where(x >= self.ends[1], 1, jnp.minimum(below, 1))
        value = jnp.where(x < self.ends[0], 0, value)
        return jnp.where(self.random, value, x >= self.mean), self.doubt(x, below, above)

    def quantile(self, q: Query) -> tuple[Points, Array]:
        inner = (q > 0) & (q < 1)
        y = map_chunks(self.mixture.quantile, ndtri(jnp.where(inner, q, 0.5)), CHUNK)
        y = self.unit * y + jnp.where(inner, 0, ndtri(jax.lax.stop_gradient(q)))
        x, tails = self.confined(self.mean + jnp.where(self.random, y, 0)), jnp.stack([q, 1 - q])
        # However little mass is unresolved, a quantile within it has no right digit.
        within = (inner[None] & (tails < SPOILT_TAIL * self.unresolved[:, None])).any()
        middle = jnp.broadcast_to(self.mean, q.shape)
        return x, jnp.maximum(self.doubt(middle, *jnp.where(inner[None], tails, jnp.inf)), within)


def on_grid(variance: Array, own: Component) -> tuple[tuple[Array, Array], Array]:
    """The midpoint rule on cells that carry no gradient, so f is never differentiated in x.

    The cdf is found at a few knots. Between them its score is a rising cubic.
    """
    mixture, mean, unit, random = own[:4]
    reach = 8 if mean.dtype == np.float64 else 6
    z = jnp.linspace(-reach, reach, KNOTS // 2 + 1, dtype=mean.dtype)
    knots = jax.lax.stop_gradient(mixture).rough_quantile(z)
    # Even knots resolve a trough between two peaks, where quantiles are far apart.
    even = jnp.linspace(knots[KNOTS // 8], knots[-KNOTS // 8], KNOTS // 2)
    knots, origin = jnp.sort(jnp.concatenate([knots, even])), jax.lax.stop_gradient(mean)
    shift = (mean - origin) / unit
    score, slope = mixture.score(knots - shift)

    s = np.linspace(0, 1, CELLS_PER_KNOT + 1, dtype=mean.dtype)
    width, rise = jnp.diff(knots), jnp.diff(score)
    left, right = (jnp.minimum(a * width, 3 * rise) for a in (slope[:-1], slope[1:]))
    cubics = np.stack([s**0, s * s * (3 - 2 * s), s * (1 - s) ** 2, -s * s * (1 - s)])
    z = einsum("nk,ns->ks", jnp.stack([score[:-1], rise, left, right]), cubics)
    side = jnp.where(z[:, :1] > 0, -1, 1).astype(z.dtype)
    masses = (side * jnp.diff(normal_cdf(side * z))).ravel()
    y = (knots[:-1, None] + width[:, None] * (s[None, 1:] + s[None, :-1]) / 2).ravel()
    wanted = jnp.stack([jnp.ones_like(shift), shift, variance / unit**2 + shift**2])
    masses = jnp.where(random, _matched(masses, y, wanted), 1 / POINTS)
    x = own.confined(jnp.where(random, origin + unit * y, mean))
    return (x, masses), own.unresolved.max()


def _matched(masses: Array, y: Array, wanted: Float[Array, " 3"]) -> Array:
    """Masses tilted a little, so that they give the law's own total, mean and variance."""
    powers = jnp.stack([jnp.ones_like(y), y, y * y])
    tilts = powers / jnp.sqrt(1 + powers[2:] ** 2 / 256) * jax.lax.stop_gradient(masses)[None]
    gap = wanted - einsum("iq,q->i", powers, masses)
    inverse = cholesky(einsum("iq,jq->ij", powers, tilts), jnp.zeros_like(gap)).inverse
    return masses + einsum("j,jq->q", einsum("kj,ki,i->j", inverse, inverse, gap), tilts)
