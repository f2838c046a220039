"""The error of any statistic, from its gaps to the same statistic of other solves."""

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

# A scalar law is held against this mesh, if the mesh's own error is below the second figure.
PEER, PEER_ERROR = Spectral(16), 1e-5


def comparisons(method: AbstractMethod, problem: InitialValueProblem) -> list[Comparison]:
    """The method's own, or else a fine mesh. Of a batch, the first member decides.

    Traced code cannot ask whether the mesh holds the law. If not, the error comes out too large.
    """
    problem = jax.tree.map(lambda a: a[(0,) * (problem.ts.ndim - 1)], problem)
    if len(problem.x0) > 1 or method._checks_its_tails(problem):
        return method._comparisons(problem)
    if is_concrete(problem) and outermost() and PEER._solve(problem, 1.0).worst > PEER_ERROR:
        return method._comparisons(problem)
    return [Comparison(PEER, STEPS, 1.2), Comparison(PEER._checker(problem.scanned()), STEPS, 0.5)]


def checked_statistic(statistic: Callable[..., PyTree]) -> Callable[..., PyTree]:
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


def error_parts(own: PyTree, others: list[PyTree], used: list[Comparison]) -> tuple[PyTree, PyTree]:
    """From the steps and from the points. They are infinite where another solve has failed."""

    def part(number: int, own: Array, *others: Array) -> Array:
        squares = jnp.zeros(jnp.shape(own), jnp.result_type(own, 1.0))
        for other, comparison in zip(others, used, strict=True):
            if comparison.part == number:
                gap = jnp.where(own == other, 0, own * 1.0 - other)
                gap = jnp.where(jnp.isnan(other) & ~jnp.isnan(own), jnp.inf, gap)
                squares = jnp.hypot(squares, comparison.weight * gap)
        return squares

    own, others = jax.lax.stop_gradient((own, others))
    steps, points = (
        jax.tree.map(functools.partial(part, n), own, *others) for n in (STEPS, POINTS)
    )
    return steps, points


def relative(errors: PyTree, values: PyTree) -> Float[Array, ""]:
    """The largest error, over the largest finite value."""
    error, value = (
        jnp.concatenate([jnp.ravel(a) * 1.0 for a in jax.tree.leaves(b)]) for b in (errors, values)
    )
    largest = jnp.max(jnp.abs(value), where=jnp.isfinite(value), initial=0)
    error = jnp.max(error, initial=0)
    return jnp.where(error == 0, 0, error / largest)
