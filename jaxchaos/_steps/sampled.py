"""Paths on randomised Sobol points, for states that are too many for cells.

The paths run in blocks, one after another, so that memory does not grow with their number. All
blocks count in the mean and the variance, and their scatter shows the noise. Only the first blocks
are kept as the law from which other statistics are read.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.cloud import Cloud
from .._law.method import POINTS, STEPS, Attempt, Comparison
from .._law.outcome import Outcome, checked_outcome, has_failed
from .._model.problem import InitialValueProblem, Status
from .._model.start import Normal
from .._support.checks import is_concrete, whole_number
from .._support.compilation import compiled
from .._support.derivatives import checkpoint, isolate_failure, tangent_only
from .._support.numerics import power_above, power_below, safe_divide, safe_sqrt
from .._support.types import State
from . import sobol
from .estimate import Scatter, sampling_errors
from .march import COARSE, FINE
from .nodes import Nodes
from .paths import block_of_paths, draws
from .sensitivity import MAX_DECAY, with_checked_derivatives, with_steady_derivatives
from .short_steps import COMPILATION, WALL_KICKS, Growth, ShortSteps, first_segments
from .walls.exits import (
    Exits,
    Split,
    added_up,
    as_cloud,
    copies,
    masses_of,
    normalised,
    rates_of,
    walled,
)

LEAST_PATHS, MAX_PATHS = 256, 2**24
MAX_STEPS = 200_000
# Numbers in a block of paths, and in the paths that a solution keeps.
BLOCK_ENTRIES, KEPT_ENTRIES, MAX_ENTRIES = 2**23, 2**24, 50_000_000
# The most paths in a block, and the most that are kept. More that are kept give better quantiles
# and densities, for more memory and time.
WIDEST, MOST_KEPT = 2**14, 2**17
# So many paths, or a quarter of all if that is more, run again in half the steps. More would show
# the bias more clearly, and make the estimate dearer.
CHECKED_PATHS = 2**16
# The paths of a search's first try. More would size the next try better, but may be wasted.
FIRST_PATHS = 2**14
# A guess of the error from the paths, times the root of their number. It prices `Sampled` against
# `Restarted` before either has run, so a higher one favours cells.
USUAL_NOISE = 3.0


class Sampled(ShortSteps):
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

    @property
    def _most_stiffness(self) -> float:
        return MAX_DECAY * self.steps

    def _advice_if_stiff(self, problem: InitialValueProblem, stiffness: float) -> str:
        return f"Use {math.ceil(stiffness):,} steps or more, or method=jaxchaos.Auto()."

    def _footprint(self, problem: InitialValueProblem) -> int:
        sizes = self._sizes(problem)
        return sizes.width * _path_entries(problem, self.steps) + _law_entries(problem, sizes.kept)

    def _sizes(self, problem: InitialValueProblem) -> "_Sizes":
        """Split the paths into blocks that fit in memory, or raise a ValueError if none do."""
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

    @classmethod
    def _first_counts(cls, problem: InitialValueProblem) -> tuple[int, int]:
        return 3 * int(first_segments(problem)), FIRST_PATHS

    def _usual_cost(self, problem: InitialValueProblem, target: float) -> float:
        return COMPILATION + self._cost(problem) * max((USUAL_NOISE / target) ** 2 / self.paths, 1)

    @classmethod
    def _sized(cls, problem: InitialValueProblem, steps: int, points: int) -> Self:
        method = cls(min(points, MAX_PATHS), steps)
        method._sizes(problem)
        return method

    def _counts(self, problem: InitialValueProblem) -> tuple[int, int]:
        return self.steps, self.paths

    def _cost(self, problem: InitialValueProblem) -> float:
        structure, steps = problem.model.structure, self.steps + 2 * (len(problem.ts) - 1)
        kicks = structure.noises * {0: 0, math.inf: 3}.get(structure.degree("diffusion"), 0.5)
        kicks += 2 + WALL_KICKS * bool(structure.sides)
        return 3.5e-9 * steps * self.paths * kicks * structure.size * min(structure.size, 8) ** 0.5

    def _growth(self, problem: InitialValueProblem, target: float, tries: list[Attempt]) -> Growth:
        """Find the cheapest growth at which the bias and the noise, in squares, make up the target.

        The bias falls with the square of the steps, and the noise is taken to fall with the root of
        the paths. Each of a few factors for the steps so fixes a factor for the paths.
        """
        bias, noise = np.array(tries[-1].parts) / target
        steps = max(1, (bias.max() / 0.9) ** 0.5) * np.geomspace(1, 2, 8)
        paths = (noise[None] ** 2 / (1 - (bias[None] / steps[:, None] ** 2) ** 2)).max(axis=1)
        best = np.argmin(steps * paths.clip(1))
        return np.array([steps[best], max(paths[best], 1)])

    def _comparisons(self, problem: InitialValueProblem) -> list[Comparison]:
        """Other seeds give about two standard errors. Fewer paths show what smoothing makes up."""
        paths, steps, seed = self.paths, self.steps, self.seed
        return [
            Comparison(Sampled(paths, steps // 2 if steps > 2 else 4, seed=seed), STEPS, 1.0),
            Comparison(Sampled(paths // 16, steps, seed=seed), POINTS, 0.25),
            *(Comparison(Sampled(paths, steps, seed=seed + n), POINTS, 0.75) for n in (1, 2, 3)),
        ]

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        problem.refuse_long_run("Sampled")
        sizes, problem = self._sizes(problem), problem.scanned()
        starts = len(problem.x0) if isinstance(problem.start, Normal) else problem.start is not None
        source = sobol.draws_for(
            sizes.blocks, sizes.width, draws(problem.model), int(starts), self.seed
        )
        outcome, scatter = (_plain if is_concrete(problem) else _reversible)(sizes, problem, source)
        if not is_concrete(problem):
            outcome = with_checked_derivatives(outcome, problem, sizes.segments, 1, max_error)
        if max_error is None:
            return Attempt(outcome, None, self)
        if not is_concrete(problem):
            outcome = _steady(sizes, outcome, problem, source)
        problem = problem.for_check()
        coarser = _coarser(sizes, problem, source)
        error, parts = sampling_errors(problem, sizes.segments, outcome, scatter, coarser)
        return Attempt(outcome, error, self, parts=parts)


class _Sizes(NamedTuple):
    segments: int  # Each has two steps.
    width: int  # The paths in a block.
    blocks: int
    kept: int  # The paths that stand for the law.


def _path_entries(problem: InitialValueProblem, steps: int) -> int:
    """Count the numbers that one path holds while its block runs."""
    return steps * draws(problem.model) + 2 * _law_entries(problem, 1)


def _law_entries(problem: InitialValueProblem, paths: int) -> int:
    """Count the numbers in a law of so many paths, at all times."""
    return copies(problem) * (len(problem.x0) + 1) * len(problem.ts) * paths


def _run(
    sizes: _Sizes, problem: InitialValueProblem, source: sobol.Draws
) -> tuple[Outcome, Scatter]:
    """Run all blocks, and return the outcome and the moments of each block."""
    run = functools.partial(block_of_paths, problem, source, sizes.segments, FINE)

    def block(kept: tuple[Split, Exits | None], number: Array) -> tuple[tuple, tuple]:
        paths = run(number)
        parts = jax.tree.map(lambda a, b: a.at[number].set(b, mode="drop"), kept[0], paths.parts)
        exits = kept[1] and paths.exits and added_up(kept[1], paths.exits, 1 / sizes.blocks)
        rates = paths.exits and rates_of(paths.exits)
        return (parts, exits), (paths.scatter, rates, paths.elapsed, paths.reached)

    like, keeping = jax.eval_shape(run, jnp.int32(0)), sizes.kept // sizes.width
    empty = (
        jax.tree.map(lambda a: jnp.zeros((keeping, *a.shape), a.dtype), like.parts),
        jax.tree.map(jnp.zeros_like, like.exits),
    )
    (kept, exits), (scatter, rates, elapsed, reached) = jax.lax.scan(
        checkpoint(block), empty, jnp.arange(sizes.blocks)
    )
    mean, _, variance = scatter.pooled()
    if problem.start is not None:  # At t0 both are known. The paths alone miss them by about 3e-3.
        at_t0 = elapsed[0][:, None] == 0
        mean = jnp.where(at_t0, mean + jax.lax.stop_gradient(problem.x0[None] - mean), mean)
        known = problem.start._variance()[None]
        variance = jnp.where(at_t0, variance + jax.lax.stop_gradient(known - variance), variance)
    law = jax.vmap(functools.partial(_cloud, problem), (1, 0, 1, 0, 0, 0))
    cloud = law(kept, exits, rates, elapsed[0], mean, variance)
    times = dataclasses.replace(problem, ts=problem.t0 + elapsed[0], elapsed=elapsed[0])
    status, steps = jnp.asarray(Status.OK), jnp.int32(2 * sizes.segments)
    return checked_outcome(times, cloud, status, steps, reached.min()), scatter


def _cloud(
    problem: InitialValueProblem,
    kept: Split,
    exits: Exits | None,
    rates: Float[Array, "blocks absorbing"] | None,
    elapsed: Array,
    mean: State,
    variance: State,
) -> Cloud:
    """Build the law at one time. The kept paths are moved and scaled to the moments of all."""

    def together(masses: Float[Array, " blocks"], nodes: Nodes) -> Cloud:
        gaps = (nodes.mean - nodes.mean[:1]) + (nodes.carry - nodes.carry[:1])
        x = (nodes.offsets + gaps[..., None]).swapaxes(0, 1).reshape(len(mean), -1)
        weights = (masses[:, None] * nodes.masses).ravel()
        return as_cloud(normalised(Nodes(nodes.mean[0], nodes.carry[0], x, weights)))

    clouds = list(map(together, kept.masses.T, kept.nodes))
    cloud = clouds[0]
    if exits is not None and rates is not None:
        masses, noise = masses_of(exits), rates.std(axis=0) / len(rates) ** 0.5
        cloud = walled(problem, elapsed, masses, clouds, exits, rates.mean(axis=0), 3 * noise)
    x = cloud.offsets * safe_sqrt(safe_divide(variance, cloud.variance()))[:, None]
    return dataclasses.replace(cloud, mean=mean, offsets=x)


_plain = compiled(_run, (0,))


@functools.partial(compiled, static=(0,))
def _reversible(sizes: _Sizes, problem: InitialValueProblem, source: sobol.Draws) -> tuple:
    run = isolate_failure(functools.partial(_run, sizes), lambda solved: has_failed(solved[0]))
    return run(problem, source)


@functools.partial(compiled, static=(0,))
def _steady(
    sizes: _Sizes, outcome: Outcome, problem: InitialValueProblem, source: sobol.Draws
) -> Outcome:
    """Make the derivatives NaN on which the blocks disagree."""

    def blocks(problem: InitialValueProblem, source: sobol.Draws) -> Array:
        scatter = _run(sizes, problem, source)[1]
        mean = scatter.pooled()[0]
        return scatter.about_the_mean().at[..., : mean.shape[1]].add(tangent_only(mean)[None])

    return with_steady_derivatives(outcome, problem, blocks, source)


@functools.partial(compiled, static=(0,))
def _coarser(sizes: _Sizes, problem: InitialValueProblem, source: sobol.Draws) -> Scatter:
    """Return the moments of the first blocks, along the same paths in half the steps."""

    def block(number: Array) -> Scatter:
        return block_of_paths(problem, source, sizes.segments, COARSE, number).scatter

    count = max(sizes.blocks // 4, min(CHECKED_PATHS // sizes.width, sizes.blocks))
    return jax.lax.map(block, jnp.arange(count))
