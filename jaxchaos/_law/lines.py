"""Densities. With all Gaussians but one held fixed, X is a polynomial in that one: a line.

Each line is inverted, which gives it a smooth pdf and cdf, and the law is their mixture.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Float

from .._numerics import einsum, length, ratio
from .._truncation import rules
from .._truncation import words as w
from .._truncation.hermite import psi
from .._truncation.index_set import IndexSet

# A polynomial is followed this far out, and only until this far before it turns back.
REACH = 12.0
MARGIN = 0.5
FLAT = 0.01
SOBOL_LINES = 512

Points = Float[Array, " points"]


class Lines(NamedTuple):
    """Rising polynomials in a standard Gaussian z, continued straight outside [low, high]."""

    weights: Float[Array, " lines"]
    powers: Float[Array, "degree+1 lines"]
    low: Float[Array, " lines"]
    high: Float[Array, " lines"]

    def at(self, z: Points) -> Float[Array, "points lines"]:
        inner = jnp.clip(z[:, None], self.low[None], self.high[None])
        value, slope = _horner(self.powers, inner)
        return value + slope * (z[:, None] - inner)

    def invert(
        self, x: Points
    ) -> tuple[Float[Array, "points lines"], Float[Array, "points lines"]]:
        """The z at which each line reaches x, and its slope there."""
        ends = jnp.stack([self.low, self.high])
        reached, _ = _horner(self.powers, ends)
        x = x[:, None]
        inner = jnp.where(x < reached[:1], reached[:1], jnp.where(x > reached[1:], reached[1:], x))

        def miss(parts: tuple[Array, Array], z: Array) -> tuple[Array, Array]:
            value, slope = _horner(parts[0], z)
            return value - parts[1], slope

        guess = (inner - self.powers[:1]) / self.powers[1:2]
        z = _solve(miss, (self.powers, inner), guess, ends[:1], ends[1:])
        _, slope = _horner(self.powers, z)
        return z + (x - inner) / slope, slope

    def log_pdf(self, x: Points) -> Points:
        z, slope = self.invert(x)
        logs = -z * z / 2 - jnp.log(slope) - math.log(2 * math.pi) / 2
        return logsumexp(logs, axis=1, b=self.weights[None])

    def tails(self, x: Points) -> tuple[Points, Points, Points]:
        """P(X ≤ x), P(X > x) and the density."""
        z, slope = self.invert(x)
        z = jnp.clip(z, -40, 40)
        parts = ndtr(z), ndtr(-z), jnp.exp(-z * z / 2) / (slope * math.sqrt(2 * math.pi))
        below, above, density = (jnp.sum(self.weights[None] * part, axis=1) for part in parts)
        return below, above, density

    def score(self, x: Points) -> tuple[Points, Points]:
        """Φ⁻¹(cdf), which is nearly straight and exact in both tails, and its slope."""
        below, above, density = self.tails(x)
        least = math.sqrt(jnp.finfo(x.dtype).tiny)
        z = ndtri(jnp.maximum(jnp.where(below < above, below, above), least))
        z = jnp.where(below < above, z, -z)
        return z, density * math.sqrt(2 * math.pi) * jnp.exp(z * z / 2)

    def quantile(self, z: Points) -> Points:
        """The x whose `score` is z."""

        def miss(parts: tuple[Lines, Array], x: Array) -> tuple[Array, Array]:
            score, slope = parts[0].score(x)
            return score - parts[1], slope

        each = jax.lax.stop_gradient(self.at(z))
        guess = jnp.sum(self.weights[None] * each, axis=1)
        return _solve(miss, (self, z), guess, each.min(axis=1), each.max(axis=1))

    def moments(self) -> tuple[Array, Array]:
        """E X and E X²."""
        z = jnp.linspace(-8, 8, 65, dtype=self.low.dtype)
        masses = jax.nn.softmax(-z * z / 2)[:, None] * self.weights[None]
        return jnp.sum(masses * self.at(z)), jnp.sum(masses * self.at(z) ** 2)


def lines(
    indices: IndexSet, weights: Float[Array, " nodes"], coefficients: Float[Array, "nodes alpha"]
) -> Lines:
    """The lines of a mixture of expansions whose spread is about 1."""
    dtype, columns = coefficients.dtype, indices.modes * indices.noises
    across, along, to_powers = _tables(columns, max(indices.order, 1))
    first = np.flatnonzero(w.orders(indices._words) == 1)
    points = np.vstack(
        [np.repeat(along, len(across.weights))[None], np.tile(across.points, len(along))]
    )
    points = jnp.asarray(points, dtype)

    def of_node(c: Array) -> Array:
        # A reflection turns the first axis to where X rises fastest, so the others matter least.
        rise = jnp.zeros(columns, dtype).at[indices._words[first, 0]].set(c[first])
        mirror = rise.at[0].add(jnp.where(rise[0] < 0, -1, 1) * length(rise, 0))
        mirror = ratio(mirror, length(mirror, 0))
        xi = points - 2 * mirror[:, None] * einsum("c,cq->q", mirror, points)[None]
        change = einsum("a,aq->q", c[1:], psi(indices, xi)[1:]).reshape(len(along), -1)
        return einsum("nz,zl->nl", jnp.asarray(to_powers, dtype), change).at[0].add(c[0])

    powers = jax.vmap(of_node, out_axes=1)(coefficients).reshape(len(along), -1)
    odd = np.arange(len(along))[:, None] % 2 == 1
    powers = jnp.where(odd & (powers[1:2] < 0), -powers, powers)
    # A node without noise becomes a very narrow Gaussian.
    powers = powers.at[1].add(jnp.finfo(dtype).eps)
    masses = weights[:, None] * jnp.asarray(across.weights, dtype)[None]
    return Lines(masses.ravel(), powers, -_rising_until(powers, -1), _rising_until(powers, 1))


@functools.cache
def _tables(columns: int, degree: int) -> tuple[rules.Rule, np.ndarray, np.ndarray]:
    """A rule across the lines, points along them, and the map from values there to powers."""
    if columns <= 4:
        across = rules.gauss([5 if columns == 2 else 7] * (columns - 1))
    else:
        points, masses = rules.sobol(np.ones(columns - 1), max(SOBOL_LINES, 4 * columns))
        across = rules.Rule(
            np.linalg.solve(np.linalg.cholesky(points * masses @ points.T), points), masses
        )
    hermite_e = np.polynomial.hermite_e
    along, masses = hermite_e.hermegauss(degree + 1)
    values = hermite_e.hermevander(along, degree).T
    to_hermite = values * masses / np.sum(values**2 * masses, axis=1, keepdims=True)
    each = [np.pad(hermite_e.herme2poly([0] * n + [1]), (0, degree - n)) for n in range(degree + 1)]
    return across, along, np.array(each).T @ to_hermite


def _horner(powers: Array, z: Array) -> tuple[Array, Array]:
    """Values and slopes, for z of shape (points, lines)."""
    value, slope = powers[-1][None], jnp.zeros_like(z)
    for n in reversed(range(len(powers) - 1)):
        value, slope = value * z + powers[n][None], slope * z + value
    return value, slope


def _rising_until(powers: Array, side: int) -> Float[Array, " lines"]:
    """How far from 0 each line is followed. It moves smoothly with the line."""
    step = MARGIN / 2
    z = jnp.arange(0, REACH + MARGIN + step, step, dtype=powers.dtype)[:, None]
    fixed = jax.lax.stop_gradient(powers)
    rising = _horner(fixed, side * z)[1] > FLAT * fixed[1:2]
    last = step * (jnp.argmin(rising, axis=0).astype(powers.dtype) - 1)
    _, slopes = _horner(powers, side * jnp.stack([last, last + step]))
    share = jnp.clip(ratio(slopes[0] - FLAT * powers[1], slopes[0] - slopes[1]), 0, 1)
    turn = last + step * share
    return jnp.where(rising.all(axis=0), REACH, jnp.maximum(turn - MARGIN, turn / 2))


def _solve(
    miss: Callable[..., tuple[Array, Array]], parts: tuple, guess: Array, low: Array, high: Array
) -> Array:
    """The root of a rising `miss(parts, x)`, which gives its value and slope, in a bracket.

    Newton's steps fall back on bisection. Two last steps carry the first three derivatives.
    """
    fixed, guess, low, high = jax.lax.stop_gradient((parts, guess, low, high))
    close = jnp.finfo(guess.dtype).eps ** 0.5

    def improve(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = miss(fixed, x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = x - value / slope
        inside = (newton >= low) & (newton <= high) & ((count < 8) | (count % 2 == 0))
        done = (jnp.abs(value) <= close * jnp.minimum(slope, 1)) | (
            high - low <= 4 * close**2 * jnp.abs(x)
        )
        done |= jnp.isnan(value) | (inside & (jnp.abs(newton - x) <= 4 * close**2 * jnp.abs(x)))
        x = jnp.where(done, x, jnp.where(inside, newton, (low + high) / 2))
        return x, low, high, done.all(), count + 1

    state = *jnp.broadcast_arrays(jnp.clip(guess, low, high), low, high), False, 0
    x = jax.lax.while_loop(lambda s: ~s[3] & (s[4] < 100), improve, state)[0]
    for _ in range(2):
        step = ratio(*miss(parts, x))
        # Where the function is too flat for Newton's step, only its derivatives are taken.
        plain = jax.lax.stop_gradient(step)
        x = x - (step - jnp.where(jnp.abs(plain) > 8 * close * (1 + jnp.abs(x)), plain, 0))
    return x
