"""Short expansions in a row, after Ozen and Bal (arXiv 1505.00047)."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._law.error import mass_outside_domain, relative_error, variance_rounding, with_rounding
from .._law.law import Law
from .._law.method import AbstractMethod, Attempt
from .._law.outcome import Outcome, checked_outcome, has_failed
from .._model.problem import InitialValueProblem, Status
from .._support.checks import is_concrete, whole_number
from .._support.compilation import compiled
from .._support.derivatives import checkpoint, isolate_failure, nan_derivative
from .._support.numerics import einsum, kahan_add, safe_divide, safe_norm
from .compression import compress
from .grid import Count, grid_of
from .segment import Segment, Values, rule, segment
from .sensitivity import with_checked_derivatives

MAX_SEGMENTS = 100_000
MAX_ORDER = 12
MAX_CELLS = 2_000
MAX_ENTRIES = 250_000_000  # times × nodes × coefficients
CELLS = (4, 21), (16, 41), (64, 101), (400, 201), (math.inf, 401)  # by the most segments
TIMED_SEGMENTS = 101
TAMED_WEIGHT, TAMED_GROWTH = 1e-4, 4.0

Outcomes = tuple[Outcome, Outcome | None]


class Restarted(AbstractMethod):
    """Short expansions in a row, for long horizons and strong nonlinearity.

    The law is held as weighted nodes. Each segment expands the solution from every node, and
    compresses the result to new nodes. The state must be scalar, and the result is the law at
    each time, without paths.

    Args:
        segments: Into how many equal parts the horizon is cut. Output times need not be among
            their ends.
        order: The order of each expansion.
        cells: The law is held by two nodes in each of so many cells. The default grows with
            `segments`, which keeps densities smooth.

    Example:
        >>> import jaxchaos as jc
        >>> well = jc.SDE.from_formulas("x - x^3", "0.5")
        >>> print(f"{jc.solve(well, 0.3, 10.0, method=jc.Restarted(64)).variance[0]:.3f}")
        0.752
    """

    def __init__(self, segments: int, *, order: int = 4, cells: int | None = None):
        self.segments = whole_number("segments", segments, 1)
        self.order = whole_number("order", order, 2)
        self.cells = _cells(self.segments) if cells is None else whole_number("cells", cells, 2)
        if self.segments > MAX_SEGMENTS or self.order > MAX_ORDER or self.cells > MAX_CELLS:
            raise ValueError(
                f"{self!r} is too large: the limits are {MAX_SEGMENTS:,} segments, order "
                f"{MAX_ORDER} and {MAX_CELLS:,} cells."
            )

    def _arguments(self) -> dict[str, object]:
        defaults = {"segments": None, "order": 4, "cells": _cells(self.segments)}
        return {
            name: getattr(self, name) for name in defaults if getattr(self, name) != defaults[name]
        }

    def _advice(self, problem: InitialValueProblem) -> str:
        return "Use more segments, or pass method=jaxchaos.Auto()."

    def _footprint(self, problem: InitialValueProblem) -> int:
        return 2 * self.cells * 3 * self.order * (len(problem.ts) + 20)

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        if problem.model.structure.size > 1:
            raise ValueError(
                f"Restarted needs a scalar state, but x0 has {len(problem.x0)} components. Use "
                "Chaos or Auto."
            )
        step = segment(problem.model, self.order, 1 + self.order // 6)
        if len(problem.ts) * 2 * self.cells * len(step.indices) > MAX_ENTRIES:
            raise ValueError(
                f"The law at {len(problem.ts):,} times is too large for memory: the limit is "
                f"{MAX_ENTRIES // (2 * self.cells * len(step.indices)):,}. Ask for fewer times."
            )
        # A plain call passes the count as data, so that one compilation serves every count.
        march = _march if is_concrete(problem) else _reversible_march
        probe, problem = None if max_error is None else 1 / self.segments, problem.scanned()
        outcome, early = march(step, problem, self.segments, self.cells, self.cells, probe, False)
        if not is_concrete(problem):
            outcome = with_checked_derivatives(outcome, problem, self.segments, max_error)
        if max_error is None:
            return Attempt(outcome, None, self)
        problem = problem.for_check()
        # Where the model reads t, the check must neither share its grid nor step over a pulse.
        timed = problem.model.structure.reads_time
        segments = max(2 * self.segments + 1, TIMED_SEGMENTS) if timed else 2 * self.segments
        active = self.cells - 2 if segments > 3 * self.segments else (4 * self.cells // 5) | 1
        other = _march(step, problem, segments, self.cells, max(active, 1), probe, True)
        return Attempt(outcome, _error(problem, (outcome, early), other, probe), self)


def _cells(segments: int) -> int:
    """A density is smooth where a segment's noise spans a cell. An odd count centres one cell."""
    return next(cells for most, cells in CELLS if segments <= most)


def _run(
    step: Segment,
    problem: InitialValueProblem,
    segments: Count,
    cells: int,
    active: Count,
    probe: Float[Array, ""] | float | None,
    check: Bool[Array, ""] | bool,
) -> Outcomes:
    """The outcome at the output times, and at the fraction `probe` of the horizon."""
    dtype, indices, model = problem.x0.dtype, step.indices, problem.model
    step = jax.lax.optimization_barrier(step)
    masses = jnp.asarray(rule(indices.order).weights, dtype)
    grid = grid_of(problem.breaks, segments, check, dtype)
    clock = problem.clock.following(model, smooth=False, unsure=grid.straddles)
    ends = jnp.asarray(problem.elapsed)
    ends = ends if probe is None else jnp.append(ends, (probe * problem.horizon).astype(dtype))
    ends += 0 if clock.nans is None else clock.nans + nan_derivative(ends, grid.straddles)
    branch = jax.vmap(grid.branch)(jax.lax.stop_gradient(safe_divide(ends, problem.horizon)))
    queue = jnp.argsort(branch) if probe is not None else jnp.arange(len(ends))

    def advance(_: Array, state: tuple) -> tuple:
        done, written, reached, (mean, carry, nodes, weights), laws = state
        slot = queue[jnp.minimum(written, len(ends) - 1)]
        output = (branch[slot] <= done) & (written < len(ends))
        elapsed, after = (clock.on_grid(grid.start(n), grid.pinned) for n in (done, done + 1))
        duration = jnp.where(output, ends[slot], after) - elapsed
        time = functools.partial(clock.inside, elapsed, duration)
        y = _tamed(step.values(model, time, duration, mean + (carry + nodes)), nodes, weights)
        shift = jnp.sum(weights * (nodes + y[0])) / jnp.sum(weights)
        y = y.at[0].add(nodes).at[0].add(-shift)
        centre, lost = kahan_add(mean, shift, carry)
        laws = jax.tree.map(lambda a, b: a.at[slot].set(b), laws, (centre, weights, y))

        def noise(x: Array) -> Array:
            return safe_norm(
                model.diffusion(time(jnp.ones_like(duration)), (centre + x)[None])[0], 0
            )

        x, w = (y[:1] + y[1:]).ravel(), (masses[:, None] * weights[None]).ravel()
        after = centre, lost, *compress(x, w, noise, cells, jnp.asarray(active, dtype))
        after = jax.tree.map(lambda a, b: jnp.where(output, a, b), state[3], after)
        reached = jnp.where(jnp.isfinite(mean), elapsed, reached)
        return done + ~output, written + output, reached, after, laws

    zero, empty = jnp.zeros((), jnp.int32), jnp.zeros(2 * cells, dtype)
    start = jnp.asarray(problem.x0[0]), empty[0], empty, empty.at[0].set(1)
    laws = tuple(
        jnp.zeros((len(ends), *shape), dtype)
        for shape in [(), empty.shape, (1 + len(masses), len(empty))]
    )
    count = grid.segments - 1 + len(ends)
    state = zero, zero, jnp.zeros((), dtype), start, laws
    _, _, reached, _, (mean, weights, y) = jax.lax.fori_loop(
        0, count, checkpoint(advance, prevent_cse=False), state
    )
    c = einsum("aq,tqj->tja", step.to_coefficients, y)[..., None]
    law = Law(mean[:, None], weights, c[:, :, 0], c, None, indices)

    def outcome(part: slice) -> Outcome:
        times = dataclasses.replace(problem, ts=(problem.t0 + ends)[part], elapsed=ends[part])
        status, steps = jnp.asarray(Status.OK), jnp.asarray(segments, jnp.int32)
        return checked_outcome(
            times, jax.tree.map(lambda a: a[part], law), status, steps, problem.t0 + reached
        )

    return outcome(slice(len(problem.ts))), None if probe is None else outcome(slice(-1, None))


def _tamed(y: Values, nodes: Array, weights: Array) -> Values:
    """Hold still the light nodes whose step is unstable.

    Where σ or the drift grows faster than x, no fixed step is stable far enough out. Shorter
    segments hold fewer nodes, so the error estimate sees what this leaves out.
    """
    size = jnp.abs(jax.lax.stop_gradient(y)).max(axis=0)
    stable = size <= TAMED_GROWTH * (jnp.abs(nodes) + size[jnp.argmax(weights)])
    return jnp.where((stable | (weights > TAMED_WEIGHT))[None], y, 0)


_march = compiled(_run, (3,))


@functools.partial(compiled, static=(2, 3, 4, 5, 6))
def _reversible_march(step: Segment, problem: InitialValueProblem, *options: PyTree) -> Outcomes:
    run = isolate_failure(
        lambda *inputs: _run(*inputs, *options), lambda found: has_failed(found[0])
    )
    return run(step, problem)


@compiled
def _error(
    problem: InitialValueProblem,
    own: tuple[Outcome, Outcome],
    other: tuple[Outcome, Outcome],
    probe: Array,
) -> Float[Array, " time"]:
    """The distance to a solve with twice the segments and other cells, with a margin.

    Early outputs are the same single step in both, so they take their share of the distance at
    the probe, the end of the first segment.
    """
    own, other = jax.lax.stop_gradient((own, other))
    late, early = (_distance(a, b) for a, b in zip(own, other, strict=True))
    share = safe_divide(problem.elapsed, probe * problem.horizon)
    error = 1.6 * jnp.maximum(late, jnp.where((share > 0) & (share < 1), early * share, 0))
    law = own[0].law
    error += relative_error(own[0], 0 * law.mean, variance_rounding(own[0]))
    if problem.model.structure.highest_degree == math.inf:
        error += mass_outside_domain(
            problem.model, jnp.asarray(problem.ts), law, rule(law.indices.order)
        )
    return with_rounding(error, problem, own[0])


def _distance(own: Outcome, other: Outcome) -> Float[Array, " time"]:
    """A skewness stands in where the gaps in mean and variance happen to pass through zero.

    It grows no faster than the variance, so that it is finite wherever that is.
    """
    points = rule(own.law.indices.order)
    masses = jnp.asarray(points.weights, own.variance.dtype)

    def skewness(law: Law, variance: Array) -> Array:
        x = law.at(jnp.asarray(points.points))
        bounded = x * x * safe_divide(x, jnp.sqrt(x * x + 16 * variance[None, None]))
        return 4 * einsum("j,q,jqd->d", law.weights, masses, bounded)

    skew = jnp.subtract(*(jax.vmap(skewness)(a.law, own.variance) for a in (own, other)))
    variance = jnp.maximum(jnp.abs(own.variance - other.variance), jnp.abs(skew) / 2)
    return relative_error(own, jnp.abs(own.law.mean - other.law.mean), variance)
