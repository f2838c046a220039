"""The law from a few starting points, as the mixture of the laws from each.

One cloud of nodes holds the moments of such a law, but not the shape of parts that are far narrower
than the gaps between them. So what reads that shape solves from each point by itself. Arrays here
have an axis for the parts before that of time.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.conditionals import normal_cdf
from .._law.method import AbstractMethod
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem
from .._model.start import Points
from .._support.chunks import map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_derivative, tangent_only
from .._support.numerics import safe_divide

# Each point costs a solve, which for a vector takes a hundred times as long.
MAX_SCALAR_POINTS, MAX_VECTOR_POINTS = 64, 16
# At which the quantiles of each part are tabulated. Beyond 5, float32 rounds their level to 1.
SCORES = np.linspace(-5, 5, 321)
LEVELS = np.array([math.erfc(-z / 2**0.5) / 2 for z in SCORES])


def count_of_parts(problem: InitialValueProblem) -> int:
    """How many points the start has, or 0 if it is of another kind or has too many."""
    if not isinstance(problem.start, Points):
        return 0
    count, size = problem.start.values.shape[-2:]
    return count * (count <= (MAX_SCALAR_POINTS if size == 1 else MAX_VECTOR_POINTS))


@functools.partial(compiled, static=(0,))
def from_each_point(
    method: AbstractMethod, problem: InitialValueProblem
) -> tuple[Float[Array, " parts"], InitialValueProblem, Outcome]:
    """The masses of the points, and the problem and the outcome of each."""
    assert isinstance(problem.start, Points)
    masses, values = problem.start.masses, problem.start.values

    def solved(x0: Array) -> tuple[InitialValueProblem, Outcome]:
        part = dataclasses.replace(problem, x0=x0, start=None)
        return part, method._solve(part, None).outcome

    # A point without weight may lie outside the model's domain.
    starts = jnp.where(masses[:, None] > 0, values, values[None, jnp.argmax(masses)])
    return masses, *map_each(solved, starts, 16 if values.shape[1] == 1 else 1)


@jax.jit
def mixed_quantile(
    masses: Float[Array, " parts"],
    tables: Float[Array, "parts scores"],
    quantiles: Float[Array, "parts levels"],
    q: Float[Array, " levels"],
) -> Float[Array, " levels"]:
    """It lies between the `quantiles` that the parts have at the same level, and is bisected there.

    The `tables` hold their quantiles at `SCORES`, between which each score is taken as straight. So
    the result has first derivatives only, and none at an atom.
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

    *fixed, level = jax.lax.stop_gradient((masses, tables, q))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        reached = cdf(*fixed, middle) >= level
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    low, high = jax.lax.stop_gradient((quantiles.min(axis=0), quantiles.max(axis=0)))
    inner = (q > 0) & (q < 1) & jnp.isfinite(high - low)
    ends = jnp.where(inner, low - (high - low), 0), jnp.where(inner, high, 0)
    x = jax.lax.fori_loop(0, 2 * jnp.finfo(q.dtype).nmant, halve, ends)[1]
    density = jax.jvp(functools.partial(cdf, *fixed), (x,), (jnp.ones_like(x),))[1]
    # The implicit function theorem, for cdf(x) = q.
    excess = cdf(masses, tables, x) - q
    nans = nan_derivative(excess + tables.sum(), density == 0) + nan_derivative(excess, order=2)
    x += nans - safe_divide(tangent_only(excess), density)
    return jnp.where(inner, x, jnp.where(q == 0, low, high))
