"""What the jumps and kinks of f add to the derivatives of E f(X).

A sum over fixed points differentiates f within its smooth pieces, and misses that the boundaries
between them move. The terms here are 0, and have the derivatives that are missed.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jaxprs.interpreter import shape_of
from .._jaxprs.switches import crossing, evaluate
from .._model.tracing import Function
from .._support.compilation import compiled
from .._support.derivatives import Probe, nan_derivative, zero_valued
from .._support.numerics import einsum
from .law import Law
from .marginals import pdf

MIN_CROSSINGS, MAX_CROSSINGS = 32, 4096
CHORDS, HALVINGS = 256, 20
TERMS = 3  # Of a Taylor series in a boundary's move, and so the highest order that is right.

Points = Float[Array, "points d"]


@functools.partial(compiled, static=(0,))
def boundary_terms(
    f: Function, constants: list[Array], laws: Law, x: Float[Array, "time points d"]
) -> list[Array]:
    """For each time and each of f's results."""
    term = _in_one_state if x.shape[-1] == 1 else _in_several_states
    like = [jax.ShapeDtypeStruct(shape_of(a).shape, x.dtype) for a in f.closed.out_avals]

    def one(inputs: tuple[Law, Points]) -> list[Array]:
        terms = [jnp.zeros_like(a) for a in like]
        if f.switches.size:
            terms = zero_valued(functools.partial(term, f), like, *inputs, *constants)
        if not f.switches.hidden:
            return terms
        moving = [*constants, *([inputs[1]] if x.shape[-1] > 1 else [])]
        nans = sum(nan_derivative(a).sum() for a in moving if a.dtype.kind == "f")
        return [a + nans for a in terms]

    return jax.vmap(one)((laws, x))


def _in_one_state(f: Function, probe: Probe, law: Law, x: Points, *constants: Array) -> list[Array]:
    """∫ (f's left piece − its right piece) · density, over each boundary's move."""
    switches, x = f.switches, jax.lax.stop_gradient(x[:, 0])
    count = min(max(MIN_CROSSINGS, 2 * switches.size), MAX_CROSSINGS)
    low, high, found, missed = _crossed(f, constants, x, count)
    relevant = switches.relevant(constants)
    place, move = jax.vmap(functools.partial(crossing, switches, probe[2:], relevant))(low, high)
    move = jnp.where(
        found, move + nan_derivative(move, missed) + nan_derivative(move, found, TERMS + 1), 0
    )
    nodes, weights = (a.astype(x.dtype) / 2 for a in np.polynomial.legendre.leggauss(2))
    y = place[:, None] + move[:, None] * (nodes[None] + 0.5)
    masses = move[:, None] * weights[None] * pdf(law, y.ravel())[0].reshape(y.shape)

    def integrals(start: Array) -> list[Array]:
        # A point that moves with the boundary stays on its piece, which its series continues.
        series = jax.vmap(lambda a: _slopes(f, constants, a, jnp.ones_like(a), TERMS))(start)
        powers = [(y - start[:, None]) ** n / math.factorial(n) for n in range(TERMS)]
        moments = einsum("ncq,cq->cn", jnp.stack(powers), masses)
        return [einsum("cn,cn...->...", moments, a) for a in series]

    return [a - b for a, b in zip(integrals(low + move), integrals(high + move), strict=True)]


def _in_several_states(
    f: Function, probe: Probe, law: Law, x: Points, *constants: Array
) -> list[Array]:
    """NaN from the order on that a boundary changes. Scattered points cannot integrate over it."""
    switches, fixed = f.switches, jax.lax.stop_gradient(constants)
    start, end, found, _ = _crossed(f, constants, x, CHORDS)
    pieces = jax.vmap(functools.partial(switches.piece, fixed))
    ends = jax.lax.stop_gradient((start, end))
    chords, first = ends[1] - ends[0], pieces(ends[0])

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        same = (pieces(middle) == first)[:, None]
        return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

    sides = jax.lax.fori_loop(0, HALVINGS, halve, ends)
    changed = jnp.not_equal(
        *map(jax.vmap(functools.partial(evaluate, switches.levels, fixed)), sides)
    )
    margins = jax.vmap(functools.partial(evaluate, switches.margins, switches.relevant(constants)))
    moved = margins(sides[0] + (start - ends[0]))
    moves = jnp.where(changed & found[:, None], moved, 0).sum(axis=1)
    slopes = jax.vmap(lambda a, chord: _slopes(f, fixed, a, chord, TERMS))

    def term(left: Array, right: Array, before: Array, after: Array) -> Array:
        size = jnp.abs(after - before).max(axis=0, keepdims=True)
        jumps = jnp.abs(right - left) > 1e-3 * size + 16 * jnp.finfo(x.dtype).eps * jnp.abs(left)
        spread = jnp.broadcast_to(moves.reshape(-1, *[1] * (left.ndim - 2)), left[:, 0].shape)
        return functools.reduce(
            jnp.add, (nan_derivative(spread, jumps[:, n], n + 1).sum(axis=0) for n in range(TERMS))
        )

    return list(map(term, *(slopes(a, chords) for a in (*sides, *ends))))


def _crossed(
    f: Function, constants: Sequence[Array], x: Array, count: int
) -> tuple[Array, Array, Bool[Array, " count"], Bool[Array, ""]]:
    """Successive points on different pieces, which pairs are real, and whether there are more."""
    pieces = jax.vmap(f.switches.piece, (None, 0))(*jax.lax.stop_gradient((constants, x)))
    crossed = pieces[1:] != pieces[:-1]
    i = jnp.nonzero(crossed, size=count, fill_value=jnp.argmax(crossed))[0]
    return x[i], x[i + 1], jnp.arange(count) < crossed.sum(), crossed.sum() > count


def _slopes(
    f: Function, constants: Sequence[Array], x: Array, direction: Array, count: int
) -> list[Array]:
    """Each result with its first derivatives along a direction, on a leading axis."""

    def values(x: Array) -> list[Array]:
        return [a.astype(x.dtype) for a in f(constants, x)]

    def derived(function: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
        return lambda x: jax.jvp(function, (x,), (direction,))[1]

    orders: list[Callable[[Array], list[Array]]] = [values]
    for _ in range(count - 1):
        orders.append(derived(orders[-1]))
    stacks = map(jnp.stack, zip(*(order(x) for order in orders), strict=True))
    return [jnp.where(jnp.isfinite(a), a, 0) for a in stacks]
