"""An interpreter that runs a jaxpr with a rule in place of each operation.

A jaxpr is JAX's record of a traced function: a list of primitive operations. Most analyses in this
package are a rule for `walk`. A rule may compute with arrays, or only with facts about them.

The solvers differentiate the model in forward mode. So `apply_differentiably` gives a `custom_vjp`
function a forward rule from its reverse one, and a callback an error that says what to do.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

# A value is an array, or whatever a rule puts in its place.
Value: TypeAlias = Any
Atom: TypeAlias = Var | Literal
Rule = Callable[[JaxprEqn, list[Value]], Sequence[Value]]

# These operations only call a jaxpr, which the named parameter holds. `remat2` is `checkpoint`.
CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}

_NO_DERIVATIVE = (
    "The drift or the diffusion calls jax.pure_callback, which has no derivative, and this solve "
    "needs one. Write it in jnp (a table by jnp.interp), or give it a derivative with "
    "jax.custom_jvp. A plain call with Restarted needs none."
)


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


def apply_differentiably(eqn: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    """Run one operation, such that forward mode works on it or raises a helpful error."""
    if eqn.primitive.name == "custom_vjp_call":
        return _by_transposition(lambda *values: apply(eqn, values))(*operands)
    if eqn.primitive.name != "pure_callback":
        return apply(eqn, operands)
    params = {**eqn.params, "vmap_method": eqn.params["vmap_method"] or "sequential"}
    function = jax.custom_jvp(lambda *values: apply(eqn.replace(params=params), values))

    @function.defjvp
    def refuse(primals: tuple, tangents: tuple) -> NoReturn:
        raise ValueError(_NO_DERIVATIVE)

    return function(*operands)


def derivative_of(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Trace the rule of a `custom_jvp` or `custom_vjp` function, or return None if that fails.

    The jaxpr holds the numbers that the rule reads at this moment, so `hoist` can compare them.
    """
    inputs = list(map(shape_of, eqn.invars))
    perturbed = [i for i in range(eqn.params["num_consts"], len(inputs)) if _is_float(inputs[i])]

    def pulled(*values: Array) -> tuple[list[Array]]:
        function = _of_some(lambda *values: apply(eqn, values), values, perturbed)
        results, pull = jax.vjp(function, [values[i] for i in perturbed])
        return pull(results)

    try:
        return jax.make_jaxpr(pulled)(*inputs)
    except Exception:  # A broken rule matters only to a solve that uses it.
        return None


def _by_transposition(function: Callable[..., list[Value]]) -> Callable[..., list[Value]]:
    """Return the function, with the transpose of its reverse rule as its forward rule.

    With the Jacobian J, the reverse rule is the linear map v ↦ Jᵀ v. Reverse mode applied to that
    map, at any v, gives u ↦ J u, which is the forward rule.
    """

    def rule(primals: Sequence[Array], tangents: Sequence[Value]) -> tuple[list, list]:
        perturbed = [i for i, a in enumerate(tangents) if not isinstance(a, SymbolicZero)]

        def pushed(values: Sequence[Array], directions: list[Array]) -> list[Array]:
            results, pull = jax.vjp(
                _of_some(function, values, perturbed), [values[i] for i in perturbed]
            )
            return jax.vjp(pull, list(map(jnp.zeros_like, results)))[1]((directions,))[0]

        # The rule usually calls the function itself, which higher derivatives then meet again.
        inputs = primals, [tangents[i] for i in perturbed]
        closed = jax.make_jaxpr(pushed)(*inputs)
        slopes = iter(walk(closed, jax.tree.leaves(inputs), apply_differentiably))
        results = forward(*primals)
        return results, [next(slopes) if _is_float(a) else zero_from_primal(a) for a in results]

    forward = jax.custom_jvp(function)
    forward.defjvp(rule, symbolic_zeros=True)
    return forward


def _of_some(
    function: Callable[..., list[Value]], values: Sequence[Array], which: list[int]
) -> Callable[[list[Array]], list[Array]]:
    """Return the float results as a function of the arguments at the positions `which`."""

    def partial(some: list[Value]) -> list[Value]:
        given = dict(zip(which, some, strict=True))
        return list(filter(_is_float, function(*(given.get(i, a) for i, a in enumerate(values)))))

    return partial


def _is_float(array: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
