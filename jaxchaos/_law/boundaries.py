"""What the jumps and kinks of f add to the derivatives of E f(X).

A sum over fixed points differentiates f within its smooth pieces, and misses that the boundaries
between them move. Let f be f₋ below a boundary at c and f₊ above it, and let p be the density. If
the boundary moves to c + m, the stretch in between changes from f₊ to f₋, so E f(X) gains

    ∫ (f₋(y) − f₊(y)) p(y) dy        from c to c + m.

Here m has the value 0 and the derivatives of the boundary's place. So the term is 0, and has the
derivatives that the sum misses. A jump shows in the first derivative, and a kink in the second.

A scalar law has a density p. For several components, a kernel estimate takes its place.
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
from .._support.derivatives import Probe, add_nans, checkpoint, nan_derivative, zero_valued
from .._support.numerics import einsum, safe_divide
from .._support.roots import newton
from .law import Law

# The least and the most boundaries of a scalar's f that there is room for. Within these it is two
# for each switch. If there are more boundaries than that, the derivatives are NaN.
MIN_CROSSINGS, MAX_CROSSINGS = 32, 4096
# The terms of the Taylor series of each piece of f, and so the highest order of derivative that is
# right. Each further one nests one more derivative of f, and beyond 4 needs a longer Gauss rule.
TERMS = 3
# The kernel across a boundary reaches so many mean deviations of the margin far, or over about this
# much mass if that is less. A wider kernel averages more points, and blurs the density more.
KERNEL_REACH, KERNEL_MASS = 1.2, 0.6

Places = Float[Array, "points d"]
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
    """Return zeros with the derivatives that are missed, for each time and result of f."""
    like = [jax.ShapeDtypeStruct(shape_of(a).shape, x.dtype) for a in f.closed.out_avals]

    def one(law: Law, x: Places, masses: Masses) -> list[Array]:
        if not f.switches.size:
            return [jnp.zeros_like(a) for a in like]
        if x.shape[-1] == 1:
            return zero_valued(functools.partial(_in_one_state, f), like, law, x, *constants)
        return zero_valued(functools.partial(_in_several, f), like, masses, x, *constants)

    def with_hidden(terms: list[Array], x: Places) -> list[Array]:
        """Make any derivative NaN that might move a boundary which cannot be seen."""
        moving = [*constants, *([x] if x.shape[-1] > 1 else [])]
        nans = sum(nan_derivative(a).sum() for a in moving if a.dtype.kind == "f")
        return [add_nans(a, nans) for a in terms]

    terms = jax.vmap(one)(law, x, masses)
    return jax.vmap(with_hidden)(terms, x) if f.switches.opaque else terms


@functools.partial(compiled, static=(0,))
def jump_terms(
    f: Function, constants: list[Array], law: Law, x: Float[Array, "time points 1"]
) -> list[Array]:
    """Return what the midpoint rule misses where a jump of f cuts a scalar's cell.

    The rule in effect puts the jump halfway between the two points on its sides. The mass from
    there to the true place is about that distance times the density, and the rule gives it the
    wrong piece.
    """
    constants, law, x = jax.lax.stop_gradient((constants, law, x))

    def one(law: Law, x: Places) -> list[Array]:
        sides, is_crossing, _ = _crossed(f, constants, x)
        relevant, unmoved = f.switches.relevant(constants), [None] * len(constants)
        place, _ = jax.vmap(functools.partial(crossing, f.switches, unmoved, relevant))(*sides)
        masses = (
            is_crossing * (place - (sides[0] + sides[1]) / 2) * law.marginal("pdf", place)[0][:, 0]
        )
        left, right = (jax.vmap(f, (None, 0))(constants, side) for side in sides)
        jumps = (a.astype(x.dtype) - b for a, b in zip(left, right, strict=True))
        return [einsum("c,c...->...", masses, jnp.where(jnp.isfinite(a), a, 0)) for a in jumps]

    return jax.vmap(one)(law, x)


def _crossed(
    f: Function, constants: Sequence[Array], x: Places
) -> tuple[tuple[Crossings, Crossings], Bool[Array, " crossings"], Bool[Array, ""]]:
    """Find the successive points that lie on different pieces of f.

    Return a fixed number of such pairs, which of them are no mere padding, and whether there are
    more pairs than that number.
    """
    x = jax.lax.stop_gradient(jnp.sort(x[:, 0]))
    count = min(max(MIN_CROSSINGS, 2 * f.switches.size), MAX_CROSSINGS)
    pieces = jax.vmap(f.switches.piece, (None, 0))(jax.lax.stop_gradient(constants), x)
    crossed = pieces[1:] != pieces[:-1]
    i = jnp.nonzero(crossed, size=count, fill_value=jnp.argmax(crossed))[0]
    return (x[i], x[i + 1]), jnp.arange(count) < crossed.sum(), crossed.sum() > count


def _in_one_state(f: Function, probe: Probe, law: Law, x: Places, *constants: Array) -> list[Array]:
    """Return the terms of a scalar state, for which the law itself gives the density."""
    sides, is_crossing, lost = _crossed(f, constants, x)
    relevant = f.switches.relevant(constants)
    place, move = jax.vmap(functools.partial(crossing, f.switches, probe[2:], relevant))(*sides)
    move += nan_derivative(move, lost)
    series = jax.vmap(functools.partial(_series, f, constants))
    return _swept(
        series, lambda y: law.marginal("pdf", y.ravel())[0], sides, place, move, is_crossing
    )


def _in_several(
    f: Function, probe: Probe, masses: Masses, x: Places, *constants: Array
) -> list[Array]:
    """Return the terms of several components, one switch at a time.

    A switch has a margin g(x), which is 0 on its boundary. Each point x is spread along the line x
    + τn, with the density K(τ/h)/h in τ. On that line f is a function of one number, and `_swept`
    applies. The sum over the points is then a kernel estimate of the integral over the boundary.

    The direction is n = C∇g / (∇gᵀC∇g), where C is the law's covariance. Along it g rises by 1 for
    each unit of τ. For a Gaussian law and a plane boundary it is the line on which E[X | g] lies,
    so the points that are carried to the boundary have the law of X given g = 0.

    K(s) = 315/512 (3 − 11s²)(1 − s²)³ on [−1, 1] is the triweight kernel of fourth order. The
    integrals of (1 − s²)³ times 1, s² and s⁴ are 32/35, 32/315 and 32/1155. So ∫K = 1 and ∫s²K = 0,
    and the bias is O(h⁴). K and its first two derivatives vanish at ±1, which keeps the result's
    higher derivatives continuous as points enter its reach.
    """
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
            """Return a bracket in τ about the boundary, and whether it is within reach."""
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

        sides, in_reach = jax.vmap(meets)(points, directions, -margins)
        # Points out of reach are replaced by one within it, where f is known to be defined.
        rows = jnp.where(in_reach, jnp.arange(len(in_reach)), jnp.argmax(in_reach))
        lines, sides = (x[rows], directions[rows]), (sides[0][rows], sides[1][rows])
        moved = probe[1] is not None

        def crosses(y: Array, direction: Array, along: Array, low: Array, high: Array) -> tuple:
            relevant = line.switches.relevant([*constants, y, direction])
            tried = *probe[2:], along if moved else None, None
            return crossing(line.switches, tried, relevant, low, high)

        def series(start: Crossings) -> list[Array]:
            return jax.vmap(lambda y, n, a: _series(line, [*constants, y, n], a))(*lines, start)

        def density(tau: Array) -> Array:
            square = jnp.minimum(safe_divide(tau, reach) ** 2, 1)
            kernel = 315 / 512 * (3 - 11 * square) * (1 - square) ** 3
            return masses[:, None] * safe_divide(kernel, reach)

        place, move = jax.vmap(crosses)(*lines, probe[1] if moved else points, *sides)
        return _swept(series, density, sides, place, move, in_reach)

    return [a.sum(axis=0) for a in jax.lax.map(checkpoint(across), jnp.arange(f.switches.size))]


def _reach(margins: Masses, weights: Masses) -> Float[Array, ""]:
    """Return the kernel's half-width h, in units of the margin.

    This is a heuristic. It begins with the spread of the whole law, and shrinks twice if the band
    holds much of the mass, as at a narrow peak. Without the shrinking, a digital's slope near the
    peak of a lognormal law with σ = 1.2 is off by 14 % of the density there, in place of 6 %.
    """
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
    is_crossing: Bool[Array, " crossings"],
) -> list[Array]:
    """Return the sum over all boundaries of ∫ (f₋ − f₊) p dy over the boundary's move m.

    Each piece is needed beyond its own side, where f cannot be asked for it. So it is continued by
    its Taylor series about a point a just on its side, which moves with the boundary:

        ∫ f₋ p dy = Σₙ f₋⁽ⁿ⁾(a) ∫ (y − a)ⁿ / n! p(y) dy,        n < TERMS.

    Since y − a and the range of the integral are both O(m), the rest is O(m^(TERMS + 1)). Gauss's
    rule of two points errs by O(m⁵). So derivatives up to the order `TERMS` are right, and the
    higher ones are made NaN.
    """
    move = jnp.where(is_crossing, move + nan_derivative(move, is_crossing, TERMS + 1), 0)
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
    """Return each result of f and its first derivatives in the number x, on a leading axis."""

    def values(x: Array) -> list[Array]:
        return [a.astype(x.dtype) for a in f(constants, x)]

    def derived(function: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    orders: list[Callable[[Array], list[Array]]] = [values]
    for _ in range(TERMS - 1):
        orders.append(derived(orders[-1]))
    stacks = map(jnp.stack, zip(*(order(x) for order in orders), strict=True))
    return [jnp.where(jnp.isfinite(a), a, 0) for a in stacks]
