"""Refining a method until its error estimate is small enough."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._checks import concrete, known
from .._model.problem import Problem, Status
from .._progress import activity
from .._truncation.basis import Legendre
from .._truncation.index_set import MAX_ORDER, IndexSet
from .._truncation.neighbours import interior
from .base import AbstractMethod, Attempt, rounding
from .chaos import MAX_COVARIANCE_WORK, Chaos, default, default_tolerance
from .restarted import Restarted
from .stiffness import STIFF, rate, stiffness

FIRST_SEGMENTS, MAX_SEGMENTS = 4, 16_384
MAX_EXPANSIONS = 8
MAX_SECONDS = 30  # No expansion is begun after this long.
MAX_MODES = 1024
# Coefficients, by the highest degree of the model; for a state of 8 components or fewer.
MAX_AFFINE, MAX_NONLINEAR = 100_000, 1_500
# The estimate must be this far within `max_error`, as it is only an estimate.
SAFETY = 0.8
MAX_AFFINE_SEGMENTS = 1_000
MANY_STEPS = 2**17
# Explicit steps compile so much faster that they win up to this stiffness, or beyond this size.
IMPLICIT, MAX_IMPLICIT_UNKNOWNS = 20_000, 600

Search = Callable[[Problem, float, list[Attempt]], Iterator[AbstractMethod]]


class Auto(AbstractMethod):
    """Refines until the error estimate is within `max_error`.

    A scalar state is solved by `Restarted` with ever more segments, up to 16,384. Otherwise up
    to 8 expansions are tried, each with more of the order or the modes that limited the last,
    and sparser as they near 1,500 coefficients (100,000 for an affine model), and none is begun
    after 30 s. At the end of
    that budget the best result is returned, with an `AccuracyWarning`.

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
            raise ValueError(_TRACED)
        problem, target = problem.scanned(), SAFETY * max_error
        attempts: list[Attempt] = []
        with activity() as show:
            for search in self._searches(problem, attempts):
                own: list[Attempt] = []
                for method in search(problem, target, own):
                    best = min(map(_worst, attempts), default=math.inf)
                    so_far = f"; the least error so far is {best:.1e}" if best < math.inf else ""
                    show(f"Trying {method!r}{so_far}")
                    own.append(attempt := method._solve(problem, max_error))
                    if int(attempt.outcome.status) == Status.BAD_INPUT:
                        return attempt
                    if _worst(attempt) <= target and not _too_long(problem, attempt):
                        return attempt
                    attempts.append(attempt)
        best = min(reversed(attempts), key=lambda a: (_failed(a), _worst(a)))
        return best._replace(finding=_finding(problem, attempts))

    def _searches(self, problem: Problem, attempts: list[Attempt]) -> Iterator[Search]:
        """Each follows if the `attempts` of those before it fell short."""
        affine = problem.model.equations.highest_degree <= 1
        if self._restarts(problem):
            yield functools.partial(_segments, self._least_cells)
        # Affine expansions keep small noise on a large state, which restarts round away.
        if not attempts or (affine and _stiffness(problem, attempts) < STIFF):
            yield _expansions
        short = affine and not _failed(attempts[-1]) and not _rounded(attempts[-1])
        if short or _stiffness(problem, attempts) >= STIFF:
            yield _completed_expansions

    def _first(self, problem: Problem) -> AbstractMethod:
        return (
            Restarted(FIRST_SEGMENTS)
            if self._restarts(problem)
            else default(problem.model.equations)
        )

    def _choice(self, problem: Problem, max_error: Any, so_far: AbstractMethod) -> AbstractMethod:
        """The larger of `so_far` and the method for one member of a batch, unless it fails."""
        attempt = self._solve(problem, max_error)
        if int(attempt.outcome.status) != Status.OK:
            return so_far
        return max(attempt.method, so_far, key=_effort)


class Impatient(Auto):
    """For a single answer, where compiling is the cost: one size of the law serves most counts."""

    _least_cells = 101


def _effort(method: Any) -> int:
    return method.segments if isinstance(method, Restarted) else len(method.indices)


_TRACED = (
    "Auto needs concrete inputs, and cannot run under jit, vmap or grad. Solve once with a plain "
    "call, then pass method=sol.method."
)


def _failed(attempt: Attempt) -> bool:
    return int(attempt.outcome.status) != Status.OK


def _rounding(attempt: Attempt) -> float:
    return float(np.nan_to_num(rounding(attempt.outcome)).max())


def _rounded(attempt: Attempt) -> bool:
    """Whether the last digit of the mean is what limits the error."""
    return _worst(attempt) < 4 * _rounding(attempt)


def _stiffness(problem: Problem, attempts: list[Attempt]) -> float:
    """At the start, and where the last attempt ends if it is any good."""
    ends = [np.asarray(a.outcome.law.mean)[-1] for a in attempts[-1:] if _worst(a) < 1]
    return max(stiffness(problem, x) for x in [np.asarray(problem.x0), *ends])


def _too_long(problem: Problem, attempt: Attempt) -> bool:
    """Whether segments give the value, but would not give its derivatives."""
    return isinstance(attempt.method, Restarted) and attempt.method.segments < min(
        _least_segments(problem, not np.asarray(attempt.outcome.variance).any()), MAX_SEGMENTS
    )


def _least_segments(problem: Problem, relaxing: bool) -> int:
    """One for each piece between jumps in time, and if asked for, for each relaxation time."""
    jumps = problem.breaks and problem.breaks.jumps
    pieces = 1 if jumps is None or jumps.incomplete else np.sum(np.asarray(jumps.ends) < 1)
    return max(
        int(pieces), math.ceil(rate(problem) * float(problem.elapsed[-1])) if relaxing else 1
    )


def _finding(problem: Problem, attempts: list[Attempt]) -> str:
    """Why the search ended."""
    restarts = [a.method.segments for a in attempts if isinstance(a.method, Restarted)]
    errors = list(map(_worst, attempts))
    if MAX_SEGMENTS in restarts:
        return f"This is the best that Auto found within its budget of {MAX_SEGMENTS:,} segments."
    if restarts or (len(errors) > 2 and min(errors[:-2]) <= 1.2 * min(errors[-2:])):
        return "This is the best that Auto found: refining no longer lowers the error."
    return (
        f"This is the best that Auto found within its budget of at most {MAX_EXPANSIONS} "
        f"expansions of {_limit(problem):,} coefficients in {MAX_SECONDS} s."
    )


def _worst(attempt: Attempt) -> float:
    error = known(attempt.error)
    if error is None:
        raise ValueError(_TRACED)
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())


def _segments(
    cells: int, problem: Problem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """Ever more segments, as many as an error of second or third order would need."""
    segments = max(FIRST_SEGMENTS, _least_segments(problem, False))
    while True:
        yield Restarted(segments, cells=max(cells, Restarted(segments).cells))
        errors = [_worst(attempt) for attempt in attempts]
        if len(errors) == 1 and (errors[0] > 1 or _too_long(problem, attempts[0])):
            least = _least_segments(problem, True)
            # An affine model has a cheaper way, and no count of segments is stable for the others.
            affine = problem.model.equations.highest_degree <= 1
            most = MAX_AFFINE_SEGMENTS if affine else 2 * MAX_SEGMENTS
            if least > most and _stiffness(problem, []) >= STIFF:
                return
            if segments < min(least, MAX_SEGMENTS):
                segments = min(least, MAX_SEGMENTS)
                continue
        # Once rounding is the limit, more segments only add to it.
        blurred = _rounding(attempts[-1])
        floor = max(1e3 * np.finfo(problem.x0.dtype).eps, 10 * blurred)
        stalled = min(errors[:-2], default=math.inf) < min(*errors[-2:], floor)
        # Nor do they help where a heavy tail leaves the variance infinite.
        earlier = [
            e for a, e in zip(attempts, errors, strict=True) if 8 * _effort(a.method) <= segments
        ]
        stalled |= segments > 500 and min(earlier, default=math.inf) < min(2 * errors[-1], 1)
        if segments == MAX_SEGMENTS or stalled or _rounded(attempts[-1]):
            return
        # An unstable step fails after a few segments; a true explosion, at the same time again.
        ends = [float(a.outcome.reached) - float(problem.t0) for a in attempts[-2:] if _failed(a)]
        if len(ends) == 2 and ends[1] > max(
            ends[0] * 0.7, 100 * float(problem.elapsed[-1]) / segments
        ):
            return
        # Over few segments the error falls faster, and a further try costs little.
        power, most = (0.25, 2) if segments < 32 else (0.4, 4)
        growth = np.clip(1.05 * (errors[-1] / target) ** power, 1.2, most)
        segments = min(math.ceil(segments * growth), MAX_SEGMENTS)


def _expansions(
    problem: Problem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """More order or more modes, by which of the two limits the error."""
    equations, limit = problem.model.equations, _limit(problem)
    gaussian = equations.highest_degree <= 1 and equations.degree("diffusion") == 0
    start = default(equations).indices
    order, modes, tried = start.order, start.modes, []
    began, stepping = time.monotonic(), {}
    for _ in range(MAX_EXPANSIONS):
        indices = _within(order, modes, equations.noises, limit)
        if indices is None or indices in tried or time.monotonic() - began > MAX_SECONDS:
            return
        tried.append(indices)
        tolerance = target / 40 if target / 40 < default_tolerance(indices) else None
        yield Chaos(indices, Legendre(), tolerance=tolerance, **stepping)
        errors = [_worst(attempt) for attempt in attempts]
        if errors[-1] > 10 * target and _stiffness(problem, attempts) >= STIFF:
            return  # Modes are no cure for noise that is forgotten so quickly.
        if _rounded(attempts[-1]):
            return
        if int(attempts[-1].outcome.status) == Status.STEPS_EXHAUSTED and not stepping:
            stepping, tried = {"max_steps": MANY_STEPS}, tried[:-1]
            continue
        if min(errors[:-2], default=math.inf) <= 1.2 * min(errors[-2:]) and len(errors) > 2:
            return
        by_order = 0 if gaussian else min(_outer_share(attempts[-1]), errors[-1])
        by_modes = errors[-1] - by_order if errors[-1] < math.inf else math.inf
        if by_order > max(target / 3, by_modes / 10) or (errors[-1] == math.inf and not gaussian):
            order = min(order + (2 if by_order > 5 * target else 1), MAX_ORDER)
        if by_modes > max(target / 2, by_order / 10):
            growth = np.clip(math.sqrt(2 * by_modes / target), 1.3, 4 if gaussian else 2)
            modes = min(math.ceil(modes * growth), MAX_MODES)


def _completed_expansions(
    problem: Problem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """Few modes, and a Gaussian for all that they leave out. Where it pays, steps are implicit."""
    equations = problem.model.equations
    size, noises = equations.size, equations.noises
    if (size * noises) ** 2 > MAX_COVARIANCE_WORK:
        return
    shaped = equations.highest_degree <= 1 and equations.degree("diffusion") > 0
    for order in (3, 5, 7) if shaped else (1,):
        indices = (
            IndexSet.weighted(order, 4, noises=noises) if shaped else IndexSet.full(1, 4, noises)
        )
        stepping: dict[str, Any] = {"max_steps": MANY_STEPS}
        small = size * max(len(indices), size + 1) <= MAX_IMPLICIT_UNKNOWNS
        if small and _stiffness(problem, attempts) > IMPLICIT:
            import diffrax

            stepping["solver"] = diffrax.Kvaerno5()
        tolerance = min(target / 100, default_tolerance(indices))
        yield Chaos(indices, Legendre(), tail="moments", tolerance=tolerance, **stepping)
        if _failed(attempts[-1]):
            return


def _within(order: int, modes: int, noises: int, limit: int) -> IndexSet | None:
    """The weighted set with the usual decay, or as much sparser as the limit demands."""
    best = None
    for decay in 2.0, 1.5, 1.2, 1.0, 0.85, 0.75:
        try:
            indices = IndexSet.weighted(order, modes, decay, noises)
        except ValueError:
            break
        if len(indices) > max(limit, 1 + noises):
            break
        best = indices
    return best


def _limit(problem: Problem) -> int:
    equations = problem.model.equations
    stored = 50_000_000 // (equations.size * (1 + equations.noises) * (len(problem.ts) + 10))
    limit = MAX_AFFINE if equations.highest_degree <= 1 else MAX_NONLINEAR
    return max(
        min(int(limit / max(1, equations.size / 8) ** 0.5), stored), len(default(equations).indices)
    )


def _outer_share(attempt: Attempt) -> float:
    """The largest share of a variance that sits in the two outer orders."""
    law = attempt.outcome.law
    outer = np.sum(np.asarray(law.coefficients)[:, 0, ~interior(law.indices)] ** 2, axis=1)
    variance = np.asarray(attempt.outcome.variance)
    return float(np.nan_to_num(outer / np.where(variance > 0, variance, np.inf), nan=np.inf).max())
