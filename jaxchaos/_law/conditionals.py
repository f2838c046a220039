"""The density of an expansion, as a mixture of conditional laws.

With all Gaussians but one held fixed, X is a polynomial P in that one, z. If P rises, then X ≤ x
just where z ≤ P⁻¹(x). A quadrature with the weights w over the other Gaussians therefore gives

    cdf(x) = Σ w Φ(z),        pdf(x) = Σ w φ(z) / P′(z),        z = P⁻¹(x).

Both are smooth in x and in the coefficients. Far out a polynomial may turn back, so from a little
before that place it is continued as a straight line.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._expansion import multi_indices as mi
from .._expansion import quadrature
from .._expansion.hermite import psi
from .._expansion.index_set import IndexSet
from .._support.numerics import einsum, safe_divide, safe_norm, safe_sqrt
from .._support.roots import find_root
from .boxes import PerPoint

# A polynomial is followed out to this z, beyond which lies a mass of 2e-33.
REACH = 12.0
# It is followed only until this far before it turns back, where the density would be infinite. A
# larger margin leaves a lower false peak there, and replaces more of the law by a straight line.
MARGIN = 0.5
# It counts as turning where its slope falls below this share of the slope at 0. The trade is the
# same.
FLAT = 0.01
# The conditionals of a law with over 4 Gaussians. More are more exact, and slow each query.
SOBOL_POINTS = 512
# About the least number of parts of an `unfolded` law. More are slower, and blur a fold less.
NARROW_PARTS = 4096


class Conditionals(NamedTuple):
    """Rising polynomials in a standard Gaussian z, continued straight outside [low, high]."""

    weights: Float[Array, " parts"]
    powers: Float[Array, "powers parts"]
    low: Float[Array, " parts"]
    high: Float[Array, " parts"]

    def at(self, z: PerPoint) -> Float[Array, "points parts"]:
        """Return the value of each polynomial at each z."""
        inner = jnp.clip(z[:, None], self.low[None], self.high[None])
        value, slope = _horner(self.powers, inner)
        return value + slope * (z[:, None] - inner)

    def invert(
        self, x: PerPoint
    ) -> tuple[Float[Array, "points parts"], Float[Array, "points parts"]]:
        """Return the z at which each polynomial reaches x, and its slope there."""
        ends = jnp.stack([self.low, self.high])
        reached, _ = _horner(self.powers, ends)
        x = x[:, None]
        inner = jnp.where(x < reached[:1], reached[:1], jnp.where(x > reached[1:], reached[1:], x))

        guess = (inner - self.powers[:1]) / self.powers[1:2]
        z = find_root(_value_residual, (self.powers, inner), guess, ends[:1], ends[1:])
        _, slope = _horner(self.powers, z)
        return z + (x - inner) / slope, slope

    def tails(self, x: PerPoint) -> tuple[PerPoint, PerPoint, PerPoint]:
        """Return P(X ≤ x), P(X > x) and the density. A small tail keeps its digits."""
        z, slope = self.invert(x)
        z = jnp.clip(z, -40, 40)
        left = z < 0
        beyond = normal_cdf(jnp.where(left, z, -z))
        density = jnp.exp(-z * z / 2) / (slope * math.sqrt(2 * math.pi))
        parts = [jnp.where(left, beyond, 1 - beyond), jnp.where(left, 1 - beyond, beyond), density]
        below, above, density = einsum("kql,l->kq", jnp.stack(parts), self.weights)
        return below, above, density

    def score(self, x: PerPoint) -> tuple[PerPoint, PerPoint]:
        """Return Φ⁻¹(cdf), which is nearly straight and exact in both tails, and its slope."""
        below, above, density = self.tails(x)
        least = math.sqrt(jnp.finfo(x.dtype).tiny)
        z = ndtri(jnp.maximum(jnp.where(below < above, below, above), least))
        z = jnp.where(below < above, z, -z)
        return z, density * math.sqrt(2 * math.pi) * jnp.exp(z * z / 2)

    def quantile(self, z: PerPoint) -> PerPoint:
        """Return the x whose `score` is z. The conditionals' own quantiles bracket it."""
        fixed, level = jax.lax.stop_gradient((self, z))
        each = fixed.at(level)
        guess = fixed.rough_quantile(level)
        return find_root(_score_residual, (self, z), guess, each.min(axis=1), each.max(axis=1))

    def rough_quantile(self, z: PerPoint) -> PerPoint:
        """Return about the x whose score is z, by sorting some points of each conditional."""
        x, masses = (a.ravel() for a in self._points())
        x, masses = jax.lax.sort((x, masses), num_keys=1, is_stable=False)
        below, above = jnp.cumsum(masses), jax.lax.cumsum(masses, reverse=True)
        odds = jnp.log(below - masses / 2) - jnp.log(above - masses / 2)
        odds = jnp.clip(jnp.nan_to_num(odds), -200, 200)
        return jnp.interp(jnp.log(normal_cdf(z) / normal_cdf(-z)), odds, x)

    def moments(self) -> tuple[Array, Array]:
        """Return E X and E X²."""
        x, masses = self._points()
        return jnp.sum(masses * x), jnp.sum(masses * x * x)

    def _points(self) -> tuple[Array, Array]:
        """Return the points and masses of the trapezoidal rule in z, for each conditional."""
        z = np.linspace(-9, 9, 37, dtype=self.low.dtype)
        masses = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
        return self.at(jnp.asarray(z)), masses[:, None] * self.weights[None]


def conditionals(
    indices: IndexSet, weights: Float[Array, " nodes"], coefficients: Float[Array, "nodes alpha"]
) -> Conditionals:
    """Return the rising conditionals of a mixture of expansions whose spread is about 1."""
    whole = raw_conditionals(indices, weights, coefficients)
    # Since −z is a standard Gaussian too, a polynomial that falls at 0 is mirrored.
    odd = np.arange(len(whole.powers))[:, None] % 2 == 1
    powers = jnp.where(odd & (whole.powers[1:2] < 0), -whole.powers, whole.powers)
    # A node without noise becomes a very narrow Gaussian.
    powers += np.eye(len(powers), 1, -1, powers.dtype) * jnp.finfo(powers.dtype).eps
    low, high = jax.vmap(_rising_until, (None, 0))(powers, jnp.array([-1, 1], powers.dtype))
    return Conditionals(whole.weights, powers, -low, high)


def unfolded(raw: Conditionals) -> Conditionals:
    """Return the law as a mixture of narrow Gaussians, which needs no polynomial to rise.

    A standard Gaussian is z = r η + s ζ for two others, if r² + s² = 1. For η on an even grid, each
    polynomial is nearly straight in ζ, and becomes the Gaussian of its mean and its variance.
    """
    count = max(NARROW_PARTS // len(raw.weights), 65)
    eta = np.linspace(-6, 6, count, dtype=raw.low.dtype)
    s = 0.7 * (eta[1] - eta[0])  # Any less, and the density would show the grid.
    masses = np.exp(-eta * eta / 2) / np.exp(-eta * eta / 2).sum()
    zeta, shares = (a.ravel().astype(eta.dtype) for a in quadrature.gauss([3]))
    z = np.sqrt(1 - s * s) * eta[None] + s * zeta[:, None]
    values = raw.at(jnp.asarray(z.ravel())).reshape(3, -1)
    mean = einsum("k,kp->p", shares, values)
    std = safe_sqrt(einsum("k,kp->p", shares, (values - mean[None]) ** 2))
    far, powers = jnp.full_like(mean, REACH), jnp.stack([mean, std + jnp.finfo(std.dtype).eps])
    return Conditionals((masses[:, None] * raw.weights[None]).ravel(), powers, -far, far)


def raw_conditionals(
    indices: IndexSet, weights: Float[Array, " nodes"], coefficients: Float[Array, "nodes alpha"]
) -> Conditionals:
    """Return the conditional polynomials as they are, whether they rise or not."""
    dtype, columns = coefficients.dtype, indices.modes * indices.noises
    points, masses, to_powers = _tables(columns, max(indices.order, 1), len(weights) > 1)
    points, masses, to_powers = (jnp.asarray(a, dtype) for a in (points, masses, to_powers))
    first = np.flatnonzero(mi.orders(indices._factors) == 1)

    def of_node(c: Array) -> Array:
        xi = points
        if columns > 2:
            # A reflection turns the first axis to where X rises fastest, so that the few points
            # across it matter least. With two modes, the first is that already.
            rise = jnp.zeros(columns, dtype).at[indices._factors[first, 0]].set(c[first])
            mirror = rise.at[0].add(jnp.where(rise[0] < 0, -1, 1) * safe_norm(rise, 0))
            mirror = safe_divide(mirror, safe_norm(mirror, 0))
            xi = xi - 2 * mirror[:, None] * einsum("c,cq->q", mirror, xi)[None]
        change = einsum("a,aq->q", c[1:], psi(indices, xi)[1:]).reshape(len(to_powers), -1)
        return einsum("nz,zl->nl", to_powers, change).at[0].add(c[0])

    powers = jax.vmap(of_node, out_axes=1)(coefficients).reshape(len(to_powers), -1)
    far = jnp.full(powers.shape[1], jnp.inf, dtype)
    return Conditionals((weights[:, None] * masses[None]).ravel(), powers, -far, far)


@functools.cache
def _tables(columns: int, degree: int, mixture: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points in all Gaussians, the conditionals' weights, and a map to powers.

    Each conditional has degree + 1 Gauss points along z. The map takes its values there to its
    coefficients of 1, z, z², and so on.
    """
    if columns <= 4:
        across = quadrature.gauss([2 if mixture else 5 if columns == 2 else 7] * (columns - 1))
    else:
        points, masses = quadrature.sobol(np.ones(columns - 1), max(SOBOL_POINTS, 4 * columns))
        whitened = np.linalg.solve(np.linalg.cholesky(points * masses @ points.T), points)
        across = quadrature.Rule(whitened, masses)
    hermite_e = np.polynomial.hermite_e
    along, masses = hermite_e.hermegauss(degree + 1)
    values = hermite_e.hermevander(along, degree).T
    to_hermite = values * masses / np.sum(values**2 * masses, axis=1, keepdims=True)
    each = [np.pad(hermite_e.herme2poly([0] * n + [1]), (0, degree - n)) for n in range(degree + 1)]
    points = [np.repeat(along, len(across.weights))[None], np.tile(across.points, len(along))]
    return np.vstack(points), across.weights, np.array(each).T @ to_hermite


def normal_cdf(z: Array) -> Array:
    """Return Φ(z), with all its digits in the lower tail."""
    return jax.lax.erfc(-z / math.sqrt(2)) / 2


def _value_residual(parts: tuple[Array, Array], z: Array) -> tuple[Array, Array]:
    value, slope = _horner(parts[0], z)
    return value - parts[1], slope


def _score_residual(parts: tuple[Conditionals, Array], x: Array) -> tuple[Array, Array]:
    score, slope = parts[0].score(x)
    return score - parts[1], slope


@jax.custom_jvp
def _horner(powers: Array, z: Array) -> tuple[Array, Array]:
    """Return each polynomial's values and slopes, for z of shape (points, parts)."""
    value, slope = powers[-1][None] + 0 * z, jnp.zeros_like(z)
    for n in reversed(range(len(powers) - 1)):
        value, slope = value * z + powers[n][None], slope * z + value
    return value, slope


@_horner.defjvp
def _horner_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """Differentiate in closed form, as JAX would store and compile each step of the recursion."""
    (powers, z), (moved, step) = primals, tangents
    n = np.arange(len(powers), dtype=z.dtype)[:, None]
    terms = jnp.stack([z**i for i in range(len(powers))], axis=1)
    value, slope = _horner(powers, z)
    _, bend = _horner((n * powers)[1:], z) if len(powers) > 1 else (0, 0 * z)
    value_change = jnp.sum(terms * moved[None], axis=1) + slope * step
    slope_change = jnp.sum(terms[:, :-1] * (n * moved)[None, 1:], axis=1) + bend * step
    return (value, slope), (value_change, slope_change)


def _rising_until(powers: Array, side: Array) -> Float[Array, " parts"]:
    """Return how far from 0 each polynomial is followed on one side.

    The turn is interpolated between the points of a grid, so that it moves with the powers.
    """
    step = MARGIN / 2
    z = jnp.arange(0, REACH + MARGIN + step, step, dtype=powers.dtype)[:, None]
    fixed = jax.lax.stop_gradient(powers)
    rising = _horner(fixed, side * z)[1] > FLAT * fixed[1:2]
    last = step * (jnp.argmin(rising, axis=0).astype(powers.dtype) - 1)
    _, slopes = _horner(powers, side * jnp.stack([last, last + step]))
    share = jnp.clip(safe_divide(slopes[0] - FLAT * powers[1], slopes[0] - slopes[1]), 0, 1)
    turn = last + step * share
    return jnp.where(rising.all(axis=0), REACH, jnp.maximum(turn - MARGIN, turn / 2))
