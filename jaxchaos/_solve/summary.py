"""An attempt as users see it."""

import jax.numpy as jnp
from jaxtyping import Array

from .._law.method import Attempt
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem, Status
from .._support.compilation import compiled
from .solution import Solution


def to_solution(
    problem: InitialValueProblem, attempt: Attempt, max_error: float | None
) -> Solution:
    outcome = attempt.outcome
    # The coefficients stay out of the compiled call, which would copy them.
    small = outcome._replace(law=None)
    ts, mean, variance, error, ok, stats = _summary(
        problem, outcome.law.mean, small, attempt.error, max_error, outcome.law.size
    )
    ok = jnp.zeros_like(ok) if attempt.falls_short else ok
    return Solution(ts, mean, variance, error, ok, stats, attempt.method, outcome.law, problem)


@compiled
def _summary(
    problem: InitialValueProblem,
    mean: Array,
    outcome: Outcome,
    error: Array | None,
    max_error: float | None,
    size: int,
) -> tuple:
    ts = jnp.asarray(problem.ts)
    shape = len(ts), *problem.model.structure.state_shape
    ok = jnp.broadcast_to(outcome.status == Status.OK, ts.shape)
    ok = ok if error is None or max_error is None else ok & (error <= max_error)
    error = jnp.full_like(ts, jnp.nan) if error is None else error
    stats = {
        "num_steps": outcome.steps,
        "num_coefficients": jnp.int32(size),
        "status": outcome.status,
    }
    return ts, mean.reshape(shape), outcome.variance.reshape(shape), error, ok, stats
