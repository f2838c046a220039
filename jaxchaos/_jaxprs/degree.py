"""The degree of a traced function in one of its inputs, and the components that raise it.

The input has degree 1. A linear operation takes the largest degree of its operands, a product adds
them, and a whole power multiplies. The result is an upper bound, as terms may cancel.

The degree comes from the operations, never from values, so a parameter that happens to be zero
keeps its gradient. What is not proven polynomial has degree `math.inf`.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .interpreter import Value, shape_of, walk

# These operations are linear in all their operands together. An index or a predicate that depends
# on the state needs no special case: it comes from an operation that makes its degree infinite.
LINEAR = frozenset(
    """add add_any sub neg copy copy_p reshape squeeze expand_dims broadcast_in_dim transpose rev
    slice dynamic_slice dynamic_update_slice concatenate split stack unstack tile pad gather
    scatter scatter-add scatter_add scatter-sub select_n reduce_sum cumsum fft real imag conj
    complex""".split()
)
# These are linear in each of their two operands.
BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})

Components = frozenset[int]


class Varying:
    """A value that depends on the state, together with its degree in the state.

    `domain` and `watching` use the same wrapper, and keep a grade or flags in `degree` instead.
    """

    def __init__(self, degree: float, value: Value = None):
        self.degree, self.value = degree, value


def degree_of(value: Value) -> float:
    return value.degree if isinstance(value, Varying) else 0


def value_of(value: Value) -> Value:
    return value.value if isinstance(value, Varying) else value


def degree_after(eqn: JaxprEqn, operands: Sequence[Value]) -> float:
    """Return the degree of an operation's results, given its operands."""
    name, degrees = eqn.primitive.name, [degree_of(operand) for operand in operands]
    if name in LINEAR or not any(degrees):
        return max(degrees, default=0)
    if name in BILINEAR:
        return sum(degrees)
    if name == "div" and degrees[1] == 0:
        return degrees[0]
    if name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact):
        return degrees[0]
    power = exponent(eqn)
    return math.inf if power is None else degrees[0] * power


def exponent(eqn: JaxprEqn) -> int | None:
    """Return n if the operation is x ↦ xⁿ for a literal whole n ≥ 1, and otherwise None."""
    name = eqn.primitive.name
    if name == "square":
        return 2
    power = eqn.params["y"] if name == "integer_pow" else None
    if name == "pow" and isinstance(eqn.invars[1], Literal):
        power = float(eqn.invars[1].val)
    return int(power) if power is not None and power >= 1 and power % 1 == 0 else None


def degree(closed: ClosedJaxpr, position: int = -1) -> float:
    """Return the degree of a jaxpr's result in the input at `position`."""

    def rule(eqn: JaxprEqn, operands: list[Value]) -> list[Varying]:
        return [Varying(degree_after(eqn, operands))] * len(eqn.outvars)

    inputs: list[Value] = [None] * len(closed.jaxpr.invars)
    inputs[position] = Varying(1)
    return degree_of(walk(closed, inputs, rule)[0])


def components_read(closed: ClosedJaxpr) -> Components:
    """Return the components of a jaxpr's last input on which its results may depend.

    Only indexing and unpacking single out components. Any other use of the vector reads them all.
    """
    return _follow(closed)[0]


def nonlinear_pairs(closed: ClosedJaxpr) -> set[Components]:
    """Return each {i, j}, or {i} for i = j, for which ∂²f/∂xᵢ∂xⱼ may differ from 0."""
    return _follow(closed)[1]


def _follow(closed: ClosedJaxpr) -> tuple[Components, set[Components]]:
    """Return `components_read` and `nonlinear_pairs`, from one walk over the jaxpr.

    Each value stands for the set of components that it depends on. A product pairs each component
    of one factor with each of the other. Any other nonlinear operation pairs all that it reads.
    """
    whole, pairs = tuple(range(shape_of(closed.in_avals[-1]).size)), set()

    def read(values: list[Value]) -> Components:
        return frozenset().union(*(a for a in values if isinstance(a, tuple | frozenset)))

    def rule(eqn: JaxprEqn, operands: list[Value]) -> list[Components]:
        name, params = eqn.primitive.name, eqn.params
        if name == "slice" and operands[0] is whole:
            return [frozenset(whole[params["start_indices"][0] : params["limit_indices"][0]])]
        if name in ("split", "unstack") and operands[0] is whole and len(eqn.outvars) == len(whole):
            return [frozenset([i]) for i in whole]
        reads = [read([operand]) for operand in operands]
        if degree_after(eqn, [Varying(1) if components else None for components in reads]) > 1:
            factors = reads if name in BILINEAR else [read(operands)] * 2
            pairs.update(map(frozenset, itertools.product(*factors)))
        return [read(operands)] * len(eqn.outvars)

    return read(walk(closed, [*[None] * (len(closed.in_avals) - 1), whole], rule)), pairs
