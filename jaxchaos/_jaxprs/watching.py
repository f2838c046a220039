"""Following one variable through a traced function, and noting each place where it may switch.

Each value carries flags that say what has happened to it on the way. They show when continuous
operations may combine to a jump: a quotient of smooth functions has only poles, but one of kinked
functions can jump, as z / |z| does, and so can any other function of a pole, as atan(1 / z) does.

Where the variable is the time t, a smooth pulse such as exp(−((t − c) / w)²) may be narrow enough
to fall between the points of a scan. As a heuristic, the watcher therefore also notes turning
points: expressions, here (t − c) / w, whose change of sign gives such a pulse away.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

from . import operations as known
from .degree import Varying, degree_of, exponent, value_of
from .interpreter import Value, apply, scan_parts, shape_of, walk

# These flags are kept in `Varying.degree`, and say of a value that:
#   WATCHED  it depends on the watched variable;
#   UNKNOWN  it depends on an input that is not given, and so cannot be computed;
#   KINKED   it has passed through a kink, or through an operation whose domain has an edge;
#   POLE     it has passed through an operation with a pole;
#   BITS     it holds the bits of a float.
WATCHED, UNKNOWN, KINKED, POLE, BITS = 1, 2, 4, 8, 16
# Up to so many ranked entries, each pair has its difference as a margin. Those margins are smooth,
# unlike the gaps between neighbours in rank that serve beyond it, but there are n (n − 1) / 2.
MAX_PAIRED = 16
# A loop may add so many numbers to the watch, and beyond that counts as opaque. A higher limit
# finds the switches of longer loops, but costs memory: each number is held at thousands of times.
MAX_IN_LOOP = 50_000
# These operations turn, or are at their steepest, where their operand is 0.
_CENTRED = frozenset("abs square integer_pow pow exp exp2 cosh tanh logistic erf erfc atan".split())


class Watcher:
    """An interpreter that collects the parts of `Switches`.

    It runs jaxprs whose inputs are `(*parameters, variable, *unknowns)`.
    """

    def __init__(self, variable: Array, dtype: np.dtype):
        self.variable, self.dtype = variable, dtype
        self.levels, self.margins, self.signals, self.turns = [], [], [], []
        self.zeros = []  # These are the watched operands of roots and quotients.
        self.entries, self.jumps, self.singular, self.opaque = 0, False, False, ""

    def read(self, closed: ClosedJaxpr, parameters: Sequence[Value]) -> None:
        """Run one jaxpr, and add what it shows to the lists."""
        unknowns = [Varying(UNKNOWN)] * (len(closed.in_avals) - len(parameters) - 1)
        inputs = [*parameters, Varying(WATCHED, self.variable), *unknowns]
        self._leave(walk(closed, inputs, self._rule))

    def arrays(self) -> list[Array]:
        """Return the levels, margins, signals, turns and zeros, each as one flat array."""
        empty = jnp.zeros(0, self.dtype)
        return [
            jnp.concatenate([empty, *(jnp.ravel(a).real.astype(self.dtype) for a in part)])
            for part in self._lists()
        ]

    def _lists(self) -> tuple[list[Array], ...]:
        return self.levels, self.margins, self.signals, self.turns, self.zeros

    def _leave(self, values: Iterable[Value]) -> None:
        """Record as signals the watched values that are results, or that meet an unknown."""
        self.signals += [a.value for a in values if _flags(a) & WATCHED]

    def _rule(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Run one operation and flag its results. Calls, loops and branches are entered."""
        name, params = eqn.primitive.name, eqn.params
        if any(_flags(a) & WATCHED for a in operands):
            if name in known.CALLERS:
                return walk(params[known.CALLERS[name]], operands, self._rule)
            if name == "scan":
                return self._loop(eqn, operands)
            if name == "cond":
                ends = [walk(branch, operands[1:], self._rule) for branch in params["branches"]]
                pairs = zip(*ends, strict=True)
                return [self._joined(jax.lax.select_n, [operands[0], *each]) for each in pairs]
            if eqn.outvars and not _is_known(eqn, operands):
                self.opaque = "a while loop" if name == "while" else f"the operation {name}"
        flags = _union(operands)
        if flags & UNKNOWN:
            self._leave(operands)
            return [Varying(UNKNOWN)] * len(eqn.outvars)
        results = apply(eqn, list(map(value_of, operands)))
        if not flags:
            return results
        flags = self._note(eqn, operands, results[0])
        return [Varying(flags, result) for result in results]

    def _note(self, eqn: JaxprEqn, operands: list[Value], result: Array) -> int:
        """Collect what an operation on the variable shows, and return the flags of its results."""
        name, flags = eqn.primitive.name, _union(operands)
        values, watched = list(map(value_of, operands)), [bool(_flags(a)) for a in operands]
        self.turns += turning_points(eqn, values, watched)
        self.signals += zeroed_signals(eqn, values, watched, jnp.ravel(self.variable)[0])
        self.entries = max(self.entries, table_length(eqn, values, watched))
        if not known.reads_floats(eqn):
            return WATCHED
        if _is_switch(eqn):
            level, margin = _switch(eqn, list(map(jnp.asarray, values)), result)
            self.levels.append(level)
            self.margins.append(margin)
            self.jumps |= name in known.JUMPS
        gained = _gained(eqn, watched)
        if gained and not _is_switch(eqn):
            self.zeros += [a for a, is_watched in zip(values, watched, strict=True) if is_watched]
        # A jump may come from a test for equality after a kink or a pole, from a function of a pole
        # that is not rational, or from two watched operands that bring a pole and a kink together.
        rational = name in known.POLYNOMIAL or name in ("div", "integer_pow")
        if name in known.EQUALITIES or shape_of(eqn.outvars[0]).dtype == bool:
            self.singular |= name not in known.COMPARISONS and flags != WATCHED
        elif flags & POLE and not rational:
            self.singular = True
        flags |= gained
        self.singular |= bool(flags & POLE and flags & KINKED) and sum(watched) > 1
        return flags | BITS * (name == "bitcast_convert_type")

    def _joined(self, function: Callable[..., Array], parts: Sequence[Value]) -> Value:
        """Apply a function to flagged values, and give the result all their flags."""
        if (flags := _union(parts)) & UNKNOWN:
            self._leave(parts)
            return Varying(UNKNOWN)
        return _flagged(flags, function(*map(value_of, parts)))

    def _loop(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Run a `scan`, with what a watcher of its body collects as further outputs of each round.

        A carry may gain flags in one round that matter in the next, so the body is traced again
        until they settle. That ends, since there are few flags, and an unknown stays unknown.
        """
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        begin, end = scan_parts(eqn)
        constants, first, rows = operands[:begin], operands[begin:end], operands[end:]
        count, carried, ended, inner = len(first), list(map(_flags, first)), [], self

        def round_(carry: list[Value], row: list[Value]) -> tuple[list[Value], tuple]:
            nonlocal inner
            inner = Watcher(self.variable, self.dtype)
            given = map(_flagged, [*carried, *map(_flags, rows)], [*carry, *row])
            results = walk(body, [*constants, *given], inner._rule)
            ended[:] = map(_flags, results)
            inner._leave(a for a, old in zip(results, carry, strict=False) if old is None)
            carry = [
                old if old is None or value_of(new) is None else value_of(new)
                for old, new in zip(carry, results, strict=False)
            ]
            return carry, (list(map(value_of, results[count:])), inner.arrays())

        while True:
            pairs = zip(carried, first, strict=True)
            start = [None if flags & UNKNOWN else value_of(a) for flags, a in pairs]
            last, (stacks, arrays) = jax.lax.scan(
                round_, start, list(map(value_of, rows)), length, eqn.params["reverse"]
            )
            grown = [_settled(a | b) for a, b in zip(carried, ended, strict=False)]
            if grown == carried:
                break
            carried = grown
            round_ = functools.partial(round_)  # JAX would take the old trace from its cache.
        self._leave(a for a, flags in zip(first, carried, strict=True) if flags & UNKNOWN)
        self.entries, self.opaque = max(self.entries, inner.entries), self.opaque or inner.opaque
        self.jumps, self.singular = self.jumps or inner.jumps, self.singular or inner.singular
        if sum(a.size for a in arrays) > MAX_IN_LOOP:
            self.opaque = f"a loop of {length:,} rounds"
        else:
            for part, array in zip(self._lists(), arrays, strict=True):
                part += [array] * bool(array.size)
        return list(map(_flagged, [*carried, *ended[count:]], [*last, *stacks]))


def _flags(value: Value) -> int:
    return int(degree_of(value))


def _union(values: Iterable[Value]) -> int:
    return functools.reduce(operator.or_, map(_flags, values), 0)


def _settled(flags: int) -> int:
    """Drop the other flags of an unknown value, as nothing more is followed of it."""
    return UNKNOWN if flags & UNKNOWN else flags


def _flagged(flags: int, value: Value) -> Value:
    return Varying(flags, value) if flags else value


def _is_known(eqn: JaxprEqn, operands: list[Value]) -> bool:
    """Return whether the operation is smooth except at places that `Watcher` finds."""
    name = eqn.primitive.name
    if _union(operands) & BITS:  # Of a float's bits only the sign is followed.
        return name == "shift_right_arithmetic"
    if name in known.EDGES and shape_of(eqn.invars[0]).dtype.kind == "c":
        return bool(exponent(eqn))  # A complex root or logarithm has a cut.
    plain = not known.reads_floats(eqn) and not any(True for _ in jaxprs_in_params(eqn.params))
    return name in known.LISTED or (plain and name != "pure_callback")


def _gained(eqn: JaxprEqn, watched: list[bool]) -> int:
    """Return the flags that an operation adds to those of its operands."""
    name = eqn.primitive.name
    if exponent(eqn) or (name == "div" and not watched[1]):
        return 0
    if name == "pow" and not watched[0]:
        return 0
    power = eqn.invars[1] if name == "pow" else None
    if name == "rsqrt" or (name == "pow" and not (isinstance(power, Literal) and power.val > 0)):
        return KINKED | POLE
    return POLE if name in known.POLES else KINKED * (name in known.EDGES or name in known.KINKS)


def _is_switch(eqn: JaxprEqn) -> bool:
    """Return whether the operation has a jump or a kink in a real operand."""
    name = eqn.primitive.name
    if name not in known.JUMPS | known.KINKS or shape_of(eqn.invars[0]).dtype.kind != "f":
        return False
    return name != "convert_element_type" or eqn.params["new_dtype"].kind in "iu"


def _switch(eqn: JaxprEqn, operands: list[Array], result: Array) -> tuple[Array, Array]:
    """Return the levels and the margins of one operation."""
    name, a = eqn.primitive.name, operands[0]
    if name in known.COMPARISONS:
        return result, a - operands[1]
    if name in known.ROUNDINGS:
        # The margin is the distance to the nearest whole number, or for `round` half-integer.
        offset = 0.5 if name == "round" else 0
        return result, a - offset - jnp.round(a - offset)
    if name == "rem":
        b = operands[1]
        return jnp.round((a - result) / b), a - b * jnp.round(a / b)
    if name == "sign":
        return result, a
    if name in known.RANKINGS or name.startswith("reduce"):
        return _ranking(eqn, a)
    if name == "clamp":
        margin = jnp.stack([operands[1] - a, operands[1] - operands[2]])
    elif name in ("max", "min"):
        margin = a - operands[1]
    elif name == "abs":
        margin = a
    else:  # A sign bit and an angle jump where their operands are 0.
        return at_zeros(jnp.stack(jnp.broadcast_arrays(*operands)))
    return margin > 0, margin


def at_zeros(margins: Array) -> tuple[Array, Array]:
    """Return the levels and the margins of switches at the zeros of `margins`.

    The level is the sign, −1, 0 or 1, since at the zero itself a function may take a third value.
    """
    return (margins > 0).astype(margins.dtype) - (margins < 0), margins


def _ranking(eqn: JaxprEqn, a: Array) -> tuple[Array, Array]:
    """Return the levels and the margins of a sort or an extreme, which switches at each tie."""
    name, params = eqn.primitive.name, eqn.params
    axes = (
        params["axes"] if "axes" in params else (params.get("dimension", params.get("axis", -1)),)
    )
    a = jnp.moveaxis(a, axes, range(len(axes)))
    a = a.reshape(-1, *a.shape[len(axes) :])
    if len(a) <= MAX_PAIRED:
        margin = jnp.subtract(*(a[i] for i in np.triu_indices(len(a), 1)))
        return margin > 0, margin
    # Of many, only neighbours in rank can swap, and only the first two matter to an extreme.
    a = jnp.moveaxis(-a if name.endswith("min") else a, 0, -1)
    ranked, order = jax.lax.top_k(a, 2 if name.endswith(("min", "max")) else a.shape[-1])
    return order[..., :-1], jnp.diff(ranked)


def turning_points(eqn: JaxprEqn, operands: list[Array], watched: list[bool]) -> list[Array]:
    """Return expressions that are 0 where this operation may make a pulse.

    `watched` says which operands depend on t. The expressions are the operand of a bell or a step,
    the slope of a sine, the gap between the sides of a kink, and both factors of a product.
    """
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
    """Return the signal s(t) of a product a · s(t) where a is 0, and t elsewhere.

    With a = 0 the results hide s, but it still acts on the derivative in a. Otherwise the results
    show it, and t is a smooth stand-in that keeps the number of signals independent of a.
    """
    if eqn.primitive.name != "mul" or all(watched) or not _is_real(eqn):
        return []
    signal, amplitude = operands if watched[0] else operands[::-1]
    return [jnp.where(amplitude == 0, signal, t)]


def table_length(eqn: JaxprEqn, operands: list[Array], watched: list[bool]) -> int:
    """Return the length of the table in which this operation looks t up, or 0."""
    looks_up = eqn.primitive.name in ("gather", "dynamic_slice") and any(watched[1:])
    return max(jnp.shape(operands[0]), default=0) if looks_up else 0


def _is_real(eqn: JaxprEqn) -> bool:
    return jnp.issubdtype(getattr(eqn.invars[0].aval, "dtype", bool), jnp.floating)
