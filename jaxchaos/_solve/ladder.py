"""Refinement under `jit` and `vmap`: a few fixed methods, each run only if those before fall short.

A search reads each attempt to size the next, which traced code cannot do. Here all are compiled,
so a ladder is kept short.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._law.method import AbstractMethod, Attempt
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem, Status
from .._support.chunks import when
from .._support.compilation import compiled
from .choice import Choice, selected
from .refinement import has_narrow_feature
from .solution import Solution, to_solution


class Ladder(AbstractMethod):
    """The first of these methods that meets `max_error`, or else the one that comes nearest.

    Its own `max_error` counts where a solve asks for no estimate.
    """

    _takes_own_way = True

    def __init__(self, rungs: tuple[AbstractMethod, ...], max_error: float):
        self.rungs, self.max_error = rungs, max_error

    def _footprint(self, problem: InitialValueProblem) -> int:
        return sum(rung._footprint(problem) for rung in self.rungs)

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        outcome, error = _climbed(self, max_error or self.max_error, problem.scanned())
        return Attempt(outcome, None if max_error is None else error, self)


def ladder_of(rungs: list[AbstractMethod], max_error: float) -> AbstractMethod:
    """Return the ladder of these methods, or the method itself if there is only one."""
    return Ladder(tuple(rungs), max_error) if len(rungs) > 1 else rungs[0]


@functools.partial(compiled, static=(0, 1))
def _climbed(
    ladder: Ladder, max_error: float, problem: InitialValueProblem
) -> tuple[Outcome, Float[Array, " time"]]:
    """Run the rungs until one meets `max_error`, and return the best outcome and its error.

    The outcome's law is a `Choice`, which holds a solution for every rung.
    """
    parts, chosen, goes_on = [], jnp.int32(0), jnp.bool_(True)
    least = jnp.full_like(problem.horizon, jnp.inf)
    for number, rung in enumerate(ladder.rungs):
        tried = jax.jit(functools.partial(_tried, rung, max_error))
        if number == 0:
            part, final = tried(problem)
        else:
            # Under `vmap` the members that are served already run too. As bad input they end soon.
            posed = dataclasses.replace(problem, x0=jnp.where(goes_on, problem.x0, jnp.nan))
            empty = jax.tree.map(jnp.zeros_like, tried.eval_shape(posed))
            part, final = when(goes_on, lambda _, tried=tried, posed=posed: tried(posed), empty)
        worst = jnp.where(jnp.isnan(part.error).any(), jnp.inf, part.error.max())
        better = goes_on & (worst < least)
        chosen, least = jnp.where(better, number, chosen), jnp.where(better, worst, least)
        goes_on &= (least > max_error) & ~final
        parts.append(dataclasses.replace(part, _problem=problem))

    variance, error, stats = selected(chosen, [(a.variance, a.error, a.stats) for a in parts])
    law, unknown = Choice.among(parts, chosen), jnp.full_like(least, jnp.nan)
    variance = variance.reshape(len(error), -1)
    return Outcome(law, variance, stats["status"], stats["num_steps"], unknown), error


def _tried(
    method: AbstractMethod, max_error: float, problem: InitialValueProblem
) -> tuple[Solution, Array]:
    """Return a method's solution, and whether no later rung could do better."""
    attempt = method._solve(problem, max_error)
    refused = attempt.outcome.status >= Status.BAD_INPUT
    final = refused | has_narrow_feature(problem, attempt, max_error)
    return to_solution(problem, attempt, max_error), final
