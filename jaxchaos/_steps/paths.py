"""One block of the paths of `Sampled`, carried over the horizon by the steps of `Restarted`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._law.conditionals import normal_cdf
from .._model.problem import InitialValueProblem
from .._model.traced_model import TracedModel
from .._support.numerics import added, einsum, materialised, safe_sqrt
from .._support.types import Time
from . import sobol
from .estimate import Scatter
from .kick import Field, from_gaussians, in_turn, kicked, noises
from .march import FINE, grid_of, march
from .nodes import MAX_APART, Nodes
from .step import Times
from .walls.exits import Exits, Split, split, with_exits, without_paths
from .walls.kicks import Step, kicked_paths


class Block(NamedTuple):
    """What one block of paths gives at each output time."""

    parts: Split
    scatter: Scatter
    exits: Exits | None
    elapsed: Float[Array, " time"]
    reached: Float[Array, ""]


def draws(model: TracedModel) -> int:
    """Count the Gaussians of a path's step. Walls need one more, for what happens within it."""
    return noises(model) + bool(model.structure.sides)


def block_of_paths(
    problem: InitialValueProblem, source: sobol.Draws, segments: int, level: int, block: Array
) -> Block:
    """Simulate one block on one level. A coarse step joins the increments of two fine ones."""
    model, x0, walled = problem.model, jnp.asarray(problem.x0), bool(problem.model.structure.sides)
    z = sobol.gaussians(source, 2 * segments, draws(model), block)
    z = materialised(z if level == FINE else (z[::2] + z[1::2]) / 2**0.5)

    def noise(count: Array, nodes: Nodes, time: Times, duration: Time) -> Nodes:
        gaussians = z[count].astype(x0.dtype)

        def one(nodes: Nodes, sigma: Field, number: Array) -> Nodes:
            def free() -> Nodes:
                x, _ = kicked(model, nodes, sigma, from_gaussians(gaussians[number]))
                return nodes._replace(offsets=x[:, 0])

            def across() -> Nodes:
                step = Step(problem, time, duration)
                return kicked_paths(step, nodes, sigma, gaussians[0], normal_cdf(gaussians[-1]))

            if not walled:
                return free()
            return across() if noises(model) == 1 else jax.lax.cond(number == 0, across, free)

        if noises(model) > 1 and model.structure.degree("diffusion") == 0 and not walled:
            return nodes._replace(
                offsets=nodes.offsets + _additive(model, time, duration, nodes, gaussians)
            )
        return in_turn(model, one, (count + block) % 2 > 0)(nodes, time, duration)

    x, weights = jnp.zeros((len(x0), z.shape[-1]), x0.dtype), jnp.ones(1, x0.dtype)
    if problem.start is not None:
        x, weights = sobol.first_paths(source, problem.start, block)
    weights = jnp.broadcast_to(weights, x.shape[1:])
    start = with_exits(problem, Nodes(x0, jnp.zeros_like(x0), x, None), weights)
    grid = grid_of(problem.breaks, segments, False, x0.dtype)
    marched = march(problem, grid, 1, start, noise, levels=(level,))
    nodes = jax.tree.map(lambda a: a[:, 0], marched.nodes)
    parts = jax.vmap(lambda a: split(problem, a if walled else a._replace(weights=weights)))(nodes)
    whole = jax.vmap(Split.whole)(parts)
    variance = jnp.sum(whole.offsets**2 * whole.masses[:, None], axis=-1)
    scatter = Scatter(whole.mean, whole.carry, variance, parts.masses[:, 1:])
    exits = nodes.exits and without_paths(nodes.exits)
    return Block(parts, scatter, exits, marched.elapsed, marched.reached)


def _additive(
    model: TracedModel, time: Times, duration: Time, nodes: Nodes, z: Float[Array, "noises paths"]
) -> Float[Array, "d paths"]:
    """Return the moves by all noises at once, where σ does not depend on the state."""
    sigma = model.diffusion(time(0.5), nodes.mean) * safe_sqrt(duration)
    if len(z) > MAX_APART:
        return einsum("dm,mp->dp", sigma, z)
    return added(column[:, None] * row[None] for column, row in zip(sigma.T, z, strict=True))
