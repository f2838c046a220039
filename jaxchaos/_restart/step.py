"""One short step of weak order 2: half the drift, each noise in turn, and half the drift again.

The noises come in the opposite order in the next step, which stands in for their Lévy areas.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.traced_model import TracedModel
from .._support.numerics import computed_once, einsum, kahan_add, safe_divide, safe_norm, safe_sqrt
from .._support.types import State, Time
from .crossing import crossing_term, follows_jumps
from .increments import Increments, Values, edge_skew

# No fixed step is stable far enough out where b or σ grows faster than x. A node with less than
# this share of an even weight may move only so many times its distance from the mean.
LIGHT = 0.01
MAX_FLOW, MAX_KICK = 2.0, 4.0
MAX_APART = 8

Offsets = Float[Array, "d nodes"]
# An array for each component, which XLA fuses far better than their stack. Beyond `MAX_APART`
# components it is one array for all.
Rows = list[Float[Array, "*d #nodes"]]
Field = Callable[[Rows], Rows]


class Nodes(NamedTuple):
    """Weighted points, as offsets from their mean: small noise on a large state is not lost."""

    mean: Float[Array, "*stack d"]
    carry: Float[Array, "*stack d"]  # What rounding left out of the mean.
    offsets: Float[Array, "*stack d nodes"]
    weights: Float[Array, "*stack nodes"] | None  # Sampled paths have none, and follow the first.

    @property
    def masses(self) -> Float[Array, "*stack nodes"]:
        """The weights, which rounding may have moved, with a sum of 1."""
        weights = jnp.asarray(self.weights)
        return weights / weights.sum(axis=-1, keepdims=True)

    def states(self, offsets: Rows) -> Rows:
        parts = zip(_rows(self.mean[:, None]), _rows(self.carry[:, None]), offsets, strict=True)
        return [mean + (carry + offset) for mean, carry, offset in parts]

    def average(self, values: Float[Array, "*d nodes"]) -> Float[Array, "*d 1"]:
        if self.weights is None:
            return values[..., :1]
        return einsum("...q,q->...", values, self.weights)[..., None]


# Adds all noise at the time t, over a duration.
Noise = Callable[[Nodes, Time, Time], Nodes]
# Adds one noise, given as σ√h at any offsets, and its number among the noises.
OneNoise = Callable[[Nodes, Field, Array], Nodes]


def step(
    model: TracedModel, time: Callable[[float], Time], duration: Time, nodes: Nodes, noise: Noise
) -> Nodes:
    """The nodes after `duration`. `time` maps the share of the step to t."""
    middle = time(0.5)
    nodes = _flow(model, (time(0.0), time(0.25), middle), duration / 2, nodes)
    crossed = functools.partial(_crossed, model, middle, duration)
    nodes = crossed(noise(crossed(nodes), middle, duration))
    return _flow(model, (middle, time(0.75), time(1.0)), duration / 2, nodes)


def _crossed(model: TracedModel, t: Time, duration: Time, nodes: Nodes) -> Nodes:
    """The same nodes, with half of what the drift's jumps add to a step's derivatives."""
    if not follows_jumps(model):
        return nodes
    x = nodes.mean[None] + nodes.offsets.T
    weights = jnp.full_like(x[:, 0], 1 / len(x)) if nodes.weights is None else nodes.masses
    term = crossing_term(model, t, duration, x, weights).T / 2
    shift = nodes.average(term)
    return nodes._replace(mean=nodes.mean + shift[:, 0], offsets=nodes.offsets + (term - shift))


def in_turn(model: TracedModel, one: OneNoise, backwards: Bool[Array, ""] | bool) -> Noise:
    """The noises one after another."""
    count = noises(model)

    def noise(nodes: Nodes, t: Time, duration: Time) -> Nodes:
        def add(turn: Array, nodes: Nodes) -> Nodes:
            number = jnp.where(backwards, count - 1 - turn, turn).astype(jnp.int32)
            column, root = functools.partial(_column, model, t, number), safe_sqrt(duration)
            return one(nodes, lambda x: [root * a for a in _at(column, nodes.states(x))], number)

        return add(jnp.int32(0), nodes) if count == 1 else jax.lax.fori_loop(0, count, add, nodes)

    return noise


def noises(model: TracedModel) -> int:
    """Several noises move a scalar state as one does whose σ is the length of theirs."""
    return 1 if model.structure.size == 1 else model.structure.noises


def kick(
    model: TracedModel, nodes: Nodes, sigma: Field, increments: Increments
) -> tuple[Float[Array, "d points nodes"], Values]:
    """The points to which one noise takes each node, and their probabilities.

    It is the chaos of order 2, with differences in place of derivatives (Platen's step).
    """
    x, degree = _rows(nodes.offsets), model.structure.degree("diffusion")
    first = s = sigma(x)
    second = skew = None
    if degree > 0:
        up, down = sigma(_each(jnp.add, x, s)), sigma(_each(jnp.subtract, x, s))
        first = _each(lambda s, up, down: (up + down + 2 * s) / 4, s, up, down)
        second = _each(lambda up, down: (up - down) / 4, up, down)
        if degree == math.inf:
            skew = edge_skew(*map(_stacked, (s, up, down)))
            first, second = _where(skew == 0, first, s), _where(skew == 0, second, None)
        if degree > 1 and nodes.weights is not None:
            sizes = _each(lambda a, b: 2 * (jnp.abs(a) + jnp.abs(b)) / MAX_KICK, first, second)
            stable = _within(sizes, _limits(nodes, s))
            first, second = _where(stable, first, None), _where(stable, second, None)
    z, shares = increments(skew)

    def spread(a: Array, values: Values) -> Array:
        return a[..., None, :] * (values if a.ndim == 1 else values[None])

    points = [row[..., None, :] + spread(a, z) for row, a in zip(x, first, strict=True)]
    if second is not None:
        points = [row + spread(a, z * z - 1) for row, a in zip(points, second, strict=True)]
    return (points[0] if len(nodes.mean) > MAX_APART else jnp.stack(points)), shares


def _column(model: TracedModel, t: Time, number: Array, x: State) -> State:
    sigma = model.diffusion(t, x)
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    if len(x) == 1:
        return safe_norm(sigma, 1)
    if max(sigma.shape) <= MAX_APART:
        return jnp.stack([jax.lax.select_n(number, *row) for row in sigma])
    return jax.lax.dynamic_index_in_dim(sigma, number, 1, keepdims=False)


def _flow(model: TracedModel, times: tuple[Time, ...], duration: Time, nodes: Nodes) -> Nodes:
    """The drift alone, from the first of these three times to the last."""
    moves = computed_once(functools.partial(_runge_kutta, model, times, duration), nodes)
    # A component without noise keeps offsets of exactly 0.
    x = _each(lambda x, move: x + (move - move[..., :1]), _rows(nodes.offsets), moves)
    shifts = _each(nodes.average, x)
    move = _stacked(_each(lambda move, shift: move[..., :1] + shift, moves, shifts))[:, 0]
    mean, carry = kahan_add(nodes.mean, move, nodes.carry)
    return Nodes(mean, carry, _stacked(_each(jnp.subtract, x, shifts)), nodes.weights)


def _runge_kutta(model: TracedModel, times: tuple[Time, ...], duration: Time, nodes: Nodes) -> Rows:
    """The moves by the classical method.

    Where that is unstable, a light node goes half way to the mean if the drift points there.
    """
    first, middle, last = (functools.partial(model.drift, t) for t in times)
    x = _rows(nodes.offsets)
    states = nodes.states(x)
    slopes = [_at(first, states)]
    tamed = model.structure.degree("drift") > 1 and nodes.weights is not None
    limits = _limits(nodes, [duration * a for a in slopes[0]]) if tamed else None
    stable = jnp.bool_(True)
    for drift, share in (middle, 0.5), (middle, 0.5), (last, 1), (None, 1 / 6):
        slope = slopes[-1] if drift else _each(lambda a, b, c, d: a + 2 * (b + c) + d, *slopes)
        moves = [(share * duration) * a for a in slope]
        if limits is not None:
            stable &= _within([jnp.abs(a) / MAX_FLOW for a in moves], limits)
            inward = _each(lambda a, x: jnp.where(a * x < 0, -x / 2, 0), slopes[0], x)
            moves = _where(stable, moves, None if drift else inward)
        slopes.append(_at(drift, _each(jnp.add, states, moves)) if drift else moves)
    return slopes[-1]


def _limits(nodes: Nodes, moves: Rows) -> Rows:
    """A light node's distance from the mean, plus a typical one, in each component's own unit."""
    nodes, moves = jax.lax.stop_gradient((nodes, moves))
    distances = _each(jnp.abs, _rows(nodes.offsets))
    units = _each(lambda a, move: nodes.average(a + jnp.abs(move)), distances, moves)
    radii = _each(lambda a, unit: a * safe_divide(1, unit), distances, units)
    radius, weights = functools.reduce(jnp.maximum, radii), jnp.asarray(nodes.weights)
    return [jnp.where(weights * len(weights) < LIGHT, (1 + radius) * a, jnp.inf) for a in units]


def _within(sizes: Rows, limits: Rows) -> Bool[Array, " nodes"]:
    each = ((a <= limit) | (limit == jnp.inf) for a, limit in zip(sizes, limits, strict=True))
    return functools.reduce(jnp.logical_and, each)


def _where(chosen: Bool[Array, " nodes"], rows: Rows, others: Rows | None) -> Rows:
    """None stands for 0."""
    pairs = zip(rows, others or [0] * len(rows), strict=True)
    return [jnp.where(jnp.broadcast_to(chosen, a.shape), a, b) for a, b in pairs]


def _at(function: Callable[[State], State], states: Rows) -> Rows:
    if states[0].ndim > 1:
        return [jax.vmap(function, 1, 1)(states[0])]
    return jax.vmap(lambda *a: list(function(jnp.stack(a))))(*states)


def _each(function: Callable[..., Array], *rows: Rows) -> Rows:
    return list(map(function, *rows))


def _rows(x: Offsets) -> Rows:
    return [x] if len(x) > MAX_APART else list(x)


def _stacked(rows: Rows) -> Offsets:
    return rows[0] if rows[0].ndim > 1 else jnp.stack(rows)
