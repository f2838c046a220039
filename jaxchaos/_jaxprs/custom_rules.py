"""Forward derivatives for operations that have none: `custom_vjp` functions and callbacks.

The solvers differentiate the model in forward mode. A `custom_vjp` function gets a forward rule
that is derived from its reverse one, and a callback gets an error that says what to do.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from .interpreter import Value, apply, shape_of, walk

_NO_DERIVATIVE = (
    "The drift or the diffusion calls jax.pure_callback, which has no derivative, and this solve "
    "needs one. Write it in jnp (a table by jnp.interp), or give it a derivative with "
    "jax.custom_jvp. A plain call with Restarted needs none."
)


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
