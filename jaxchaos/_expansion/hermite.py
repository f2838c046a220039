"""The polynomials Ψ^α: their values, and the rule for their products.

Ψ^α = Π_j H_(α_j)(ξ_j), where H_n = He_n / √n! are Hermite's polynomials, orthonormal under the
standard Gaussian law. The product of two expansions A and B has the coefficients

    (A B)_c = Σ_(a, b) ⟨Ψ^a Ψ^b Ψ^c⟩ A_a B_b        ⟨Ψ^a Ψ^b Ψ^c⟩ = √(a! b! c!) / (u! v! w!)

where a = u + v, b = v + w and c = u + w. The mean ⟨·⟩ is 0 if no such multi-indices u, v, w exist.

To derive it in one Gaussian, take G(r) = exp(r ξ − r²/2) = Σ_n He_n(ξ) rⁿ / n!. Then
⟨G(r) G(s) G(t)⟩ = exp(rt + rs + st) = Σ (rt)^u (rs)^v (st)^w / (u! v! w!). The coefficient of
r^a s^b t^c gives ⟨He_a He_b He_c⟩ = a! b! c! / (u! v! w!), and the norms divide that by
√(a! b! c!). Independent Gaussians multiply, so the same holds with α! = Π_j α_j!.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.types import AnyArray
from . import multi_indices as mi
from .index_set import IndexSet

A = TypeVar("A", Array, np.ndarray)


def hermite(x: A, order: int) -> list[A]:
    """Return the normalised Hermite polynomials H_0 to H_order at a NumPy or a JAX array."""
    values = [x * 0 + 1, x]
    for n in range(1, order):
        values.append((x * values[n] - n**0.5 * values[n - 1]) / (n + 1) ** 0.5)
    return values[: order + 1]


def psi(indices: IndexSet, xi: Any) -> Any:
    """Return Ψ^α at Gaussians of shape (columns, points), as (α, points), in `xi`'s library."""
    column, power = mi.powers(indices._factors)
    stack = np.stack if isinstance(xi, np.ndarray) else jnp.stack
    table = stack(hermite(xi, indices.order))
    values = table[power[:, 0], column[:, 0]]
    for slot in range(1, column.shape[1]):
        values = values * table[power[:, slot], column[:, slot]]
    return values


class Product(eqx.Module):
    """A table of the non-zero ⟨Ψ^a Ψ^b Ψ^c⟩, sorted by c, which multiplies two expansions."""

    left: Int[AnyArray, " entries"]
    right: Int[AnyArray, " entries"]
    out: Int[AnyArray, " entries"]
    weight: Float[AnyArray, " entries"]
    size: int = eqx.field(static=True)

    def __call__(self, multiply: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
        """Return the coefficients of `multiply(A, B)`, for any bilinear `multiply`."""
        terms = jax.vmap(multiply)(rows(a, self.left), rows(b, self.right))
        terms = terms * self.weight.reshape(-1, *[1] * (terms.ndim - 1)).astype(terms.dtype)
        return jax.ops.segment_sum(
            terms, self.out, self.size, indices_are_sorted=True, mode="promise_in_bounds"
        )


def rows(array: Array, index: AnyArray) -> Array:
    """Return `array[index]` without the checks of bounds, which cost as much as the gather."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def product(a: IndexSet, b: IndexSet, c: IndexSet, limit: int) -> Product | None:
    """Return the table for (on `a`) × (on `b`) → (on `c`), or None beyond `limit` trials.

    Most triples have a mean of 0, so they are not tried one by one. Each index of `a` is split in
    every way into u + v, and each of `b` into w + v. Two splits with the same v give a term, if
    u + w is in `c`. The two weights of `_Splits` and √c! multiply to the module's formula.
    """
    if max(_splittings(a), _splittings(b)) > limit:
        return None
    left = _split(a)
    right = left if b == a else _split(b)
    # `right` is sorted by v and then by |w|, so the partners of each (u, v) are one run of it.
    shared = np.unique(right.shared)
    group = np.minimum(np.searchsorted(shared, left.shared), len(shared) - 1)
    stride = b.order + c.order + 1
    place = np.searchsorted(shared, right.shared) * stride + right.rest_order
    first = np.searchsorted(place, group * stride)
    last = np.searchsorted(place, group * stride + c.order - left.rest_order, side="right")
    counts = np.maximum(last - first, 0) * (shared[group] == left.shared)
    if counts.sum() > limit:
        return None
    i = np.repeat(np.arange(len(counts)), counts)
    j = first[i] + mi.ranks(counts)
    out = mi.finder(c._factors)(left.rest[i] + right.rest[j])
    kept = np.flatnonzero(out >= 0)
    kept = kept[np.argsort(out[kept], kind="stable")]
    i, j, out = i[kept], j[kept], out[kept]
    weight = left.weight[i] * right.weight[j] * np.sqrt(_factorials(c._factors))[out]
    return Product(left.row[i], right.row[j], out, weight, len(c))


def sums(a: IndexSet, b: IndexSet, order: int, limit: int) -> IndexSet | None:
    """Return every α + β up to `order`, or None if there are over `limit` pairs.

    The product of expansions on `a` and `b` has no other terms up to that order.
    """
    by_order = np.argsort(mi.orders(b._factors), kind="stable")
    counts = np.searchsorted(
        mi.orders(b._factors)[by_order], order - mi.orders(a._factors), "right"
    )
    if counts.sum() > limit:
        return None
    i, j = np.repeat(np.arange(len(a)), counts), by_order[mi.ranks(counts)]
    _, first = np.unique(mi.keys(a._factors)[i] + mi.keys(b._factors)[j], return_index=True)
    factors = mi.canonical(np.column_stack([a._factors[i[first]], b._factors[j[first]]]))
    return IndexSet._of(factors, a.modes, a.noises)  # The zero row has the least key.


class _Splits(NamedTuple):
    """A table of every way to write each α as rest + shared, sorted by shared and then |rest|.

    `row` is the row of α, `rest` and `shared` are keys, and `weight` is √α! / (rest! √shared!).
    """

    row: np.ndarray
    rest: mi.Keys
    shared: mi.Keys
    rest_order: np.ndarray
    weight: np.ndarray


def _factorials(factors: mi.MultiIndices) -> np.ndarray:
    """Return α! = Π_j α_j! for each row."""
    return mi.repeats(factors).prod(axis=1, dtype=float)


def _splittings(indices: IndexSet) -> float:
    """Return the number of rows that `_split` would make, which is Σ_α Π_j (α_j + 1)."""
    return (mi.powers(indices._factors)[1] + 1).prod(axis=1, dtype=float).sum()


def _split(indices: IndexSet) -> _Splits:
    """List the splits of each α, by choosing how much is shared in one column after another."""
    column, power = mi.powers(indices._factors)
    column_keys = mi.column_keys(column)
    factorial = np.cumprod(np.maximum(np.arange(indices.order + 1.0), 1))
    row = np.arange(len(indices))
    shared, taken = np.zeros(len(row), np.uint64), np.zeros(len(row), int)
    weight = np.sqrt(_factorials(indices._factors))
    for slot in range(column.shape[1]):
        choices = power[row, slot] + 1
        source, take = np.repeat(np.arange(len(row)), choices), mi.ranks(choices)
        row, taken = row[source], taken[source] + take
        shared = shared[source] + column_keys[row, slot] * take.astype(np.uint64)
        weight = weight[source] / (factorial[power[row, slot] - take] * np.sqrt(factorial[take]))
    rest, rest_order = mi.keys(indices._factors)[row] - shared, power.sum(axis=1)[row] - taken
    order = np.lexsort((rest_order, shared))
    return _Splits(*(part[order] for part in (row, rest, shared, rest_order, weight)))
