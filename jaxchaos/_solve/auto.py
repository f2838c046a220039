"""Refining a method until its error estimate is small enough."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._chaos.chaos import Chaos, default_method
from .._law.method import AbstractMethod, Attempt
from .._model.problem import InitialValueProblem, Status
from .._model.stiffness import STIFF
from .._restart.restarted import Restarted
from .._support.checks import is_concrete
from .._support.progress import activity
from .attempts import TRACED, failed, is_rounding, stiffness_seen, worst_error
from .auto_chaos import (
    MANY_STEPS,
    MAX_EXPANSIONS,
    MAX_SECONDS,
    completed_expansions,
    expansions,
    most_coefficients,
)
from .auto_restarted import (
    FIRST_SEGMENTS,
    restarts,
    segments_of,
    too_few_segments,
    used_up_segments,
)

# The estimate must be this far within `max_error`, as it is only an estimate.
SAFETY = 0.8

Search = Callable[[InitialValueProblem, float, list[Attempt]], Iterator[AbstractMethod]]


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

    def __init__(self, restart: bool = True):
        self.restart, self._least_cells = bool(restart), 0

    @classmethod
    def _for_one_answer(cls) -> "Auto":
        """Where compiling is the cost: one number of cells serves most counts of segments."""
        auto = cls()
        auto._least_cells = 101
        return auto

    def _arguments(self) -> dict[str, object]:
        return {} if self.restart else {"restart": False}

    def _advice(self, problem: InitialValueProblem) -> str:
        single = problem.model.structure.dtype == np.float32
        method = "Restarted with more segments" if self._restarts(problem) else "a larger Chaos"
        return (
            f"Raise max_error, shorten the horizon, {'enable float64, ' if single else ''}or pass "
            f"{method}."
        )

    def _restarts(self, problem: InitialValueProblem) -> bool:
        return self.restart and problem.model.structure.size == 1

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        if max_error is None:
            raise ValueError("Auto refines until max_error holds. Give a number, not None.")
        if not is_concrete(problem):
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
                    if worst_error(attempt) <= target and not too_few_segments(problem, attempt):
                        return attempt
                    attempts.append(attempt)
        best = min(reversed(attempts), key=lambda a: (failed(a), worst_error(a)))
        return best._replace(why_stopped=_why_stopped(problem, attempts))

    def _searches(self, problem: InitialValueProblem, attempts: list[Attempt]) -> Iterator[Search]:
        """Each follows if the `attempts` of those before it fell short."""
        affine = problem.model.structure.highest_degree <= 1
        if self._restarts(problem):
            yield functools.partial(restarts, self._least_cells)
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

    def _first(self, problem: InitialValueProblem) -> AbstractMethod:
        return (
            Restarted(FIRST_SEGMENTS)
            if self._restarts(problem)
            else default_method(problem.model.structure)
        )

    def _choice(
        self, problem: InitialValueProblem, max_error: float | None, so_far: AbstractMethod
    ) -> AbstractMethod:
        """The larger of `so_far` and the method for one member of a batch, unless it fails."""
        attempt = self._solve(problem, max_error)
        if failed(attempt):
            return so_far
        return max(
            attempt.method, so_far, key=lambda method: (*_for_stiffness(method), _effort(method))
        )


def _effort(method: AbstractMethod) -> int:
    if isinstance(method, Restarted):
        return method.segments
    return len(method.indices) if isinstance(method, Chaos) else 0


def _for_stiffness(method: AbstractMethod) -> tuple[bool, bool]:
    if not isinstance(method, Chaos):
        return False, False
    return method.tail == "moments", method.solver is not None


def _why_stopped(problem: InitialValueProblem, attempts: list[Attempt]) -> str:
    """Why the search ended."""
    errors, segments = list(map(worst_error, attempts)), max(map(segments_of, attempts))
    if used_up_segments(attempts):
        return f"This is the best that Auto found within its budget of {segments:,} segments."
    if segments or (len(errors) > 2 and min(errors[:-2]) <= 1.2 * min(errors[-2:])):
        return "This is the best that Auto found: refining no longer lowers the error."
    return (
        f"This is the best that Auto found within its budget of at most {MAX_EXPANSIONS} "
        f"expansions of {most_coefficients(problem):,} coefficients in {MAX_SECONDS} s."
    )
