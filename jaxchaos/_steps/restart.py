"""One solve by restarts, its error and its derivatives: what `Restarted` and `Paced` share."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._law.outcome import Outcome, checked_outcome, has_failed
from .._model.problem import InitialValueProblem, Status
from .._support.compilation import compiled
from .._support.derivatives import isolate_failure
from .._support.numerics import full_precision
from .estimate import Errors, Moments, box_share, moments, restart_errors
from .in_cells import first_nodes, noise_in_cells
from .kick import noises
from .march import Count, extrapolated, grid_of, march
from .nodes import MAX_APART
from .sensitivity import with_steady_derivatives
from .short_steps import WALL_KICKS
from .step import follows_jumps
from .walls.exits import copies, extrapolated_parts, with_exits

MAX_STATES = MAX_APART
MAX_ENTRIES = 50_000_000  # The most numbers in the law at all times.
MAX_DERIVATIVE_BYTES = 4_000_000_000
# The fewest segments of the check on another grid. More would see finer features in time, and make
# the estimate of a coarse solve dearer.
LEAST_REGRIDDED = 101
LARGE = 2048  # States × cells from which XLA's default code is worth its longer compilation.


def errors(
    problem: InitialValueProblem,
    outcome: Outcome,
    levels: Moments,
    cells: int,
    segments: Count,
    steps: int,
) -> tuple[Errors, tuple[Errors, Errors]]:
    """Estimate the error of a solve, and its parts from the steps and from the cells.

    `levels` holds the moments of the solve's two levels. They are compared with a solve in half the
    steps and fewer cells, and with one on another grid if the model reads t.
    """
    problem, plain = problem.for_check(), compiled_run(problem, cells)
    # The boxes double on every axis: the one that limits the error may be any of them.
    fewer = max(cells >> len(problem.x0), 1)
    _, coarser = plain(problem, cells, segments, steps // 2, fewer, False)
    regridded = None
    if problem.model.structure.reads_time:  # It must not share the grid, nor miss a pulse.
        segments = (max if isinstance(segments, int) else jnp.maximum)(
            2 * segments + 1, LEAST_REGRIDDED
        )
        _, regridded = plain(problem, cells, segments, steps // 2, cells, True)
    return restart_errors(problem, outcome, levels, coarser, regridded, box_share(fewer))


def entries(problem: InitialValueProblem, cells: int) -> int:
    """Count the numbers in the law at one time."""
    size = len(problem.x0)
    return 4 * size * cells * (size + 1) * copies(problem)


def check_size(problem: InitialValueProblem, cells: int) -> None:
    size, times = len(problem.x0), len(problem.ts)
    if size > MAX_STATES:
        raise ValueError(
            f"Restarted takes up to {MAX_STATES} states, but x0 has {size}. Use Sampled or Auto."
        )
    most = MAX_ENTRIES // entries(problem, cells)
    if times > most:
        raise ValueError(
            f"The law at {times:,} times is too large for memory: the limit is "
            f"{most:,}. Ask for fewer times, or use fewer cells."
        )


def run(
    problem: InitialValueProblem,
    cells: int,
    segments: Count,
    steps: Count,
    active: Count,
    check: Bool[Array, ""] | bool,
    most: int | None = None,
) -> tuple[Outcome, Moments]:
    """Solve in `active` of the cells, and return the outcome and the moments of both levels."""
    start = first_nodes(problem, cells, jnp.asarray(active))
    start = with_exits(problem, start, jnp.ones(1, problem.x0.dtype))
    grid = grid_of(problem.breaks, segments, check, problem.x0.dtype)
    noise = functools.partial(noise_in_cells, problem, cells, jnp.asarray(active))
    marched = march(problem, grid, steps, start, noise, most=most)
    if problem.model.structure.sides:
        each = functools.partial(extrapolated_parts, problem)
        cloud = jax.vmap(each)(marched.elapsed, marched.nodes)
    else:
        cloud = jax.vmap(extrapolated)(marched.nodes)
    times = dataclasses.replace(problem, ts=problem.t0 + marched.elapsed, elapsed=marched.elapsed)
    status, count = jnp.asarray(Status.OK), jnp.asarray(segments, jnp.int32)
    outcome = checked_outcome(times, cloud, status, count, marched.reached)
    return outcome, moments(problem, marched.nodes)


_plain = compiled(run, (1,))
_plain_large = jax.jit(full_precision(run), static_argnums=1)


def compiled_run(
    problem: InitialValueProblem, cells: int
) -> Callable[..., tuple[Outcome, Moments]]:
    """Return `run`, compiled. All counts but the cells are data, so one program serves them all."""
    size = len(problem.x0)
    check_size(problem, cells)
    large = problem.model.structure.sides or size * cells >= LARGE
    return _plain_large if large else _plain


@functools.partial(compiled, static=(1, 2, 3, 4, 5))
def reversible_run(problem: InitialValueProblem, *options: PyTree) -> tuple[Outcome, Moments]:
    """Call `run` with static counts, which reverse mode needs."""

    def failed(solved: tuple[Outcome, Moments]) -> Array:
        check_derivative_size(problem, *options[:3])  # This runs only where one is traced.
        return has_failed(solved[0])

    return isolate_failure(lambda problem: run(problem, *options), failed)(problem)


def check_derivative_size(
    problem: InitialValueProblem, cells: int, segments: int, steps: int
) -> None:
    """Refuse a derivative that would not fit in memory.

    Reverse mode holds all that one segment computes, and the cell of each point in every step.
    """
    size = len(problem.x0)
    kicks = noises(problem.model) + WALL_KICKS * bool(problem.model.structure.sides)
    nodes = 3 * steps * kicks * 2 * size * cells
    needed = nodes * (900 * size + 6 * (segments + len(problem.ts)))
    if needed > MAX_DERIVATIVE_BYTES:
        raise ValueError(
            f"A derivative through {cells:,} cells and {segments:,} segments would take about "
            f"{needed / 1e9:.1f} GB, too large for memory: the limit is "
            f"{MAX_DERIVATIVE_BYTES / 1e9:g} GB. Use fewer cells, Sampled, or differences."
        )


@functools.partial(compiled, static=(2, 4))
def steady(
    outcome: Outcome, problem: InitialValueProblem, cells: int, segments: Count, steps: int
) -> Outcome:
    """Make noisy derivatives NaN. The two levels have separate cells, and so serve as replicas."""
    if len(problem.x0) == 1 and not follows_jumps(problem.model):
        return outcome

    def levels(problem: InitialValueProblem, segments: Count) -> Array:
        both = run(problem, cells, segments, steps, cells, False)[1]
        return both[..., : -len(problem.x0)].swapaxes(0, 1)

    return with_steady_derivatives(outcome, problem, levels, segments)
