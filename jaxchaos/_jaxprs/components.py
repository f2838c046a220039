"""Which components of a vector a traced function reads, and in which it is not linear."""

import itertools

from jax.extend.core import ClosedJaxpr, JaxprEqn

from .degree import BILINEAR, Varying, degree_after
from .interpreter import Value, shape_of, walk

Components = frozenset[int]


def components_read(closed: ClosedJaxpr) -> Components:
    """Of its last input. Any use of the whole but indexing and unpacking reads them all."""
    return _follow(closed)[0]


def nonlinear_pairs(closed: ClosedJaxpr) -> set[Components]:
    """The components, one or two at a time, in which a second derivative may not be 0."""
    return _follow(closed)[1]


def _follow(closed: ClosedJaxpr) -> tuple[Components, set[Components]]:
    whole, pairs = tuple(range(shape_of(closed.in_avals[-1]).size)), set()

    def read(values: list[Value]) -> Components:
        return frozenset().union(*(a for a in values if isinstance(a, tuple | frozenset)))

    def rule(eqn: JaxprEqn, operands: list[Value]) -> list[Components]:
        name, params = eqn.primitive.name, eqn.params
        if name == "slice" and operands[0] is whole:
            return [frozenset(whole[params["start_indices"][0] : params["limit_indices"][0]])]
        if name in ("split", "unstack") and operands[0] is whole and len(eqn.outvars) == len(whole):
            return [frozenset([i]) for i in whole]
        each = [read([operand]) for operand in operands]
        if degree_after(eqn, [Varying(1) if own else None for own in each]) > 1:
            factors = each if name in BILINEAR else [read(operands)] * 2
            pairs.update(map(frozenset, itertools.product(*factors)))
        return [read(operands)] * len(eqn.outvars)

    return read(walk(closed, [*[None] * (len(closed.in_avals) - 1), whole], rule)), pairs
