"""The law of a scalar at one value, after a few of the restart's short steps.

With the shape of W's path held at each point of a rule, the end is a function of W's increment
alone. That is taken as a cubic about the increment that reaches the value, and inverted. So an
outlier is served as well as a typical move.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from ..._expansion import quadrature
from ..._law.conditionals import normal_cdf
from ..._model.state_jumps import margin
from ..._model.traced_model import TracedModel
from ..._steps.kick import in_turn, lamperti_kick, reaching
from ..._steps.nodes import Nodes
from ..._steps.step import inward
from ..._steps.step import step as split_step
from ..._support.chunks import for_whole_batch
from ..._support.derivatives import bounded_loop, checkpoint
from ..._support.numerics import LOG_ZERO, damping, einsum, safe_divide, safe_norm, safe_sqrt
from ..._support.types import Scalar, Time
from ..gaussian import gaussian
from ..series import Column, Steps, knots_of

COUNTS = 1, 2, 3  # Of the short steps in a whole one, at each level.
# The cubic goes through Gauss's points times a width. Narrow ones serve a centre best.
GAUSS = quadrature.gauss([4]).points[0]
NARROWEST, KINKED, WIDEST = 0.15, 0.55, 1.2
FLAT = 0.1  # No slope is less than this share of that at the centre.
# What extrapolation may add to a log-density, besides a share of its depth below the peak.
MOST_GAIN, OUTLIER = 0.5, 0.1
MOST_PARTS = 8  # Into which the time between two breaks is cut, as for the flank of a pulse.
KINK = 0.1  # About the error from a kink, over its third differences. It covers the tested models.

T = TypeVar("T")
Points = Float[Array, " points"]
Levels = Float[Array, " levels"]


class Terms(NamedTuple):
    """Of the end of each step, given its start."""

    logs: Column  # The log-density.
    below: Column  # The cdf.
    errors: Column  # About that of the log-density.


class Aim(NamedTuple):
    """Where the increments lie that take a step to its end, in their standard deviations."""

    centre: Scalar
    width: Scalar

    def points(self) -> Points:
        return self.centre + self.width * GAUSS.astype(self.width.dtype)


def drift(model: TracedModel, t: Time, x: Scalar) -> Scalar:
    return model.drift(t, x[None])[0]


def diffusion(model: TracedModel, t: Time, x: Scalar) -> Scalar:
    """σ. Several noises move a scalar state as one does whose σ is the length of theirs."""
    sigma = model.diffusion(t, x[None])[0]
    return sigma[0] if len(sigma) == 1 else safe_norm(sigma, 0)


def lamperti_distance(model: TracedModel, t: Time, x: Scalar, y: Scalar) -> Scalar:
    """∫ dx/σ from x to y: how far W must move to carry the state there."""
    nodes, weights = (jnp.asarray(a, x.dtype) for a in np.polynomial.legendre.leggauss(6))
    sigma = jax.vmap(functools.partial(diffusion, model, t))(x + (y - x) * (nodes + 1) / 2)
    return jnp.sum(safe_divide((y - x) * weights / 2, sigma))


def domain_faults(model: TracedModel, step: Steps) -> Bool[Array, "2 3"]:
    """At each end of a step: whether the model is undefined, has no noise, or σ changed sign."""
    t, ends = jnp.asarray(step.t + step.dt / 2), jnp.stack([step.x, step.y])
    defined = jax.vmap(lambda x: model.defined(t, x[None]))(ends)
    signs = jnp.sign(jax.vmap(functools.partial(diffusion, model, t))(ends))
    return jnp.stack([~defined, signs == 0, signs * signs[0] < 0], axis=1)


def euler(model: TracedModel, step: Steps) -> Terms:
    """Euler's Gaussian, which is cheap and gives a fit its start."""
    t, dt = _pieces(step)
    each = (jax.vmap(functools.partial(f, model), (0, None)) for f in (drift, diffusion))
    b, sigma = (f(t + dt / 2, jnp.asarray(step.x)) for f in each)
    logs, below = gaussian(step.y - step.x - jnp.sum(b * dt), jnp.sum(sigma * sigma * dt))
    return Terms(logs, below, jnp.zeros_like(logs))


def short_step(model: TracedModel, step: Steps) -> Terms:
    """It cannot follow a break in time, so a step that holds one has an infinite error."""
    terms = extrapolated(model, step, COUNTS, *_levels(model, step, aim_of(model, step)))
    errors = terms.errors + KINK * _roughness(*jax.lax.stop_gradient((model, step)))
    broken = False if step.stops is None else step.stops[0] != 1
    return terms._replace(errors=jnp.where(broken, jnp.inf, errors))


def extrapolated(
    model: TracedModel, step: Steps, counts: tuple[int, ...], logs: Levels, below: Levels
) -> Terms:
    """Richardson's rule for an error of second order, from the finer two of three levels.

    The error is the gap to the same from the coarser two. That may pass through 0, so what a third
    order would leave of the gain is added. Both are less where the levels are far apart.
    """
    factors = np.array(counts[:-1]) ** 2 / np.diff(np.square(counts))
    (before, gain), (_, rise) = (jnp.diff(a) * factors.astype(a.dtype) for a in (logs, below))
    depth, gap = depth_of(model, step, logs[2]), jnp.abs(logs[2] + gain - logs[1] - before)
    left = 3 * jnp.abs(gain) * jnp.sqrt(jax.lax.stop_gradient(jnp.abs(gain) / (1 + depth)))
    error = jnp.where(logs[2] > LOG_ZERO / 2, (gap + left) * factors[1].item() / 0.8, jnp.inf)
    # A search would seek out parameters at which the coarse level fails.
    most = MOST_GAIN + OUTLIER * depth
    share = jnp.clip(gain / most, -1e3, 1e3)
    return Terms(logs[2] + most * share * damping(share**2), (below[2] + rise).clip(0, 1), error)


def depth_of(model: TracedModel, step: Steps, log: Scalar) -> Scalar:
    """How far a log-density lies below the peak of the step's noise alone."""
    sigma = diffusion(model, jnp.asarray(step.t + step.dt / 2), jnp.asarray(step.y))
    return jnp.maximum(-jnp.log(jnp.abs(sigma) * jnp.sqrt(step.dt)) - log, 0)


def _roughness(model: TracedModel, step: Steps) -> Scalar | float:
    """Third differences of b and σ across the step, which are large only at a kink or a jump.

    All levels may err alike there.
    """
    if not any(model.structure.state_switches(name).size for name in ("drift", "diffusion")):
        return 0.0
    t, middle = jnp.asarray(step.t + step.dt / 2), jnp.asarray(step.x + step.y) / 2
    sigma = jnp.abs(diffusion(model, t, middle))
    noise = sigma * jnp.sqrt(step.dt)
    x = middle + jnp.maximum(noise, jnp.abs(step.y - step.x) / 3) * np.arange(-2, 3, dtype=t.dtype)
    b, sigmas = (jax.vmap(functools.partial(f, model, t))(x) for f in (drift, diffusion))
    return jnp.abs(jnp.diff(jnp.stack([b * step.dt / noise, sigmas / sigma]), 3)).sum()


def aim_of(model: TracedModel, step: Steps) -> Aim:
    """The shape of a path matters as far as the drift in units of the noise varies."""
    t, dt, x, y = map(jnp.asarray, step[:4])
    t, middle, root = t + dt / 2, (x + y) / 2, jnp.sqrt(dt)
    s = root * diffusion(model, t, middle)
    sides = middle + s * np.array([-0.5, 0.5], x.dtype)
    b, sigma = (jax.vmap(functools.partial(f, model, t))(sides) for f in (drift, diffusion))
    move = safe_divide(dt * (b[0] + b[1]) - root * (sigma[1] - sigma[0]), 2 * s)
    change = safe_divide(dt * root * (b[1] * sigma[0] - b[0] * sigma[1]), s * s) ** 2
    near = _near_kink(*jax.lax.stop_gradient((model, t, sides)))
    width = jnp.sqrt(NARROWEST**2 + WIDEST**2 * change / (1 + change) + KINKED**2 * near)
    return Aim(lamperti_distance(model, t, x, y) / root - move, width)


def _near_kink(model: TracedModel, t: Time, sides: Float[Array, " 2"]) -> Scalar:
    """1 at a switch in x, falling to 0 within a few times the gap between these two states."""
    near = jnp.zeros((), sides.dtype)
    for name in "drift", "diffusion":
        if count := model.structure.state_switches(name).size:
            own = functools.partial(margin, model, name, jnp.arange(count), t)
            low, high = jax.vmap(own)(sides[:, None])
            share = safe_divide((high - low) ** 2, (high - low) ** 2 + (high + low) ** 2 / 64)
            near = jnp.maximum(near, jnp.nan_to_num(share**4).max())
    return near


def _levels(model: TracedModel, step: Steps, aim: Aim) -> tuple[Levels, Levels]:
    """The log-density and the cdf at its end, for each of the `COUNTS`."""
    t, dt, x, y = map(jnp.asarray, step[:4])
    shares, shapes, weights = (jnp.asarray(a, x.dtype) for a in _paths())

    def end(shares: Points, increments: Points) -> Nodes:
        def advance(nodes: Nodes, inputs: tuple[Time, Time, Scalar]) -> tuple[Nodes, None]:
            return _advanced(model, nodes, *inputs), None

        inputs = t + dt * (jnp.cumsum(shares) - shares), dt * shares, increments
        return jax.lax.scan(checkpoint(advance, prevent_cse=False), _at(x), inputs)[0]

    # XLA vectorises the paths only as one axis.
    shares, shapes = (jnp.repeat(a, 4, axis=0) for a in (shares, shapes))
    # The one path of the coarsest level has a wider aim, so that the cubic's error shows too.
    wider = np.r_[2, np.ones(weights.shape[1] - 1)].astype(x.dtype)
    aims = Aim(jnp.broadcast_to(aim.centre, wider.shape), aim.width * wider)
    totals = jax.vmap(Aim.points)(aims).ravel()
    ends = jax.vmap(end)(shares, jnp.sqrt(shares) * totals[:, None] + shapes)
    ends = jax.tree.map(lambda a: a.reshape(-1, 4, *a.shape[1:]), ends)
    logs, below = (a[:, 0] for a in jax.vmap(_inverted, (0, 0, None))(ends, aims, y[None]))
    return logsumexp(logs[None], axis=1, b=weights), einsum("lp,p->l", weights, below)


def one_step(
    model: TracedModel, step: Steps, parts: Array, aim: Aim, xs: Points, ys: Points
) -> tuple[Float[Array, "points points"], Float[Array, "points points"]]:
    """The log-density and the cdf from each of `xs` to each of `ys`, after a single short step."""

    def advance(nodes: Nodes, t: Time, dt: Time, share: Scalar) -> Nodes:
        each = jax.vmap(lambda nodes, z: _advanced(model, nodes, t, dt, z))
        return jax.vmap(each, (0, None))(nodes, share * aim.points())

    starts = jax.vmap(jax.vmap(_at))(jnp.repeat(xs[:, None], len(GAUSS), axis=1))
    return jax.vmap(_inverted, (0, None, None))(
        over_pieces(model, step, parts, advance, starts), aim, ys
    )


def over_pieces(
    model: TracedModel,
    step: Steps,
    parts: Array | int,
    advance: Callable[[T, Time, Time, Scalar], T],
    state: T,
) -> T:
    """`advance(state, t, dt, share)` over a step, or over so many parts between each two breaks.

    The parts share one Gaussian, each by the root of its part in the variance.
    """
    t, dt = _pieces(step)
    if step.stops is None:
        return advance(state, t[0], dt[0], jnp.ones_like(dt[0]))
    sigma = jax.vmap(functools.partial(diffusion, model), (0, None))(t + dt / 2, step.x)
    breaks = jnp.sum(step.stops < 1, dtype=jnp.int32)
    parts = jnp.where(breaks > 0, parts, 1).astype(jnp.int32)
    dt /= parts.astype(dt.dtype)
    variances = sigma * sigma * dt
    shares = safe_sqrt(safe_divide(variances, variances.sum() * parts.astype(dt.dtype)))

    def part(both: tuple[Array, T]) -> tuple[Array, T]:
        i, number = jnp.divmod(both[0], parts)
        length, share = (jnp.where(i <= breaks, a[i], 0) for a in (dt, shares))
        return both[0] + 1, advance(both[1], t[i] + number.astype(dt.dtype) * length, length, share)

    count = for_whole_batch(parts * (breaks + 1))
    return bounded_loop(part, (jnp.int32(0), state), count, MOST_PARTS * len(t))[1]


def _pieces(step: Steps) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """The start and the length of each. Those that are not needed are empty, and come last."""
    knots = knots_of(step.stops, step.dt.dtype)
    return step.t + step.dt * knots[:-1], step.dt * jnp.diff(knots)


def _at(x: Scalar) -> Nodes:
    zero = jnp.zeros(1, x.dtype)
    return Nodes(x[None], zero, zero[None], None)


def _advanced(model: TracedModel, nodes: Nodes, t: Time, dt: Time, z: Scalar) -> Nodes:
    noise = in_turn(model, lambda nodes, sigma, _: lamperti_kick(nodes, sigma, z), False)
    return split_step(model, lambda u: t + u * dt + inward(t, dt, u), dt, nodes, noise)


def _inverted(ends: Nodes, aim: Aim, ys: Points) -> tuple[Points, Points]:
    """The log-density and the cdf of a function of a Gaussian, from its values at the aim."""
    to_powers = np.linalg.inv(np.vander(GAUSS, increasing=True)).astype(ys.dtype)
    origin = ends.mean[0, 0]
    c = einsum("nq,q->n", to_powers, (ends.mean[:, 0] - origin) + ends.carry[:, 0])
    sign, spread = jnp.where(c[1] < 0, -1, 1).astype(ys.dtype), c[1] != 0
    first, second, third = jnp.where(spread, sign * c[1:], 1)
    z = reaching([first, second, third], sign * (ys - origin - c[0]), False)
    slope = jnp.maximum(first + z * (2 * second + 3 * third * z), FLAT * first) / aim.width
    z = sign * (aim.centre + aim.width * z)
    logs = -jnp.log(slope) - (z * z + math.log(2 * math.pi)) / 2
    return jnp.where(spread, logs, LOG_ZERO), jnp.where(spread, normal_cdf(z), ys > origin)


@functools.cache
def _paths() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each path its steps' shares of the time and its increments, and each level's weights.

    The increments of a path sum to 0. One with fewer steps ends in some of length 0.
    """
    straight = quadrature.Rule(np.zeros((0, 1)), np.ones(1))
    rules, parts = [quadrature.fifth_degree(n - 1) if n > 1 else straight for n in COUNTS], []
    for n, rule in zip(COUNTS, rules, strict=True):
        cosines = np.cos(np.pi * np.outer(np.arange(1, n), np.arange(n) + 0.5) / n)
        shapes = rule.points.T @ cosines * (2 / n) ** 0.5
        both = np.stack([np.full_like(shapes, 1 / n), shapes])
        parts.append(np.pad(both, ((0, 0), (0, 0), (0, max(COUNTS) - n))))
    levels = np.repeat(np.eye(len(rules)), [len(rule.weights) for rule in rules], axis=1)
    return *np.concatenate(parts, 1), levels * np.concatenate([rule.weights for rule in rules])
