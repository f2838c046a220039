"""From the coefficients of X to those of f(X), in the cheapest way that the degree of f allows.

An affine f acts on each coefficient, and a polynomial is a few sparse Hermite products. Both are
exact. Any other function is fitted by weighted least squares on fixed points.
"""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .._expansion import multi_indices as mi
from .._expansion import quadrature
from .._expansion.hermite import Product, product, psi, rows, sums
from .._expansion.index_set import IndexSet
from .._expansion.quadrature import Rule
from .._jaxprs.degree import BILINEAR, Varying, degree_after, degree_of, exponent
from .._jaxprs.interpreter import Value, apply, walk
from .._support.numerics import einsum, on_device
from .._support.types import AnyArray

KINDS = "affine", "polynomial", "general"
# These bound the memory of the tables: of exact products, and of the basis at a rule's points.
MAX_PRODUCT_ENTRIES, MAX_MATRIX_ENTRIES = 20_000_000, 70_000_000
POINTS_PER_COEFFICIENT = 8  # For least squares. More alias less, and cost in proportion.
# One entry of a product is taken to cost as much as this many of a matrix. A higher figure chooses
# quadrature more often.
PRODUCT_COST = 8
# Exact products are preferred to least squares up to this many times its cost. A higher figure
# gives more polynomial models no aliasing, and slower solves.
EXACTNESS_WORTH = 4

Coefficients = Float[Array, "alpha d"]
Function = Callable[[Array], Array]


class AbstractProjection(eqx.Module):
    """Tables that depend on the truncation alone, and the map that they define."""

    # Whether small coefficients keep their digits beside a large mean.
    exact: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        """Return the coefficients of `function(X)`, from those of X."""


class Affine(AbstractProjection):
    """The function's linear part acts on each coefficient, and its constant joins the mean."""

    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        return affine_map(lambda y: [function(y)], [x])[0]


def affine_map(function: Callable[..., list[Array]], xs: Sequence[Array]) -> list[Array]:
    """Return the coefficients of each result of a function that is affine in all its arguments."""
    zeros = [jnp.zeros_like(x[0]) for x in xs]
    # This takes the derivative, as f(x) − f(0) would lose a small coefficient beside a large f(0).
    constants, slopes = jax.vmap(
        lambda *rows: jax.jvp(function, zeros, list(rows)), out_axes=(None, 0)
    )(*xs)
    return [
        slope + constant_expansion(constant, len(slope))
        for constant, slope in zip(constants, slopes, strict=True)
    ]


def constant_expansion(constant: Array, size: int) -> Array:
    """Return the `size` coefficients of a value that is not random."""
    is_mean = (jnp.arange(size) == 0).reshape(-1, *[1] * constant.ndim)
    return jnp.where(is_mean, constant[None], 0)


class Polynomial(AbstractProjection):
    """A projection that runs the traced function on expansions in place of numbers.

    A value of degree j lives on its own index set, which holds all of it that the remaining
    factors can bring back into the solution's set. Cutting it to that set would not be exact.
    """

    products: dict[tuple[int, int], Product]
    # (i, j): where each row of degree j's set is in degree i's, or -1.
    moves: Mapping[tuple[int, int], AnyArray]
    degree: int = eqx.field(static=True)

    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        result = walk(jax.make_jaxpr(function)(x[0]), [Varying(1, x)], self._rule)[0]
        return (
            self._move(result, self.degree)
            if degree_of(result)
            else constant_expansion(result, len(x))
        )

    def _rule(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Apply one operation of the traced function to expansions."""
        varying = [i for i, operand in enumerate(operands) if isinstance(operand, Varying)]
        if not varying:
            return apply(eqn, operands)
        degree = degree_after(eqn, operands)
        if degree > self.degree or any(operands[i].value is None for i in varying):
            return [Varying(degree)] * len(eqn.outvars)  # The result does not depend on it.
        if power := exponent(eqn):
            return [
                functools.reduce(
                    functools.partial(self._times, jnp.multiply), [operands[0]] * power
                )
            ]
        if eqn.primitive.name in BILINEAR and len(varying) == 2:
            return [self._times(lambda a, b: apply(eqn, [a, b])[0], *operands)]

        def operation(*values: Array) -> list[Array]:
            given = dict(zip(varying, values, strict=True))
            return apply(eqn, [given.get(i, operand) for i, operand in enumerate(operands)])

        results = affine_map(operation, [self._move(operands[i], int(degree)) for i in varying])
        return [Varying(degree, result) for result in results]

    def _times(self, multiply: Callable[[Array, Array], Array], a: Varying, b: Varying) -> Varying:
        if a.degree < b.degree:
            return self._times(lambda y, x: multiply(x, y), b, a)
        table = self.products[int(a.degree), int(b.degree)]
        return Varying(a.degree + b.degree, table(multiply, a.value, b.value))

    def _move(self, operand: Varying, degree: int) -> Array:
        """Return an operand's coefficients on the index set of a higher degree."""
        source = self.moves.get((int(operand.degree), degree))
        if source is None:
            return operand.value
        present = (source >= 0).reshape(-1, *[1] * (operand.value.ndim - 1))
        return jnp.where(present, rows(operand.value, jnp.maximum(source, 0)), 0)


def polynomial(indices: IndexSet, degree: int, limit: int) -> Polynomial | None:
    """Return the tables for a polynomial of this degree, or None if one exceeds `limit` entries."""
    sets = {1: indices, degree: indices}
    for j in range(2, degree):
        larger = sums(sets[j - 1], indices, min(j, degree - j + 1) * indices.order, limit)
        if larger is None:
            return None
        sets[j] = larger
    products = {}
    for i in range(1, degree):
        for j in range(1, min(i, degree - i) + 1):
            products[i, j] = product(sets[i], sets[j], sets[i + j], limit)
            if products[i, j] is None:
                return None
    moves = {
        (i, j): mi.finder(sets[i]._factors)(mi.keys(sets[j]._factors))
        for i in sets
        for j in sets
        if i < j and sets[i] != sets[j]
    }
    return Polynomial(products, moves, degree)


class General(AbstractProjection):
    """f_α = (VᵀWV)⁻¹ VᵀW f(Vx), where V holds Ψ^α at the points and W their weights."""

    exact: ClassVar[bool] = False
    fit: Float[AnyArray, "alpha points"]
    values: Float[AnyArray, "points alpha-1"]

    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        # Working from the mean keeps the rounding of a large state out of small coefficients,
        # and leaves them exactly 0 where there is no noise.
        centre = function(x[0])
        points = x[:1] + einsum("qa,ad->qd", self.values, x[1:])
        change = jax.vmap(function)(points) - centre[None]
        return einsum("aq,q...->a...", self.fit, change) + constant_expansion(centre, len(x))


def general(indices: IndexSet, rule: Rule) -> General:
    """Return the tables for least squares on a rule's points."""
    values = psi(indices, rule.points)
    weighted = values * rule.weights
    return General(np.linalg.solve(weighted @ values.T, weighted), values[1:].T)


@functools.lru_cache(maxsize=32)
def choose_projection(
    indices: IndexSet, degree: float, kind: str | None, dtype: np.dtype
) -> AbstractProjection:
    """Return the cheapest projection for a function of this degree, unless `kind` names one."""
    least = KINDS[(degree > 1) + (degree == math.inf)]
    if kind is not None and KINDS.index(kind) < KINDS.index(least):
        raise ValueError(
            f"projection={kind!r} would be wrong: the drift or the diffusion is not proven {kind} "
            f"in x (after any tail correction). Use projection={least!r}, or leave it out."
        )
    if degree <= 1 and kind != "general":
        return Affine()
    sobol = max(512, 2 ** math.ceil(math.log2(POINTS_PER_COEFFICIENT * len(indices))))
    # Ψ^α f(X) has up to degree + 1 times the set's degrees. A function that is no polynomial gets
    # the rule of a quintic, or failing that of a cubic or a quadratic.
    spans = [int(degree) + 1] if degree < math.inf else [6, 4, 3]
    candidates = [quadrature.exact_counts(span * indices._degrees) for span in spans]
    counts, size = next((c for c in candidates if c[1] <= 2 * sobol), (None, sobol))
    if degree < math.inf and kind != "general":
        cost = size * len(indices) // PRODUCT_COST * (1 if counts else EXACTNESS_WORTH)
        # Rounded points would lose small noise on a large state in float32.
        cost = max(cost, 1_000_000) if dtype == np.float32 else cost
        forced = kind == "polynomial" or (degree == 2 and not counts)
        limit = MAX_PRODUCT_ENTRIES if forced else min(cost, MAX_PRODUCT_ENTRIES)
        if products := polynomial(indices, int(degree), limit):
            return on_device(products, dtype)
    if size * len(indices) > MAX_MATRIX_ENTRIES or (kind == "polynomial" and not counts):
        raise ValueError(
            f"A truncation of {len(indices):,} coefficients is too large for this nonlinear "
            f"model: the limits are {MAX_PRODUCT_ENTRIES:,} entries for exact products and "
            f"{MAX_MATRIX_ENTRIES // 16384:,} coefficients or so for quadrature. Lower the order "
            "or the modes, or use IndexSet.sparse or Restarted."
        )
    rule = (
        quadrature.gauss(counts)
        if counts
        else quadrature.sobol(quadrature.widening(indices._degrees), sobol)
    )
    return on_device(general(indices, rule), dtype)
