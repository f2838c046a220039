"""Raw moments: exact by a Gauss rule or the Hermite product rule, or else by conditioning."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._expansion import quadrature
from .._expansion.hermite import Product, product, psi, sums
from .._expansion.index_set import IndexSet
from .._support.compilation import compiled
from .._support.derivatives import nan_where, replace_where, tangent_only
from .._support.numerics import einsum, safe_sqrt
from .conditionals import raw_conditionals
from .law import Law

MAX_GAUSS_ENTRIES = 4_000_000  # points × coefficients
MAX_PRODUCT_ENTRIES = 3_000_000


@compiled
def std(variance: Array) -> Array:
    """The slope at 0 is infinite. It is given as merely huge, so that its product with 0 is 0."""
    failed = jnp.isnan(variance)
    variance = replace_where(variance, failed, jnp.ones_like(variance))
    huge = jnp.finfo(variance.dtype).tiny ** -0.5
    return nan_where(
        safe_sqrt(variance) + jnp.where(variance == 0, huge * tangent_only(variance), 0), failed
    )


def moment(law: Law, n: int) -> Float[Array, " d"]:
    """E Xⁿ, from the central moments."""
    central = [jnp.ones_like(law.mean), jnp.zeros_like(law.mean), law.variance()]
    central += law.central_moments(n) if n > 2 else []
    return sum(
        (float(math.comb(n, i)) * central[i] * law.mean ** (n - i) for i in range(n + 1)),
        0 * law.mean,
    )


def of_expansion(indices: IndexSet, c: Float[Array, "rows d"], n: int) -> Float[Array, "{n}-2 d"]:
    """E (X − mean)ⁱ for i from 3 to n, from the coefficients of X − mean."""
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
    mixture = raw_conditionals(indices, jnp.ones(1, c.dtype), c[None])
    rule = quadrature.gauss([min(n * indices.order // 2 + 1, 60)])
    z, masses = (jnp.asarray(a, c.dtype) for a in (rule.points[0], rule.weights))
    x = mixture.at(z)
    return jnp.stack([einsum("q,l,ql->", masses, mixture.weights, x**i) for i in range(3, n + 1)])


@functools.lru_cache(maxsize=4)
def _products(indices: IndexSet, n: int) -> list[Product] | None:
    """X² on X's own set gives the third moment, and all of X² the fourth."""
    whole = sums(indices, indices, 2 * indices.order, MAX_PRODUCT_ENTRIES) if n == 4 else indices
    if whole is None:
        return None
    targets = [indices, whole] if n == 4 else [indices]
    tables = [product(indices, indices, target, MAX_PRODUCT_ENTRIES) for target in targets]
    return [table for table in tables if table] if all(tables) else None
