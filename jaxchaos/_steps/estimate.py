"""The error of the methods that take short steps, from the moments of several solves.

The error has a part from the steps and a part from the points, which are cells or paths. A search
refines whichever is larger. Both come from gaps between solves, in the measure of `relative_error`.
They are estimates and no bounds, and their factors of safety are heuristic.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._law.outcome import (
    Outcome,
    mass_outside_domain,
    relative_error,
    unit_variance,
    variance_rounding,
    with_rounding,
)
from .._model.problem import InitialValueProblem
from .._support.compilation import compiled
from .._support.numerics import safe_divide, safe_sqrt
from .march import COARSE, FINE
from .nodes import Nodes
from .sensitivity import missed_in_time, units_of
from .sobol import REPLICATES
from .walls.exits import Split, split
from .walls.kicks import RULE_ERRORS

# The factor of safety on a gap between two restarts that is read without an order of convergence.
# This and the next two figures, if raised, make the estimate fall below the true error less often,
# and make a search refine further than it needs to.
MARGIN = 1.6
# The bias of sampled paths over their gap to half the steps. At weak order p that ratio is 1 / (2ᵖ
# − 1). The first figure is for a polynomial model without walls, and leaves a margin on the 1/3 of
# order 2. The second is for any other model, and allows for order 1.
BIASES = 0.5, 1.0
# The error from the paths counts as so many standard errors.
DEVIATIONS = 3.0
# What a gap has beyond so many standard errors is taken for bias. It does not change the estimate,
# but a higher figure makes a search add paths where it would add steps.
CLEAR = 2.5

# The mean of each component, its variance, the mass that each wall has absorbed, and after a
# restart the skewness of each component.
Moments = Float[Array, "*stack values"]
Errors = Float[Array, " time"]


def moments(problem: InitialValueProblem, nodes: Nodes) -> Moments:
    """Return the moments that restarts are compared by, at each time and level.

    The skewness shows an error where the gaps of the mean and the variance happen to pass through
    zero. With x the offset from the mean and s the standard deviation, it is measured as

        2 E[x³ / √(x² + 16 s²)].

    For |x| well below 4s this is E[x³] / (2s), which has the units of a variance. Far out it grows
    only like x², so it is finite wherever the variance is.
    """
    absorbed = nodes.mean[..., :0]
    if nodes.exits is not None:
        parts = jax.vmap(jax.vmap(functools.partial(split, problem)))(nodes)
        nodes, absorbed = jax.vmap(jax.vmap(Split.whole))(parts), parts.masses[..., 1:]
    mean, x, weights = nodes.mean, nodes.offsets, nodes.masses[..., None, :]
    variance = jnp.sum(weights * x * x, axis=-1)
    bounded = x * x * safe_divide(x, safe_sqrt(x * x + 16 * variance[..., None]))
    return jnp.concatenate([mean, variance, absorbed, 2 * jnp.sum(weights * bounded, -1)], -1)


def _size(problem: InitialValueProblem, outcome: Outcome, gaps: Moments) -> Errors:
    """Return the size of gaps in the moments: by `relative_error`, and absolutely for masses."""
    size, absorbing = len(problem.x0), problem.model.structure.absorbing
    ends = size, 2 * size, 2 * size + absorbing
    mean, variance, absorbed, skew = jnp.split(jnp.abs(gaps), ends, axis=1)
    error = relative_error(outcome, mean, jnp.maximum(variance, skew) if skew.size else variance)
    return jnp.maximum(error, absorbed.max(axis=1, initial=0))


def box_share(boxes: int) -> float:
    """Return the share of the gap to a solve on these `boxes` that counts as the error.

    The solve that is judged has boxes of half the width. The true share tends to 0.16, but only
    once the boxes resolve the law. So this heuristic counts the whole gap up to 49 boxes, and falls
    to a quarter at 784.
    """
    return min(max(7 / math.sqrt(boxes), 0.25), 1.0)


@compiled
def restart_errors(
    problem: InitialValueProblem,
    outcome: Outcome,
    solved: Moments,
    coarser: Moments,
    regridded: Moments | None,
    cell_share: Float[ArrayLike, ""],
) -> tuple[Errors, tuple[Errors, Errors]]:
    """Return the error, and the parts of it that more segments and more cells would lower.

    Each solve has a fine level and a coarse one, with steps twice as long. The `coarser` solve has
    half the steps and fewer cells. So its fine level differs from the coarse level of `solved` by
    the cells alone, and `cell_share` of that gap counts.

    The steps 4h, 2h and h give two gaps, `before` and `last`. If the error goes like hᵖ, their
    ratio is r = 2ᵖ, and the fine level is off by the sum of all further gaps, last / (r − 1).
    Richardson's rule adds last / 3, which leaves

        last · (4 − r) / (3 (r − 1)) = (4 last − before) / (3 (r − 1)).

    The order is taken to lie between 1 and 2, so the r of the denominator is held between 2 and 4.

    A model that reads t is also solved on another grid in time, as `regridded`. The gap between the
    two extrapolated results shows what either grid steps over.
    """
    outcome, solved = jax.lax.stop_gradient((outcome, solved))
    structure, size = problem.model.structure, functools.partial(_size, problem, outcome)
    last, before = (a[:, FINE] - a[:, COARSE] for a in (solved, coarser))
    plain, left = size(last), size((4 * last - before) / 3)
    units = units_of(jnp.asarray(unit_variance(outcome)), structure.absorbing)
    # r is the least-squares solution of before = r · last, with each moment in its own unit.
    weighted = jnp.where(units > 0, last / units**2, last)
    ratio = safe_divide(*(jnp.sum(weighted * a, axis=1) for a in (before, last)))
    steps = jnp.fmin(left / jnp.clip(ratio - 1, 1, 3), MARGIN * plain)
    if regridded is not None:
        other = regridded[:, FINE] - regridded[:, COARSE]
        steps = jnp.maximum(
            steps, MARGIN * size(solved[:, FINE] - regridded[:, FINE] + (last - other) / 3)
        )
    steps += _unseen(outcome)
    cells = size(solved[:, COARSE] - coarser[:, FINE]) * cell_share
    error = (
        steps
        + cells
        + (RULE_ERRORS[structure.size > 1] if structure.sides else 0) * (problem.elapsed > 0)
    )
    return completed(error, problem, outcome), (steps, cells)


class Scatter(NamedTuple):
    """The moments of each block of paths."""

    mean: Float[Array, "*blocks time d"]
    carry: Float[Array, "*blocks time d"]  # What rounding left out of the mean.
    variance: Float[Array, "*blocks time d"]
    absorbed: Float[Array, "*blocks time absorbing"]

    def pooled(self) -> tuple[Array, Array, Array]:
        """Return the mean of all, each block's gap to it, and the variance of all."""
        gaps = (self.mean - self.mean[:1]) + (self.carry - self.carry[:1])
        shift = gaps.mean(axis=0)
        gaps -= shift[None]
        return self.mean[0] + (self.carry[0] + shift), gaps, jnp.mean(self.variance + gaps**2, 0)

    def about_the_mean(self) -> Moments:
        """Return each block's moments about the mean of all blocks."""
        gaps = self.pooled()[1]
        return jnp.concatenate([gaps, self.variance + gaps**2, self.absorbed], axis=2)


@functools.partial(compiled, static=(1,))
def sampling_errors(
    problem: InitialValueProblem, segments: int, outcome: Outcome, solved: Scatter, coarser: Scatter
) -> tuple[Errors, tuple[Errors, Errors]]:
    """Return the error, and the parts of it that more steps and more paths would lower.

    The paths' error is `DEVIATIONS` standard errors. Sobol points are not independent, so those
    come from the scatter of the `REPLICATES`, and not of single paths. The steps' error is a share,
    `BIASES`, of the gap to `coarser`, which follows the first blocks of the same paths in half the
    steps. The two add up in squares.

    In the parts, only what stands `CLEAR` of that gap's own noise is put down to the steps. The
    rest of the gap is put down to the paths.
    """
    outcome, solved = jax.lax.stop_gradient((outcome, solved))

    def noise(values: Array) -> Array:
        """Return the standard error of the mean over the first axis."""
        return values.std(axis=0, ddof=1) / len(values) ** 0.5

    def pooled(scatter: Scatter) -> Moments:
        mean, _, variance = scatter.pooled()
        return jnp.concatenate([mean, variance, scatter.absorbed.mean(axis=0)], axis=1)

    structure, size = problem.model.structure, functools.partial(_size, problem, outcome)
    blocks = solved.about_the_mean()
    paths = DEVIATIONS * size(noise(blocks.reshape(-1, REPLICATES, *blocks.shape[1:]).mean(axis=0)))
    same = jax.tree.map(lambda a: a[: len(coarser.mean)], solved)
    gaps = jnp.abs(pooled(same) - pooled(coarser))
    # In a chaotic model the two sets of paths part, and much of their gap is noise.
    clear = jnp.maximum(gaps - CLEAR * noise(same.about_the_mean() - coarser.about_the_mean()), 0)
    share = BIASES[structure.highest_degree == math.inf or bool(structure.sides)]
    missed = _unseen(outcome)
    if structure.reads_time:
        missed += relative_error(outcome, *missed_in_time(problem, segments, outcome))
    steps, bias = (share * size(a) + missed for a in (gaps, clear))
    error = completed(jnp.hypot(steps, paths), problem, outcome)
    return error, (bias, jnp.hypot(paths, jnp.nan_to_num(steps - bias)))


def _unseen(outcome: Outcome) -> Errors | float:
    """Return the mass whose steps were too long to follow a wall, or 0 without walls."""
    return outcome.law.unseen if outcome.law.exits else 0.0


def completed(error: Errors, problem: InitialValueProblem, outcome: Outcome) -> Errors:
    """Add to an error the rounding, and the mass outside the model's domain."""
    cloud, outside = outcome.law, 0
    error += relative_error(outcome, 0 * cloud.mean, variance_rounding(outcome))
    if problem.model.structure.highest_degree == math.inf:
        x, weights = jax.vmap(lambda a: a.positive)(cloud)
        outside = mass_outside_domain(problem, cloud.mean, x.swapaxes(1, 2), weights)
    return with_rounding(error + jnp.maximum(outside, problem.start_outside()), problem, outcome)
