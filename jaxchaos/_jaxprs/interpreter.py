"""One walk over a jaxpr, with a rule in place of each operation."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

CALLS = frozenset({"jit", "pjit"})


def walk(closed: ClosedJaxpr, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """Run a jaxpr with `rule` in place of each operation, inside nested `jit`s too."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name in CALLS:
            results = walk(eqn.params["jaxpr"], operands, rule)
        else:
            results = rule(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Run one operation as it is."""
    primitive = eqn.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(eqn.params))
    return list(results) if primitive.multiple_results else [results]


def run(closed: ClosedJaxpr, inputs: Sequence[Any]) -> Any:
    """The one result of a jaxpr, unchanged."""
    return jaxpr_as_fun(closed)(*inputs)[0]


def pruned(closed: ClosedJaxpr, results: Sequence[Any]) -> ClosedJaxpr:
    """The part of a jaxpr that computes these of its variables."""
    needed = {atom for atom in results if not isinstance(atom, Literal)}
    kept = []
    for eqn in reversed(closed.jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            kept.append(eqn)
            needed.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    info = closed.jaxpr.debug_info._replace(result_paths=None)
    jaxpr = closed.jaxpr.replace(eqns=kept[::-1], outvars=list(results), debug_info=info)
    return ClosedJaxpr(jaxpr, closed.consts)
