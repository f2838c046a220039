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
from .._support.derivatives import Probe, checkpoint, nan_derivative, zero_valued
from .._support.numerics import einsum, safe_divide
from .._support.roots import newton
from .law import Law

MIN_CROSSINGS, MAX_CROSSINGS = 32, 4096
TERMS = 3  # Of a Taylor series in a boundary's move, and so the highest order that is right.
# The kernel across a boundary reaches so many mean deviations far, or over this much mass.
KERNEL_REACH, KERNEL_MASS = 1.2, 0.6

Points = Float[Array, "points d"]
Masses = Float[Array, " points"]
Crossings = Float[Array, " crossings"]


@functools.partial(compiled, static=(0,))
def boundary_terms(
    f: Function,
    constants: list[Array],
    law: Law,
    x: Float[Array, "time points d"],
    masses: Float[Array, "time points"],
) -> list[Array]:
    """For each time and each of f's results."""
    like = [jax.ShapeDtypeStruct(shape_of(a).shape, x.dtype) for a in f.closed.out_avals]

    def one(law: Law, x: Points, masses: Masses) -> list[Array]:
        terms = [jnp.zeros_like(a) for a in like]
        if f.switches.size and x.shape[-1] == 1:
            terms = zero_valued(functools.partial(_in_one_state, f), like, law, x, *constants)
        elif f.switches.size:
            terms = zero_valued(functools.partial(_in_several, f), like, masses, x, *constants)
        if not f.switches.opaque:
            return terms
        moving = [*constants, *([x] if x.shape[-1] > 1 else [])]
        nans = sum(nan_derivative(a).sum() for a in moving if a.dtype.kind == "f")
        return [a + nans for a in terms]

    return jax.vmap(one)(law, x, masses)


@functools.partial(compiled, static=(0,))
def jump_terms(
    f: Function, constants: list[Array], law: Law, x: Float[Array, "time points 1"]
) -> list[Array]:
    """What the midpoint rule misses of a scalar's mass, as a jump of f cuts one of its cells."""
    constants, law, x = jax.lax.stop_gradient((constants, law, x))

    def one(law: Law, x: Points) -> list[Array]:
        sides, found, _ = _crossed(f, constants, x)
        relevant, unmoved = f.switches.relevant(constants), [None] * len(constants)
        place, _ = jax.vmap(functools.partial(crossing, f.switches, unmoved, relevant))(*sides)
        masses = found * (place - (sides[0] + sides[1]) / 2) * law.marginal("pdf", place)[0][:, 0]
        left, right = (jax.vmap(f, (None, 0))(constants, side) for side in sides)
        jumps = (a.astype(x.dtype) - b for a, b in zip(left, right, strict=True))
        return [einsum("c,c...->...", masses, jnp.where(jnp.isfinite(a), a, 0)) for a in jumps]

    return jax.vmap(one)(law, x)


def _crossed(
    f: Function, constants: Sequence[Array], x: Points
) -> tuple[tuple[Crossings, Crossings], Bool[Array, " crossings"], Bool[Array, ""]]:
    """Successive points on different pieces, which of these are real, and whether some are lost."""
    x = jax.lax.stop_gradient(jnp.sort(x[:, 0]))
    count = min(max(MIN_CROSSINGS, 2 * f.switches.size), MAX_CROSSINGS)
    pieces = jax.vmap(f.switches.piece, (None, 0))(jax.lax.stop_gradient(constants), x)
    crossed = pieces[1:] != pieces[:-1]
    i = jnp.nonzero(crossed, size=count, fill_value=jnp.argmax(crossed))[0]
    return (x[i], x[i + 1]), jnp.arange(count) < crossed.sum(), crossed.sum() > count


def _in_one_state(f: Function, probe: Probe, law: Law, x: Points, *constants: Array) -> list[Array]:
    sides, found, lost = _crossed(f, constants, x)
    relevant = f.switches.relevant(constants)
    place, move = jax.vmap(functools.partial(crossing, f.switches, probe[2:], relevant))(*sides)
    move += nan_derivative(move, lost)
    series = jax.vmap(functools.partial(_series, f, constants))
    return _swept(series, lambda y: law.marginal("pdf", y.ravel())[0], sides, place, move, found)


def _in_several(
    f: Function, probe: Probe, masses: Masses, x: Points, *constants: Array
) -> list[Array]:
    """Each point is spread along a line across a boundary, by a kernel of fourth order."""
    line, eps = f.on_a_line, jnp.finfo(x.dtype).eps
    fixed, points, weights = jax.lax.stop_gradient((constants, x, masses))
    gaps = points - einsum("q,qd->d", weights, points)[None]
    covariance = einsum("qd,qe->de", gaps * weights[:, None], gaps)

    def across(k: Array) -> list[Array]:
        def margin(y: Array) -> Array:
            return evaluate(f.switches.margins, fixed, y)[k]

        margins, slopes = jax.vmap(jax.value_and_grad(margin))(points)
        margins, slopes = jnp.nan_to_num(margins), jnp.nan_to_num(slopes, posinf=0, neginf=0)
        reach, directions = _reach(margins, weights), einsum("qd,de->qe", slopes, covariance)
        directions = safe_divide(directions, jnp.sum(directions * slopes, axis=1, keepdims=True))

        def meets(y: Array, direction: Array, tau: Array) -> tuple[tuple[Array, Array], Array]:
            tau = newton(lambda tau: margin(y + tau * direction), tau, 4)
            gap = eps**0.5 * reach + 16 * eps * jnp.sum(jnp.abs(jax.grad(margin)(y) * y))
            levels = (
                evaluate(f.switches.levels, fixed, y + (tau + a) * direction) for a in (-gap, gap)
            )
            changed = jnp.not_equal(*levels)
            # Of several switches on one boundary, the first counts for all.
            return (tau - gap, tau + gap), changed[k] & (jnp.argmax(changed) == k) & (
                abs(tau) < reach
            )

        sides, found = jax.vmap(meets)(points, directions, -margins)
        # The other points stand in for one that is found, where f is known to be defined.
        rows = jnp.where(found, jnp.arange(len(found)), jnp.argmax(found))
        own, sides = (x[rows], directions[rows]), (sides[0][rows], sides[1][rows])
        moved = probe[1] is not None

        def crosses(y: Array, direction: Array, along: Array, low: Array, high: Array) -> tuple:
            relevant = line.switches.relevant([*constants, y, direction])
            tried = *probe[2:], along if moved else None, None
            return crossing(line.switches, tried, relevant, low, high)

        def series(start: Crossings) -> list[Array]:
            return jax.vmap(lambda y, n, a: _series(line, [*constants, y, n], a))(*own, start)

        def density(tau: Array) -> Array:
            square = jnp.minimum(safe_divide(tau, reach) ** 2, 1)
            kernel = 315 / 512 * (3 - 11 * square) * (1 - square) ** 3
            return masses[:, None] * safe_divide(kernel, reach)

        place, move = jax.vmap(crosses)(*own, probe[1] if moved else points, *sides)
        return _swept(series, density, sides, place, move, found)

    return [a.sum(axis=0) for a in jax.lax.map(checkpoint(across), jnp.arange(f.switches.size))]


def _reach(margins: Masses, weights: Masses) -> Float[Array, ""]:
    """The kernel's, in units of the margin. It is shorter where the law has a narrow peak."""
    reach = KERNEL_REACH * jnp.sum(weights * jnp.abs(margins - jnp.sum(weights * margins)))
    for _ in range(2):
        reach /= jnp.maximum(jnp.sum(weights * (jnp.abs(margins) < reach)) / KERNEL_MASS, 1)
    return reach


def _swept(
    series: Callable[[Crossings], list[Array]],
    density: Callable[[Array], Array],
    sides: tuple[Crossings, Crossings],
    place: Crossings,
    move: Crossings,
    found: Bool[Array, " crossings"],
) -> list[Array]:
    """∫ (f's left piece − its right piece) · density over each boundary's move, summed."""
    move = jnp.where(found, move + nan_derivative(move, found, TERMS + 1), 0)
    nodes, weights = (a.astype(move.dtype) / 2 for a in np.polynomial.legendre.leggauss(2))
    y = place[:, None] + move[:, None] * (nodes[None] + 0.5)
    masses = move[:, None] * weights[None] * density(y).reshape(y.shape)

    def integrals(start: Crossings) -> list[Array]:
        # A point that moves with the boundary stays on its piece, which its series continues.
        powers = [(y - start[:, None]) ** n / math.factorial(n) for n in range(TERMS)]
        moments = einsum("ncq,cq->cn", jnp.stack(powers), masses)
        return [einsum("cn,cn...->...", moments, a) for a in series(start)]

    return list(map(jnp.subtract, *(integrals(side + move) for side in sides)))


def _series(f: Function, constants: Sequence[Array], x: Array) -> list[Array]:
    """Each result with its first derivatives in a number x, on a leading axis."""

    def values(x: Array) -> list[Array]:
        return [a.astype(x.dtype) for a in f(constants, x)]

    def derived(function: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    orders: list[Callable[[Array], list[Array]]] = [values]
    for _ in range(TERMS - 1):
        orders.append(derived(orders[-1]))
    stacks = map(jnp.stack, zip(*(order(x) for order in orders), strict=True))
    return [jnp.where(jnp.isfinite(a), a, 0) for a in stacks]
