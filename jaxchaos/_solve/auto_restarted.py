"""The restarts that `Auto` tries for a scalar state, one after another."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.error import relative_error
from .._law.method import AbstractMethod, Attempt
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem
from .._model.stiffness import STIFF, rate
from .._restart.restarted import SCALAR_CELLS, Restarted
from .._support.compilation import compiled
from .._support.numerics import safe_divide
from .attempts import (
    SAFETY,
    failed,
    is_rounding,
    least_segments,
    stiffness_seen,
    worst_error,
    worst_parts,
    worst_rounding,
)

FIRST_SEGMENTS, MAX_SEGMENTS = 4, 16_384
LEAST_SEGMENTS, MOST_LOWERED = 2, 256
COARSEST = 1e-3  # No step back goes beyond this error, since prices and densities lose more.
MAX_AFFINE_SEGMENTS = 1_000
PER_TURN, PER_CROSSING, MOST_GUESSED = 2.5, 9.0, 32  # Segments between walls, for an error of 1e-4.


def restarts(
    cells: int, problem: InitialValueProblem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """Ever more segments, as many as an error of second or third order would need."""
    segments = max(FIRST_SEGMENTS, _least_segments(problem, False))
    if walled := bool(problem.model.structure.sides):
        segments = max(segments, _usual_between_walls(problem, target))
    while True:
        method = _with_cells(problem, segments, cells)
        yield method
        error = worst_error(attempts[-1])
        if len(attempts) == 1 and (error > 1 or too_few_segments(problem, attempts[0])):
            least = _least_segments(problem, True)
            if _too_stiff(problem, least):
                return
            if segments < min(least, MAX_SEGMENTS):
                segments = min(least, MAX_SEGMENTS)
                continue
        if (
            used_up_segments(attempts)
            or _stalled(problem, attempts)
            or _explodes(problem, attempts)
        ):
            return
        by_steps, by_cells = worst_parts(attempts[-1])
        used = method._cells(problem)
        more = next((count for _, count in SCALAR_CELLS if count > used), None)
        if more and by_steps < by_cells:
            cells = more
            continue
        # Over few segments the error falls faster, and a further try costs little.
        power, most = (0.22, 2) if segments < 32 and not walled else (0.3, 4)
        growth = np.clip(1.05 * (error / target) ** power, 1.2, most)
        segments = min(math.ceil(segments * growth), MAX_SEGMENTS)


def fewest_segments(problem: InitialValueProblem, max_error: float, found: Attempt) -> Attempt:
    """Back down from a restart that is good enough, in the same cells.

    With few segments the estimate alone can mislead, so each try is also held against `found`.
    Walls, time and jumps need their segments for exits and derivatives, which it does not see.
    """
    structure, high = problem.model.structure, segments_of(found)
    rough = structure.sides or structure.reads_time or structure.possible_jumps("drift")
    if rough or not 0 < high <= MOST_LOWERED or not isinstance(found.method, Restarted):
        return found
    allowed, best, cells = min(max_error, COARSEST), found, found.method._cells(problem)
    low = max(LEAST_SEGMENTS, int(high * (worst_error(found) / allowed) ** 0.5))
    while low < 0.9 * high:
        middle = (low + high - 1) // 2
        attempt = _with_cells(problem, middle, cells)._solve(problem, max_error)
        gap = float(_gap(found.outcome, attempt.outcome)) + worst_error(found)
        serves = worst_error(attempt) <= allowed and gap <= SAFETY * allowed
        if serves and not too_few_segments(problem, attempt):
            best, high = attempt, middle
        else:
            low = middle + 1
    return best


@compiled
def _gap(outcome: Outcome, other: Outcome) -> Float[Array, ""]:
    gaps = outcome.law.mean - other.law.mean, outcome.variance - other.variance
    return relative_error(outcome, *map(jnp.abs, gaps)).max()


def _usual_between_walls(problem: InitialValueProblem, target: float) -> int:
    """Steps there cost more, so the first try is one that usually serves, if that is small."""
    turns = rate(problem) * float(problem.elapsed[-1])
    by_drift = PER_TURN * turns * (1e-4 / target) ** (1 / 3)
    by_noise = PER_CROSSING * float(_crossings(problem)) * math.log(target) / math.log(1e-4)
    return math.ceil(np.clip(np.nan_to_num(by_drift + by_noise), 1, MOST_GUESSED))


@compiled
def _crossings(problem: InitialValueProblem) -> Float[Array, ""]:
    """How often the noise at the start would cross from wall to wall."""
    sigma = problem.model.diffusion(jnp.asarray(problem.t0), jnp.asarray(problem.x0))
    return safe_divide(problem.horizon * jnp.sum(sigma**2), jnp.ptp(problem.first_levels()) ** 2)


def _with_cells(problem: InitialValueProblem, segments: int, least: int) -> Restarted:
    """Walls confine the law, so its cells serve twice the segments."""
    walled = bool(problem.model.structure.sides)
    cells = max(Restarted(-(-segments // (1 + walled)))._cells(problem), least)
    usual = Restarted(segments)
    return usual if usual._cells(problem) == cells else Restarted(segments, cells=cells)


def segments_of(attempt: Attempt) -> int:
    """0 for one expansion."""
    return attempt.method.segments if isinstance(attempt.method, Restarted) else 0


def used_up_segments(attempts: list[Attempt]) -> bool:
    return MAX_SEGMENTS in map(segments_of, attempts)


def too_few_segments(problem: InitialValueProblem, attempt: Attempt) -> bool:
    """Whether segments give the value, but would not give its derivatives."""
    if not segments_of(attempt):
        return False
    noiseless = not np.asarray(attempt.outcome.variance).any()
    return segments_of(attempt) < min(_least_segments(problem, noiseless), MAX_SEGMENTS)


def _too_stiff(problem: InitialValueProblem, least: int) -> bool:
    """An affine model has a cheaper way, and no count of segments is stable for the others."""
    affine = problem.model.structure.highest_degree <= 1
    most = MAX_AFFINE_SEGMENTS if affine else 2 * MAX_SEGMENTS
    return least > most and stiffness_seen(problem, []) >= STIFF


def _stalled(problem: InitialValueProblem, attempts: list[Attempt]) -> bool:
    """More segments only add to rounding, and do not help where the variance is infinite."""
    errors, segments = list(map(worst_error, attempts)), segments_of(attempts[-1])
    floor = max(1e3 * np.finfo(problem.x0.dtype).eps, 10 * worst_rounding(attempts[-1]))
    rising = min(errors[:-2], default=math.inf) < min(*errors[-2:], floor)
    coarse = [worst_error(a) for a in attempts if 8 * segments_of(a) <= segments]
    heavy_tail = segments > 500 and min(coarse, default=math.inf) < min(2 * errors[-1], 1)
    return rising or heavy_tail or is_rounding(attempts[-1])


def _explodes(problem: InitialValueProblem, attempts: list[Attempt]) -> bool:
    """An unstable step fails after a few segments; a true explosion, at the same time again."""
    ends = [float(a.outcome.reached) - float(problem.t0) for a in attempts[-2:] if failed(a)]
    segment = float(problem.elapsed[-1]) / segments_of(attempts[-1])
    return len(ends) == 2 and ends[1] > max(0.7 * ends[0], 100 * segment)


def _least_segments(problem: InitialValueProblem, relaxing: bool) -> int:
    """Enough to end at each break in time, and if asked for, one for each relaxation time."""
    least = math.ceil(rate(problem) * float(problem.elapsed[-1])) if relaxing else 1
    return max(least, least_segments(problem))
