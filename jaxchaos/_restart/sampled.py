"""Paths on randomised Sobol points, for states that are too many for cells."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._law.cloud import Cloud
from .._law.method import AbstractMethod, Attempt
from .._law.outcome import Outcome, checked_outcome, has_failed
from .._model.problem import InitialValueProblem, Status
from .._model.start import Normal
from .._support.checks import is_concrete, whole_number
from .._support.compilation import compiled
from .._support.derivatives import checkpoint, isolate_failure, tangent_only
from .._support.numerics import (
    added,
    einsum,
    kahan_add,
    materialised,
    power_above,
    power_below,
    safe_divide,
    safe_sqrt,
)
from .._support.types import Time
from . import sobol
from .estimate import Scatter, sampling_errors
from .grid import grid_of
from .increments import from_gaussians
from .march import COARSE, FINE, Marched, march
from .sensitivity import with_checked_derivatives
from .steadiness import with_steady_derivatives
from .step import MAX_APART, Field, Nodes, Noise, in_turn, kick, noises

LEAST_PATHS, MAX_PATHS = 256, 2**24
MAX_STEPS = 200_000
# Numbers in a block of paths, and in the paths that a solution keeps.
BLOCK_ENTRIES, KEPT_ENTRIES, MAX_ENTRIES = 2**23, 2**24, 50_000_000
WIDEST, MOST_KEPT = 2**14, 2**17
CHECKED_PATHS = 2**16  # Or a quarter of all, if that is more.


class Sampled(AbstractMethod):
    """Averages over paths that are driven by randomised Sobol points: for many states.

    The paths take the steps of `Restarted`, and are the same at every call, so results are smooth
    in the parameters and have derivatives. `error` counts both the noise and the steps' bias.

    Args:
        paths: How many. It is rounded up to a power of 2 from 256 on, or a multiple of 2¹⁹.
        steps: Over the horizon, rounded up to an even number. Output times need not be among
            their ends.
        seed: Another one gives other paths.

    Example:
        >>> import jaxchaos as jc
        >>> well = jc.SDE.from_formulas("x - x^3", "0.5")
        >>> print(f"{jc.solve(well, 0.3, 1.0, method=jc.Sampled(2**14, 32)).variance[0]:.2f}")
        0.30
    """

    def __init__(self, paths: int, steps: int, *, seed: int = 0):
        unit = min(power_above(whole_number("paths", paths, 1)), sobol.REPLICATES * WIDEST)
        self.paths = max(-(-int(paths) // unit) * unit, LEAST_PATHS)
        self.steps = whole_number("steps", steps, 1) + steps % 2
        self.seed = whole_number("seed", seed, 0)
        if self.paths > MAX_PATHS or self.steps > MAX_STEPS:
            raise ValueError(
                f"{self!r} is too large: the limits are {MAX_PATHS:,} paths and "
                f"{MAX_STEPS:,} steps."
            )

    def _arguments(self) -> dict[str, object]:
        return {
            name: value for name in ("paths", "steps", "seed") if (value := getattr(self, name))
        }

    def _advice(self, problem: InitialValueProblem) -> str:
        return "Use more paths or steps, or pass method=jaxchaos.Auto()."

    def _footprint(self, problem: InitialValueProblem) -> int:
        sizes = self._sizes(problem)
        return sizes.width * _path_entries(problem, self.steps) + _law_entries(problem, sizes.kept)

    def _sizes(self, problem: InitialValueProblem) -> "_Sizes":
        fitting = BLOCK_ENTRIES // _path_entries(problem, self.steps)
        width = min(power_below(max(fitting, 8)), WIDEST, self.paths // sobol.REPLICATES)
        kept = min(power_below(KEPT_ENTRIES // _law_entries(problem, 1)), MOST_KEPT)
        kept = min(max(kept, 4 * LEAST_PATHS), self.paths)
        if (
            max(width * _path_entries(problem, self.steps), _law_entries(problem, kept))
            > MAX_ENTRIES
        ):
            raise ValueError(
                f"{self!r} is too large for memory with {len(problem.x0):,} states at "
                f"{len(problem.ts):,} times: the limit is {MAX_ENTRIES:,} numbers in {kept:,} "
                "paths. Ask for fewer times or steps."
            )
        return _Sizes(self.steps // 2, width, self.paths // width, kept)

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        sizes, problem = self._sizes(problem), problem.scanned()
        starts = len(problem.x0) if isinstance(problem.start, Normal) else problem.start is not None
        points = sobol.points(
            sizes.blocks, sizes.width, noises(problem.model), int(starts), self.seed
        )
        outcome, own = (_plain if is_concrete(problem) else _reversible)(sizes, problem, points)
        if not is_concrete(problem):
            outcome = with_checked_derivatives(outcome, problem, sizes.segments, 1, max_error)
        if max_error is None:
            return Attempt(outcome, None, self)
        if not is_concrete(problem):
            outcome = _steady(sizes, outcome, problem, points)
        problem = problem.for_check()
        coarser = _coarser(sizes, problem, points)
        error, parts = sampling_errors(problem, sizes.segments, outcome, own, coarser)
        return Attempt(outcome, error, self, parts=parts)


class _Sizes(NamedTuple):
    segments: int  # Each has two steps.
    width: int  # The paths in a block.
    blocks: int
    kept: int  # The paths that stand for the law.


def _path_entries(problem: InitialValueProblem, steps: int) -> int:
    return steps * noises(problem.model) + 2 * len(problem.x0) * len(problem.ts)


def _law_entries(problem: InitialValueProblem, paths: int) -> int:
    return (len(problem.x0) + 1) * len(problem.ts) * paths


def _block(
    problem: InitialValueProblem, points: sobol.Points, segments: int, block: Array, level: int
) -> tuple[Marched, Scatter]:
    """One block of paths, centred, and its moments. A coarse step joins two fine ones."""
    model, x0 = problem.model, jnp.asarray(problem.x0)
    z = sobol.gaussians(points, 2 * segments, noises(model), block)
    z = materialised(z if level == FINE else (z[::2] + z[1::2]) / 2**0.5)

    def noise(number: Array) -> Noise:
        own = z[number].astype(x0.dtype)

        def one(nodes: Nodes, sigma: Field, which: Array) -> Nodes:
            x, _ = kick(model, nodes, sigma, from_gaussians(own[which]))
            return nodes._replace(offsets=x[:, 0])

        def additive(nodes: Nodes, t: Time, duration: Time) -> Nodes:
            sigma = model.diffusion(t, nodes.mean) * safe_sqrt(duration)
            if len(own) > MAX_APART:
                return nodes._replace(offsets=nodes.offsets + einsum("dm,mp->dp", sigma, own))
            moves = added(column[:, None] * z[None] for column, z in zip(sigma.T, own, strict=True))
            return nodes._replace(offsets=nodes.offsets + moves)

        if noises(model) > 1 and model.structure.degree("diffusion") == 0:
            return additive
        return in_turn(model, one, (number + block) % 2 > 0)

    x, weights = jnp.zeros((len(x0), z.shape[-1]), x0.dtype), jnp.ones(1, x0.dtype)
    if problem.start is not None:
        x, weights = sobol.first_paths(points, problem.start, block)
    start = Nodes(x0, jnp.zeros_like(x0), x, None)
    grid = grid_of(problem.breaks, segments, False, x0.dtype)
    found = march(problem, grid, 1, start, noise, levels=(level,))
    nodes = jax.tree.map(lambda a: a[:, 0], found.nodes)
    shift = _average(nodes.offsets, weights)
    x = nodes.offsets - shift[..., None]
    scatter = Scatter(*kahan_add(nodes.mean, shift, nodes.carry), _average(x * x, weights))
    weights = jnp.broadcast_to(weights, x.shape[-1:])
    return found._replace(nodes=nodes._replace(offsets=x, weights=weights)), scatter


def _average(x: Float[Array, "time d paths"], weights: Float[Array, " #paths"]) -> Array:
    return jnp.mean(x * weights[None, None], axis=-1)


def _run(
    sizes: _Sizes, problem: InitialValueProblem, points: sobol.Points
) -> tuple[Outcome, Scatter]:
    """The outcome, and the moments of each block."""
    width = min(sizes.kept, sizes.width)
    keeping = sizes.kept // width

    def block(kept: tuple, number: Array) -> tuple[tuple, tuple]:
        found, scatter = _block(problem, points, sizes.segments, number, FINE)
        own = found.nodes.offsets, found.nodes.weights
        kept = jax.tree.map(lambda a, b: a.at[number].set(b[..., :width], mode="drop"), kept, own)
        return kept, (scatter, found.elapsed, found.reached)

    shapes = (keeping, len(problem.ts), len(problem.x0), width), (keeping, width)
    (kept, weights), (scatter, elapsed, reached) = jax.lax.scan(
        checkpoint(block),
        tuple(jnp.zeros(shape, problem.x0.dtype) for shape in shapes),
        jnp.arange(sizes.blocks),
    )
    mean, gaps, variance = scatter.pooled()
    weights = weights.ravel() / weights.mean()
    if problem.start is not None:  # At t0 these two are known.
        at_t0 = elapsed[0][:, None] == 0
        mean = jnp.where(at_t0, mean + jax.lax.stop_gradient(problem.x0[None] - mean), mean)
        known = problem.start._variance()[None]
        variance = jnp.where(at_t0, variance + jax.lax.stop_gradient(known - variance), variance)
    x = jnp.moveaxis(kept + gaps[:keeping, ..., None], 0, 2).reshape(*mean.shape, -1)
    x -= x[..., :1]
    x -= _average(x, weights)[..., None]
    # The paths that are kept take on the mean and the variance of all.
    x *= safe_sqrt(safe_divide(variance, _average(x * x, weights)))[..., None]
    cloud = Cloud(mean, jnp.tile(weights / len(weights), (len(x), 1)), x, x.shape[-1])
    times = dataclasses.replace(problem, ts=problem.t0 + elapsed[0], elapsed=elapsed[0])
    status, steps = jnp.asarray(Status.OK), jnp.int32(2 * sizes.segments)
    return checked_outcome(times, cloud, status, steps, reached.min()), scatter


_plain = compiled(_run, (0,))


@functools.partial(compiled, static=(0,))
def _reversible(sizes: _Sizes, problem: InitialValueProblem, points: sobol.Points) -> tuple:
    run = isolate_failure(functools.partial(_run, sizes), lambda found: has_failed(found[0]))
    return run(problem, points)


@functools.partial(compiled, static=(0,))
def _steady(
    sizes: _Sizes, outcome: Outcome, problem: InitialValueProblem, points: sobol.Points
) -> Outcome:
    def blocks(problem: InitialValueProblem, points: sobol.Points) -> Array:
        scatter = _run(sizes, problem, points)[1]
        mean = scatter.pooled()[0]
        return scatter.about_the_mean().at[:, :, 0].add(tangent_only(mean)[None])

    return with_steady_derivatives(outcome, problem, blocks, points)


@functools.partial(compiled, static=(0,))
def _coarser(sizes: _Sizes, problem: InitialValueProblem, points: sobol.Points) -> Scatter:
    """The moments of the first blocks, along the same paths in half the steps."""

    def block(number: Array) -> Scatter:
        return _block(problem, points, sizes.segments, number, COARSE)[1]

    count = max(sizes.blocks // 4, min(CHECKED_PATHS // sizes.width, sizes.blocks))
    return jax.lax.map(block, jnp.arange(count))
