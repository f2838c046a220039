"""An interpreter that runs a jaxpr with a rule in place of each operation.

A jaxpr is JAX's record of a traced function: a list of primitive operations. Most analyses in this
package are a rule for `walk`. A rule may compute with arrays, or only with facts about them.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

# A value is an array, or whatever a rule puts in its place.
Value: TypeAlias = Any
Atom: TypeAlias = Var | Literal
Rule = Callable[[JaxprEqn, list[Value]], Sequence[Value]]

# These operations only call a jaxpr, which the named parameter holds. `remat2` is `checkpoint`.
CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}


def walk(closed: ClosedJaxpr, inputs: Sequence[Value], rule: Rule) -> list[Value]:
    """Run a jaxpr with `rule` in place of each operation, inside nested calls too."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Atom) -> Value:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name in CALLS:
            results = walk(called(eqn), operands, rule)
        else:
            results = rule(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def called(eqn: JaxprEqn) -> ClosedJaxpr:
    """Return the jaxpr that one of the `CALLS` runs."""
    inner = eqn.params[CALLS[eqn.primitive.name]]
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, [])


def apply(eqn: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    """Run one operation as it is."""
    primitive = eqn.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(eqn.params))
    return list(results) if primitive.multiple_results else [results]


def scan_parts(eqn: JaxprEqn) -> tuple[int, int]:
    """Return where the carry begins and ends among the operands of a `scan`.

    The operands are constants, carry and scanned arrays, and the results are carry and stacks.
    Only what is scanned over or stacked has one axis more than it has in the body, so counting the
    equal ranks gives the end of the carry among the operands, and its length among the results.
    """
    body = eqn.params["jaxpr"]
    carried, end = (
        sum(shape_of(a).ndim == shape_of(b).ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.outvars, body.out_avals), (eqn.invars, body.in_avals))
    )
    return end - carried, end


def run(closed: ClosedJaxpr, inputs: Sequence[Value]) -> Array:
    """Run a jaxpr as it is, and return its one result."""
    return jaxpr_as_fun(closed)(*inputs)[0]


def shape_of(item: Value) -> jax.ShapeDtypeStruct:
    """Return the shape and the dtype of an array, an abstract value or an atom."""
    item = item.aval if isinstance(item, Var | Literal) else item
    return jax.ShapeDtypeStruct(item.shape, item.dtype)


def pruned(closed: ClosedJaxpr, results: Sequence[Atom]) -> ClosedJaxpr:
    """Return the part of a jaxpr that computes these of its variables, with all its inputs."""
    needed = {atom for atom in results if not isinstance(atom, Literal)}
    kept = []
    for eqn in reversed(closed.jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            kept.append(eqn)
            needed.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    info = closed.jaxpr.debug_info._replace(result_paths=None)
    jaxpr = closed.jaxpr.replace(eqns=kept[::-1], outvars=list(results), debug_info=info)
    return ClosedJaxpr(jaxpr, closed.consts)
