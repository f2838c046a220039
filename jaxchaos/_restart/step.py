"""One short step of weak order 2: half the drift, the noise, and half the drift again."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._model.traced_model import TracedModel
from .._support.numerics import kahan_add, once
from .._support.types import Time
from .crossing import crossing_term, follows_jumps
from .nodes import Nodes, Rows, as_rows, each, evaluated, limits, stacked, where, within

MAX_FLOW = 2.0  # Times the `limits` of a light node.

# From the share of a step to t.
Times = Callable[[float], Time]
# Adds all noise of a step of this duration.
Noise = Callable[[Nodes, Times, Time], Nodes]


def step(
    model: TracedModel,
    time: Times,
    duration: Time,
    nodes: Nodes,
    noise: Noise,
    lead: Time | float = 0.5,
) -> Nodes:
    """The nodes after `duration`. The noise comes at `time(0.5)`, after this share of the drift."""
    middle = time(0.5)
    nodes = _flow(model, (time(0.0), time(0.25), middle), duration * lead, nodes)
    crossed = functools.partial(_crossed, model, middle, duration)
    nodes = crossed(noise(crossed(nodes), time, duration))
    return _flow(model, (middle, time(0.75), time(1.0)), duration * (1 - lead), nodes)


def inward(t: Time, duration: Time, share: float) -> Time:
    """What keeps a time off the ends of a step, where a jump belongs to the other side."""
    rounding = 8 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + 256 * duration)
    return jax.lax.stop_gradient(jnp.minimum(rounding, duration / 100)) * (1 - 2 * share)


def _crossed(model: TracedModel, t: Time, duration: Time, nodes: Nodes) -> Nodes:
    """The same nodes, with half of what the drift's jumps add to a step's derivatives."""
    if not follows_jumps(model):
        return nodes
    x = nodes.mean[None] + nodes.offsets.T
    weights = jnp.full_like(x[:, 0], 1 / len(x)) if nodes.weights is None else nodes.masses
    term = crossing_term(model, t, duration, x, weights).T / 2
    shift = nodes.average(term)
    return nodes._replace(mean=nodes.mean + shift[:, 0], offsets=nodes.offsets + (term - shift))


def _flow(model: TracedModel, times: tuple[Time, ...], duration: Time, nodes: Nodes) -> Nodes:
    """The drift alone, from the first of these three times to the last."""
    moves = each(once, _runge_kutta(model, times, duration, nodes))
    # A component without noise keeps offsets of exactly 0.
    x = each(lambda x, move: x + (move - move[..., :1]), as_rows(nodes.offsets), moves)
    shifts = each(nodes.average, x)
    move = stacked(each(lambda move, shift: move[..., :1] + shift, moves, shifts))[:, 0]
    mean, carry = kahan_add(nodes.mean, move, nodes.carry)
    return nodes._replace(mean=mean, carry=carry, offsets=stacked(each(jnp.subtract, x, shifts)))


def _runge_kutta(model: TracedModel, times: tuple[Time, ...], duration: Time, nodes: Nodes) -> Rows:
    """The moves by the classical method.

    Where that is unstable, a light node goes half way to the mean if the drift points there.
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
