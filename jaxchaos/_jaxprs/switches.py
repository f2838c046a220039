"""Where a traced function changes from one smooth piece to the next, and how that place moves.

A switch is an operation such as a comparison or `floor`. Its level tells the pieces apart, and its
margin is smooth and passes through 0 between them. JAX differentiates within a piece, and so
misses what a moving switch adds to the derivative of an integral.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, Float, UInt32

from .._support.derivatives import along_probe, nan_derivative, tangent_only
from .._support.numerics import safe_divide
from .degree import Varying, degree_of, value_of
from .interpreter import Rule, Value, apply, pruned, shape_of, walk
from .signals import table_length, turning_points, zeroed_signals

MAX_UNROLLED = 64
MAX_RANKED = 16

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to"})
_ROUNDINGS = frozenset({"floor", "ceil", "round", "convert_element_type"})
_JUMPS = _COMPARISONS | _ROUNDINGS | {"sign", "rem", "argmax", "argmin"}
_KINKS = frozenset({"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "sort"})
_INNER = {"custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
# What a value depends on: the variable that is watched, or one whose value is not known.
_WATCHED, _UNKNOWN = 1, 2

Inputs = Sequence[Value]


class Switches(NamedTuple):
    """Four jaxprs of `(*parameters, variable)`, each with one flat result."""

    levels: ClosedJaxpr
    margins: ClosedJaxpr
    signals: ClosedJaxpr  # All that the variable hands to the rest of the function.
    turns: ClosedJaxpr  # These pass through 0 where a signal may have a pulse.
    entries: int  # Of the longest table.
    may_jump: bool  # Whether any switch is more than a kink.
    hidden: bool  # Whether a loop holds further switches.

    @property
    def size(self) -> int:
        return shape_of(self.levels.out_avals[0]).size

    def piece(self, parameters: Inputs, variable: Array) -> UInt32[Array, ""]:
        """A number that differs between the pieces."""
        weights = np.random.default_rng(0).integers(2**31, size=self.size, dtype=np.uint32) | 1
        levels = evaluate(self.levels, parameters, variable).astype(jnp.int32).astype(jnp.uint32)
        return jnp.sum(levels * weights, dtype=jnp.uint32)

    def relevant(self, parameters: Inputs) -> list[Value]:
        """The parameters, without derivatives in those that move no switch."""
        jaxpr = self.margins.jaxpr
        used = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars}
        return [
            value if id(var) in used else jax.lax.stop_gradient(value)
            for var, value in zip(jaxpr.invars, parameters, strict=False)
        ]


def evaluate(closed: ClosedJaxpr, parameters: Inputs, variable: Array) -> Float[Array, " n"]:
    return walk(closed, [*parameters, variable], apply)[0]


def find_switches(
    functions: Sequence[ClosedJaxpr], inputs: Inputs, dtype: np.dtype, kinks: bool = False
) -> Switches:
    """The switches in the last of `inputs`. The functions' further inputs may be anything.

    A kink that is missed counts as hidden only with `kinks`.
    """
    kinds, names, hidden, tables = _JUMPS | _KINKS if kinks else _JUMPS, set(), [], [0]

    def watch(*values: Value) -> list[Array]:
        levels, margins, signals, turns = [], [], [], []

        def leave(operands: Inputs) -> None:
            signals.extend(a.value for a in operands if degree_of(a) == _WATCHED)

        def rule(eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
            depends = set(map(degree_of, operands))
            if _WATCHED in depends and (results := _unfolded(eqn, operands, rule, leave)):
                return results
            hidden.append(_WATCHED in depends and _holds(eqn.params.values(), kinds))
            if _UNKNOWN in depends:
                leave(operands)
                return [Varying(_UNKNOWN)] * len(eqn.outvars)
            results = apply(eqn, plain := list(map(value_of, operands)))
            if _WATCHED not in depends:
                return results
            watched = [degree_of(a) == _WATCHED for a in operands]
            turns.extend(turning_points(eqn, plain, watched))
            tables.append(table_length(eqn, plain, watched))
            signals.extend(zeroed_signals(eqn, plain, watched, values[-1]))
            if _is_switch(eqn, _JUMPS | _KINKS):
                names.add(eqn.primitive.name)
                found = _switch(eqn, list(map(jnp.asarray, plain)), results[0])
                hidden.append(found is None and eqn.primitive.name in kinds)
                for kept, part in zip((levels, margins), found or (), strict=False):
                    kept.append(part)
            return [Varying(_WATCHED, result) for result in results]

        for closed in functions:
            rest = [Varying(_UNKNOWN)] * (len(closed.in_avals) - len(values))
            leave(walk(closed, [*values[:-1], Varying(_WATCHED, values[-1]), *rest], rule))
        return [
            jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(a).astype(dtype) for a in part)])
            for part in (levels, margins, signals, turns)
        ]

    closed = jax.make_jaxpr(watch)(*inputs)
    levels, margins, signals, turns = (pruned(closed, [result]) for result in closed.jaxpr.outvars)
    return Switches(levels, margins, signals, turns, max(tables), bool(names & _JUMPS), any(hidden))


def crossing(
    switches: Switches, probe: Inputs, parameters: Inputs, low: Array, high: Array
) -> tuple[Array, Array]:
    """Where a switch lies between two close numbers, and its move: 0, with its derivatives.

    Those are NaN where two switches lie there that do not move together.
    """
    margins = functools.partial(evaluate, switches.margins)
    fixed, one = jax.lax.stop_gradient(list(parameters)), jnp.ones_like(low)
    slack = 4 * (high - low) + 64 * jnp.finfo(low.dtype).eps * jnp.abs(low)
    at_low, slopes = jax.jvp(functools.partial(margins, fixed), (low,), (one,))
    changed = jnp.not_equal(*(evaluate(switches.levels, fixed, a) for a in (low, high)))
    # One switch may flip others, whose margins then jump past 0.
    near = jnp.maximum(jnp.abs(at_low), jnp.abs(margins(fixed, high))) <= slack * jnp.abs(slopes)
    crossed = changed & near & (slopes != 0)
    first = jnp.argmax(crossed)

    def newton(parameters: Inputs, x: Array) -> Array:
        value, slope = jax.jvp(lambda y: margins(parameters, y)[first], (x,), (one,))
        return x - jnp.where(crossed.any(), safe_divide(value, slope), 0)

    place = newton(fixed, (low + high) / 2)
    # From the root, each of Newton's steps doubles the order up to which derivatives are right.
    move = tangent_only(newton(parameters, newton(parameters, place)))
    speeds = safe_divide(
        along_probe(lambda *p: margins(p, low), tuple(fixed), tuple(probe))[1], slopes
    )
    apart = crossed & (jnp.abs(speeds - speeds[first]) > 1e-2 * jnp.abs(speeds[first]))
    doubtful = jnp.where(crossed.any(), crossed & apart.any(), changed)
    return place, move + nan_derivative(margins(parameters, low), doubtful).sum()


def _is_switch(eqn: JaxprEqn, kinds: frozenset[str]) -> bool:
    if eqn.primitive.name not in kinds or shape_of(eqn.invars[0]).dtype.kind != "f":
        return False
    return eqn.primitive.name != "convert_element_type" or eqn.params["new_dtype"].kind in "iu"


def _holds(items: Iterable[object], kinds: frozenset[str]) -> bool:
    """Whether any jaxpr among an operation's parameters has a switch."""
    for item in items:
        if isinstance(item, tuple | list) and _holds(item, kinds):
            return True
        if isinstance(item, ClosedJaxpr | Jaxpr) and any(
            _is_switch(eqn, kinds) or _holds(eqn.params.values(), kinds) for eqn in item.eqns
        ):
            return True
    return False


def _switch(eqn: JaxprEqn, operands: list[Array], result: Array) -> tuple[Array, Array] | None:
    """The levels and the margins of one operation, or None if they are too many."""
    name, a = eqn.primitive.name, operands[0]
    if name in _COMPARISONS:
        return result, a - operands[1]
    if name in _ROUNDINGS:
        offset = 0.5 if name == "round" else 0
        return result, a - offset - jnp.round(a - offset)
    if name == "rem":
        b = operands[1]
        return jnp.round((a - result) / b), a - b * jnp.round(a / b)
    if name == "sign":
        return result, a
    if name == "clamp":
        margin = jnp.stack([operands[1] - a, operands[1] - operands[2]])
    elif name in ("abs", "max", "min"):
        margin = a if name == "abs" else a - operands[1]
    else:  # The order of some entries can change wherever two of them are equal.
        axes = eqn.params["axes"] if "axes" in eqn.params else (eqn.params["dimension"],)
        a = jnp.moveaxis(a, axes, range(len(axes)))
        a = a.reshape(-1, *a.shape[len(axes) :])
        if len(a) > MAX_RANKED:
            return None
        margin = jnp.subtract(*(a[i] for i in np.triu_indices(len(a), 1)))
    return margin > 0, margin


def _unfolded(
    eqn: JaxprEqn, operands: list[Value], rule: Rule, leave: Callable[[Inputs], None]
) -> list[Value] | None:
    """The results of a call, a branch or a short loop, by `rule` on the operations inside."""
    name, params = eqn.primitive.name, eqn.params

    def joined(function: Callable[..., Array], parts: Inputs) -> Value:
        depends = max(map(degree_of, parts))
        if depends == _UNKNOWN:
            leave(parts)
            return Varying(_UNKNOWN)
        value = function(*map(value_of, parts))
        return Varying(depends, value) if depends else value

    if name in _INNER:
        inner = params[_INNER[name]]
        closed = inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, [])
        return walk(closed, operands, rule)
    if name == "cond":
        ends = [walk(branch, operands[1:], rule) for branch in params["branches"]]
        return [joined(jax.lax.select_n, [operands[0], *each]) for each in zip(*ends, strict=True)]
    if name != "scan" or not 0 < params["length"] <= MAX_UNROLLED:
        return None
    body = params["jaxpr"]  # What is scanned over or stacked has one axis more than it has there.
    fixed = _of_equal_rank(eqn.invars, body.in_avals)
    fixed -= (carried := _of_equal_rank(eqn.outvars, body.out_avals))
    carry, rows, order = operands[fixed : fixed + carried], [], -1 if params["reverse"] else 1
    for i in range(params["length"])[::order]:
        row = [joined(lambda a, i=i: a[i], [a]) for a in operands[fixed + carried :]]
        results = walk(body, [*operands[:fixed], *carry, *row], rule)
        carry = results[:carried]
        rows.append(results[carried:])
    stacks = zip(*rows[::order], strict=True)
    return [*carry, *(joined(lambda *a: jnp.stack(a), each) for each in stacks)]


def _of_equal_rank(outer: Inputs, inner: Inputs) -> int:
    return sum(shape_of(a).ndim == shape_of(b).ndim for a, b in zip(outer, inner, strict=True))
