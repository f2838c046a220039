"""The law from several starting points, as the mixture of the laws from each.

If the start lies in part i with probability mᵢ, and Fᵢ is the cdf of X from that part, then X has
the cdf F = Σ mᵢ Fᵢ. Densities and expectations mix likewise, and a quantile solves F(x) = q.

One cloud of nodes holds the moments of such a law, but not the shape of parts that are far narrower
than the gaps between them. So a statistic that reads the shape solves from each point by itself.
Many points stand for a smooth law, and are parted only where they lie in separate clumps.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._law.conditionals import normal_cdf
from .._law.method import AbstractMethod
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem
from .._model.start import MAX_ENTRIES, Points, Quadrature
from .._support.checks import concrete_tree
from .._support.chunks import map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_derivative, tangent_only
from .._support.numerics import safe_divide
from .._support.roots import bisect
from .reading import unjudged

# The most parts of a start. More keep the shape of more starts, but each costs a solve, which for a
# vector takes a hundred times as long.
MAX_SCALAR_PARTS, MAX_VECTOR_PARTS = 64, 16
# Clumps are so many standard deviations apart, with this mass or more on either side of the gap.
# Larger values would blur clumps together. Smaller ones would part the draws from a smooth law,
# which only costs time.
GAP, HEAVY = 0.1, 0.05
# The normal scores at which each part's quantiles are tabulated. More follow a skewed part better,
# and cost a quantile each. Beyond 5, float32 rounds their level to 1.
SCORES = np.linspace(-5, 5, 51)
LEVELS = np.array([math.erfc(-z / 2**0.5) / 2 for z in SCORES])

# For each part, the numbers of its points. It is filled up with −1.
Groups = Int[np.ndarray, "parts points"]


def groups_of(problem: InitialValueProblem) -> Groups | None:
    """Return the points of each part of the start, or None if it is solved as one.

    A few points are a part each. Many are parted by their clumps on every axis, which takes
    concrete values and one start. The problem may be that of a batch.
    """
    if not isinstance(start := problem.start, Points) or isinstance(start, Quadrature):
        return None
    count, size = start.values.shape[-2:]
    most = MAX_SCALAR_PARTS if size == 1 else MAX_VECTOR_PARTS
    if count <= most:
        return np.arange(count)[:, None]
    if start.values.ndim > 2 or (start := concrete_tree(start)) is None:
        return None
    weights = np.ones(count) if start.weights is None else start.weights
    labels = [_clumps(x, weights / weights.sum()) for x in start.values.T]
    _, labels, sizes = np.unique(labels, axis=1, return_inverse=True, return_counts=True)
    width = max(sizes.max(), most + 1)  # So that no part is parted again.
    if not 1 < len(sizes) <= most or len(sizes) * width * size > MAX_ENTRIES:
        return None
    members = (np.flatnonzero(labels.ravel() == n) for n in range(len(sizes)))
    return np.array([np.pad(a, (0, width - len(a)), constant_values=-1) for a in members])


def _clumps(x: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Label each point by the number of wide gaps below it."""
    order = np.argsort(x)
    below, std = np.cumsum(masses[order])[:-1], np.sqrt(masses @ (x - masses @ x) ** 2)
    wide = (np.diff(x[order]) > GAP * std) & (np.minimum(below, 1 - below) >= HEAVY)
    return np.searchsorted(x[order][:-1][wide], x)


@functools.partial(compiled, static=(0,))
def solve_parts(
    method: AbstractMethod, groups: Int[Array, "parts points"], problem: InitialValueProblem
) -> tuple[Float[Array, " parts"], InitialValueProblem, Outcome]:
    """Solve from each part of the start, and return their masses, problems and outcomes."""
    assert isinstance(problem.start, Points)
    weights = jnp.where(groups < 0, 0, problem.start.masses[groups])
    # A point without weight may lie outside the model's domain.
    heaviest = jnp.argmax(problem.start.masses)
    values = problem.start.values[jnp.where(weights > 0, groups, heaviest)]

    def solved(part: Points) -> tuple[InitialValueProblem, Outcome]:
        x0, start = part._flat(values.dtype) if len(part.values) > 1 else (part.values[0], None)
        alone = dataclasses.replace(problem, x0=x0, start=start)
        return alone, method._solve(alone, None).outcome

    masses = weights.sum(axis=1)
    # A part without mass gets equal weights, so that they can be normalised.
    parts = Points(values, weights + (masses == 0)[:, None])
    return masses, *map_each(solved, parts, 16 if values.shape[2] == 1 else 1)


class Mixture(NamedTuple):
    """The solutions from the parts of a start. Its statistics have a `Solution`'s shapes."""

    masses: Float[Array, "*batch parts"]
    parts: Any  # A `Solution` whose last batch axis runs over the parts.

    def average(self, statistic: Callable[[Any], PyTree]) -> PyTree:
        """Return Σ mᵢ statistic(part i), for a statistic that is linear in the law."""

        def mixed(values: Array) -> Array:
            masses = jnp.expand_dims(self.masses, range(self.masses.ndim, values.ndim))
            return jnp.sum(masses * values, axis=self.masses.ndim - 1)

        return jax.tree.map(mixed, statistic(self.parts))

    def quantile(self, q: Array) -> Array:
        """Return the quantiles, by `_quantile` for each member, time and component."""
        times, quantiles = self.parts.ts.shape, self.parts.quantile(q)
        with unjudged():  # The far ends of the table are hardly read.
            tables = self.parts.quantile(LEVELS).reshape(*times, len(LEVELS), -1)
        each = jax.vmap(jax.vmap(_quantile, (None, 2, 2, None), 1), (None, 1, 1, None))
        for _ in self.masses.shape[:-1]:
            each = jax.vmap(each, (0, 0, 0, None))
        result = each(self.masses, tables, quantiles.reshape(*times, q.size, -1), q.ravel())
        return result.reshape(*times[:-2], *quantiles.shape[len(times) - 1 :])

    def sample(self, key: PRNGKeyArray, n: int) -> Array:
        """Return `n` draws, each from a part that is picked by its mass."""
        (first, second), axis = jax.random.split(key), self.masses.ndim - 1
        level = jax.random.uniform(first, (1,) * (axis + 1) + (n,), self.masses.dtype)
        below, draws = jnp.cumsum(self.masses, axis) - self.masses, jnp.zeros((), level.dtype)
        for i in range(self.masses.shape[-1]):
            part = jax.tree.map(functools.partial(jnp.take, indices=i, axis=axis), self.parts)
            new, chosen = part.sample(second, n), level >= below[..., i, None, None]
            draws = jnp.where(jnp.expand_dims(chosen, range(chosen.ndim, new.ndim)), new, draws)
        return draws


@jax.jit
def _quantile(
    masses: Float[Array, " parts"],
    tables: Float[Array, "parts scores"],
    quantiles: Float[Array, "parts levels"],
    q: Float[Array, " levels"],
) -> Float[Array, " levels"]:
    """Solve F(x) = Σ mᵢ Fᵢ(x) = q by bisection.

    Below the least of the parts' `quantiles` at q every Fᵢ is under q, and from the greatest on
    none is, so these bracket the root. The `tables` hold each part's quantiles at `SCORES`. Between
    them the score Φ⁻¹(Fᵢ(x)) is taken as linear in x, which is exact for a Gaussian part.

    The bisection is not differentiated. F(x) = q gives dx = (dq − dF) / F′(x), with dF taken at a
    fixed x. As the scores have kinks, the second derivative is NaN, and so is the first where F′ =
    0, as at an atom.
    """
    scores = jnp.asarray(SCORES, q.dtype)

    def cdf(masses: Array, tables: Array, x: Array) -> Array:
        def score(table: Array) -> Array:
            i = jnp.clip(jnp.searchsorted(table, x, side="right"), 1, len(table) - 1)
            width = table[i] - table[i - 1]
            at_an_atom = jnp.where(x < table[i], -jnp.inf, jnp.inf)
            share = jnp.where(width > 0, safe_divide(x - table[i - 1], width), at_an_atom)
            return jnp.clip(scores[i - 1] + share * (scores[1] - scores[0]), -40, 40)

        return jnp.sum(masses[:, None] * normal_cdf(jax.vmap(score)(tables)), axis=0)

    fixed = functools.partial(cdf, *jax.lax.stop_gradient((masses, tables)))
    low, high = jax.lax.stop_gradient((quantiles.min(axis=0), quantiles.max(axis=0)))
    inner = (q > 0) & (q < 1) & jnp.isfinite(high - low)
    ends = jnp.where(inner, low - (high - low), 0), jnp.where(inner, high, 0)
    x = bisect(lambda _, x, __: fixed(x) >= q, *ends, 2 * jnp.finfo(q.dtype).nmant)[1]
    density = jax.jvp(fixed, (x,), (jnp.ones_like(x),))[1]
    # The implicit function theorem, for cdf(x) = q.
    excess = cdf(masses, tables, x) - q
    nans = nan_derivative(excess + tables.sum(), density == 0) + nan_derivative(excess, order=2)
    x += nans - safe_divide(tangent_only(excess), density)
    return jnp.where(inner, x, jnp.where(q == 0, low, high))
