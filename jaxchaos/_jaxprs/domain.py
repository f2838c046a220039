"""Keeping values and gradients finite where a point leaves the model's domain.

Quadrature points and tails of polynomials reach √x at x < 0 although the process does not. Each
such operation on the state gives 0 there, with slope 0: for roots, positive powers and x log x
that continues the function without a jump, which an adaptive stepper needs. Where the user's
function has a finite value all the same, as exp(log 0) has, that value holds.

Every operation is guarded that is not known to be defined everywhere, also inside loops and
functions with a custom derivative. The common ones have their domain written down, which is cheaper
than running them once more to see where they fail.

A guard masks the operand as well as the result, as in where(inside, f(where(inside, x, safe)), 0).
With the outer `where` alone, reverse mode would multiply 0 by the NaN slope of f outside.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

from . import operations as known
from .degree import BILINEAR, LINEAR, Varying, degree_of, exponent, value_of
from .interpreter import Rule, Value, apply, scan_parts, shape_of, walk

# Each operation has a test for where its value and slope are finite, and one point that passes it.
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
# Outside their domain these operations give NaN at worst, and never an infinity.
_ROOTS = frozenset({"sqrt", "cbrt", "asin", "acos", "acosh"})
# These give NaN for a NaN, although some make an infinity finite, as exp(−∞) = 0.
_KEEP_NAN = frozenset(
    "div exp expm1 tanh logistic sin cos atan abs max min square erf sinh cosh".split()
)
# These act on each entry by itself, so one tangent of ones gives all their slopes in an operand.
_ELEMENTWISE = (_KEEP_NAN | (known.EDGES - known.FACTORISATIONS)) | frozenset(
    "integer_pow exp2 tan atan2 asinh erfc digamma rem custom_jvp_call mul".split()
)
_CONTROL_FLOW = frozenset({"cond", "scan", "while"})
# `_may_recover` grades each value by the worst that it may be: the same for all states, dependent
# on the state but finite, NaN, or infinite too.
_FIXED, _FINITE, _NAN, _INFINITE = range(4)


def run_guarded(closed: ClosedJaxpr, inputs: Sequence[Value]) -> Array:
    """Run a jaxpr whose last input is the state, and keep its result finite outside its domain."""
    guarded = value_of(walk(closed, [*inputs[:-1], Varying(1, inputs[-1])], _guard)[0])
    if not _may_recover(closed):
        return guarded
    (unguarded,) = run_with_finite_slopes(closed, inputs)
    return jnp.where(jnp.isfinite(unguarded), unguarded, guarded)


def run_with_finite_slopes(closed: ClosedJaxpr, inputs: Sequence[Value]) -> list[Array]:
    """Run a jaxpr unguarded, such that a NaN result does not spoil the derivatives of others."""
    return walk(closed, inputs, _with_finite_slopes)


def _guard(eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Run one operation, and guard it if it reads the state and may be undefined there."""
    name, values = eqn.primitive.name, [value_of(operand) for operand in operands]
    if not any(isinstance(operand, Varying) for operand in operands):
        return apply(eqn, values)
    on_state = isinstance(operands[0], Varying) and not jnp.iscomplexobj(values[0])
    if name == "pow" and (power := exponent(eqn)):
        results = [values[0] ** power]
    elif known.is_defined_everywhere(eqn) or (name == "pow" and not on_state):
        results = apply(eqn, values)
    elif name in _CONTROL_FLOW:
        results = _control_flow(eqn, operands, _guard, functools.partial(Varying, 1))
    elif name == "pow":
        results = [_power(*values)]
    elif name in _DOMAINS and on_state:
        holds, safe = _DOMAINS[name]
        x = values[0]
        inside = holds(x) | jnp.isnan(x)
        # Beyond ±1, acos and asin keep their last values, since 0 would be a jump.
        edge = jnp.where(x > 0, 0, jnp.pi).astype(x.dtype) if name == "acos" else 0
        edge = jnp.sign(x) * jnp.pi / 2 if name == "asin" else edge
        results = [jnp.where(inside, apply(eqn, [jnp.where(inside, x, safe)])[0], edge)]
    else:
        results = _where_finite(eqn, operands)
    return [Varying(1, result) for result in results]


def _where_finite(eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Guard an operation of unknown domain, by a trial run that shows where it is finite.

    Elsewhere the slope is 0. So is the value, except that a function with a custom derivative takes
    that of its guarded body. A NaN that an operand already holds is passed on.
    """
    values = list(map(value_of, operands))
    fixed = jax.lax.stop_gradient(values)
    nan_operand = jnp.array([jnp.isnan(a).any() for a in fixed], bool).any()
    inside = [jnp.isfinite(a) | nan_operand for a in apply(eqn, fixed)]
    everywhere = jnp.array([a.all() for a in inside]).all()

    def masked(value: Value, constant: Value) -> Value:
        matches = len(inside) == 1 and inside[0].shape == jnp.shape(value)
        return jnp.where(inside[0] if matches else everywhere, value, constant)

    results = apply(eqn, list(map(masked, values, fixed)))
    outside = list(map(jnp.zeros_like, results))
    if body := known.CALLERS.get(eqn.primitive.name):
        outside = map(value_of, walk(eqn.params[body], [Varying(1, a) for a in fixed], _guard))
    return list(map(jnp.where, inside, results, outside))


def _control_flow(
    eqn: JaxprEqn, operands: list[Value], rule: Rule, carried: Callable[[Array], Value]
) -> list[Value]:
    """Run a branch or a loop with `rule` in its body. `carried` wraps what varies by round."""
    name, params, values = eqn.primitive.name, eqn.params, list(map(value_of, operands))

    def run(body: ClosedJaxpr, constants: list[Value], *changing: Sequence[Array]) -> list[Value]:
        inputs = [*constants, *(carried(a) for part in changing for a in part)]
        return list(map(value_of, walk(body, inputs, rule)))

    if name == "cond":
        branches = [functools.partial(run, body, operands[1:]) for body in params["branches"]]
        return jax.lax.switch(values[0], branches)
    if name == "while":
        begin, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], operands[:begin], carry)[0],
            functools.partial(run, params["body_jaxpr"], operands[begin:end]),
            values[end:],
        )
    begin, end = scan_parts(eqn)

    def round_(carry: list[Array], row: list[Array]) -> tuple[list[Value], list[Value]]:
        results = run(params["jaxpr"], operands[:begin], carry, row)
        return results[: len(carry)], results[len(carry) :]

    last, stacks = jax.lax.scan(
        round_, values[begin:end], values[end:], params["length"], params["reverse"]
    )
    return [*last, *stacks]


def _power(x: Array, y: Array) -> Array:
    """Return x^y, guarded.

    A negative x gives (−1)^y |x|^y if y is whole, with no slope in y, and otherwise 0. At x = 0 the
    result is 1 for y = 0, x itself for y = 1, which keeps the slope, and otherwise 0.
    """
    fixed = jax.lax.stop_gradient(y)
    x, y, fixed = jnp.broadcast_arrays(x, y, fixed)
    sign = jnp.where(fixed % 1 == 0, 1 - 2 * (fixed % 2), 0).astype(x.dtype)
    base, y = jnp.where(x == 0, 1, jnp.abs(x)), jnp.where(x > 0, y, fixed)
    # exp(y log x) has a gradient four times as fast, but loses a digit that float32 cannot spare.
    size = jnp.exp(y * jnp.log(base)) if x.dtype == jnp.float64 else base**y
    at_zero = jnp.where(fixed == 0, 1, jnp.where(fixed == 1, x, 0))
    return jnp.where(x == 0, at_zero, jnp.where(x < 0, sign * size, size))


@functools.lru_cache(maxsize=512)
def _may_recover(closed: ClosedJaxpr) -> bool:
    """Return whether the result can be finite although a guarded operation on the way was not.

    That needs a later operation that may turn a NaN or an infinity into a number, as in exp(log 0).
    The test errs towards True, which costs `run_guarded` a second evaluation of the function.
    """
    recovers = []

    def rule(eqn: JaxprEqn, operands: list[Value]) -> list[Varying]:
        name, kinds = eqn.primitive.name, list(map(degree_of, operands))
        worst = max(kinds, default=_FIXED)
        if name == "cond":
            ends = [walk(branch, operands[1:], rule) for branch in eqn.params["branches"]]
            return [
                Varying(max(kinds[0], *map(degree_of, each))) for each in zip(*ends, strict=True)
            ]
        power = eqn.invars[1] if name == "pow" else None
        root = name in _ROOTS or (isinstance(power, Literal) and power.val > 0)
        # An operation `keeps` a failure if a NaN or an infinity cannot come out of it finite.
        keeps = name in LINEAR or name in BILINEAR or root or exponent(eqn)
        keeps = keeps or (name == "div" and kinds[1] < _NAN)
        keeps = keeps or (worst == _NAN and (name in _KEEP_NAN or name in _DOMAINS))
        guarded = (kinds[0] if name == "pow" else worst) > _FIXED and name not in known.CALLERS
        guarded = guarded and not known.is_defined_everywhere(eqn)
        recovers.append((worst >= _NAN and not keeps) or (guarded and name in _CONTROL_FLOW))
        if guarded:
            worst = max(worst, _NAN if root else _INFINITE)
        return [Varying(worst)] * len(eqn.outvars)

    walk(closed, [*[None] * (len(closed.jaxpr.invars) - 1), Varying(_FINITE)], rule)
    return any(recovers)


def _with_finite_slopes(eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Run one operation with its values unchanged, and with 0 for each slope that is not finite.

    The tangent is Σᵢ (∂f/∂xᵢ) dxᵢ over the operands, and each partial derivative is masked before
    it meets its dxᵢ. A tangent of 0 therefore stays 0, where JAX would give 0 · ∞ = NaN.
    """
    name = eqn.primitive.name
    if name in _CONTROL_FLOW:
        return _control_flow(eqn, operands, _with_finite_slopes, lambda a: a)
    if name == "pow" and (power := exponent(eqn)):
        return _through(lambda x: x**power, operands[0])
    if name != "dot_general" and not _is_elementwise(eqn):
        if known.is_defined_everywhere(eqn):
            return apply(eqn, operands)
        values = apply(eqn, jax.lax.stop_gradient(operands))
        pairs = zip(values, _where_finite(eqn, operands), strict=True)
        return [jnp.where(jnp.isfinite(value), guarded, value) for value, guarded in pairs]
    function = jax.custom_jvp(lambda *values: apply(eqn, values)[0])

    def rule(values: Sequence[Array], tangents: Sequence[Value]) -> tuple[Array, Array]:
        result = function(*values)
        total = jnp.zeros_like(result)
        for i, tangent in enumerate(tangents):
            if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
                continue
            if name == "dot_general":
                factors = [tangent if j == i else _finite(a) for j, a in enumerate(values)]
                total += apply(eqn, factors)[0]
            else:
                total += tangent * _finite(_through(functools.partial(_slope, eqn, i), *values)[0])
        return result, total

    function.defjvp(rule, symbolic_zeros=True)
    return [function(*operands)]


def _is_elementwise(eqn: JaxprEqn) -> bool:
    """Return whether the operation acts entry by entry, and has one result, of floats.

    A function with a custom derivative is known to do so only if it maps single numbers.
    """
    result = shape_of(eqn.outvars[0])
    if eqn.primitive.name not in _ELEMENTWISE or result.dtype.kind != "f" or len(eqn.outvars) > 1:
        return False
    sizes = [shape_of(atom).size for atom in (*eqn.invars, *eqn.outvars)]
    return eqn.primitive.name != "custom_jvp_call" or max(sizes) == 1


def _through(function: Callable[..., Array], *values: Array) -> list[Array]:
    """Trace a function, and run it with finite slopes so that its own derivatives are finite."""
    return walk(jax.make_jaxpr(function)(*values), values, _with_finite_slopes)


def _slope(eqn: JaxprEqn, position: int, *values: Array) -> Array:
    """Return the derivative of an elementwise operation in the operand at `position`."""

    def function(value: Array) -> Array:
        return apply(eqn, [*values[:position], value, *values[position + 1 :]])[0]

    return jax.jvp(function, (values[position],), (jnp.ones_like(values[position]),))[1]


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
