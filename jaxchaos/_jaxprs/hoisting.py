"""Splitting a jaxpr into its operations, as a key that can be hashed, and its numbers.

The numbers are the literals and the arrays that a function closes over. With the key as a static
argument and the numbers as traced ones, models that differ only in their numbers, such as
`lambda t, x, args: -2 * x` and `lambda t, x, args: -3 * x`, share one compiled program.

`hoist` lists the numbers and `run_hoisted` consumes them, so both must visit them in one order.
"""

import functools
import itertools
import os
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import ArrayLike

from .._support.types import AnyArray
from .interpreter import CALLS, Atom, Value, apply_differentiably, called, derivative_of

_CUSTOM = "custom_jvp_call", "custom_vjp_call"

# This locates a packed number: its array, and its index there, or None if it is the whole array.
Place = tuple[int, int | None]


class Hoisted(NamedTuple):
    key: Hashable
    numbers: list[AnyArray]


def hoist(closed: ClosedJaxpr | Jaxpr, rules: bool = True) -> Hoisted:
    """Split a jaxpr, such that equal keys mean equal functions of the numbers and the inputs.

    Numbers inside a loop or a function with a custom derivative stay where they are, and are part
    of the key. With `rules`, so is that derivative.
    """
    closed = closed if isinstance(closed, ClosedJaxpr) else ClosedJaxpr(closed, [])
    jaxpr = closed.jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {var: i for i, var in enumerate(inputs)}
    key: list[Hashable] = [tuple(map(_shape_and_dtype, inputs))]
    numbers = list(map(_number, closed.consts, jaxpr.constvars))

    def operand(atom: Atom, fixed: bool = False) -> Hashable:
        if not isinstance(atom, Literal):
            return names[atom]
        if fixed:
            return _shape_and_dtype(atom), float(atom.val)
        numbers.append(_number(atom.val, atom))
        return _shape_and_dtype(atom)

    for eqn in jaxpr.eqns:
        key += eqn.primitive, tuple(operand(a, _is_fixed(eqn, i)) for i, a in enumerate(eqn.invars))
        if opened := _opened(eqn):
            parts = [_hoist_cached(inner) if rules else hoist(inner, False) for inner in opened]
            key.append(tuple(part.key for part in parts))
            numbers += itertools.chain.from_iterable(part.numbers for part in parts)
        elif eqn.params:
            key.append(tuple((name, _parameter_key(a, rules)) for name, a in _parameters(eqn)))
            if rules and _has_user_rule(eqn):
                key.append(_parameter_key(derivative_of(eqn), False))
        names.update(zip(eqn.outvars, itertools.count(len(names))))
    key.append(tuple(map(operand, jaxpr.outvars)))
    return Hoisted(tuple(key), numbers)


def run_hoisted(
    closed: ClosedJaxpr, numbers: Sequence[Value], inputs: Sequence[Value]
) -> list[Value]:
    """Run a jaxpr with other numbers in place of those that `hoist` finds."""
    jaxpr, remaining = closed.jaxpr, iter(numbers)
    values = {var: next(remaining) for var in jaxpr.constvars}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Atom, fixed: bool = False) -> Value:
        if not isinstance(atom, Literal):
            return values[atom]
        return atom.val if fixed else next(remaining)

    def callable_of(inner: ClosedJaxpr) -> Callable[[Sequence[Value]], list[Value]]:
        inner_numbers = [next(remaining) for _ in _hoist_cached(inner).numbers]
        return functools.partial(run_hoisted, inner, inner_numbers)

    for eqn in jaxpr.eqns:
        operands = [read(atom, _is_fixed(eqn, i)) for i, atom in enumerate(eqn.invars)]
        inner = list(map(callable_of, _opened(eqn)))
        if eqn.primitive.name == "cond":
            results = jax.lax.switch(operands[0], inner, operands[1:])
        else:
            results = inner[0](operands) if inner else apply_differentiably(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def pack(numbers: Sequence[Value]) -> tuple[list[Value], tuple[Place, ...]]:
    """Pack the numbers into few arrays, and return those with the place of each number.

    Each argument of a jitted call costs time, so NumPy's scalars of one dtype share a vector.
    """
    arrays: list[Value] = []
    places: list[Place] = []
    vectors: dict[np.dtype, int] = {}
    for number in numbers:
        if isinstance(number, jax.Array) or number.ndim:
            places.append((len(arrays), None))
            arrays.append(number)
            continue
        if number.dtype not in vectors:
            vectors[number.dtype] = len(arrays)
            arrays.append([])
        vector = arrays[vectors[number.dtype]]
        places.append((vectors[number.dtype], len(vector)))
        vector.append(number)
    return [np.array(a) if isinstance(a, list) else a for a in arrays], tuple(places)


def unpack(arrays: Sequence[Value], places: Sequence[Place]) -> list[Value]:
    return [arrays[i] if index is None else arrays[i][index] for i, index in places]


_NESTED: weakref.WeakKeyDictionary[ClosedJaxpr, Hoisted] = weakref.WeakKeyDictionary()


def _hoist_cached(closed: ClosedJaxpr) -> Hoisted:
    """Hoist a nested jaxpr, through a cache if it closes over nothing.

    Most nested jaxprs are those of `jnp`'s functions, and are the same objects at every call.
    """
    if closed.consts:
        return hoist(closed)
    if closed not in _NESTED:
        _NESTED[closed] = hoist(closed)
    return _NESTED[closed]


def _opened(eqn: JaxprEqn) -> Sequence[ClosedJaxpr]:
    """Return the jaxprs within an operation whose numbers are hoisted too."""
    if eqn.primitive.name in CALLS:
        return [called(eqn)]
    if eqn.primitive.name == "cond" and not eqn.params.get("branches_platforms"):
        return eqn.params["branches"]
    return ()


def _is_fixed(eqn: JaxprEqn, position: int) -> bool:
    """Return whether an operand is an exponent that stays in the key: a literal multiple of ½.

    A whole exponent makes a polynomial, and a half one a root, which is quicker than a power.
    """
    if position != 1 or eqn.primitive.name != "pow":
        return False
    power = eqn.invars[1]
    if not isinstance(power, Literal):
        return False
    return np.ndim(power.val) == 0 and np.isrealobj(power.val) and float(power.val) % 0.5 == 0


def _parameters(eqn: JaxprEqn) -> Iterable[tuple[str, object]]:
    """Return an operation's parameters, except a custom rule, which is new at each trace."""
    if eqn.primitive.name in _CUSTOM:
        return [(name, eqn.params[name]) for name in ("call_jaxpr", "num_consts")]
    return eqn.params.items()


def _has_user_rule(eqn: JaxprEqn) -> bool:
    """Return whether the operation has a custom derivative that comes from outside JAX.

    Such a rule may read numbers that the function itself does not, so it belongs in the key.
    """
    if eqn.primitive.name not in _CUSTOM:
        return False
    source = eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
    return os.path.dirname(jax.__file__) + os.sep not in source


def _shape_and_dtype(atom: Value) -> Hashable:
    return atom.aval.shape, atom.aval.dtype


def _number(value: ArrayLike, atom: Value) -> AnyArray:
    return value if isinstance(value, jax.Array) else np.array(value, atom.aval.dtype)


def _parameter_key(item: object, rules: bool) -> Hashable:
    """Return a key for an operation's parameter, which includes any numbers in it."""
    if isinstance(item, ClosedJaxpr | Jaxpr):
        key, numbers = hoist(item, rules)
        return key, _parameter_key(numbers, rules)
    if isinstance(item, tuple | list):
        return tuple(_parameter_key(part, rules) for part in item)
    if isinstance(item, jax.Array | np.ndarray):
        try:
            return np.asarray(item).tobytes()
        except TypeError:  # A tracer or a random key has no bytes, so it matches nothing.
            return object()
    return item
