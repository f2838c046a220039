"""Refining a method until its error estimate is small enough."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._checks import concrete
from .._model.problem import Problem, Status
from .._progress import activity
from .attempts import TRACED, failed, is_rounding, stiffness_seen, worst_error, worst_rounding
from .base import AbstractMethod, Attempt
from .chaos import Chaos, default
from .enlargement import (
    MANY_STEPS,
    MAX_EXPANSIONS,
    MAX_SECONDS,
    completed_expansions,
    expansions,
    most_coefficients,
)
from .restarted import Restarted
from .stiffness import STIFF, rate

FIRST_SEGMENTS, MAX_SEGMENTS = 4, 16_384
# The estimate must be this far within `max_error`, as it is only an estimate.
SAFETY = 0.8
MAX_AFFINE_SEGMENTS = 1_000
MAX_FOLLOWED_STOPS = 256

Search = Callable[[Problem, float, list[Attempt]], Iterator[AbstractMethod]]


class Auto(AbstractMethod):
    """Refines until the error estimate is within `max_error`.

    A scalar state is solved by `Restarted` with ever more segments, up to 16,384. Otherwise up
    to 8 expansions are tried, each with more of the order or the modes that limited the last,
    and sparser as they near 1,500 coefficients (100,000 for an affine model), and none is begun
    after 30 s. A model that is too stiff for these gets `Chaos(tail="moments")`, with implicit
    steps where they pay. If nothing reaches `max_error`, the best result is returned, with an
    `AccuracyWarning`.

    It needs concrete inputs. Under a transformation, pass the `sol.method` of a plain call.

    Args:
        restart: `False` keeps to `Chaos`, whose result has coefficients and paths.

    Example:
        >>> import jaxchaos as jc
        >>> sde = jc.SDE.from_formulas("-sin(x)", "0.7")
        >>> print(f"{jc.solve(sde, 1.0, 1.0, method=jc.Auto(), max_error=1e-4).mean[0]:.4f}")
        0.4286
    """

    _least_cells = 0

    def __init__(self, restart: bool = True):
        self.restart = bool(restart)

    def _arguments(self) -> dict[str, Any]:
        return {} if self.restart else {"restart": False}

    def _advice(self, problem: Problem) -> str:
        single = problem.model.equations.dtype == np.float32
        method = "Restarted with more segments" if self._restarts(problem) else "a larger Chaos"
        return (
            f"Raise max_error, shorten the horizon, {'enable float64, ' if single else ''}or pass "
            f"{method}."
        )

    def _restarts(self, problem: Problem) -> bool:
        return self.restart and problem.model.equations.size == 1

    def _solve(self, problem: Problem, max_error: float | None) -> Attempt:
        if max_error is None:
            raise ValueError("Auto refines until max_error holds. Give a number, not None.")
        if not concrete(problem):
            raise ValueError(TRACED)
        problem, target = problem.scanned(), SAFETY * max_error
        attempts: list[Attempt] = []
        with activity() as show:
            for search in self._searches(problem, attempts):
                own: list[Attempt] = []
                for method in search(problem, target, own):
                    best = min(map(worst_error, attempts), default=math.inf)
                    so_far = f"; the least error so far is {best:.1e}" if best < math.inf else ""
                    show(f"Trying {method!r}{so_far}")
                    own.append(attempt := method._solve(problem, max_error))
                    if int(attempt.outcome.status) == Status.BAD_INPUT:
                        return attempt
                    if worst_error(attempt) <= target and not _too_long(problem, attempt):
                        return attempt
                    attempts.append(attempt)
        best = min(reversed(attempts), key=lambda a: (failed(a), worst_error(a)))
        return best._replace(finding=_finding(problem, attempts))

    def _searches(self, problem: Problem, attempts: list[Attempt]) -> Iterator[Search]:
        """Each follows if the `attempts` of those before it fell short."""
        affine = problem.model.equations.highest_degree <= 1
        if self._restarts(problem):
            yield functools.partial(_segments, self._least_cells)
        # Affine expansions keep small noise on a large state, which restarts round away.
        if not attempts or (affine and stiffness_seen(problem, attempts) < STIFF):
            yield functools.partial(expansions, STIFF)
        stiffness = stiffness_seen(problem, attempts)
        if stiffness < (STIFF / 10 if affine else STIFF) or is_rounding(attempts[-1]):
            return
        yield completed_expansions
        # A wide law may still come from a slow noise, which a larger expansion resolves.
        if not affine and not self._restarts(problem) and stiffness < MANY_STEPS:
            yield functools.partial(expansions, math.inf)

    def _first(self, problem: Problem) -> AbstractMethod:
        return (
            Restarted(FIRST_SEGMENTS)
            if self._restarts(problem)
            else default(problem.model.equations)
        )

    def _choice(self, problem: Problem, max_error: Any, so_far: AbstractMethod) -> AbstractMethod:
        """The larger of `so_far` and the method for one member of a batch, unless it fails."""
        attempt = self._solve(problem, max_error)
        if failed(attempt):
            return so_far
        return max(
            attempt.method, so_far, key=lambda method: (*_for_stiffness(method), _effort(method))
        )


class Impatient(Auto):
    """For a single answer, where compiling is the cost: one size of the law serves most counts."""

    _least_cells = 101


def _effort(method: Any) -> int:
    return method.segments if isinstance(method, Restarted) else len(method.indices)


def _for_stiffness(method: AbstractMethod) -> tuple[bool, bool]:
    if not isinstance(method, Chaos):
        return False, False
    return method.tail == "moments", method.solver is not None


def _too_long(problem: Problem, attempt: Attempt) -> bool:
    """Whether segments give the value, but would not give its derivatives."""
    return isinstance(attempt.method, Restarted) and attempt.method.segments < min(
        _least_segments(problem, not np.asarray(attempt.outcome.variance).any()), MAX_SEGMENTS
    )


def _least_segments(problem: Problem, relaxing: bool) -> int:
    """Enough to end at each break in time, and if asked for, one for each relaxation time."""
    least = math.ceil(rate(problem) * float(problem.elapsed[-1])) if relaxing else 1
    if problem.breaks is None:
        return least
    stops, jumps = jax.tree.map(np.asarray, problem.breaks)
    pieces = 1 if jumps is None or jumps.incomplete else int(np.sum(jumps.ends < 1))
    count = int(np.sum(stops < 1))
    return max(least, pieces, 2 * count if count <= MAX_FOLLOWED_STOPS else 1)


def _finding(problem: Problem, attempts: list[Attempt]) -> str:
    """Why the search ended."""
    restarts = [a.method.segments for a in attempts if isinstance(a.method, Restarted)]
    errors = list(map(worst_error, attempts))
    if MAX_SEGMENTS in restarts:
        return f"This is the best that Auto found within its budget of {MAX_SEGMENTS:,} segments."
    if restarts or (len(errors) > 2 and min(errors[:-2]) <= 1.2 * min(errors[-2:])):
        return "This is the best that Auto found: refining no longer lowers the error."
    return (
        f"This is the best that Auto found within its budget of at most {MAX_EXPANSIONS} "
        f"expansions of {most_coefficients(problem):,} coefficients in {MAX_SECONDS} s."
    )


def _segments(
    cells: int, problem: Problem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """Ever more segments, as many as an error of second or third order would need."""
    segments = max(FIRST_SEGMENTS, _least_segments(problem, False))
    while True:
        yield Restarted(segments, cells=max(cells, Restarted(segments).cells))
        errors = [worst_error(attempt) for attempt in attempts]
        if len(errors) == 1 and (errors[0] > 1 or _too_long(problem, attempts[0])):
            least = _least_segments(problem, True)
            # An affine model has a cheaper way, and no count of segments is stable for the others.
            affine = problem.model.equations.highest_degree <= 1
            most = MAX_AFFINE_SEGMENTS if affine else 2 * MAX_SEGMENTS
            if least > most and stiffness_seen(problem, []) >= STIFF:
                return
            if segments < min(least, MAX_SEGMENTS):
                segments = min(least, MAX_SEGMENTS)
                continue
        # Once rounding is the limit, more segments only add to it.
        blurred = worst_rounding(attempts[-1])
        floor = max(1e3 * np.finfo(problem.x0.dtype).eps, 10 * blurred)
        stalled = min(errors[:-2], default=math.inf) < min(*errors[-2:], floor)
        # Nor do they help where a heavy tail leaves the variance infinite.
        earlier = [
            e for a, e in zip(attempts, errors, strict=True) if 8 * _effort(a.method) <= segments
        ]
        stalled |= segments > 500 and min(earlier, default=math.inf) < min(2 * errors[-1], 1)
        if segments == MAX_SEGMENTS or stalled or is_rounding(attempts[-1]):
            return
        # An unstable step fails after a few segments; a true explosion, at the same time again.
        ends = [float(a.outcome.reached) - float(problem.t0) for a in attempts[-2:] if failed(a)]
        if len(ends) == 2 and ends[1] > max(
            ends[0] * 0.7, 100 * float(problem.elapsed[-1]) / segments
        ):
            return
        # Over few segments the error falls faster, and a further try costs little.
        power, most = (0.25, 2) if segments < 32 else (0.4, 4)
        growth = np.clip(1.05 * (errors[-1] / target) ** power, 1.2, most)
        segments = min(math.ceil(segments * growth), MAX_SEGMENTS)
