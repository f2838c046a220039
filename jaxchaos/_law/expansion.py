"""The law as an expansion in Wiener chaos, X = Σ_α x_α Ψ^α, and its moments.

The Ψ^α are orthonormal and Ψ⁰ = 1. So the mean is x_0, and the covariance is the sum of x_α x_αᵀ
over all other α. The marginals come from `conditionals`, and a vector's cubature from Sobol points.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._expansion import multi_indices as mi
from .._expansion import quadrature
from .._expansion.hermite import Product, product, psi, sums
from .._expansion.index_set import IndexSet, with_gaussians, with_tail
from .._support.derivatives import checkpoint
from .._support.numerics import einsum, safe_divide
from .conditionals import Conditionals, conditionals, raw_conditionals, unfolded
from .law import Answer, Cubature, Doubts, Keys, Law, Marginal, Query
from .marginals import NEXT_TO_EDGE, POINTS, Component, on_grid

# Sobol points are evaluated so many at a time, which bounds the memory.
BLOCK = 2**10
# Above this distortion a vector's component is `unfolded`. With a higher limit more laws keep the
# sharper and cheaper conditionals, and these may miss more of a fold.
FOLDS = 5e-3
# The limits on the tables for exact higher moments: points × coefficients of a Gauss rule, and
# entries of a product. Higher ones keep more moments exact, and take more memory and time.
MAX_GAUSS_ENTRIES = 4_000_000
MAX_PRODUCT_ENTRIES = 3_000_000


class Expansion(Law):
    """X at one time, as an expansion with one node.

    A smoothed cloud is a mixture of expansions, one for each weighted node, and is asked only for
    its marginals and its cubature. Positions are kept as offsets from the mean, so that small noise
    on a large state is not rounded away.
    """

    weights: Float[Array, "*stack nodes"]
    offsets: Float[Array, "*stack nodes d"]
    coefficients: Float[Array, "*stack nodes alpha d"]
    tail: Float[Array, "*stack nodes tail d"] | None  # The tail correction: √v σ_α for each noise.
    indices: IndexSet = eqx.field(static=True)
    # The coefficients of d further Gaussians, which take the place of the tail.
    remainder: Float[Array, "*stack d d"] | None = None

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def all_indices(self) -> IndexSet:
        """The multi-indices of the rows of `centred`."""
        if self.remainder is not None:
            return with_gaussians(self.indices, self.remainder.shape[-1])
        return self.indices if self.tail is None else with_tail(self.indices)

    @property
    def centred(self) -> Float[Array, "nodes rows d"]:
        """The coefficients of X − mean, tail included.

        They are scaled by a factor with the value 1, which gives their variance the derivatives of
        `covariance_tangent`. Every statistic thus shares that correction. Without it, the slope of
        a cdf in an inner output time is off by 2 % over ten relaxation times.
        """
        rows = jnp.concatenate(self._rows(), axis=1)
        if self.covariance_tangent is None:
            return rows
        growth = safe_divide(jnp.diagonal(self.covariance_tangent), self.uncorrected_variance())
        return rows * jnp.sqrt(1 + growth)[None, None]

    def uncorrected_variance(self) -> Float[Array, " d"]:
        squares = sum(jnp.sum(part * part, axis=1) for part in self._rows())
        return jnp.sum(self.weights[:, None] * squares, axis=0)

    def uncorrected_covariance(self) -> Float[Array, "d d"]:
        rows = jnp.concatenate(self._rows(), axis=1)
        return einsum("j,jad,jae->de", self.weights, rows, rows)

    def central_moments(self, n: int) -> list[Float[Array, " d"]]:
        return list(_central_moments(self.all_indices, self.centred[0], n))

    def variance_by_order(self) -> Float[Array, "orders d"]:
        """Return the variance in each order from 0 on, with the tail."""
        squares, indices = self.centred[0] ** 2, self.all_indices
        return jax.ops.segment_sum(squares, mi.orders(indices._factors), indices.order + 1)

    def at(self, xi: Float[Array, "columns points"]) -> Float[Array, "points d"]:
        """Return X − mean for given values of the Gaussians."""
        values = psi(self.all_indices, jnp.asarray(xi, self.mean.dtype))
        return einsum("ad,aq->qd", self.centred[0], values)

    def marginal(self, kind: Marginal, query: Query) -> Answer:
        return self.each_component(lambda component: getattr(component, kind)(query))

    def cubature(self, rough: bool) -> Cubature:
        if len(self.mean) > 1:
            return Cubature(*self._on_sobol_points(), Doubts.only_misplaced(0 * self.mean[:1]))
        (x, masses), doubts = self.each_component(functools.partial(on_grid, self.variance()[0]))
        return Cubature(x, masses[:, 0], doubts)

    def sample(self, keys: Keys) -> tuple[Float[Array, "n d"], Doubts]:
        indices, none = self.all_indices, jnp.zeros_like(self.mean)

        def draw(key: PRNGKeyArray) -> Float[Array, " d"]:
            xi = jax.random.normal(key, (indices.modes * indices.noises, 1), self.mean.dtype)
            return self.mean + self.at(xi)[0]

        draws = jax.lax.map(draw, keys, batch_size=max(1, 2**20 // len(indices)))
        if self.domain is None:
            return draws, Doubts(none, none, none)
        ends = self.domain.ends[:, None]
        # The draws themselves show how much of the law is not resolved.
        gaps = jnp.where(jnp.isfinite(ends), self.mean[None, None] - ends, 0)
        low, high = ends + NEXT_TO_EDGE * self.domain.reached[:, None] * gaps
        unresolved = jnp.mean((draws < low) | (draws > high), axis=0, dtype=draws.dtype)
        draws = jnp.where(draws < ends[0], ends[0], jnp.where(draws > ends[1], ends[1], draws))
        return draws, Doubts(none, unresolved, none)

    def each_component(
        self, function: Callable[[Component], tuple[PyTree, Array]]
    ) -> tuple[PyTree, Doubts]:
        """Apply a function to each component, and stack its results on a last axis.

        The function returns a result, and the unresolved mass at an edge that bears on it.
        """
        variance, indices = self.variance(), self.all_indices

        def component(i: Array | int) -> tuple[PyTree, Doubts]:
            random = variance[i] != 0
            unit = jax.lax.stop_gradient(jnp.sqrt(jnp.where(random, variance[i], 1)))
            expansions = indices, self.weights, self.centred[..., i] / unit

            def of(mixture: Conditionals) -> tuple[PyTree, Doubts]:
                ends = jnp.array([-1, 1], unit.dtype)
                marginal = Component(mixture, self.mean[i], unit, random, jnp.inf * ends, 0 * ends)
                if self.domain is not None:
                    marginal = marginal.within(*(a[:, i] for a in self.domain))
                result, doubt = function(marginal)
                distortion = _distortion(mixture) * random
                return result, Doubts(distortion, jax.lax.stop_gradient(doubt), 0 * unit)

            rising = conditionals(*expansions)
            if len(self.mean) == 1 or indices.order == 1:
                return of(rising)
            # A vector's component may well turn back, as the cosine of a noisy phase does. Rising
            # conditionals miss the moments of W² by 35 %, and its cdf would be NaN.
            folds = random & (_distortion(rising) > FOLDS)
            return jax.lax.cond(
                folds, lambda: of(unfolded(raw_conditionals(*expansions))), lambda: of(rising)
            )

        if len(self.mean) == 1:
            return jax.tree.map(lambda a: a[..., None], component(0))
        results = jax.lax.map(component, jnp.arange(len(self.mean)))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)

    def _on_sobol_points(self) -> tuple[Float[Array, "points d"], Float[Array, " points"]]:
        """Return a vector's cubature, shifted so that its mean is exact."""
        indices, c = self.all_indices, self.centred[0]
        rule = _rule(indices.modes * indices.noises, indices.noises)
        xi = rule.points.astype(c.dtype)
        blocks = jnp.asarray(xi.reshape(len(xi), -1, BLOCK).swapaxes(0, 1))
        each = checkpoint(lambda xi: einsum("ad,aq->qd", c, psi(indices, xi)))
        x, masses = jax.lax.map(each, blocks).reshape(-1, c.shape[1]), rule.weights.astype(c.dtype)
        return self.mean[None] + (x - einsum("q,qd->d", masses, x)[None]), jnp.asarray(masses)

    def _rows(self) -> list[Array]:
        """Return the coefficients of X − mean in blocks: order 0, higher orders, any tail."""
        tail = self.tail if self.remainder is None else self.remainder[None]
        parts = [self.offsets[:, None], self.coefficients[:, 1:]]
        return parts if tail is None else [*parts, tail]


def _distortion(mixture: Conditionals) -> Array:
    """Return how far a standardised mixture's first two moments are from 0 and 1."""
    first, second = jax.lax.stop_gradient(mixture).moments()
    return jnp.maximum(jnp.abs(first), jnp.abs(second - 1))


@functools.lru_cache(maxsize=2)
def _rule(columns: int, noises: int) -> quadrature.Rule:
    """Return Sobol points that reach further out in the first two modes of each noise."""
    leading = np.arange(columns) < min(2 * noises, quadrature.WIDENED_COLUMNS)
    return quadrature.sobol(
        np.where(leading, quadrature.WIDENING, 1), max(BLOCK, min(POINTS, 2**23 // columns))
    )


def _central_moments(
    indices: IndexSet, c: Float[Array, "rows d"], n: int
) -> Float[Array, "{n}-2 d"]:
    """Return E (X − mean)ⁱ for i from 3 to n, from the coefficients of X − mean.

    It takes the first way that is affordable: an exact Gauss rule, exact Hermite products, or the
    conditionals, which are exact along one Gaussian only.
    """
    counts, size = quadrature.exact_counts(n * indices._degrees)
    if size * len(indices) <= MAX_GAUSS_ENTRIES and max(counts) < 150:
        points, masses = (jnp.asarray(a, c.dtype) for a in quadrature.gauss(counts))
        x = einsum("ad,aq->qd", c, psi(indices, points))
        return jnp.stack([einsum("q,qd->d", masses, x**i) for i in range(3, n + 1)])
    tables = _products(indices, n) if n <= 4 else None
    if tables is None:
        return jax.lax.map(functools.partial(_by_conditionals, indices, n), c.T).T
    third = jnp.sum(tables[0](jnp.multiply, c, c) * c, axis=0)
    return jnp.stack([third, *(jnp.sum(t(jnp.multiply, c, c) ** 2, axis=0) for t in tables[1:])])


def _by_conditionals(indices: IndexSet, n: int, c: Float[Array, " rows"]) -> Float[Array, " {n}-2"]:
    """Return one component's central moments, by a Gauss rule along each conditional."""
    mixture = raw_conditionals(indices, jnp.ones(1, c.dtype), c[None])
    rule = quadrature.gauss([min(n * indices.order // 2 + 1, 60)])
    z, masses = (jnp.asarray(a, c.dtype) for a in (rule.points[0], rule.weights))
    x = mixture.at(z)
    return jnp.stack([einsum("q,l,ql->", masses, mixture.weights, x**i) for i in range(3, n + 1)])


@functools.lru_cache(maxsize=4)
def _products(indices: IndexSet, n: int) -> list[Product] | None:
    """Return the tables for the coefficients of Y², or None if they are too large.

    By orthonormality E Y³ = Σ (Y²)_α Y_α, which needs Y² only on the set of Y. But E Y⁴ = Σ (Y²)_α²
    needs all of it.
    """
    whole = sums(indices, indices, 2 * indices.order, MAX_PRODUCT_ENTRIES) if n == 4 else indices
    if whole is None:
        return None
    targets = [indices, whole] if n == 4 else [indices]
    tables = [product(indices, indices, target, MAX_PRODUCT_ENTRIES) for target in targets]
    return [table for table in tables if table] if all(tables) else None
