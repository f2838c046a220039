"""Keeping values and gradients finite where a point leaves the model's domain.

Quadrature points and tails of polynomials reach √x at x < 0 although the process does not. Each
such operation on the state gives 0 there, with slope 0: for roots, positive powers and x log x
that continues the function without a jump, which an adaptive stepper needs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from .structure import Varying, apply, exponent, walk

# For each operation: where its value and slope are finite, and one point there.
_DOMAINS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "sqrt": (lambda x: x > 0, 1),
    "rsqrt": (lambda x: x > 0, 1),
    "log": (lambda x: x > 0, 1),
    "log1p": (lambda x: x > -1, 0),
    "cbrt": (lambda x: x != 0, 1),
    "asin": (lambda x: jnp.abs(x) < 1, 0),
    "acos": (lambda x: jnp.abs(x) < 1, 0),
    "atanh": (lambda x: jnp.abs(x) < 1, 0),
    "acosh": (lambda x: x > 1, 2),
}


def run_guarded(closed: ClosedJaxpr, inputs: Sequence[Any]) -> Array:
    """The one result of a jaxpr whose last input is the state, finite outside its domain."""
    return _plain(walk(closed, [*inputs[:-1], Varying(1, inputs[-1])], _guard)[0])


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, Varying) else value


def _guard(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, values = eqn.primitive.name, [_plain(operand) for operand in operands]
    if not any(isinstance(operand, Varying) for operand in operands):
        return apply(eqn, values)
    on_state = isinstance(operands[0], Varying) and not jnp.iscomplexobj(values[0])
    if name == "cond":
        branches = [_branch(closed, operands[1:]) for closed in eqn.params["branches"]]
        results = jax.lax.switch(values[0], branches)
    elif name == "pow" and (power := exponent(eqn)):
        results = [values[0] ** power]
    elif name == "pow" and on_state:
        results = [_power(*values)]
    elif name in _DOMAINS and on_state:
        holds, safe = _DOMAINS[name]
        x = values[0]
        inside = holds(x) | jnp.isnan(x)
        edge = jnp.where(x > 0, 0, jnp.pi).astype(x.dtype) if name == "acos" else 0
        edge = jnp.sign(x) * jnp.pi / 2 if name == "asin" else edge
        results = [jnp.where(inside, apply(eqn, [jnp.where(inside, x, safe)])[0], edge)]
    else:
        results = apply(eqn, values)
    return [Varying(1, result) for result in results]


def _branch(closed: ClosedJaxpr, operands: list[Any]) -> Callable[[], list[Any]]:
    return lambda: [_plain(result) for result in walk(closed, operands, _guard)]


def _power(x: Array, y: Array) -> Array:
    """x^y. A negative x has a power where y is whole, though no slope in y."""
    fixed = jax.lax.stop_gradient(y)
    x, y, fixed = jnp.broadcast_arrays(x, y, fixed)
    sign = jnp.where(fixed % 1 == 0, 1 - 2 * (fixed % 2), 0).astype(x.dtype)
    size = jnp.where(x == 0, 1, jnp.abs(x)) ** jnp.where(x > 0, y, fixed)
    at_zero = jnp.where(fixed == 0, 1, jnp.where(fixed == 1, x, 0))
    return jnp.where(x == 0, at_zero, jnp.where(x < 0, sign * size, size))
