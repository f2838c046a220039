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
from .boxes import PerPoint
from .conditionals import Conditionals, normal_cdf
from .law import Query

# Queries are answered so many at a time, which bounds the memory.
CHUNK = 256
# Mass counts as unresolved within this share of the way from an edge that paths reach to the mean.
NEXT_TO_EDGE = 0.1
# An unresolved edge is taken to spoil the law up to so many times its mass, and far quantiles up to
# so many. Raising any of these three warns of more bad results, and of more good ones.
SPOILT, SPOILT_TAIL = 8.0, 3.0
# A cubature evaluates the mixture at so many knots, and f in so many cells between each two. More
# knots follow the law more closely, and more cells a kink of f. Each costs in proportion.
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
    ends: Float[Array, " 2"]  # The ends of its domain.
    unresolved: Float[Array, " 2"]  # The mass beyond each, and next to it if paths reach it.

    def tails(self, x: Query) -> tuple[PerPoint, PerPoint, PerPoint]:
        """Return P(X ≤ x), P(X > x) and the density of the standardised mixture at x."""
        far = jnp.finfo(x.dtype).max ** 0.25
        return map_chunks(
            self.mixture.tails, jnp.clip((x - self.mean) / self.unit, -far, far), CHUNK
        )

    def confined(self, x: Array) -> Array:
        return jnp.where(
            x < self.ends[0], self.ends[0], jnp.where(x > self.ends[1], self.ends[1], x)
        )

    def doubt(self, x: Query, below: PerPoint, above: PerPoint) -> Float[Array, ""]:
        """Return the unresolved mass at an edge, if any of these places lies close to it."""
        inside = (x >= self.ends[0]) & (x < self.ends[1])
        close = inside[None] & (jnp.stack([below, above]) < SPOILT * self.unresolved[:, None])
        return jnp.where(close.any(axis=1), self.unresolved, 0).max()

    def within(self, ends: Array, reached: Array) -> "Component":
        """Return the component with these ends, and with the mass that is unresolved at each."""
        fixed, places = jax.lax.stop_gradient((self, ends))
        finite = jnp.isfinite(places)
        places += jnp.where(finite, reached * NEXT_TO_EDGE * (fixed.mean - places), 0)
        below, above, _ = fixed.tails(places)
        masses = jnp.where(finite & self.random, jnp.stack([below[0], above[1]]), 0)
        return self._replace(ends=ends, unresolved=masses)

    def pdf(self, x: Query) -> tuple[PerPoint, Array]:
        below, above, density = self.tails(x)
        outside = (x < self.ends[0]) | (x > self.ends[1])
        return jnp.where(outside, 0, density / self.unit * self.random), self.doubt(x, below, above)

    def cdf(self, x: Query) -> tuple[PerPoint, Array]:
        below, above, _ = self.tails(x)
        value = jnp.where(x >= self.ends[1], 1, jnp.minimum(below, 1))
        value = jnp.where(x < self.ends[0], 0, value)
        return jnp.where(self.random, value, x >= self.mean), self.doubt(x, below, above)

    def quantile(self, q: Query) -> tuple[PerPoint, Array]:
        inner = (q > 0) & (q < 1)
        y = map_chunks(self.mixture.quantile, ndtri(jnp.where(inner, q, 0.5)), CHUNK)
        y = self.unit * y + jnp.where(inner, 0, ndtri(jax.lax.stop_gradient(q)))
        x, tails = self.confined(self.mean + jnp.where(self.random, y, 0)), jnp.stack([q, 1 - q])
        # However little mass is unresolved, a quantile within it has no right digit.
        within = (inner[None] & (tails < SPOILT_TAIL * self.unresolved[:, None])).any()
        middle = jnp.broadcast_to(self.mean, q.shape)
        return x, jnp.maximum(self.doubt(middle, *jnp.where(inner[None], tails, jnp.inf)), within)


def on_grid(variance: Array, component: Component) -> tuple[tuple[Array, Array], Array]:
    """Return the midpoint rule's points and masses, and the unresolved mass at the edges.

    The cells carry no derivatives, so f is never differentiated in x. The score Φ⁻¹(cdf) is
    computed at a few knots, and is Hermite's cubic between them. Its slopes are cut to three times
    the rise, which keeps it from falling (Fritsch and Carlson, SIAM Journal on Numerical Analysis
    17, 1980).
    """
    mixture, mean, unit, random = component[:4]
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
    x = component.confined(jnp.where(random, origin + unit * y, mean))
    return (x, masses), component.unresolved.max()


def _matched(masses: Array, y: Array, wanted: Float[Array, " 3"]) -> Array:
    """Tilt the masses a little, so that they give the law's exact total, mean and variance.

    Each mass is multiplied by 1 + (λ₀ + λ₁y + λ₂y²) / √(1 + (y/4)⁴). The root bounds the tilt
    beyond four standard deviations. The three conditions are linear in λ, with a positive definite
    matrix. Without the tilt, a lognormal law with σ = 0.8 has E X off by 2e-5, where `error` is
    3e-7, and a call off by 4e-5 in place of 3e-6.
    """
    powers = jnp.stack([jnp.ones_like(y), y, y * y])
    tilts = powers / jnp.sqrt(1 + powers[2:] ** 2 / 256) * jax.lax.stop_gradient(masses)[None]
    gap = wanted - einsum("iq,q->i", powers, masses)
    inverse = cholesky(einsum("iq,jq->ij", powers, tilts), jnp.zeros_like(gap)).inverse
    return masses + einsum("j,jq->q", einsum("kj,ki,i->j", inverse, inverse, gap), tilts)
