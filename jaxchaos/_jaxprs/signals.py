"""What one operation on t tells of a pulse that it may make."""

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

# Operations that turn, or are at their steepest, where their operand is 0.
_CENTRED = frozenset("abs square integer_pow pow exp exp2 cosh tanh logistic erf erfc atan".split())


def turning_points(eqn: JaxprEqn, operands: list[Array], watched: list[bool]) -> list[Array]:
    """What is 0 where this operation may make a pulse. `watched` operands depend on t."""
    name = eqn.primitive.name
    if not _is_real(eqn):
        return []
    if name in _CENTRED:
        return operands[:1] if watched[0] else []
    if name in ("sin", "cos"):
        return [(jnp.cos if name == "sin" else jnp.sin)(operands[0])]
    if name in ("max", "min"):
        return [operands[0] - operands[1]]
    if name == "clamp":
        return [operands[1] - operands[0], operands[1] - operands[2]]
    return operands if name == "mul" and all(watched) else []


def zeroed_signals(
    eqn: JaxprEqn, operands: list[Array], watched: list[bool], t: Array
) -> list[Array]:
    """A signal that this operation multiplies by 0, as it still acts on a derivative; else t."""
    if eqn.primitive.name != "mul" or all(watched) or not _is_real(eqn):
        return []
    signal, amplitude = operands if watched[0] else operands[::-1]
    return [jnp.where(amplitude == 0, signal, t)]


def table_length(eqn: JaxprEqn, operands: list[Array], watched: list[bool]) -> int:
    """Of the table in which this operation looks t up, or 0."""
    looks_up = eqn.primitive.name in ("gather", "dynamic_slice") and any(watched[1:])
    return max(jnp.shape(operands[0]), default=0) if looks_up else 0


def _is_real(eqn: JaxprEqn) -> bool:
    return jnp.issubdtype(getattr(eqn.invars[0].aval, "dtype", bool), jnp.floating)
