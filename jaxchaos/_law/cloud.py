"""The law as weighted points: what the methods that take short steps give.

A density needs a smooth law for each component. Overlapping Gaussian windows cut the law into
parts. Where it is smooth each part is nearly a Gaussian itself, and is replaced by a quadratic in
one that has its first three moments. A Gaussian law comes out exact however wide the windows are.
They are even in one of a few coordinates, and the coordinate and the width are those at which the
result is steadiest.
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
from .conditionals import normal_cdf
from .expansion import Expansion
from .law import Answer, Cubature, Doubts, Keys, Law, Marginal, Query
from .marginals import Component

SCORES = np.linspace(-6, 6, 385)  # At which the quantiles are tabulated for a sample.
INDICES = IndexSet.full(2, 1)
WINDOWS, REACH = 97, 6.0  # Out to so many standard deviations of the coordinate.
WIDTHS = 0.1 * 1.5 ** np.arange(7)
COORDINATES = 4
BINS, EDGES = 256, 49
MAX_SKEW = 1.2

Draws = Float[Array, "n d"]
Points = Float[Array, " points"]


class Cloud(Law):
    """X at one time, as offsets from its mean.

    The first `count` points are a law by themselves. Any others have negative weights, and
    extrapolate it to steps of length 0.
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
    def positive(self) -> tuple[Float[Array, "d own"], Float[Array, " own"]]:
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
        return self._each_component(lambda own: getattr(own, kind)(query))

    def cubature(self, rough: bool) -> Cubature:
        none = Doubts.only_misplaced(jnp.zeros_like(self.mean[:1]))
        return Cubature(self.mean[None] + self.offsets.T, self.weights, none)

    def sample(self, keys: Keys) -> tuple[Draws, Doubts]:
        return self._at_levels(self._levels(keys))

    def smoothed(self, i: int) -> Law:
        return self._expanded(i)

    @property
    def blurs(self) -> bool:
        """Only extrapolated nodes do. Sampled paths are many, and have no negative weights."""
        return self.count < self.weights.shape[-1]

    def blurred(self) -> "Cloud":
        """The two levels, which have equally many nodes, are blurred apart."""
        fixed = jax.lax.stop_gradient((self.offsets, self.weights))
        x, weights = jax.vmap(boxes.blurred)(*(jnp.stack(jnp.split(a, 2, axis=-1)) for a in fixed))
        return Cloud(self.mean, weights.ravel(), jnp.concatenate(x, axis=1), weights.shape[1])

    def _expanded(self, i: Array | int) -> Expansion:
        return dataclasses.replace(
            smooth_law(self.mean[i], self.offsets[i], self.weights, self.count),
            covariance_tangent=jax.tree.map(lambda a: a[i, i][None, None], self.covariance_tangent),
            domain=jax.tree.map(lambda a: a[:, i, None], self.domain),
        )

    def _each_component(
        self, function: Callable[[Component], tuple[PyTree, Array]]
    ) -> tuple[PyTree, Doubts]:
        each = jax.lax.map(
            lambda i: self._expanded(i).each_component(function), jnp.arange(len(self.mean))
        )
        return jax.tree.map(lambda a: jnp.moveaxis(a[..., 0], 0, -1), each)

    def _at_levels(self, q: Draws) -> tuple[Draws, Doubts]:
        """Each component's smooth quantiles, at levels of its own."""
        scores = jnp.asarray(SCORES, q.dtype)

        def quantiles_of(own: Component) -> tuple[Array, Array]:
            x = own.mean + own.mixture.quantile(scores) * own.unit * own.random
            return own.confined(x), own.unresolved.max()

        quantiles, doubts = self._each_component(quantiles_of)
        draws = jax.vmap(jnp.interp, (1, None, 1), 1)(ndtri(q), scores, quantiles)
        return draws, doubts._replace(distortion=jnp.zeros_like(self.mean))

    def _levels(self, keys: Keys) -> Draws:
        """A random point gives the ranks of the components.

        The ranks that one point spans are drawn with the correlations of the whole law.
        """
        x, weights = jax.lax.stop_gradient(self.positive)
        std = jnp.sqrt(jnp.sum(x * x * weights[None], axis=1))
        x = x * safe_divide(1, std)[:, None]
        root = cholesky(einsum("dq,eq->de", x * weights[None], x), jnp.full_like(std, 1e-6)).root.T

        def ranks(x: Float[Array, " points"]) -> tuple[Array, Array]:
            """The mass below each point, and that of the points which tie with it."""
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
    """The mixture of some clouds."""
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


def smooth_law(mean: Array, offsets: Points, weights: Points, own: int) -> Expansion:
    """That of weighted points. Only the first `own` weights need be positive."""
    std = safe_sqrt(jnp.sum(weights * offsets**2))
    # In units of the standard deviation, the windows follow the law as inputs move.
    masses, c = _parts(offsets * safe_divide(1, std), weights, own)
    c = (std * c)[..., None]
    return Expansion(mean[None], masses, c[:, 0], c, None, INDICES)


def _parts(x: Points, weights: Points, own: int) -> tuple[Array, Float[Array, "parts 3"]]:
    """The mass of each, and its coefficients."""
    fixed, masses = jax.lax.stop_gradient((x, weights))
    ends = fixed.min(), fixed.max()
    first = jnp.arange(len(x)) < (own if own < len(x) else own // 2)
    halves = jnp.stack([jnp.where(first, masses, 0), jnp.where(first, 0, masses)])
    halves *= safe_divide(1, halves.sum(axis=1, keepdims=True))

    def doubts_in(kind: Array) -> Float[Array, " widths"]:
        u = _coordinate(kind, fixed, ends, halves[0])
        return _doubts(*(a.astype(jnp.float32) for a in (fixed, u, halves)))

    doubts = jax.lax.map(doubts_in, jnp.arange(COORDINATES))
    kind, width = jnp.divmod(jnp.argmin(jnp.nan_to_num(doubts, nan=jnp.inf)), doubts.shape[1])
    u = _coordinate(kind, x, ends, halves[0])
    windows = _windows(u, jnp.asarray(WIDTHS, x.dtype)[1 + width])
    positive = jnp.where(jnp.arange(len(x)) < own, weights, 0)
    plain = _moments(x, windows, positive / positive.sum())
    best = _moments(x, windows, weights) if own < len(x) else plain
    # Far out, too few points fall in a window to extrapolate its part.
    valid = ((best[::2] > plain[::2] / 2) & (best[::2] < 2 * plain[::2])).all(axis=0)
    masses, mean, variance, third = jnp.where(valid[None], best, plain)
    return masses / masses.sum(), jnp.stack([mean, *_quadratic(variance, third)], axis=1)


def _coordinate(kind: Array, x: Points, ends: tuple[Array, Array], weights: Points) -> Points:
    """x itself, one for heavy tails, or one for a law that ends below or above; standardised."""
    unit = safe_divide(1, jax.lax.stop_gradient(jnp.sum(weights * jnp.abs(x))))
    below, above = (x - ends[0]) * unit + 1e-4, (x - ends[1]) * unit - 1e-4
    choices = x, jnp.arcsinh(1.5 * unit * x), jnp.cbrt(below), jnp.cbrt(above)
    u = jax.lax.select_n(kind.astype(jnp.int32), *choices)
    u -= jax.lax.stop_gradient(jnp.sum(weights * u))
    return u * jax.lax.stop_gradient(safe_divide(1, jnp.sqrt(jnp.sum(weights * u * u))))


def _windows(u: Points, width: Array) -> Float[Array, "parts points"]:
    centres = np.linspace(-REACH, REACH, WINDOWS, dtype=u.dtype)
    return jax.nn.softmax(-(((u[None] - centres[:, None]) / width) ** 2) / 2, axis=0)


def _moments(
    x: Points, windows: Float[Array, "parts points"], weights: Points
) -> Float[Array, "4 parts"]:
    """Each part's mass, mean, variance and third central moment."""
    mass = einsum("kq,q->k", windows, weights)
    inverse = safe_divide(1, jnp.where(mass > 1e-15, mass, 0))
    mean = einsum("kq,q->k", windows, weights * x) * inverse
    gaps = x[None] - mean[:, None]
    second, third = (einsum("kq,q->k", windows * gaps**n, weights) * inverse for n in (2, 3))
    return jnp.stack([mass, mean, second, third])


def _quadratic(variance: Array, third: Array) -> tuple[Array, Array]:
    """The coefficients of orders 1 and 2. A larger skewness would fold the quadratic."""
    wide = variance > jnp.finfo(variance.dtype).eps
    std = jnp.sqrt(jnp.where(wide, variance, 1))
    bend = jnp.clip(third / std**3, -MAX_SKEW, MAX_SKEW) / 6
    bend += 2 / 3 * bend**3
    return wide * std * jnp.sqrt(1 - 2 * bend * bend), wide * std * bend * 2**0.5


def _doubts(x: Points, u: Points, halves: Float[Array, "2 points"]) -> Float[Array, " widths"]:
    """How much mass moves between the two halves of the cloud, and to the next narrower window."""
    bins = jnp.clip(jnp.nan_to_num(u / (2 * REACH) + 0.5) * BINS, 0, BINS - 1).astype(jnp.int32)
    edges = jax.ops.segment_max(x, bins * EDGES // BINS, EDGES)
    edges = jnp.maximum(jax.lax.cummax(edges), x.min())

    def shares(weights: Points) -> Float[Array, "widths edges"]:
        sums = jax.ops.segment_sum(jnp.stack([x**0, x, u], 1) * weights[:, None], bins, BINS).T
        places = safe_divide(sums[1:], sums[:1])
        return jax.vmap(functools.partial(between, sums[0], *places))(WIDTHS.astype(x.dtype))

    def between(weights: Array, x: Array, u: Array, width: Array) -> Array:
        mass, mean, variance, third = _moments(x, _windows(u, width), weights)
        first, second = _quadratic(variance, third)
        y, second = edges[:, None] - mean[None] + second[None] / 2**0.5, second[None] / 2**0.5
        first = first[None] + 1e-6
        z = 2 * y / (first + safe_sqrt(first * first + 4 * second * y))
        return jnp.diff(einsum("ek,k->e", normal_cdf(z), mass), prepend=0, append=1)

    one, other = jax.vmap(shares)(halves)
    return jnp.abs(one - other)[1:].sum(axis=1) / 2 + jnp.abs(jnp.diff(one, axis=0)).sum(axis=1)
