"""The filter of a nonlinear model: the restart's short steps, and an update at each observation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.traced_model import TracedModel
from .._restart.increments import on_points
from .._restart.kick import Field, in_turn, kicked, noises
from .._restart.nodes import Nodes
from .._restart.step import inward, step
from .._support.derivatives import checkpoint
from .._support.numerics import einsum, materialised
from .._support.types import Time
from .cells import Cells, as_nodes, from_points, masses_of, shares
from .observed import Filtered, first_gaussian
from .regrouping import Grid, regrouped
from .series import Intervals
from .update import Joint, joint_law, updated

# Two steps have their noise at the Gauss points of their joint length. That makes the covariance
# of fourth order, which a component without noise of its own needs.
LEAD = 1 - 3**-0.5


class Level(NamedTuple):
    """The cells, and into how many stretches new ones cut each interval."""

    grid: Grid
    stretches: int


def cell_filter(
    model: TracedModel, intervals: Intervals, level: Level, steps: Array | int, probabilities: Array
) -> Filtered:
    """With an even number of steps in each interval. Reverse mode needs it to be an int."""
    given = "mean" in model.structure.jaxprs
    tiny = float(jnp.finfo(model.structure.dtype).eps) ** 0.7

    def advance(nodes: Nodes, interval: Intervals) -> tuple[Nodes, Filtered]:
        t, dt, ys, first = map(jnp.asarray, interval)
        nodes = jax.lax.cond(first, lambda: _first_nodes(model, level.grid, t, ys), lambda: nodes)
        # In a first interval these only split the start into cells.
        move = functools.partial(_step, model, level, t, dt, steps)
        nodes = jax.lax.cond(
            first | (dt > 0), lambda: jax.lax.fori_loop(0, steps, move, nodes), lambda: nodes
        )
        law = functools.partial(_joint_law, model, t + dt)

        def update(own: Nodes, column: tuple[Array, Array]) -> tuple[Nodes, tuple[Array, Array]]:
            number, y = column

            def seen() -> tuple[Nodes, tuple[Array, Array]]:
                joint = law(own, number)
                # Earlier columns may have fixed this one.
                before = law(nodes, number).forecast.variance() if len(ys) > 1 else 0.0
                spread = joint.forecast.has_density(tiny * before)
                new, logs = updated(own, joint, y)
                found = jnp.where(spread, logs, jnp.nan), joint.forecast.below(y)
                return jax.tree.map(functools.partial(jnp.where, spread), new, own), found

            nothing = jnp.zeros_like(y), jnp.full_like(y, jnp.nan)
            return jax.lax.cond(~jnp.isnan(y) & (given | ~first), seen, lambda: (own, nothing))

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
    last, found = jax.lax.scan(checkpoint(advance, prevent_cse=False), empty, intervals)
    return found._replace(last=last)


def _first_nodes(model: TracedModel, grid: Grid, t: Time, y: Float[Array, " k"]) -> Nodes:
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
    states = nodes.mean[:, None] + (nodes.carry[:, None] + nodes.offsets)
    values, deviations = (
        jax.vmap(lambda x, name=name: model.more(name, t, x)[column], 1)(states)
        for name in ("observe", "noise")
    )
    return joint_law(nodes, *materialised((values, deviations), 0))
