"""Reading the attempts of a search, on the host."""

import jax
import numpy as np

from .._law.error import mean_rounding
from .._law.method import Attempt
from .._model.problem import InitialValueProblem, Status
from .._model.stiffness import stiffness
from .._support.checks import concrete_value
from .._support.compilation import compiled

TRACED = (
    "Auto needs concrete inputs, and cannot run under jit, vmap or grad. Solve once with a plain "
    "call, then pass method=sol.method."
)
SAFETY = 0.8  # The estimate must be this far within `max_error`, as it is only an estimate.
MAX_FOLLOWED_STOPS = 256

_start_outside, _mean_rounding = map(compiled, (InitialValueProblem.start_outside, mean_rounding))


def worst_error(attempt: Attempt) -> float:
    error = concrete_value(attempt.error)
    if error is None:
        raise ValueError(TRACED)
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())


def worst_parts(attempt: Attempt) -> tuple[float, float]:
    """The largest errors from the steps, and from the cells or the paths."""
    parts = np.nan_to_num(np.array(attempt.parts), nan=np.inf, posinf=np.inf).max(axis=1)
    return (np.inf, np.inf) if failed(attempt) else (float(parts[0]), float(parts[1]))


def failed(attempt: Attempt) -> bool:
    return int(attempt.outcome.status) != Status.OK


def worst_rounding(attempt: Attempt) -> float:
    return float(np.nan_to_num(_mean_rounding(attempt.outcome)).max())


def is_rounding(attempt: Attempt) -> bool:
    """Whether the last digit of the mean is what limits the error."""
    return worst_error(attempt) < 4 * worst_rounding(attempt)


def is_beyond_refining(attempt: Attempt, target: float) -> bool:
    """Whether steps and points give little of the error. The rest is mass outside the domain."""
    if attempt.parts is None:
        return False
    return 2 * sum(worst_parts(attempt)) < worst_error(attempt) - target


def start_outside(problem: InitialValueProblem) -> float:
    return float(_start_outside(problem))


def stiffness_seen(problem: InitialValueProblem, attempts: list[Attempt]) -> float:
    """At the start, and where the last attempt ends if it is any good."""
    ends = [np.asarray(a.outcome.law.mean)[-1] for a in attempts[-1:] if worst_error(a) < 1]
    return max(stiffness(problem, x) for x in [np.asarray(problem.x0), *ends])


def least_segments(problem: InitialValueProblem) -> int:
    """Enough to end at each break in time."""
    if problem.breaks is None:
        return 1
    stops, jumps, _ = jax.tree.map(np.asarray, problem.breaks)
    pieces = 1 if jumps is None or jumps.incomplete else int(np.sum(jumps.ends < 1))
    count = int(np.sum(stops < 1))
    return max(pieces, 2 * count if count <= MAX_FOLLOWED_STOPS else 1)
