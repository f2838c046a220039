"""The law as weighted points: what the methods that take short steps give.

Moments are sums over the points. A density needs a smooth law for each component, which is made in
three steps:

    1. Overlapping Gaussian windows, which add up to 1 everywhere, cut the law into parts.
    2. Each part is replaced by a quadratic in a Gaussian that has its first three moments.
    3. The law is the mixture of those, which is an `Expansion` with one node for each part.

A Gaussian law times a Gaussian window is again a Gaussian. So, unlike a kernel estimate, this does
not widen the law, and a Gaussian comes out exact however wide the windows are. Any other law needs
windows within which it is nearly Gaussian, and which still hold enough points. They are evenly
spaced in one of a few coordinates, and the coordinate and the width are those at which the result
is steadiest.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._expansion.index_set import IndexSet
from .._support.cholesky import cholesky
from .._support.numerics import einsum, safe_divide, safe_sqrt
from . import boxes
from .boxes import PerPoint
from .conditionals import normal_cdf
from .expansion import Expansion
from .law import Answer, Cubature, Doubts, Keys, Law, Marginal, Query
from .marginals import Component

# A sample interpolates the quantiles at these Gaussian scores. More are finer, and each costs a
# root.
SCORES = np.linspace(-6, 6, 385)
INDICES = IndexSet.full(2, 1)  # A quadratic in one Gaussian.
# So many windows are centred out to so many standard deviations of the coordinate. More windows
# allow narrower ones, and cost time in proportion.
WINDOWS, REACH = 97, 6.0
# The widths that are tried, in standard deviations of the coordinate. The first serves only as a
# comparison. Narrow windows follow a law's shape, and wide ones smooth its noise. Without the two
# narrowest, a double well's density after `Restarted` is off by 2e-2 of its peak in place of 4e-3.
# Without the two widest, a Gaussian's from 16,384 paths is off by 8e-3 in place of 8e-4.
WIDTHS = 0.1 * 1.5 ** np.arange(7)
# The number of choices in `_coordinate`, each of which costs one trial of all widths.
COORDINATES = 4
# For those trials the points are merged into so many bins, and the laws are compared between so
# many edges. More make the choice better informed, and slower.
BINS, EDGES = 256, 49
# A part's skewness is cut to this. The quadratic then turns back 2.3 standard deviations out. With
# more it would follow a skewed part better, but turn back within more of its mass.
MAX_SKEW = 1.2

Draws = Float[Array, "n d"]


class Cloud(Law):
    """X at one time, as offsets from its mean.

    The first `count` points are a law by themselves. Any others have negative weights, and
    extrapolate it to steps of length 0.

    Densities are smoothed from the points, and judged by how well two halves of them agree. So
    they need hundreds of points, of which the first half stands for the whole law too. The few
    nodes of a quadrature rule give only moments.
    """

    weights: Float[Array, "*stack points"]
    offsets: Float[Array, "*stack d points"]
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    @property
    def discrete(self) -> bool:
        return True

    @property
    def positive(self) -> tuple[Float[Array, "d count"], Float[Array, " count"]]:
        """The offsets and weights of the law that needs no negative weights."""
        weights = self.weights[: self.count]
        return self.offsets[:, : self.count], weights / weights.sum()

    def uncorrected_variance(self) -> Float[Array, " d"]:
        return jnp.sum(self.weights[None] * self.offsets**2, axis=1)

    def uncorrected_covariance(self) -> Float[Array, "d d"]:
        return einsum("dq,eq->de", self.offsets * self.weights[None], self.offsets)

    def central_moments(self, n: int) -> list[Float[Array, " d"]]:
        return [jnp.sum(self.weights[None] * self.offsets**i, axis=1) for i in range(3, n + 1)]

    def marginal(self, kind: Marginal, query: Query) -> Answer:
        return self._each_component(lambda component: getattr(component, kind)(query))

    def cubature(self, rough: bool) -> Cubature:
        none = Doubts.only_misplaced(jnp.zeros_like(self.mean[:1]))
        return Cubature(self.mean[None] + self.offsets.T, self.weights, none)

    def sample(self, keys: Keys) -> tuple[Draws, Doubts]:
        return self._at_levels(self._levels(keys))

    def smoothed(self, i: int) -> Law:
        return self._expanded(i)

    @property
    def blurs(self) -> bool:
        """Whether it is extrapolated, as the nodes of a restart are. Sampled paths are many."""
        return self.count < self.weights.shape[-1]

    def blurred(self) -> "Cloud":
        """Blur the two levels of the extrapolation apart. They have equally many nodes."""
        fixed = jax.lax.stop_gradient((self.offsets, self.weights))
        x, weights = jax.vmap(boxes.blurred)(*(jnp.stack(jnp.split(a, 2, axis=-1)) for a in fixed))
        return Cloud(self.mean, weights.ravel(), jnp.concatenate(x, axis=1), weights.shape[1])

    def _expanded(self, i: Array | int) -> Expansion:
        """Return the smooth law of component i."""
        return dataclasses.replace(
            smooth_law(self.mean[i], self.offsets[i], self.weights, self.count),
            covariance_tangent=jax.tree.map(lambda a: a[i, i][None, None], self.covariance_tangent),
            domain=jax.tree.map(lambda a: a[:, i, None], self.domain),
        )

    def _each_component(
        self, function: Callable[[Component], tuple[PyTree, Array]]
    ) -> tuple[PyTree, Doubts]:
        """Apply the function to each component's smooth law, with the results on a last axis."""
        each = jax.lax.map(
            lambda i: self._expanded(i).each_component(function), jnp.arange(len(self.mean))
        )
        return jax.tree.map(lambda a: jnp.moveaxis(a[..., 0], 0, -1), each)

    def _at_levels(self, q: Draws) -> tuple[Draws, Doubts]:
        """Return each component's smooth quantiles at the levels in its column of `q`."""
        scores = jnp.asarray(SCORES, q.dtype)

        def quantiles_of(component: Component) -> tuple[Array, Array]:
            x = (
                component.mean
                + component.mixture.quantile(scores) * component.unit * component.random
            )
            return component.confined(x), component.unresolved.max()

        quantiles, doubts = self._each_component(quantiles_of)
        draws = jax.vmap(jnp.interp, (1, None, 1), 1)(ndtri(q), scores, quantiles)
        return draws, doubts._replace(distortion=jnp.zeros_like(self.mean))

    def _levels(self, keys: Keys) -> Draws:
        """Draw a level in (0, 1) for each component, such that the levels have the law's copula.

        A random point gives the ranks of the components. Its mass spans a range of ranks in each,
        and the places within those ranges are drawn with the correlations of the whole law.
        """
        x, weights = jax.lax.stop_gradient(self.positive)
        std = jnp.sqrt(jnp.sum(x * x * weights[None], axis=1))
        x = x * safe_divide(1, std)[:, None]
        root = cholesky(einsum("dq,eq->de", x * weights[None], x), jnp.full_like(std, 1e-6)).root.T

        def ranks(x: Float[Array, " points"]) -> tuple[Array, Array]:
            """Return the mass below each point, and that of the points which tie with it."""
            order = jnp.argsort(x)
            below = jnp.pad(jnp.cumsum(weights[order]), (1, 0))
            low, high = (below[jnp.searchsorted(x[order], x + a)] for a in (-1e-5, 1e-5))
            return low, high - low

        (low, span), below = jax.vmap(ranks)(x), jnp.cumsum(weights)

        def draw(key: PRNGKeyArray) -> Float[Array, " d"]:
            first, second = jax.random.split(key)
            point = jnp.searchsorted(
                below, below[-1] * (1 - jax.random.uniform(first, (), x.dtype))
            )
            within = normal_cdf(
                einsum("i,id->d", jax.random.normal(second, std.shape, x.dtype), root)
            )
            return jnp.clip(low[:, point] + span[:, point] * within, 1e-9, 1 - 1e-7)

        return jax.lax.map(draw, keys, batch_size=max(1, 2**18 // len(std)))


def mixed(masses: Float[Array, " parts"], clouds: Sequence[Cloud]) -> Cloud:
    """Return the mixture of some clouds, with all their positive points first."""
    means = jnp.stack([cloud.mean for cloud in clouds])
    heaviest = means[jnp.argmax(masses)]
    shift = einsum("p,pd->d", masses, means - heaviest[None])
    weights = [mass * cloud.weights for mass, cloud in zip(masses, clouds, strict=True)]
    offsets = [(cloud.mean - heaviest - shift)[:, None] + cloud.offsets for cloud in clouds]

    def positive_first(arrays: list[Array]) -> Array:
        halves = (jnp.split(a, [cloud.size], -1) for a, cloud in zip(arrays, clouds, strict=True))
        return jnp.concatenate([a for half in zip(*halves, strict=True) for a in half], -1)

    size = sum(cloud.size for cloud in clouds)
    weights, offsets = positive_first(weights), positive_first(offsets)
    return Cloud(heaviest + shift, weights, offsets, size)


def smooth_law(mean: Array, offsets: PerPoint, weights: PerPoint, count: int) -> Expansion:
    """Return the smooth law of a scalar's points. The first `count` weights are positive."""
    std = safe_sqrt(jnp.sum(weights * offsets**2))
    # In units of the standard deviation, the windows follow the law as inputs move.
    masses, c = _parts(offsets * safe_divide(1, std), weights, count)
    c = (std * c)[..., None]
    return Expansion(mean[None], masses, c[:, 0], c, None, INDICES)


def _parts(x: PerPoint, weights: PerPoint, count: int) -> tuple[Array, Float[Array, "parts 3"]]:
    """Return each part's mass and its Hermite coefficients, for standardised points.

    The windows are chosen by comparing two halves of the cloud. Those are the two levels of an
    extrapolation, or else the first and the second half of the paths.
    """
    fixed, masses = jax.lax.stop_gradient((x, weights))
    ends = fixed.min(), fixed.max()
    first = jnp.arange(len(x)) < (count if count < len(x) else count // 2)
    halves = jnp.stack([jnp.where(first, masses, 0), jnp.where(first, 0, masses)])
    halves *= safe_divide(1, halves.sum(axis=1, keepdims=True))

    def doubts_in(kind: Array) -> Float[Array, " widths"]:
        u = _coordinate(kind, fixed, ends, halves[0])
        return _doubts(*(a.astype(jnp.float32) for a in (fixed, u, halves)))

    doubts = jax.lax.map(doubts_in, jnp.arange(COORDINATES))
    kind, width = jnp.divmod(jnp.argmin(jnp.nan_to_num(doubts, nan=jnp.inf)), doubts.shape[1])
    u = _coordinate(kind, x, ends, halves[0])
    windows = _windows(u, jnp.asarray(WIDTHS, x.dtype)[1 + width])
    positive = jnp.where(jnp.arange(len(x)) < count, weights, 0)
    plain = _moments(x, windows, positive / positive.sum())
    best = _moments(x, windows, weights) if count < len(x) else plain
    # Far out, too few points fall in a window to extrapolate its part. So a part keeps its plain
    # moments if extrapolation would change its mass or variance by a factor of 2. Without this some
    # masses are negative: −6e-5 for a lognormal law on 8 cells.
    valid = ((best[::2] > plain[::2] / 2) & (best[::2] < 2 * plain[::2])).all(axis=0)
    masses, mean, variance, third = jnp.where(valid[None], best, plain)
    return masses / masses.sum(), jnp.stack([mean, *_quadratic(variance, third)], axis=1)


def _coordinate(kind: Array, x: PerPoint, ends: tuple[Array, Array], weights: PerPoint) -> PerPoint:
    """Return the standardised coordinate in which the windows are evenly spaced.

    It is x itself, an arcsinh for two heavy tails, or a cube root for a law that ends below or
    above. The cube root makes a gamma law nearly Gaussian (Wilson and Hilferty, Proceedings of the
    National Academy of Sciences 17, 1931). The factor 1.5 and the margin of 1e-4 are heuristic.

    As shares of the peak, after `Restarted`: without the arcsinh the density of sinh W is off by
    2e-2 in place of 3e-4, and without the roots a lognormal one by 3e-2 in place of 8e-4.
    """
    unit = safe_divide(1, jax.lax.stop_gradient(jnp.sum(weights * jnp.abs(x))))
    below, above = (x - ends[0]) * unit + 1e-4, (x - ends[1]) * unit - 1e-4
    choices = x, jnp.arcsinh(1.5 * unit * x), jnp.cbrt(below), jnp.cbrt(above)
    u = jax.lax.select_n(kind.astype(jnp.int32), *choices)
    u -= jax.lax.stop_gradient(jnp.sum(weights * u))
    return u * jax.lax.stop_gradient(safe_divide(1, jnp.sqrt(jnp.sum(weights * u * u))))


def _windows(u: PerPoint, width: Array) -> Float[Array, "parts points"]:
    """Return the share of each point in each window. A point's shares add up to 1."""
    centres = np.linspace(-REACH, REACH, WINDOWS, dtype=u.dtype)
    return jax.nn.softmax(-(((u[None] - centres[:, None]) / width) ** 2) / 2, axis=0)


def _moments(
    x: PerPoint, windows: Float[Array, "parts points"], weights: PerPoint
) -> Float[Array, "4 parts"]:
    """Return each part's mass, mean, variance and third central moment."""
    mass = einsum("kq,q->k", windows, weights)
    inverse = safe_divide(1, jnp.where(mass > 1e-15, mass, 0))
    mean = einsum("kq,q->k", windows, weights * x) * inverse
    gaps = x[None] - mean[:, None]
    second, third = (einsum("kq,q->k", windows * gaps**n, weights) * inverse for n in (2, 3))
    return jnp.stack([mass, mean, second, third])


def _quadratic(variance: Array, third: Array) -> tuple[Array, Array]:
    """Return the coefficients of Ψ¹ = z and Ψ² = (z² − 1)/√2 that give these two moments.

    Let Y = a z + b (z² − 1) for a standard Gaussian z, in units of the standard deviation. Then

        E Y² = a² + 2b² = 1,        E Y³ = 6a²b + 8b³ = 6b − 4b³.

    So the skewness γ needs b = γ/6 + 2b³/3. One iteration from b = γ/6 solves that to O(γ⁵), and a
    = √(1 − 2b²) keeps the variance exact. The quadratic turns back at z = −a/(2b), which is why γ
    is limited. A part without spread becomes a point.
    """
    wide = variance > jnp.finfo(variance.dtype).eps
    std = jnp.sqrt(jnp.where(wide, variance, 1))
    bend = jnp.clip(third / std**3, -MAX_SKEW, MAX_SKEW) / 6
    bend += 2 / 3 * bend**3
    return wide * std * jnp.sqrt(1 - 2 * bend * bend), wide * std * bend * 2**0.5


def _doubts(x: PerPoint, u: PerPoint, halves: Float[Array, "2 points"]) -> Float[Array, " widths"]:
    """Return for each width how unsteady the smooth law is, as an amount of mass.

    This is a heuristic for the error. Its noise is shown by the mass that moves between the two
    halves of the cloud, and its bias by the mass that moves to the next narrower width.
    """
    bins = jnp.clip(jnp.nan_to_num(u / (2 * REACH) + 0.5) * BINS, 0, BINS - 1).astype(jnp.int32)
    edges = jax.ops.segment_max(x, bins * EDGES // BINS, EDGES)
    edges = jnp.maximum(jax.lax.cummax(edges), x.min())

    def shares(weights: PerPoint) -> Float[Array, "widths edges"]:
        sums = jax.ops.segment_sum(jnp.stack([x**0, x, u], 1) * weights[:, None], bins, BINS).T
        places = safe_divide(sums[1:], sums[:1])
        return jax.vmap(functools.partial(between, sums[0], *places))(WIDTHS.astype(x.dtype))

    def between(weights: Array, x: Array, u: Array, width: Array) -> Array:
        """Return the smooth law's mass between successive edges."""
        mass, mean, variance, third = _moments(x, _windows(u, width), weights)
        first, second = _quadratic(variance, third)
        y, second = edges[:, None] - mean[None] + second[None] / 2**0.5, second[None] / 2**0.5
        first = first[None] + 1e-6
        # This is the root of second · z² + first · z = y on the rising branch.
        z = 2 * y / (first + safe_sqrt(first * first + 4 * second * y))
        return jnp.diff(einsum("ek,k->e", normal_cdf(z), mass), prepend=0, append=1)

    one, other = jax.vmap(shares)(halves)
    return jnp.abs(one - other)[1:].sum(axis=1) / 2 + jnp.abs(jnp.diff(one, axis=0)).sum(axis=1)
