"""The exact projection of a polynomial, by sparse Hermite products."""

import functools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from ..._expansion import multi_indices as mi
from ..._expansion.hermite import Product, product, rows, sums
from ..._expansion.index_set import IndexSet
from ..._jaxprs.degree import BILINEAR, Varying, degree_after, degree_of, exponent
from ..._jaxprs.interpreter import Value, apply, walk
from ..._support.types import AnyArray
from .affine import affine_map, constant_expansion
from .base import AbstractProjection, Coefficients, Function


class Polynomial(AbstractProjection):
    """Runs the traced function on expansions in place of numbers.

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
        source = self.moves.get((int(operand.degree), degree))
        if source is None:
            return operand.value
        present = (source >= 0).reshape(-1, *[1] * (operand.value.ndim - 1))
        return jnp.where(present, rows(operand.value, jnp.maximum(source, 0)), 0)


def polynomial(indices: IndexSet, degree: int, limit: int) -> Polynomial | None:
    """The tables for a polynomial of this degree, or None if one would pass `limit` entries."""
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
