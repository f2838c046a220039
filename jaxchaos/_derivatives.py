"""Derivatives of every mode and order for a function that runs a plain `while` loop.

JAX differentiates such a loop in forward mode only, and a loop that can be reversed is slower to
compile and to run. With few inputs the whole Jacobian in forward mode is the cheaper way even to
a gradient, and multiplying by it can be transposed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ._numerics import einsum

FEW_INPUTS = 12
MAX_JACOBIAN_ENTRIES = 50_000_000


def differentiable(
    plain: Callable[..., Any], forward: Callable[..., Any], reversible: Callable[..., Any]
) -> Callable[..., Any]:
    """One function from three that agree.

    `plain` runs where no derivative is taken, `forward` must allow forward mode, and `reversible`
    both modes. They may not close over anything that is differentiated.
    """

    def rule(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        moving = {
            i: tangent
            for i, tangent in enumerate(structure.flatten_up_to(tangents))
            if not isinstance(tangent, SymbolicZero) and _is_float(leaves[i])
        }

        def only_moving(function: Callable[..., Any], leaves: Any) -> Callable[..., Any]:
            def call(values: dict[int, Array]) -> Any:
                return function(
                    *structure.unflatten(values.get(i, a) for i, a in enumerate(leaves))
                )

            return call

        inputs = sum(tangent.size for tangent in moving.values())
        outputs = sum(a.size for a in jax.tree.leaves(jax.eval_shape(plain, *primals)))
        if not 0 < inputs <= FEW_INPUTS or inputs * outputs > MAX_JACOBIAN_ENTRIES:
            at = {i: leaves[i] for i in moving}
            return jax.jvp(only_moving(reversible, leaves), (at,), (moving,))

        def with_jacobian(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*leaves: Array) -> Any:
                return _jacobian(only_moving(function, leaves), {i: leaves[i] for i in moving})

            return call

        both = with_jacobian(forward)
        value, jacobian = differentiable(both, both, with_jacobian(reversible))(*leaves)
        direction = jnp.concatenate([tangent.ravel() for tangent in moving.values()])
        slopes = iter(einsum("i,i...->...", direction.astype(j.dtype), j) for j in jacobian)
        return value, jax.tree.map(
            lambda a: next(slopes) if _is_float(a) else zero_from_primal(a), value
        )

    function = jax.custom_jvp(lambda *inputs: plain(*inputs))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _jacobian(function: Callable[..., Any], at: dict[int, Array]) -> tuple[Any, list[Array]]:
    """The value, and for each of its float leaves the derivatives along every input."""
    flat, unravel = ravel_pytree(at)

    def along(direction: Array) -> tuple[Any, list[Array]]:
        value, slope = jax.jvp(lambda x: function(unravel(x)), (flat,), (direction,))
        return value, [a for a in jax.tree.leaves(slope) if a.dtype != jax.dtypes.float0]

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(flat), dtype=flat.dtype))
