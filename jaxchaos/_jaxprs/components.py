"""Which components of a vector a traced function reads."""

from jax.extend.core import ClosedJaxpr, JaxprEqn

from .interpreter import Value, shape_of, walk


def components_read(closed: ClosedJaxpr) -> frozenset[int]:
    """Of its last input. Any use of the whole but indexing and unpacking reads them all."""
    whole = tuple(range(shape_of(closed.in_avals[-1]).size))

    def read(values: list[Value]) -> frozenset[int]:
        return frozenset().union(*(a for a in values if isinstance(a, tuple | frozenset)))

    def rule(eqn: JaxprEqn, operands: list[Value]) -> list[frozenset[int]]:
        name, params = eqn.primitive.name, eqn.params
        if name == "slice" and operands[0] is whole:
            return [frozenset(whole[params["start_indices"][0] : params["limit_indices"][0]])]
        if name in ("split", "unstack") and operands[0] is whole and len(eqn.outvars) == len(whole):
            return [frozenset([i]) for i in whole]
        return [read(operands)] * len(eqn.outvars)

    return read(walk(closed, [*[None] * (len(closed.in_avals) - 1), whole], rule))
