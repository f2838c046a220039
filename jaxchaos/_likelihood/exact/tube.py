"""The density of a long step that no mesh holds: with weak noise, or far out in a tail.

The paths that reach the observation then keep to a narrow tube. The step is crossed in short ones,
and Chapman and Kolmogorov's integrals over the states between are sums over grids across that tube.
Each grid is even in ∫ dx/σ, where the noise has the same size everywhere and the trapezoidal rule
converges geometrically. All terms are positive, so a density of 1e-300 keeps its digits.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..._model.traced_model import TracedModel
from ..._steps.step import inward
from ..._support.derivatives import checkpoint
from ..._support.numerics import LOG_ZERO, runge_kutta, safe_divide
from ..._support.types import Scalar, Time
from ..series import Steps
from .short import (
    MOST_PARTS,
    Aim,
    Points,
    Terms,
    aim_of,
    diffusion,
    drift,
    extrapolated,
    lamperti_distance,
    one_step,
    over_pieces,
)

COUNTS = 8, 16, 32  # Of the short steps at each level. The cost goes like the square of the last.
SPACING = 0.85  # The widest gap between nodes, in standard deviations of the shortest step.
# The nodes on each side, which reach over 6.6 standard deviations of a Brownian bridge. The
# coarsest level keeps to the second figure, so that the estimate shows paths that leave the tube.
HALF, INNER = 22, 17
ROUNDS, NUDGE = 8, 0.1  # Of the search for the likeliest path, and its step for a slope.
ROUGH = 16.0  # A grid ends where σ changes by this factor between two nodes, as at an edge.

Grids = Float[Array, "times nodes"]


def tube_step(model: TracedModel, step: Steps, pinned: bool = True) -> Terms:
    """The tube is `pinned` to the step's end. A cdf needs one that is not."""
    count = COUNTS[-1]
    grids, widths = _grids(*jax.lax.stop_gradient((model, step)), pinned)
    half = grids.shape[1] // 2
    first, last = (jnp.full_like(grids[:1], end) for end in (step.x, step.y))
    grids, widths = jnp.concatenate([first, grids, last]), jnp.pad(widths, ((1, 1), (0, 0)))
    start = jnp.full_like(grids[0], LOG_ZERO).at[half].set(0)
    outer = np.abs(np.arange(-half, half + 1)) > half * INNER / HALF

    def advance(masses: Points, numbers: Array) -> tuple[Points, tuple[Scalar, Scalar]]:
        i, j = numbers
        part = step.between(*(a.astype(start.dtype) / count for a in (i, j)))
        part = part._replace(x=grids[i, half], y=grids[j, half])
        centre = jax.lax.stop_gradient(aim_of(model, part).centre) * pinned
        aim, masses = Aim(centre, jnp.ones_like(centre)), jnp.where(i == 0, start, masses)
        masses = jnp.where(outer & (j - i == count // COUNTS[0]), LOG_ZERO, masses)
        logs, below = one_step(model, part, MOST_PARTS // (j - i), aim, grids[i], grids[j])
        reached = logsumexp(masses[:, None] + logs, axis=0) + widths[j]
        return reached, (reached[0], jnp.sum(jax.nn.softmax(masses) * below[:, 0]))

    # All levels share one loop, and so one compilation.
    numbers = np.concatenate([count // n * (np.arange(n)[:, None] + [0, 1]) for n in COUNTS])
    found = jax.lax.scan(checkpoint(advance, prevent_cse=False), start, numbers)[1]
    return extrapolated(model, step, COUNTS, *(a[numbers[:, 1] == count] for a in found))


def _grids(model: TracedModel, step: Steps, pinned: bool) -> tuple[Grids, Grids]:
    """The nodes at each time between the step's ends, and the logarithms of their weights.

    Their centre is the likeliest path to the step's end, or else the path without noise. In units
    of its noise, each short step gets a push u, which grows by a factor G until the end. Gauss and
    Newton's method for the least Σ u² that leaves no miss takes u = G (miss + Σ G u) / Σ G².
    """
    count, dtype = COUNTS[-1], step.dt.dtype
    shares, root = np.arange(count + 1, dtype=dtype) / count, jnp.sqrt(step.dt / count)

    def flow(x: Points, t: Time, dt: Time, _: Scalar) -> Points:
        def slope(u: float, x: Points) -> Points:
            return dt * jax.vmap(functools.partial(drift, model, t + u * dt + inward(t, dt, u)))(x)

        return runge_kutta(slope, x, slope(0.0, x))

    def follow(x: Scalar, inputs: tuple[Array, Scalar]) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        part = step.between(*inputs[0])
        t = part.t + part.dt / 2
        pair = jnp.stack([x, x + NUDGE * root * diffusion(model, t, x)])
        pair = over_pieces(model, part._replace(x=x), MOST_PARTS, flow, pair)
        growth = safe_divide(pair[1] - pair[0], NUDGE * root * diffusion(model, t, pair[0]))
        x = _walk(model, t, pair[0], root * inputs[1] / 2, 2)[0][-1]
        return x, (x, jnp.abs(growth))

    def improved(pushes: Points, _: None) -> tuple[Points, Points]:
        parts = jnp.stack([shares[:-1], shares[1:]], axis=1)
        end, (path, growths) = jax.lax.scan(follow, jnp.asarray(step.x), (parts, pushes))
        growths = jax.lax.cumprod(jnp.append(growths[1:], 1), reverse=True)
        miss = lamperti_distance(model, step.t + step.dt * shares[-2], end, step.y) / root
        return growths * (miss + growths @ pushes) / (growths @ growths), path

    rounds, inner = ROUNDS if pinned else 1, shares[1:-1]
    path = jax.lax.scan(improved, jnp.zeros(count, dtype), length=rounds)[1][-1]
    spreads = np.sqrt(4 * inner * (1 - inner) if pinned else inner)

    def grid(t: Time, centre: Scalar, gap: Scalar) -> tuple[Points, Points]:
        half = HALF if pinned else 2 * HALF
        sides = jax.vmap(lambda gap: _walk(model, t, centre, gap, half))(jnp.stack([-gap, gap]))
        points, alive = (
            jnp.concatenate([a[0, ::-1], jnp.asarray(middle)[None], a[1]])
            for a, middle in zip(sides, (centre, True), strict=True)
        )
        points = jnp.where(alive, points, centre)
        sigma = jax.vmap(functools.partial(diffusion, model, t))(points)
        return points, jnp.where(alive, jnp.log(jnp.abs(sigma) * gap), LOG_ZERO)

    # Where σ changes in time, a grid resolves the weaker noise of the two steps beside it.
    around = step.t + step.dt * (inner[:, None] + np.array([[-0.5, 0.5]], dtype) / count)
    noise = jax.vmap(jax.vmap(functools.partial(diffusion, model), (0, None)))(around, path[:-1])
    times = jnp.where(jnp.abs(noise[:, 0]) < jnp.abs(noise[:, 1]), *around.T)
    return jax.vmap(grid)(times, path[:-1], root * SPACING * spreads)


def _walk(model: TracedModel, t: Time, x: Scalar, gap: Scalar, count: int) -> tuple[Points, Array]:
    """Points at equal gaps of ∫ dx/σ from x on, and whether each was reached."""

    def slope(_: float, x: Scalar) -> Scalar:
        return gap * diffusion(model, t, x)

    def move(state: tuple[Scalar, Array], _: None) -> tuple:
        x, alive = state
        after = runge_kutta(slope, x, first := slope(0.0, x))
        change = safe_divide(slope(0.0, after), first)
        alive &= (change > 1 / ROUGH) & (change < ROUGH)
        state = jnp.where(alive, after, x), alive
        return state, state

    return jax.lax.scan(move, (x, jnp.asarray(True)), length=count)[1]
