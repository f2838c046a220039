"""Brownian motion with drift beside straight walls, over a step in which its variance is 1.

The end of the step is told by z, which without walls is a standard Gaussian. The formulas are those
of the method of images (Karatzas and Shreve, Brownian Motion and Stochastic Calculus, sections 2.8
and 3.5). Each wall adds its first mirror image alone, so two walls must be a few units apart. φ and
Φ are the standard Gaussian's density and cdf.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.walls import Side
from ..._support.numerics import added, materialised, safe_divide, safe_sqrt

FAR = 30.0  # A wall so far away has no effect.
# Beyond so many units from the peak, the points of a rule thin out. A higher figure spreads them
# more evenly, which serves the tails better and the peak worse.
STRETCH = 5.0
MILLS, MILLS_DEGREE = 4.0, 14  # Mills' ratio is a polynomial in u = 4 / (4 + t), to 1e-10.

PerNode = Float[Array, "#nodes"]
PerPoint = Float[Array, "points #nodes"]


class Gap(NamedTuple):
    """The distance a to one wall at the start, and c at the end if z is 0. The drift is c − a."""

    side: Side
    before: PerNode
    after: PerNode

    def at(self, z: PerPoint) -> PerPoint:
        """Return the distance at the end of the step."""
        return self.after[None] + self.side.sign * z

    def touched(self) -> PerNode:
        """Return the probability of reaching the wall, Φ(−c) + exp(2a (a − c)) Φ(c − 2a)."""
        a, c = self.before, self.after
        peak = gaussian(c)
        return _scaled_tail(0 * c, c, peak) + _scaled_tail(2 * a * (a - c), 2 * a - c, peak)

    def rate(self) -> PerNode:
        """Return the density of the time of first passage at the end of the step, a φ(c)."""
        return self.before * gaussian(self.after)

    def touched_before(self, z: PerPoint) -> PerPoint:
        """Return the probability that a bridge to this end has reached the wall."""
        return jnp.exp(-2 * self.before[None] * jnp.maximum(self.at(z), 0))

    def push(self, z: PerPoint, exponential: PerNode) -> PerPoint:
        """Return how far reflection moves the end of one bridge, given a standard exponential E.

        The push is the depth of the path's minimum beyond the wall. For a bridge from a to e, that
        minimum is (a + e − √((e − a)² + 2E)) / 2 (D. Lépingle, "Euler scheme for reflected
        stochastic differential equations", Mathematics and Computers in Simulation 38, 1995).
        """
        a, end = self.before[None], self.at(z)
        return jnp.maximum(safe_sqrt((end - a) ** 2 + 2 * exponential[None]) - a - end, 0) / 2

    def pushed(self, z: PerPoint) -> list[PerPoint]:
        """Return the density of ending at z after a push, times that push to the powers 0 to 2.

        A reflected path that ends at the distance y after a push l is a free one with the minimum
        −l and the end y − l. Without drift these two have the joint density
        2 (a + y + l) φ(a + y + l). Girsanov's factor for the drift c − a turns that into

            2 (a + y + l) exp(2 (c − a) y) φ(t + l),  where t = c + y.

        Its n-th moment in l is 2 (Tₙ₊₁ + (a + y) Tₙ), with the `tails` Tₙ = exp(2 (c − a)
        y) ∫ lⁿ φ(t + l) dl over l > 0. Integration by parts gives Tₙ₊₁ = n Tₙ₋₁ − t Tₙ, and
        T₁ = `image` − t T₀.
        """
        a, c, y = self.before[None], self.after[None], jnp.maximum(self.at(z), 0)
        image, t = gaussian(z) * self.touched_before(z), c + y
        tails = [_scaled_tail(2 * (c - a) * y, t, image)]
        tails.append(image - t * tails[0])
        for n in 1, 2:
            tails.append(n * tails[-2] - t * tails[-1])
        return [2 * (tails[n + 1] + (a + y) * tails[n]) for n in range(3)]


def density(gaps: Sequence[Gap], z: PerPoint) -> PerPoint:
    """Return the density of ending at z, between the walls, without being absorbed."""
    free = gaussian(z) * (1 - added(gap.touched_before(z) for gap in gaps))
    reflected = [gap.pushed(z)[0] for gap in gaps if not gap.side.absorbs]
    return jnp.maximum(added([free, *reflected]), 0)


def rule(gaps: Sequence[Gap], count: int) -> tuple[PerPoint, PerPoint]:
    """Return values of z between the walls, and their probabilities."""
    after = {gap.side.sign: gap.after for gap in gaps}
    lower, upper = (after.get(sign, jnp.full_like(gaps[0].after, FAR)) for sign in (1, -1))

    def reach(ahead: PerNode, behind: PerNode) -> PerNode:
        """Go to the wall ahead, or as far as the density has fallen off from its highest value."""
        return jnp.minimum(ahead, jnp.sqrt(jnp.minimum(behind, 0) ** 2 + reach_of(count) ** 2))

    z, lengths = materialised(legendre(-reach(lower, upper), reach(upper, lower), count), 0)
    return z, lengths * density(gaps, z)


def reach_of(count: int) -> float:
    """Return how far out a rule of so many points goes. The line is a heuristic.

    A longer reach cuts less off the tails, but leaves fewer points for the peak.
    """
    return 1.75 + 0.375 * count


def legendre(low: PerNode, high: PerNode, count: int) -> tuple[PerPoint, PerPoint]:
    """Return Gauss's rule on an interval, stretched to suit a function like a standard Gaussian.

    The rule is taken in u, where z = `STRETCH` · u / √(1 − u²).
    """
    points, weights = (a[:, None].astype(low.dtype) for a in np.polynomial.legendre.leggauss(count))
    # Far from the peak the stretch is taken about the nearer end, which keeps the digits.
    origin = jnp.clip(0, low, jnp.maximum(low, high))
    first, last = (a / jnp.sqrt(a * a + STRETCH**2) for a in (low - origin, high - origin))
    origin, first, last = materialised((origin, first, last), 0)
    half = jnp.maximum(last - first, 0)[None] / 2
    u = first[None] + half * (1 + points)
    inverse = 1 / jnp.sqrt(1 - u * u)
    return origin[None] + STRETCH * u * inverse, STRETCH * half * weights * inverse**3


def push_moments(gaps: Sequence[Gap], z: PerPoint) -> tuple[PerPoint, PerPoint]:
    """Return the mean and the standard deviation of what reflection has added to an end at z."""
    total = density(gaps, z)
    scale = safe_divide(1, jnp.where(total > jnp.finfo(z.dtype).tiny ** (1 / 3), total, 0))
    each = [(gap.side.sign, gap.pushed(z)) for gap in gaps if not gap.side.absorbs]
    mean = added(sign * moments[1] for sign, moments in each) * scale
    return mean, safe_sqrt(added(moments[2] for _, moments in each) * scale - mean**2)


def gaussian(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _scaled_tail(exponent: Array, t: Array, peak: Array) -> Array:
    """Return exp(exponent) Φ(−t), whose factors may overflow, given `peak` = exp(exponent) φ(t).

    It is the peak times Mills' ratio Φ(−t) / φ(t). A negative t takes Φ(−t) = 1 − Φ(t) first.
    """
    u = MILLS / (MILLS + jnp.where(t < 0, -t, t))
    ratio = functools.reduce(lambda total, a: total * (2 * u - 1) + a, _mills_ratio()) * u
    return jnp.where(t < 0, jnp.exp(jnp.where(t < 0, exponent, 0)) - peak * ratio, peak * ratio)


@functools.cache
def _mills_ratio() -> list[float]:
    """Return Φ(−t) / φ(t) / u as a polynomial in 2u − 1, by interpolation at Chebyshev's points.

    JAX's own `erfcx` is 0 where its factor erfc underflows: near 9.2 in float32, and near 26.6.
    """
    from scipy.special import erfcx

    u = (np.polynomial.chebyshev.chebpts1(MILLS_DEGREE + 1) + 1) / 2
    ratio = math.sqrt(math.pi / 2) * erfcx(MILLS * (1 / u - 1) / math.sqrt(2)) / u
    return np.polyfit(2 * u - 1, ratio, MILLS_DEGREE).tolist()
