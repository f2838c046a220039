"""The law of a scalar at one value, after a few of the restart's short steps.

With the shape of W's path held at each point of a rule, the end is a function of W's increment
alone. That is taken as a cubic about the increment that reaches the value, and inverted. So an
outlier is served as well as a typical move.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from .._expansion import quadrature
from .._law.conditionals import normal_cdf
from .._model.state_jumps import margin
from .._model.traced_model import TracedModel
from .._restart.kick import in_turn, lamperti_kick, reaching
from .._restart.nodes import Nodes
from .._restart.step import inward
from .._restart.step import step as short_step
from .._support.derivatives import checkpoint
from .._support.numerics import LOG_ZERO, einsum, safe_divide, safe_norm
from .._support.types import Scalar, Time
from .kalman import gaussian
from .series import Steps

COUNTS = 2, 3  # Of the short steps in a whole one, at the two levels that are extrapolated.
# The cubic goes through Gauss's points times a width. Narrow ones serve a centre best.
GAUSS = quadrature.gauss([4]).points[0]
NARROWEST, KINKED, WIDEST = 0.15, 0.55, 1.2
FLAT = 0.1  # No slope is less than this share of that at the centre.

Points = Float[Array, " points"]
Levels = Float[Array, " levels"]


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


def euler(model: TracedModel, step: Steps) -> Scalar:
    """The log-density of Euler's Gaussian, which is cheap and gives a fit its start."""
    t, dt, x, y = map(jnp.asarray, step)
    b, sigma = (f(model, t + dt / 2, x) for f in (drift, diffusion))
    return gaussian(y - x - b * dt, sigma * sigma * dt)[0]


def aim_of(model: TracedModel, step: Steps) -> Aim:
    """The shape of a path matters as far as the drift in units of the noise varies."""
    t, dt, x, y = map(jnp.asarray, step)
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


def whole_step(model: TracedModel, step: Steps, aim: Aim) -> tuple[Levels, Levels]:
    """The log-density and the cdf at its end, for each of the `COUNTS`."""
    t, dt, x, y = map(jnp.asarray, step)
    shares, shapes, weights = (jnp.asarray(a, x.dtype) for a in _paths())

    def end(shares: Points, increments: Points) -> Nodes:
        def advance(nodes: Nodes, inputs: tuple[Time, Time, Scalar]) -> tuple[Nodes, None]:
            return _advanced(model, nodes, *inputs), None

        inputs = t + dt * (jnp.cumsum(shares) - shares), dt * shares, increments
        return jax.lax.scan(checkpoint(advance, prevent_cse=False), _at(x), inputs)[0]

    # XLA vectorises the paths only as one axis.
    shares, shapes = (jnp.repeat(a, 4, axis=0) for a in (shares, shapes))
    totals = jnp.tile(aim.points(), weights.shape[1])
    ends = jax.vmap(end)(shares, jnp.sqrt(shares) * totals[:, None] + shapes)
    ends = jax.tree.map(lambda a: a.reshape(-1, 4, *a.shape[1:]), ends)
    logs, below = (a[:, 0] for a in jax.vmap(_inverted, (0, None, None))(ends, aim, y[None]))
    return logsumexp(logs[None], axis=1, b=weights), einsum("lp,p->l", weights, below)


def one_step(
    model: TracedModel, t: Time, dt: Time, x: Scalar, aim: Aim, ys: Points
) -> tuple[Points, Points]:
    """The log-density and the cdf at `ys`, after a single short step."""
    ends = jax.vmap(functools.partial(_advanced, model, _at(x), t, dt))(aim.points())
    return _inverted(ends, aim, ys)


def _at(x: Scalar) -> Nodes:
    zero = jnp.zeros(1, x.dtype)
    return Nodes(x[None], zero, zero[None], None)


def _advanced(model: TracedModel, nodes: Nodes, t: Time, dt: Time, z: Scalar) -> Nodes:
    noise = in_turn(model, lambda nodes, sigma, _: lamperti_kick(nodes, sigma, z), False)
    return short_step(model, lambda u: t + u * dt + inward(t, dt, u), dt, nodes, noise)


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
    rules, parts = [quadrature.fifth_degree(n - 1) for n in COUNTS], []
    for n, rule in zip(COUNTS, rules, strict=True):
        cosines = np.cos(np.pi * np.outer(np.arange(1, n), np.arange(n) + 0.5) / n)
        shapes = rule.points.T @ cosines * (2 / n) ** 0.5
        both = np.stack([np.full_like(shapes, 1 / n), shapes])
        parts.append(np.pad(both, ((0, 0), (0, 0), (0, max(COUNTS) - n))))
    levels = np.repeat(np.eye(len(rules)), [len(rule.weights) for rule in rules], axis=1)
    return *np.concatenate(parts, 1), levels * np.concatenate([rule.weights for rule in rules])
