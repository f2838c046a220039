"""Weighted nodes at t0, and the noise of their steps: each kick's points are compressed again."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.boxes import Scattered
from .._model.problem import InitialValueProblem
from .._model.start import Normal
from .._support.derivatives import nan_derivative
from .._support.types import State, Time
from .compression import compress
from .kick import Field, in_turn, kicked, noises, on_points
from .nodes import Nodes, Offsets
from .step import Times, follows_jumps, has_jump
from .walls.kicks import Step, kicked_nodes

# From so many points on an axis they are spaced evenly, out to so many deviations. Gauss's points
# would mostly lie where there is no mass: a double well with weak noise is then off by 1e-5 in
# place of 1e-8. Fewer even points would be too far apart to keep the moments.
EVEN_FROM, REACH = 24, 6.5
LIGHTEST = 1e-13  # A point of a Gaussian start with less weight is left out.

Rule = tuple[Float[np.ndarray, "d nodes"], Float[np.ndarray, " nodes"]]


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
