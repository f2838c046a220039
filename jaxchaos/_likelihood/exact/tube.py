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
    PerPoint,
    Terms,
    aim_of,
    diffusion,
    drift,
    extrapolated,
    lamperti_distance,
    one_step,
    over_pieces,
)

# The number of short steps at each level. More resolve longer steps, and need more nodes too.
COUNTS = 8, 16, 32
# The widest gap h between nodes, in standard deviations of the shortest step. The trapezoidal rule
# misses the integral of two such Gaussians by about 2 exp(−π²/h²), which is 2e-6. A wider gap makes
# the tube wider, and that error larger.
SPACING = 0.85
# The nodes on each side, which reach over 6.6 standard deviations of a Brownian bridge. The cost
# goes like their square. Those beyond the second figure, 5.1 of these deviations, are the rim.
HALF, INNER = 22, 17
# The rounds of the search for the likeliest path, and the step of its differences in units of a
# short step's noise. More rounds cost time, and bring the path nearer to the observation.
ROUNDS, NUDGE = 8, 0.1
# A grid ends where σ changes by this factor between two nodes, as at an edge. A larger factor keeps
# nodes nearer to the edge, whose places are less exact.
ROUGH = 16.0

Grids = Float[Array, "times nodes"]


def tube_step(model: TracedModel, step: Steps, pinned: bool = True) -> Terms:
    """Return the terms of one step. A cdf needs a tube that is not `pinned` to the step's end.

    The masses on a grid are m′(y) = w(y) Σₓ m(x) p(y | x), where p is the density of one short step
    and w = σ · gap is the trapezoidal weight. They are held as logarithms. The last grid is the
    observed value with the weight 1, so its mass is the density.

    All levels miss the paths that leave the tube, so their gaps do not show those. A second row of
    masses therefore drops the paths that touch the tube's rim, or its last node before an edge.
    What that changes counts as error too.
    """
    count = COUNTS[-1]
    grids, widths = _grids(*jax.lax.stop_gradient((model, step)), pinned)
    half = grids.shape[1] // 2
    first, last = (jnp.full_like(grids[:1], end) for end in (step.x, step.y))
    grids, widths = jnp.concatenate([first, grids, last]), jnp.pad(widths, ((1, 1), (0, 0)))
    start = jnp.full((2, grids.shape[1]), LOG_ZERO, grids.dtype).at[:, half].set(0)
    dead = jnp.pad(widths <= LOG_ZERO, ((0, 0), (1, 1)))
    rim = (
        dead[:, :-2]
        | dead[:, 2:]
        | (np.abs(np.arange(-half, half + 1)) > half * INNER / HALF)[None]
    )

    def advance(masses: Array, numbers: Array) -> tuple[Array, tuple[Array, Scalar]]:
        i, j = numbers
        part = step.between(*(a.astype(start.dtype) / count for a in (i, j)))
        part = part._replace(x=grids[i, half], y=grids[j, half])
        centre = jax.lax.stop_gradient(aim_of(model, part).centre) * pinned
        aim, masses = Aim(centre, jnp.ones_like(centre)), jnp.where(i == 0, start, masses)
        masses = masses.at[1].set(jnp.where(rim[i], LOG_ZERO, jax.lax.stop_gradient(masses[1])))
        logs, below = one_step(model, part, MOST_PARTS // (j - i), aim, grids[i], grids[j])
        reached = logsumexp(masses[..., None] + logs[None], axis=1) + widths[j][None]
        return reached, (reached[:, 0], jnp.sum(jax.nn.softmax(masses[0]) * below[:, 0]))

    # All levels share one loop, and so one compilation.
    numbers = np.concatenate([count // n * (np.arange(n)[:, None] + [0, 1]) for n in COUNTS])
    ends = jax.lax.scan(checkpoint(advance, prevent_cse=False), start, numbers)[1]
    logs, below = (a[numbers[:, 1] == count] for a in ends)
    terms = extrapolated(model, step, COUNTS, logs[:, 0], below)
    return terms._replace(errors=terms.errors + (logs[-1, 0] - logs[-1, 1]))


def _grids(model: TracedModel, step: Steps, pinned: bool) -> tuple[Grids, Grids]:
    """Return the nodes at each time between the step's ends, and the logarithms of their weights.

    Their centre is the likeliest path to the step's end, or else the path without noise. In units
    of its noise, each short step gets a push u, which grows by a factor G until the end. The
    likeliest path has the least Σ u² that leaves no miss. To first order, new pushes v leave none
    if Σ G (v − u) = miss, and the shortest such v is parallel to G. So a round of Gauss and
    Newton's method takes

        v = G (miss + Σ G u) / Σ G²

    At the share s of the step, the width of a grid goes like that of a Brownian bridge,
    √(s (1 − s)), or like √s if the tube is not pinned.
    """
    count, dtype = COUNTS[-1], step.dt.dtype
    shares, root = np.arange(count + 1, dtype=dtype) / count, jnp.sqrt(step.dt / count)

    def flow(x: PerPoint, t: Time, dt: Time, _: Scalar) -> PerPoint:
        def slope(u: float, x: PerPoint) -> PerPoint:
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

    def improved(pushes: PerPoint, _: None) -> tuple[PerPoint, PerPoint]:
        parts = jnp.stack([shares[:-1], shares[1:]], axis=1)
        end, (path, growths) = jax.lax.scan(follow, jnp.asarray(step.x), (parts, pushes))
        growths = jax.lax.cumprod(jnp.append(growths[1:], 1), reverse=True)
        miss = lamperti_distance(model, step.t + step.dt * shares[-2], end, step.y) / root
        return growths * (miss + growths @ pushes) / (growths @ growths), path

    rounds, inner = ROUNDS if pinned else 1, shares[1:-1]
    path = jax.lax.scan(improved, jnp.zeros(count, dtype), length=rounds)[1][-1]
    spreads = np.sqrt(4 * inner * (1 - inner) if pinned else inner)

    def grid(t: Time, centre: Scalar, gap: Scalar) -> tuple[PerPoint, PerPoint]:
        half = HALF if pinned else 2 * HALF
        sides = jax.vmap(lambda gap: _walk(model, t, centre, gap, half))(jnp.stack([-gap, gap]))
        points, alive = (
            jnp.concatenate([a[0, ::-1], jnp.asarray(middle)[None], a[1]])
            for a, middle in zip(sides, (centre, True), strict=True)
        )
        points = jnp.where(alive, points, centre)
        sigma = jax.vmap(functools.partial(diffusion, model, t))(points)
        return points, jnp.where(alive, jnp.log(jnp.abs(sigma) * gap), LOG_ZERO)

    # Where σ changes in time, a grid resolves the weaker noise of the two steps beside it. With σ
    # at the grid's own time, the worst accepted step across a jump of σ was off by 3e-3 in place of
    # 6e-4.
    around = step.t + step.dt * (inner[:, None] + np.array([[-0.5, 0.5]], dtype) / count)
    noise = jax.vmap(jax.vmap(functools.partial(diffusion, model), (0, None)))(around, path[:-1])
    times = jnp.where(jnp.abs(noise[:, 0]) < jnp.abs(noise[:, 1]), *around.T)
    return jax.vmap(grid)(times, path[:-1], root * SPACING * spreads)


def _walk(
    model: TracedModel, t: Time, x: Scalar, gap: Scalar, count: int
) -> tuple[PerPoint, Array]:
    """Return points at equal gaps of ∫ dx/σ from x on, and whether each was reached."""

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
