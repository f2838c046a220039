"""The density of one short step, from a chaos expansion that is centred on where it ends.

Adding a constant to the first Gaussian, W's increment, adds a multiple of σ to the drift. With
that constant chosen so that the expansion's centre lands near the observation, the polynomial is
read where it is most accurate, and a low order serves an outlier as well as a typical move.

The expansion has order 4 in the first Legendre mode, order 2 in the second, and the tail
correction. It is held as its values at 5 × 3 points.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float
from numpy.polynomial.hermite_e import hermeder, hermegauss, hermevander

from .._expansion import quadrature
from .._model.traced_model import TracedModel
from .._support.numerics import einsum, safe_divide, safe_norm, safe_sqrt
from .._support.types import Time
from .series import Steps

CONDITIONALS = 5
# A quartic is followed over this share of the way to where it turns, and to REACH at most.
MARGIN, REACH = 0.85, 40.0
FLAT = 0.05
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Butcher's fifth-order method: the stages' times, then the shares of earlier slopes in each
# later stage and in the result. One of fourth order would miss the tail's variance, a quartic in
# time, and leave an error of first order in the segment's length.
TIMES = 0, 1 / 4, 1 / 4, 1 / 2, 3 / 4, 1
SHARES = (
    (1 / 4,),
    (1 / 8, 1 / 8),
    (0, -1 / 2, 1),
    (3 / 16, 0, 0, 9 / 16),
    (-3 / 7, 2 / 7, 12 / 7, -12 / 7, 8 / 7),
    (7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90),
)

Scalar = Float[Array, ""]
Points = Float[Array, " points"]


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
    t, x = jnp.asarray(step.t + step.dt / 2), jnp.asarray(step.x)
    spread = jnp.abs(diffusion(model, t, x)) * jnp.sqrt(step.dt)
    z = (step.y - x - drift(model, t, x) * step.dt) / spread
    return -jnp.square(z) / 2 - jnp.log(spread) - LOG_ROOT_TWO_PI


def shift_towards(model: TracedModel, t: Time, dt: Time, x: Scalar, y: Scalar) -> Scalar:
    """Roughly the value of the first Gaussian that takes x to y."""
    t = t + dt / 2
    return lamperti_distance(model, t, x, y) / jnp.sqrt(dt) - jnp.sqrt(dt) * safe_divide(
        2 * drift(model, t, (x + y) / 2), diffusion(model, t, x) + diffusion(model, t, y)
    )


def transition(
    model: TracedModel, t: Time, dt: Time, x: Scalar, shift: Scalar, ys: Points, width: float = 1.0
) -> tuple[Points, Points]:
    """The log-density and the cdf at `ys` of X(t + dt), expanded about ξ₀ = `shift`.

    The points in ξ₀ are Gauss–Hermite's times `width`. Narrow ones stay inside the domain and
    serve a `y` near the centre best, but magnify any kink for those further out.
    """
    _, weights, to_quartics = _tables(width)
    weights, to_quartics = jnp.asarray(weights, x.dtype), jnp.asarray(to_quartics, x.dtype)
    # With ξ₁ held at a point of a Gauss rule, X is a quartic in ξ₀.
    c = einsum("nlq,q->nl", to_quartics, _expand(model, t, dt, x, shift, width))[:, None]
    z, slope = _invert(c[2] / c[1], c[3] / c[1], c[4] / c[1], ((ys - x)[:, None] - c[0]) / c[1])
    z = (z + shift) * jnp.sign(c[1])
    logs = logsumexp(jnp.log(weights[None] / (slope * jnp.abs(c[1]))) - z * z / 2, axis=1)
    below = jnp.sum(weights[None] * jax.lax.erfc(-z / math.sqrt(2)), axis=1) / 2
    return logs - LOG_ROOT_TWO_PI, below


def _invert(a: Array, b: Array, c: Array, target: Array) -> tuple[Array, Array]:
    """The root of z + az² + bz³ + cz⁴ = target and its slope, continued straight before a turn."""
    turn = safe_sqrt(a * a - 3 * b)

    def end(side: int) -> Array:
        # The inverse distances at which the cubic turns, and at which the last term would.
        last = jnp.cbrt(jnp.maximum(-8 * side * c, REACH**-3))
        return side * MARGIN / jnp.maximum(turn - side * a, last)

    low, high = end(-1), end(1)

    def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        z = jnp.clip(state[0], low, high)
        slope = jnp.maximum(1 + z * (2 * a + z * (3 * b + 4 * c * z)), FLAT)
        return (z - (z * (1 + z * (a + z * (b + c * z))) - target) / slope, slope), None

    return jax.lax.scan(newton, (target, jnp.ones_like(target)), length=6)[0]


def _expand(
    model: TracedModel, t: Time, dt: Time, x: Scalar, shift: Scalar, width: float
) -> Points:
    """X(t + dt) − x at the points. The stages share one loop, which keeps compilation short."""

    def stage(ahead: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        u, tail_std, raising, shares = inputs
        b, sigma = (jax.vmap(functools.partial(f, model, t + u * dt)) for f in (drift, diffusion))
        states = x + ahead[0]
        tail = sigma(states) * jnp.sqrt(dt) * tail_std
        sides = jnp.concatenate([states - tail, states + tail])
        b, sigma = ((v[: len(states)] + v[len(states) :]) / 2 for v in (b(sides), sigma(sides)))
        slope = dt * b + jnp.sqrt(dt) * (shift * sigma + einsum("pq,q->p", raising, sigma))
        # A slope is added at once to every later stage, and to the result.
        return jnp.concatenate([ahead[1:], ahead[-1:]]) + shares[:, None] * slope[None], None

    stages = tuple(jnp.asarray(a, x.dtype) for a in _tables(width)[0])
    return jax.lax.scan(stage, jnp.zeros(stages[2].shape[:2], x.dtype), stages)[0][0]


@functools.cache
def _tables(width: float) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The stages, the quartics' weights, and the map from values at the points to their powers.

    A stage has its time, √v, the matrix of Σ e_j (ξ_j − ∂_j), and its slope's shares. That matrix
    is the propagator's Σ √α_j e_j σ_{α⁻(j)}, acting on values in place of coefficients.
    """
    first, second = width * hermegauss(5)[0], hermegauss(3)[0]
    to_first, to_second = (np.linalg.inv(hermevander(a, len(a) - 1)) for a in (first, second))

    def raising(xi: np.ndarray, to_hermite: np.ndarray) -> np.ndarray:
        return np.diag(xi) - hermevander(xi, len(xi) - 2) @ hermeder(to_hermite)

    u, count = np.array(TIMES), len(TIMES)
    constant = np.kron(raising(first, to_first), np.eye(len(second)))
    linear = np.kron(np.eye(len(first)), raising(second, to_second))
    matrices = constant + np.sqrt(3) * (2 * u - 1)[:, None, None] * linear
    tail_std = np.sqrt(u - u**2 - 3 * (u**2 - u) ** 2)
    shares = [[SHARES[min(i + j, count - 1)][i] for j in range(count)] for i in range(count)]
    rule = quadrature.gauss([CONDITIONALS])
    rows = hermevander(rule.points[0], len(second) - 1) @ to_second
    to_powers = np.linalg.inv(np.vander(first, increasing=True))
    to_quartics = np.stack([np.kron(to_powers, row) for row in rows], axis=1)
    return (u, tail_std, matrices, np.array(shares)), rule.weights, to_quartics
