"""The error of any statistic, from its gaps to the same statistic of other solves.

Each `Comparison` belongs to the steps' part of the error or to the points', and has a weight w. A
part is √(Σ (w · gap)²) over its comparisons, and the error is the sum of the two parts. It is an
estimate and no bound.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._law.method import POINTS, STEPS, AbstractMethod, Comparison
from .._model.problem import InitialValueProblem
from .._spectral.spectral import Spectral
from .._support.checks import is_concrete
from .._support.compilation import outermost

# A scalar law is compared with this mesh, if the mesh's own error is below the second figure. A
# finer mesh holds more laws, and costs more. A higher figure uses the mesh more often, and counts
# more of its error as the statistic's.
PEER, PEER_ERROR = Spectral(16), 1e-5


def comparisons(method: AbstractMethod, problem: InitialValueProblem) -> list[Comparison]:
    """Return the solves to compare with: a fine mesh for a scalar, or else the method's own.

    Of a batch, the first member decides. Traced code cannot ask whether the mesh holds the law. If
    it does not, the error comes out too large.
    """
    problem = jax.tree.map(lambda a: a[(0,) * (problem.ts.ndim - 1)], problem)
    named = method._comparisons(problem)
    if len(problem.x0) > 1 or method._checks_its_tails(problem):
        if not named:
            raise ValueError(f"{method!r} names no solves to compare a statistic with.")
        return named
    readable = is_concrete(problem) and outermost()
    if named and readable and PEER._solve(problem, 1.0).worst > PEER_ERROR:
        return named
    return [Comparison(PEER, STEPS, 1.2), Comparison(PEER._checker(problem.scanned()), STEPS, 0.5)]


def checked_statistic(statistic: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a statistic so that it refuses to return anything but numbers."""
    if not callable(statistic):
        raise ValueError(
            "A statistic is a function of a solution, such as lambda sol: sol.quantile(0.001), "
            f"but got {statistic!r:.200}."
        )

    def numbers(sol: object) -> PyTree:
        value = statistic(sol)
        leaves = jax.tree.leaves(value)
        if callable(value) or not leaves or not all(map(eqx.is_array_like, leaves)):
            raise ValueError(f"The statistic must return numbers, but returned {value!r:.200}.")
        return value

    return numbers


def error_parts(
    value: PyTree, others: list[PyTree], used: list[Comparison]
) -> tuple[PyTree, PyTree]:
    """Return the errors from the steps and from the points. A failed solve makes one inf."""

    def part(number: int, value: Array, *others: Array) -> Array:
        squares = jnp.zeros(jnp.shape(value), jnp.result_type(value, 1.0))
        for other, comparison in zip(others, used, strict=True):
            if comparison.part == number:
                gap = jnp.where(value == other, 0, value * 1.0 - other)
                gap = jnp.where(jnp.isnan(other) & ~jnp.isnan(value), jnp.inf, gap)
                squares = jnp.hypot(squares, comparison.weight * gap)
        return squares

    value, others = jax.lax.stop_gradient((value, others))
    steps, points = (
        jax.tree.map(functools.partial(part, n), value, *others) for n in (STEPS, POINTS)
    )
    return steps, points


def relative(errors: PyTree, values: PyTree) -> Float[Array, ""]:
    """Return the largest error, divided by the largest finite value."""
    error, value = (
        jnp.concatenate([jnp.ravel(a) * 1.0 for a in jax.tree.leaves(b)]) for b in (errors, values)
    )
    largest = jnp.max(jnp.abs(value), where=jnp.isfinite(value), initial=0)
    error = jnp.max(error, initial=0)
    return jnp.where(error == 0, 0, error / largest)
