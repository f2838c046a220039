"""Refining a method until its error estimate is small enough."""

import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import concrete, known
from .._model.problem import Problem, Status
from .._progress import activity
from .._truncation.basis import Legendre
from .._truncation.index_set import MAX_ORDER, IndexSet
from .._truncation.neighbours import interior
from .base import AbstractMethod, Attempt
from .chaos import Chaos, default, default_tolerance
from .restarted import Restarted

FIRST_SEGMENTS, MAX_SEGMENTS = 4, 16_384
MAX_EXPANSIONS = 8
MAX_SECONDS = 30  # No expansion is begun after this long.
MAX_MODES = 1024
# Coefficients, by the highest degree of the model; for a state of 8 components or fewer.
MAX_AFFINE, MAX_NONLINEAR = 100_000, 1_500
# The estimate must be this far within `max_error`, as it is only an estimate.
SAFETY = 0.8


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
        if self._restarts(problem):
            spent, cure = f"{MAX_SEGMENTS:,} segments", "pass Restarted with more segments"
        else:
            spent, cure = (
                f"{MAX_EXPANSIONS} expansions of {_limit(problem):,} coefficients in "
                f"{MAX_SECONDS} s",
                "pass a larger Chaos",
            )
        single = problem.model.equations.dtype == np.float32
        return (
            f"This is the best that Auto found within its budget of at most {spent}. Raise "
            f"max_error, shorten the horizon, {'enable float64, ' if single else ''}or {cure}."
        )

    def _restarts(self, problem: Problem) -> bool:
        return self.restart and problem.model.equations.size == 1

    def _solve(self, problem: Problem, max_error: float | None) -> Attempt:
        if max_error is None:
            raise ValueError("Auto refines until max_error holds. Give a number, not None.")
        if not concrete(problem):
            raise ValueError(_TRACED)
        equations, target = problem.model.equations, SAFETY * max_error
        restarts = functools.partial(_segments, self._least_cells)
        searches: list[Any] = [restarts] if self._restarts(problem) else [_expansions]
        # Affine expansions keep small noise on a large state, which restarts round away.
        if self._restarts(problem) and equations.highest_degree <= 1:
            searches.append(_expansions)
        attempts: list[Attempt] = []
        with activity() as show:
            for search in searches:
                own: list[Attempt] = []
                for method in search(problem, target, own):
                    best = min(map(_worst, attempts), default=math.inf)
                    so_far = f"; the least error so far is {best:.1e}" if best < math.inf else ""
                    show(f"Trying {method!r}{so_far}")
                    own.append(attempt := method._solve(problem, max_error))
                    if _worst(attempt) <= target or int(attempt.outcome.status) == Status.BAD_INPUT:
                        return attempt
                    attempts.append(attempt)
        return min(
            reversed(attempts), key=lambda a: (int(a.outcome.status) != Status.OK, _worst(a))
        )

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


def _worst(attempt: Attempt) -> float:
    error = known(attempt.error)
    if error is None:
        raise ValueError(_TRACED)
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())


def _segments(
    cells: int, problem: Problem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """Ever more segments, as many as an error of second or third order would need."""
    segments = FIRST_SEGMENTS
    while True:
        yield Restarted(segments, cells=max(cells, Restarted(segments).cells))
        errors = [_worst(attempt) for attempt in attempts]
        # Once rounding is the limit, more segments only add to it.
        blurred = _rounding(attempts[-1])
        floor = max(1e3 * np.finfo(problem.x0.dtype).eps, 10 * blurred)
        stalled = min(errors[:-2], default=math.inf) < min(*errors[-2:], floor)
        # Nor do they help where a heavy tail leaves the variance infinite.
        earlier = [
            e for a, e in zip(attempts, errors, strict=True) if 8 * _effort(a.method) <= segments
        ]
        stalled |= segments > 500 and min(earlier) < min(2 * errors[-1], 1)
        if segments == MAX_SEGMENTS or stalled or errors[-1] < 2 * blurred:
            return
        # An unstable step fails after a few segments; a true explosion, at the same time again.
        ends = [
            float(a.outcome.reached) - float(problem.t0)
            for a in attempts[-2:]
            if int(a.outcome.status) != Status.OK
        ]
        if len(ends) == 2 and ends[1] > max(
            ends[0] * 0.7, 100 * (float(problem.ts[-1]) - float(problem.t0)) / segments
        ):
            return
        # Over few segments the error falls faster, and a further try costs little.
        rate, most = (0.25, 2) if segments < 32 else (0.4, 4)
        growth = np.clip(1.05 * (errors[-1] / target) ** rate, 1.2, most)
        segments = min(math.ceil(segments * growth), MAX_SEGMENTS)


def _expansions(
    problem: Problem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """More order or more modes, by which of the two limits the error."""
    equations, limit = problem.model.equations, _limit(problem)
    gaussian = equations.highest_degree <= 1 and equations.degree("diffusion") == 0
    start = default(equations).indices
    order, modes, tried = start.order, start.modes, []
    began = time.monotonic()
    for _ in range(MAX_EXPANSIONS):
        indices = _within(order, modes, equations.noises, limit)
        if indices is None or indices in tried or time.monotonic() - began > MAX_SECONDS:
            return
        tried.append(indices)
        tolerance = target / 40 if target / 40 < default_tolerance(indices) else None
        yield Chaos(indices, Legendre(), tolerance=tolerance)
        errors = [_worst(attempt) for attempt in attempts]
        if min(errors[:-2], default=math.inf) <= 1.2 * min(errors[-2:]) and len(errors) > 2:
            return
        by_order = 0 if gaussian else min(_outer_share(attempts[-1]), errors[-1])
        by_modes = errors[-1] - by_order if errors[-1] < math.inf else math.inf
        if by_order > max(target / 3, by_modes / 10) or (errors[-1] == math.inf and not gaussian):
            order = min(order + (2 if by_order > 5 * target else 1), MAX_ORDER)
        if by_modes > max(target / 2, by_order / 10):
            growth = np.clip(math.sqrt(2 * by_modes / target), 1.3, 4 if gaussian else 2)
            modes = min(math.ceil(modes * growth), MAX_MODES)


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


def _rounding(attempt: Attempt) -> float:
    """The largest last digit of a mean, in standard deviations."""
    mean, variance = np.asarray(attempt.outcome.law.mean), np.asarray(attempt.outcome.variance)
    std = np.sqrt(np.where(variance > 0, variance, np.inf))
    return float(np.nan_to_num(np.finfo(mean.dtype).eps * np.abs(mean) / std).max())


def _outer_share(attempt: Attempt) -> float:
    """The largest share of a variance that sits in the two outer orders."""
    law = attempt.outcome.law
    outer = np.sum(np.asarray(law.coefficients)[:, 0, ~interior(law.indices)] ** 2, axis=1)
    variance = np.asarray(attempt.outcome.variance)
    return float(np.nan_to_num(outer / np.where(variance > 0, variance, np.inf), nan=np.inf).max())
