"""The filter of a nonlinear model: the restart's short steps, and an update at each observation.

Its cells come in levels, from coarse to fine. Given the components in which a model is not linear,
the others are often nearly Gaussian. So the first two grids have an axis only for each of the
first. Finer ones add one more, as another component may yet be a mixture of scales, or have two
branches.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jaxprs.degree import Components, components_read, nonlinear_pairs
from ..._model.traced_model import Structure, TracedModel
from ..._steps.kick import Field, in_turn, kicked, noises, on_points
from ..._steps.nodes import Nodes
from ..._steps.step import inward, step
from ..._support.chunks import for_whole_batch
from ..._support.derivatives import checkpoint, checkpointed_loop
from ..._support.numerics import einsum, materialised
from ..._support.types import Time
from ..observed import Filtered, first_gaussian
from ..series import Intervals, knots_of
from .cells import Cells, as_nodes, from_points, masses_of, shares
from .regrouping import Grid, regrouped
from .update import Joint, joint_law, updated

# The share of a step's drift that comes before its noise. The next step takes 1 − LEAD. For a drift
# Ax, the noise adds the covariance ∫ exp(As) σσᵀ exp(Aᵀs) ds, and steps of length h replace that by
# h times the integrand at the times of their noise. In a pair of steps these are h (1 ∓ 1/√3), the
# Gauss points of [0, 2h], so the covariance is of fourth order. A component without noise of its
# own needs that: if dx = v dt and dv = dW, two steps with the noise in their middle make Var x 6 %
# too small.
LEAD = 1 - 3**-0.5
# The most states, and the most axes of a grid. A cell's points and a grid's windows grow
# exponentially with them.
MAX_STATES, MAX_AXES = 8, 4
ONE_CELL = -1  # The number of a level below all these, which gives a fit its start.
# For each number of nonlinear components, the windows along each axis at each level. A level
# without an axis is a single cell. More windows are more exact, and regrouping costs the square of
# their number.
COUNTS = {
    1: ((16,), (24,), (36,), (54,), (80,)),
    2: ((7, 7), (10, 10), (14, 14), (19, 19)),
    3: ((), (6, 6, 6), (8, 8, 8)),
    4: ((), (5, 5, 5, 5)),
}
# These replace the third and later levels if there is a further component, which gets the last
# axis.
WITH_LINEAR = {1: ((20, 9), (30, 13)), 2: ((10, 10, 6),)}
# The reach of that axis in standard deviations, if the noise depends on the state. The component is
# then a mixture of scales, with heavy tails. With the usual 3.9, the worst total of a volatility
# model was off by 0.38 in place of 0.15. More makes the windows wider, so they resolve less.
SCALES_REACH = 8.5


class Level(NamedTuple):
    """A grid of cells, and the number of stretches in an interval, between which it regroups."""

    grid: Grid
    stretches: int


def cell_filter(
    model: TracedModel,
    intervals: Intervals,
    level: Level,
    steps: Array | int,
    probabilities: Array,
    most: int | None,
) -> Filtered:
    """Filter a series with an even number of `steps` between each two observations or breaks.

    Reverse mode needs the `most` that this number may be.
    """
    given = "mean" in model.structure.jaxprs
    tiny = float(jnp.finfo(model.structure.dtype).eps) ** 0.7

    def advance(nodes: Nodes, interval: Intervals) -> tuple[Nodes, Filtered]:
        t, dt, ys, first, stops = jax.tree.map(jnp.asarray, interval)
        nodes = jax.lax.cond(first, lambda: _first_nodes(model, level.grid, t, ys), lambda: nodes)
        knots = knots_of(stops, dt.dtype)

        def move(state: tuple[Array, Nodes]) -> tuple[Array, Nodes]:
            piece, k = jnp.divmod(state[0], jnp.int32(steps))
            start, length = t + dt * knots[piece], dt * (knots[piece + 1] - knots[piece])
            return state[0] + 1, _step(model, level, start, length, steps, k, state[1])

        def moved() -> Nodes:
            state = jnp.int32(0), nodes
            if stops is None and (most is None or isinstance(steps, int)):
                return jax.lax.fori_loop(0, steps, lambda _, state: move(state), state)[1]
            count = for_whole_batch(steps * jnp.sum(knots != 1))
            return checkpointed_loop(move, state, count, 0, most and most * (len(knots) - 1))[1]

        # In a first interval the steps only split the start into cells.
        nodes = jax.lax.cond(first | (dt > 0), moved, lambda: nodes)
        law = functools.partial(_joint_law, model, t + dt)

        def update(
            current: Nodes, column: tuple[Array, Array]
        ) -> tuple[Nodes, tuple[Array, Array]]:
            number, y = column

            def seen() -> tuple[Nodes, tuple[Array, Array]]:
                joint = law(current, number)
                # Earlier columns may have fixed this one.
                before = law(nodes, number).forecast.variance() if len(ys) > 1 else 0.0
                spread = joint.forecast.has_density(tiny * before)
                new, logs = updated(current, joint, y)
                terms = jnp.where(spread, logs, jnp.nan), joint.forecast.below(y)
                return jax.tree.map(functools.partial(jnp.where, spread), new, current), terms

            nothing = jnp.zeros_like(y), jnp.full_like(y, jnp.nan)
            return jax.lax.cond(~jnp.isnan(y) & (given | ~first), seen, lambda: (current, nothing))

        numbers = jnp.arange(len(ys))
        after, (logs, below) = jax.lax.scan(update, nodes, (numbers, ys))
        quantiles = jnp.zeros((len(ys), 0), ys.dtype)
        if len(probabilities):
            forecasts = jax.vmap(lambda number: law(nodes, number).forecast)(numbers)
            quantiles = jax.vmap(lambda a: jax.vmap(a.quantile)(probabilities))(forecasts)
        covariance = einsum("in,jn->ij", after.offsets * after.masses[None], after.offsets)
        return after, Filtered(logs.sum(), below, after.mean + after.carry, covariance, quantiles)

    begin = functools.partial(_first_nodes, model, level.grid)
    shapes = jax.eval_shape(begin, intervals.t[0], intervals.y[0])
    empty = jax.tree.map(jnp.zeros_like, shapes)
    last, filtered = jax.lax.scan(checkpoint(advance, prevent_cse=False), empty, intervals)
    return filtered._replace(last=last)


def _first_nodes(model: TracedModel, grid: Grid, t: Time, y: Float[Array, " k"]) -> Nodes:
    """Return the start as cells. A Gaussian fills all alike, until regrouping splits it."""
    size, dtype = model.structure.size, y.dtype
    zero = jnp.zeros(size, dtype)

    def gaussians(mass: Array, means: Array, root: Array) -> Cells:
        roots = jnp.broadcast_to(root[..., None], (size, size, len(mass)))
        return Cells(mass, means, roots, jnp.zeros((size, *roots.shape), dtype))

    if "masses" in model.structure.jaxprs:
        mean, x, masses = (model.more(name, t, zero) for name in ("mean", "offsets", "masses"))
        cells = regrouped(gaussians(masses, x.reshape(size, -1), jnp.outer(zero, zero)), grid)
    else:
        mean, root = first_gaussian(model, t, y)
        cells = gaussians(jnp.ones(grid.cells, dtype), jnp.zeros((size, grid.cells), dtype), root)
    return as_nodes(cells, Nodes(mean, zero, zero[:, None], None))


def _step(
    model: TracedModel, level: Level, t: Time, dt: Time, count: Array | int, k: Array, nodes: Nodes
) -> Nodes:
    """Take step k of the `count` that cross dt, and regroup if it ends a stretch within dt."""
    size, dtype, backwards = len(nodes.mean), dt.dtype, k % 2 > 0
    length, lead = (
        dt / jnp.asarray(count, dtype),
        jnp.where(backwards, 1 - LEAD, LEAD).astype(dtype),
    )
    anew = ((k + 1) * level.stretches // count > k * level.stretches // count) & (k + 1 < count)

    def time(share: float) -> Time:
        inside = 2 * (lead * min(share, 0.5) + (1 - lead) * max(share - 0.5, 0))
        return t + length * (k.astype(dtype) + inside) + inward(t, length, share)

    def one_noise(nodes: Nodes, sigma: Field, number: Array) -> Nodes:
        each = shares(size, dtype)
        x, kicks = materialised(kicked(model, nodes, sigma, on_points(3, dtype)), 0)
        kicks = kicks.reshape(3, len(each), -1) if kicks.shape[1] > 1 else kicks[..., None]
        weights = (kicks * each[None]).reshape(3 * len(each), -1)
        cells = from_points(masses_of(nodes), x.reshape(size, len(weights), -1), weights)
        if level.grid.cells > 1:
            last: Bool[Array, ""] = number == jnp.where(backwards, 0, noises(model) - 1)
            cells = jax.lax.cond(
                anew & last, lambda a: regrouped(a, level.grid), lambda a: a, cells
            )
        return as_nodes(cells, nodes)

    return step(model, time, length, nodes, in_turn(model, one_noise, backwards), lead)


def _joint_law(model: TracedModel, t: Time, nodes: Nodes, column: Array) -> Joint:
    """Return the joint law of the state and one column of the measurement."""
    states = nodes.mean[:, None] + (nodes.carry[:, None] + nodes.offsets)
    values, deviations = (
        jax.vmap(lambda x, name=name: model.more(name, t, x)[column], 1)(states)
        for name in ("observe", "noise")
    )
    return joint_law(nodes, *materialised((values, deviations), 0))


def _pairs(structure: Structure) -> set[Components]:
    """Return the sets of one or two components in which the drift or `observe` is not linear."""
    return nonlinear_pairs(structure.jaxprs["drift"]) | nonlinear_pairs(structure.jaxprs["observe"])


@functools.lru_cache(maxsize=256)
def nonlinear_components(structure: Structure) -> tuple[int, ...]:
    """Choose few components, given which the whole model is linear.

    They are those that a noise reads or that are nonlinear by themselves. While products of two
    others are left, the component that is in most of them is added.
    """
    jaxprs, pairs = structure.jaxprs, _pairs(structure)
    scaling = components_read(jaxprs["diffusion"]) | components_read(jaxprs["noise"])
    chosen = sorted(scaling.union(*(pair for pair in pairs if len(pair) == 1)))
    while pairs := {pair for pair in pairs if pair.isdisjoint(chosen)}:
        counts = collections.Counter(sorted(i for pair in pairs for i in pair))
        chosen.append(counts.most_common(1)[0][0])
    if "masses" in jaxprs:  # A start at some points need not be Gaussian in any direction.
        chosen += [i for i in range(structure.size) if i not in chosen][: max(3 - len(chosen), 0)]
    return tuple(chosen)


@functools.lru_cache(maxsize=256)
def levels_of(structure: Structure) -> tuple[Level, ...]:
    """Return at least two levels. The first is for comparison, and the second is the default."""
    if structure.size > MAX_STATES:
        raise ValueError(
            f"The likelihood of a nonlinear model takes at most {MAX_STATES} states, but this one "
            f"has {structure.size}. Use fewer, or fit_moments."
        )
    axes = (nonlinear_components(structure) or (0,))[:MAX_AXES]
    coupled = frozenset().union(*_pairs(structure))
    others = sorted(set(range(structure.size)) - set(axes), key=lambda i: (i not in coupled, i))
    table, levels = COUNTS[len(axes)], []
    table = (*table[:2], *WITH_LINEAR[len(axes)]) if others and len(axes) in WITH_LINEAR else table
    for n, counts in enumerate(table):
        # Both formulas are empirical. With the root of the count, finer grids both reach further
        # and have narrower windows. One axis alone can spare windows for outliers: with the second
        # formula, a series with values five deviations out was off by 0.2 in place of 0.04.
        reaches = [0.5 + 1.2 * a**0.5 if len(counts) == 1 else 2.4 + 0.5 * a**0.5 for a in counts]
        more = len(counts) > len(axes)
        if more and len(axes) == 1 and structure.degree("diffusion") > 0:
            reaches[-1] = SCALES_REACH
        # Only a scalar surely has noise that smooths out the windows' ripple within a short
        # stretch. With 0.5, the total of a spring whose position is seen exactly was off by 0.067
        # in place of 0.008 at the finest level. The price is resolution: a volatility model's terms
        # have 2.5 times the error.
        overlap = 0.6 if n > 1 and structure.size > 1 else 0.5
        grid = Grid((*axes, *others)[: len(counts)], counts, tuple(reaches), overlap)
        # Each level is finer in time too: two that are alike there can agree, and both be wrong.
        levels.append(Level(grid, 4 * n if more else 2 ** (n + 1 + (structure.size == 1))))
    return tuple(levels)
