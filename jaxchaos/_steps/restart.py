"""One solve by restarts, its error and its derivatives: what `Restarted` and `Paced` share.

The law starts as weighted nodes. Each noise of each step takes every node to a few points, and
those are compressed to as many nodes as before (H. C. Ozen and G. Bal, arXiv 1505.00047).
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._law.boxes import Scattered
from .._law.outcome import Outcome, checked_outcome, has_failed
from .._model.problem import InitialValueProblem, Status
from .._model.start import Normal
from .._support.compilation import compiled
from .._support.derivatives import isolate_failure, nan_derivative
from .._support.numerics import full_precision
from .._support.types import State, Time
from .compression import compress
from .estimate import Errors, Moments, box_share, moments, restart_errors
from .kick import Field, in_turn, kicked, noises, on_points
from .march import Count, extrapolated, grid_of, march
from .nodes import MAX_APART, Nodes, Offsets
from .sensitivity import with_steady_derivatives
from .short_steps import WALL_KICKS
from .step import Times, follows_jumps, has_jump
from .walls.exits import copies, extrapolated_parts, with_exits
from .walls.kicks import Step, kicked_nodes

MAX_STATES = MAX_APART
MAX_ENTRIES = 50_000_000  # The most numbers in the law at all times.
MAX_DERIVATIVE_BYTES = 4_000_000_000
# The fewest segments of the check on another grid. More would see finer features in time, and make
# the estimate of a coarse solve dearer.
LEAST_REGRIDDED = 101
LARGE = 2048  # States × cells from which XLA's default code is worth its longer compilation.

# From so many points on an axis they are spaced evenly, out to so many deviations. Gauss's points
# would mostly lie where there is no mass: a double well with weak noise is then off by 1e-5 in
# place of 1e-8. Fewer even points would be too far apart to keep the moments.
EVEN_FROM, REACH = 24, 6.5
LIGHTEST = 1e-13  # A point of a Gaussian start with less weight is left out.
Rule = tuple[Float[np.ndarray, "d nodes"], Float[np.ndarray, " nodes"]]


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


def first_nodes(problem: InitialValueProblem, cells: int, active: Array) -> Nodes:
    """Return the nodes at t0, padded to their full number with nodes of no weight.

    With fewer `active` cells a random start gets a coarser rule, so a check sees that error too.
    """
    x0, start = jnp.asarray(problem.x0), problem.start
    size, count = len(x0), 2 * len(x0) * cells
    if start is None:
        x, weights = jnp.zeros((size, 1), x0.dtype), jnp.ones(1, x0.dtype)
    elif isinstance(start, Normal):
        along = int(count ** (1 / size) + 1e-9)
        rules = (_gaussian_rule(size, n, count) for n in (along, max(3 * along // 4, 1)))
        z, weights = (
            jnp.where(active == cells, *(a.astype(x0.dtype) for a in both))
            for both in zip(*rules, strict=True)
        )
        x = start.offsets(z)
    else:
        x, weights = start._points(count)
        x = jnp.where(weights[None] > 0, x, x[:, jnp.argmax(weights), None])
        if len(weights) > count:
            x, weights = compress(x, weights, cells, active, None)
    spare = 0, count - len(weights)
    return Nodes(x0, 0 * x0, jnp.pad(x, ((0, 0), spare), "edge"), jnp.pad(weights, spare))


@functools.lru_cache(maxsize=16)
def _gaussian_rule(size: int, along: int, count: int) -> Rule:
    """Return a product rule for a standard Gaussian, with so many points `along` each axis.

    The heaviest points come first, and points of no weight fill it up to `count`. The axes are
    turned, or each component would take only a few values. If only one point would fit on an axis,
    the rule is a pair of points on each.
    """
    if along == 1:
        z, weights = size**0.5 * np.hstack([np.eye(size), -np.eye(size)]), np.ones(2 * size)
    else:
        points = np.linspace(-REACH, REACH, along)
        masses = np.exp(-points * points / 2)
        if along < EVEN_FROM:
            points, masses = np.polynomial.hermite_e.hermegauss(along)
        numbers = np.indices([along] * size).reshape(size, -1)
        z, weights = points[numbers], (masses / masses.sum())[numbers].prod(axis=0)
    order = np.argsort(-weights)[: np.sum(weights > LIGHTEST)]
    z, weights = z[:, order], weights[order] / weights[order].sum()
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    z, spare = turn @ z / np.sqrt(np.mean(z * z @ weights)), (0, count - len(weights))
    return np.pad(z, ((0, 0), spare)), np.pad(weights, spare)


def noise_in_cells(
    problem: InitialValueProblem,
    cells: int,
    active: Array,
    count: Array,
    nodes: Nodes,
    time: Times,
    duration: Time,
) -> Nodes:
    """Add the noise of the step with the number `count`, and compress into `active` cells."""
    model, size, rough = problem.model, len(nodes.mean), None
    walled = bool(model.structure.sides)
    if follows_jumps(model):
        rough = has_jump(model, time(0.5), nodes.mean, nodes.average(abs(nodes.offsets))[:, 0])

    def one(nodes: Nodes, sigma: Field, number: Array) -> Nodes:
        def variances(shift: State, offsets: State) -> State:
            """Return each component's σ² when that component alone is moved by its offset."""
            fixed, t, mean = jax.lax.stop_gradient((model, time(0.5), nodes.mean + shift))
            each = jax.vmap(fixed.diffusion, (None, 0))(t, mean[None] + jnp.diag(offsets))
            return jnp.sum(jnp.diagonal(each) ** 2, axis=0)

        def compressed(x: Scattered, weights: Array, shift: State | None) -> tuple[Offsets, Array]:
            grading = None
            if shift is not None and model.structure.degree("diffusion") == math.inf:
                grading = functools.partial(variances, shift)
            return compress(x, weights, cells, active, grading, rough)

        def free() -> Nodes:
            increments = on_points(4 if size == 1 else 3, nodes.mean.dtype)
            x, shares = kicked(model, nodes, sigma, increments)
            weights = (jnp.asarray(nodes.weights)[None] * shares).ravel()
            x, weights = compressed(x.reshape(size, -1), weights, jnp.zeros_like(nodes.mean))
            return nodes._replace(offsets=x, weights=weights)

        def across() -> Nodes:
            return kicked_nodes(Step(problem, time, duration), nodes, sigma, compressed)

        if noises(model) == 1:
            return across() if walled else free()
        column = jnp.stack(sigma(list(nodes.offsets)))  # A column of zeros needs no kick.
        idle = nodes._replace(offsets=nodes.offsets + nan_derivative(column, order=2))
        kind = jnp.where(walled & (number == 0), 2, (column != 0).any().astype(jnp.int32))
        return jax.lax.switch(kind, [lambda: idle, free, *[across] * walled])

    return in_turn(model, one, count % 2 > 0)(nodes, time, duration)
