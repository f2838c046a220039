"""Carrying nodes over the horizon on two levels, of which the fine one has twice the steps."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.problem import InitialValueProblem
from .._model.traced_model import Structure
from .._support.derivatives import checkpointed_loop, nan_derivative
from .._support.numerics import safe_divide
from .._support.types import Time
from .grid import Count, Grid
from .nodes import Nodes
from .step import Times, step
from .truncation import truncated

T = TypeVar("T")

COARSE, FINE = 0, 1
FEW = 4


class Earlier(NamedTuple):
    """The nodes about one segment before an output, or half a one if segments are `FEW`.

    For a law that is `tabulated`, each level's are two of its own steps before.
    """

    nodes: Nodes
    elapsed: Float[Array, "*stack levels"]
    duration: Float[Array, "*stack levels"]


class Marched(NamedTuple):
    """At each output. Nodes have an axis for the levels after that of time."""

    nodes: Nodes
    earlier: Earlier | None
    elapsed: Float[Array, " time"]
    reached: Float[Array, ""]  # The time up to which all was finite.


def tabulated(structure: Structure) -> bool:
    """Whether a scalar state's law may end at a wall or at an edge that paths reach."""
    return bool(structure.sides) or structure.degree("diffusion") == math.inf


def march(
    problem: InitialValueProblem,
    grid: Grid,
    steps: Count,
    start: Nodes,
    noise: Callable[[Array, Nodes, Times, Time], Nodes],
    *,
    levels: tuple[int, ...] = (COARSE, FINE),
    earlier: bool = False,
) -> Marched:
    """So many coarse `steps` in each segment. An output branches off in a segment's place.

    Args:
        problem: With its breaks in time.
        grid: The segments.
        steps: In each segment.
        start: The nodes at t0.
        noise: The `Noise` of a step, which first takes the step's number on its level.
        levels: Which of the two are taken.
        earlier: Whether to keep the `Earlier` nodes too.
    """
    model, dtype = problem.model, problem.x0.dtype
    clock = problem.clock.following(model, smooth=False, unsure=grid.straddles)
    stepped = truncated(problem) if len(problem.x0) > 1 else model
    ends = jnp.asarray(problem.elapsed)
    ends += 0 if clock.nans is None else clock.nans + nan_derivative(ends, grid.straddles)
    branch = jax.vmap(grid.branch)(jax.lax.stop_gradient(safe_divide(ends, problem.horizon)))
    counts = jnp.arange(1, 3) * steps
    # On each level, the steps of a segment that come before the earlier nodes.
    before = jnp.where(grid.segments <= FEW, counts // 2, 0)
    before = jnp.maximum(counts - 2, 0) if tabulated(model.structure) else before

    def stretch(segment: Array, elapsed: Array, duration: Array, both: Nodes) -> tuple:
        """The nodes at the end, and if asked for the earlier ones."""

        def advance(turn: Array, state: tuple[Nodes, Nodes | None]) -> tuple[Nodes, Nodes | None]:
            turn = jnp.asarray(turn)  # Without `jit` a loop counts in Python.
            level = (turn >= steps).astype(jnp.int32)
            count, index = (1 + level) * steps, turn - level * steps
            length, number = duration / count.astype(dtype), segment * count + index
            time = functools.partial(clock.inside, elapsed + index.astype(dtype) * length, length)
            own = level - levels[0]
            nodes = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, own, 0, False), state[0])
            nodes = step(stepped, time, length, nodes, functools.partial(noise, number))
            row = jnp.where(index < before[level], level, 2)
            return _with(state[0], own, nodes), state[1] and _with(state[1], row, nodes)

        spare = jax.tree.map(lambda a: jnp.concatenate([a, a[:1]]), both) if earlier else None
        turns = levels[0] * steps, (1 + 2 * levels[-1]) * steps
        later, kept = jax.lax.fori_loop(*turns, advance, (both, spare))
        kept, passed = (
            jax.tree.map(lambda a: a[:2], kept),
            duration * (before / counts).astype(dtype),
        )
        return later, kept and Earlier(kept, elapsed + passed, duration - passed)

    def advance(state: tuple) -> tuple:
        done, written, reached, nodes, outputs = state
        output = branch[written] <= done
        elapsed, after = (clock.on_grid(grid.start(n), grid.pinned) for n in (done, done + 1))
        found = stretch(done, elapsed, jnp.where(output, ends[written], after) - elapsed, nodes)
        reached = jnp.where(jnp.isfinite(nodes.mean).all(), elapsed, reached)
        nodes = jax.tree.map(lambda a, b: jnp.where(output, a, b), nodes, found[0])
        return done + ~output, written + output, reached, nodes, _with(outputs, written, found)

    both, zero = jax.tree.map(lambda a: jnp.stack([a] * len(levels)), start), jnp.zeros((), dtype)
    outputs = both, Earlier(both, *[jnp.zeros(2, dtype)] * 2) if earlier else None
    outputs = jax.tree.map(lambda a: jnp.zeros((len(ends), *a.shape), dtype), outputs)
    state = jnp.int32(0), jnp.int32(0), zero, both, outputs
    size = sum(a.size for a in jax.tree.leaves(both))
    *_, reached, _, outputs = checkpointed_loop(advance, state, grid.segments - 1 + len(ends), size)
    return Marched(outputs[0], outputs[1], ends, reached + problem.t0)


def _with(stacks: T, row: Array | int, values: T) -> T:
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, row, 0), stacks, values
    )
