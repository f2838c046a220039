"""One short step of weak order 2: half the drift, the noise, and half the drift again.

This is Strang's splitting. The drift's halves are steps of the classical Runge–Kutta method, and
the caller supplies the noise.

Nodes see only the smooth pieces of a drift that jumps in x, and miss the mass that a change moves
across the jump. A term of value 0 has that derivative: the rise of the drift, times a kernel about
the jump. See `_term`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.state_jumps import margin, nearest_jump
from .._model.traced_model import TracedModel
from .._support.derivatives import Probe, nan_derivative, tangent_only, zero_valued
from .._support.numerics import einsum, kahan_add, once, safe_divide, safe_norm
from .._support.types import State, Time
from .nodes import Nodes, Rows, as_rows, each, evaluated, limits, stacked, where, within

# The drift may move a light node by so many times its `limits`. More would follow a far tail
# better, at the risk of overflow.
MAX_FLOW = 2.0
# The most switches of the drift that derivatives follow. Each costs a search from every node.
MAX_FOLLOWED = 16
# The kernel is as wide as a step's noise, and at least so many deviations of a scalar or a vector.
# A wider one covers more nodes and is less noisy, but it blurs the density at the jump.
NARROWEST = 0.03, 0.12
# The kernel is cut off at so many widths. Its wider part is down to 3e-4 of its peak there.
REACH = 8.0
# The most that the rise may do in a step, over the step's noise. Beyond it paths may stick to the
# jump, and the derivative is NaN. More would give fewer NaNs, and worse derivatives.
STEEPEST = 0.7

# From the share of a step to t.
Times = Callable[[float], Time]
# Adds all noise of a step of this duration.
Noise = Callable[[Nodes, Times, Time], Nodes]
Positions = Float[Array, "nodes d"]


def step(
    model: TracedModel,
    time: Times,
    duration: Time,
    nodes: Nodes,
    noise: Noise,
    lead: Time | float = 0.5,
) -> Nodes:
    """Take one step. The noise comes at `time(0.5)`, after the `lead` of the drift."""
    middle = time(0.5)
    nodes = _flow(model, (time(0.0), time(0.25), middle), duration * lead, nodes)
    crossed = functools.partial(_crossed, model, middle, duration)
    nodes = crossed(noise(crossed(nodes), time, duration))
    return _flow(model, (middle, time(0.75), time(1.0)), duration * (1 - lead), nodes)


def inward(t: Time, duration: Time, share: float) -> Time:
    """Return the tiny shift that keeps a time at this share of a step off the step's ends.

    At an end, a jump in time may already belong to the other side.
    """
    rounding = 8 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + 256 * duration)
    return jax.lax.stop_gradient(jnp.minimum(rounding, duration / 100)) * (1 - 2 * share)


def _crossed(model: TracedModel, t: Time, duration: Time, nodes: Nodes) -> Nodes:
    """Leave the nodes' values, but add half of what the drift's jumps do to their derivatives."""
    if not follows_jumps(model):
        return nodes
    x = nodes.mean[None] + nodes.offsets.T
    weights = jnp.full_like(x[:, 0], 1 / len(x)) if nodes.weights is None else nodes.masses
    term = crossing_term(model, t, duration, x, weights).T / 2
    shift = nodes.average(term)
    return nodes._replace(mean=nodes.mean + shift[:, 0], offsets=nodes.offsets + (term - shift))


def _flow(model: TracedModel, times: tuple[Time, ...], duration: Time, nodes: Nodes) -> Nodes:
    """Move the nodes by the drift alone, from the first of these three times to the last."""
    moves = each(once, _runge_kutta(model, times, duration, nodes))
    # A component without noise keeps offsets of exactly 0.
    x = each(lambda x, move: x + (move - move[..., :1]), as_rows(nodes.offsets), moves)
    shifts = each(nodes.average, x)
    move = stacked(each(lambda move, shift: move[..., :1] + shift, moves, shifts))[:, 0]
    mean, carry = kahan_add(nodes.mean, move, nodes.carry)
    return nodes._replace(mean=mean, carry=carry, offsets=stacked(each(jnp.subtract, x, shifts)))


def _runge_kutta(model: TracedModel, times: tuple[Time, ...], duration: Time, nodes: Nodes) -> Rows:
    """Return each node's move by the classical method.

    Where that is unstable, a light node goes half way to the mean if the drift points there, and
    otherwise stays put.
    """
    first, middle, last = (functools.partial(model.drift, t) for t in times)
    x = as_rows(nodes.offsets)
    states = nodes.states(x)
    slopes = [evaluated(first, states)]
    tamed = model.structure.degree("drift") > 1 and nodes.weights is not None
    slopes[0] = each(once, slopes[0]) if tamed else slopes[0]
    most = limits(nodes, [duration * a for a in slopes[0]]) if tamed else None
    stable = jnp.bool_(True)
    for drift, share in (middle, 0.5), (middle, 0.5), (last, 1), (None, 1 / 6):
        slope = slopes[-1] if drift else each(lambda a, b, c, d: a + 2 * (b + c) + d, *slopes)
        moves = [(share * duration) * a for a in slope]
        if most is not None:
            stable &= within([jnp.abs(a) / MAX_FLOW for a in moves], most)
            inward = each(lambda a, x: jnp.where(a * x < 0, -x / 2, 0), slopes[0], x)
            moves = where(stable, moves, None if drift else inward)
        slopes.append(evaluated(drift, each(jnp.add, states, moves)) if drift else moves)
    return slopes[-1]


def follows_jumps(model: TracedModel) -> bool:
    """Tell whether the drift may jump in x, at few enough switches for derivatives to follow."""
    return 0 < model.structure.possible_jumps("drift") <= MAX_FOLLOWED


def has_jump(model: TracedModel, t: Time, x: State, scale: State) -> Bool[Array, ""]:
    """Tell whether the drift jumps at any of its switches, as seen from this state."""
    numbers = jnp.arange(model.structure.possible_jumps("drift"))
    scale = jnp.where(scale > 0, scale, 1)
    return jax.vmap(lambda k: nearest_jump(model, "drift", k, t, scale, x).rise)(numbers).any()


def crossing_term(
    model: TracedModel, t: Time, duration: Time, x: Positions, weights: Float[Array, " nodes"]
) -> Positions:
    """Return zeros whose derivatives are each node's move by the jumps of the drift in one step."""
    return zero_valued(_term, x, model, t, x, *jax.lax.stop_gradient((duration, weights)))


def _term(
    _: Probe, model: TracedModel, t: Time, x: Positions, duration: Time, weights: Array
) -> Positions:
    """Compute `crossing_term`. This runs only if a derivative is taken.

    Next to a switch the drift is a smooth part plus rise · H(m), where H is the unit step and m the
    switch's margin. A change dm, of the state or of a parameter, so moves a node by h · rise · δ(m)
    dm over the step. Nodes cannot sample δ, and a kernel K(m/w) / w takes its place.

    The density has a kink at the jump, so a Gaussian kernel φ would be off in proportion to w.
    K(z) = 2φ(z) − φ(z/2) / 2 extrapolates from the widths w and 2w. It has ∫ K = 1 and ∫ |z| K = 0,
    which cancels that error.
    """
    fixed, time, points = jax.lax.stop_gradient((model, t, x))
    mean = einsum("q,qd->d", weights, points)
    gaps = points - mean[None]
    sigma = jax.vmap(fixed.diffusion, (None, 0))(time, points) * jnp.sqrt(duration)
    speed = duration * fixed.drift(time, mean)
    scale = jnp.sqrt(einsum("q,qd->d", weights, gaps**2 + jnp.sum(sigma**2, axis=2)) + speed**2)

    def of_switch(number: Array) -> Positions:
        jump = jax.vmap(functools.partial(nearest_jump, fixed, "drift", number, time, scale))(
            points
        )
        noise = safe_norm(einsum("qd,qdm->qm", jump.normal, sigma), 1)
        spread = jnp.sqrt(jnp.sum(weights * jnp.sum(jump.normal * gaps, axis=1) ** 2))
        width = jnp.maximum(noise, NARROWEST[x.shape[1] > 1] * spread)
        # The drift must not carry a node past the kernel in one step.
        travel = jnp.abs(einsum("qd,d->q", jump.normal, speed))
        width = jnp.maximum(width, travel / 2)
        near = (jnp.abs(jump.margin) < REACH * width) & (jump.rise != 0).any(axis=1) & (weights > 0)
        z = jnp.where(near, safe_divide(jump.margin, width), REACH)
        kernel = (2 * jnp.exp(-z * z / 2) - jnp.exp(-z * z / 8) / 2) / (2 * jnp.pi) ** 0.5
        at = jnp.where(near[:, None], x, mean[None])
        margins = jnp.nan_to_num(jax.vmap(functools.partial(margin, model, "drift", number, t))(at))
        steep = duration * jnp.abs(jnp.sum(jump.normal * jump.rise, axis=1)) > STEEPEST * noise
        moves = tangent_only(margins) + nan_derivative(margins, near, order=2)
        moves += nan_derivative(margins, near & steep & (weights * len(weights) > 1e-3))
        crossed = duration * jnp.where(near, safe_divide(kernel, width), 0) * moves
        return crossed[:, None] * jump.rise

    return jax.lax.map(of_switch, jnp.arange(model.structure.possible_jumps("drift"))).sum(axis=0)
