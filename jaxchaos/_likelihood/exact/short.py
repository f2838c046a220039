"""The density of a scalar's step at its observed end, from a few of the restart's short steps.

Split W's path into its increment √dt·Z and its shape, a Brownian bridge that is independent of Z.
For a fixed shape the end is a function g(Z). If g rises and g(z) = y, then

    p(y) = E[φ(z) / g′(z)]        P(X ≤ y) = E[Φ(z)]

where the mean is over shapes, and is taken by a rule of degree five. Each g is replaced by a cubic
through four increments near the one that reaches y, so an outlier is served as well as a typical
move. This is done with 1, 2 and 3 short steps, and the results are extrapolated.

The figures in the comments come from steps of random CIR models, against the noncentral χ², and
from models with wells, kinks and jumps, against their generator on a fine grid. A step is
"accepted" if its estimated error is within `ways.AIMS`, so that no dearer way checks it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from ..._expansion import quadrature
from ..._law.conditionals import normal_cdf
from ..._model.state_jumps import margin
from ..._model.traced_model import TracedModel
from ..._steps.kick import in_turn, lamperti_kick, reaching
from ..._steps.nodes import Nodes
from ..._steps.step import inward
from ..._steps.step import step as split_step
from ..._support.chunks import for_whole_batch
from ..._support.derivatives import bounded_loop, checkpoint
from ..._support.numerics import LOG_ZERO, damping, einsum, safe_divide, safe_norm, safe_sqrt
from ..._support.types import Scalar, Time
from ..gaussian import gaussian
from ..series import Column, Steps, knots_of

COUNTS = 1, 2, 3  # The number of short steps in a whole one, at each level.
# The cubic goes through these four Gauss points, times the width of an `Aim`.
GAUSS = quadrature.gauss([4]).points[0]
# That width in standard deviations: its least value, and what a kink and a varying drift add to it
# in squares. A narrow cubic is more exact at its centre. A wide one also serves the shapes that
# need another increment, and averages over a kink. With KINKED = 0, the mean error of unchecked
# steps near a jump of the drift is up to twice as large, and the worst is 130 in place of 2.6.
NARROWEST, KINKED, WIDEST = 0.15, 0.55, 1.2
# No slope of a cubic counts as less than this share of that at its centre. More would bend good
# cubics. Without it a cubic that turns back has no finite density, and about half of the tubes
# fail.
FLAT = 0.1
# Extrapolation may add at most the first figure to a log-density, plus this share of its depth
# below the peak. A fit holds each step's way while it searches, and would seek out parameters at
# which a coarse level fails. Without the limit such a log-density was 154 too high, in place of 10.
# A lower one would bias steps that are extrapolated rightly.
MOST_GAIN, OUTLIER = 0.5, 0.1
# The time between two breaks is cut into at most so many parts. More follow the flank of a pulse
# better, and cost time in proportion.
MOST_PARTS = 8
# The error from a kink is taken as this share of its third differences. The figure is empirical.
# More sends more steps to a mesh, and less lets larger errors pass.
KINK = 0.1

T = TypeVar("T")
PerPoint = Float[Array, " points"]  # A number for each point of a rule, a grid or a path.
Levels = Float[Array, " levels"]


class Terms(NamedTuple):
    """The law of each step's end, given its start, at the observed value."""

    logs: Column  # The log-density.
    below: Column  # The cdf.
    errors: Column  # The estimated error of the log-density.


class Aim(NamedTuple):
    """The range of W's increments that take a step to its end, in their standard deviations."""

    centre: Scalar
    width: Scalar

    def points(self) -> PerPoint:
        return self.centre + self.width * GAUSS.astype(self.width.dtype)


def drift(model: TracedModel, t: Time, x: Scalar) -> Scalar:
    return model.drift(t, x[None])[0]


def diffusion(model: TracedModel, t: Time, x: Scalar) -> Scalar:
    """Return σ. Several noises move a scalar state as one does whose σ is the length of theirs."""
    sigma = model.diffusion(t, x[None])[0]
    return sigma[0] if len(sigma) == 1 else safe_norm(sigma, 0)


def lamperti_distance(model: TracedModel, t: Time, x: Scalar, y: Scalar) -> Scalar:
    """Return ∫ dx/σ from x to y, which is how far W must move to carry the state there."""
    nodes, weights = (jnp.asarray(a, x.dtype) for a in np.polynomial.legendre.leggauss(6))
    sigma = jax.vmap(functools.partial(diffusion, model, t))(x + (y - x) * (nodes + 1) / 2)
    return jnp.sum(safe_divide((y - x) * weights / 2, sigma))


def domain_faults(model: TracedModel, step: Steps) -> Bool[Array, "2 3"]:
    """Tell for each end whether the model is undefined there, σ is 0, or σ has changed sign."""
    t, ends = jnp.asarray(step.t + step.dt / 2), jnp.stack([step.x, step.y])
    defined = jax.vmap(lambda x: model.defined(t, x[None]))(ends)
    signs = jnp.sign(jax.vmap(functools.partial(diffusion, model, t))(ends))
    return jnp.stack([~defined, signs == 0, signs * signs[0] < 0], axis=1)


def euler(model: TracedModel, step: Steps) -> Terms:
    """Return the terms of Euler's Gaussian, which is cheap and gives a fit its start."""
    t, dt = _pieces(step)
    each = (jax.vmap(functools.partial(f, model), (0, None)) for f in (drift, diffusion))
    b, sigma = (f(t + dt / 2, jnp.asarray(step.x)) for f in each)
    logs, below = gaussian(step.y - step.x - jnp.sum(b * dt), jnp.sum(sigma * sigma * dt))
    return Terms(logs, below, jnp.zeros_like(logs))


def short_step(model: TracedModel, step: Steps) -> Terms:
    """Return the terms of one step. At a break in time or next to an edge, the error is unknown."""
    terms = extrapolated(model, step, COUNTS, *_levels(model, step, aim_of(model, step)))
    errors = terms.errors + KINK * _roughness(*jax.lax.stop_gradient((model, step)))
    broken = False if step.stops is None else step.stops[0] != 1
    broken |= _reaches_edge(*jax.lax.stop_gradient((model, step)))
    return terms._replace(errors=jnp.where(broken, jnp.inf, errors))


def _reaches_edge(model: TracedModel, step: Steps) -> Bool[Array, ""] | bool:
    """Whether σ has vanished within one step's noise of either end.

    The levels follow no power of their length there, so they can agree by chance.
    """
    if model.structure.degree("diffusion") < math.inf:
        return False
    sigma = jax.vmap(functools.partial(diffusion, model, jnp.asarray(step.t + step.dt / 2)))
    ends = jnp.stack([step.x, step.y])
    noise = sigma(ends) * jnp.sqrt(step.dt)
    return (sigma(jnp.concatenate([ends - noise, ends + noise])) == 0).any()


def extrapolated(
    model: TracedModel, step: Steps, counts: tuple[int, ...], logs: Levels, below: Levels
) -> Terms:
    """Extrapolate three levels to steps of length 0, and estimate the error.

    With n short steps of weak order 2, a level is Lₙ = L + C/n² + O(1/n³). Eliminating C between
    two levels n < m gives Richardson's rule,

        L ≈ Lₘ + (Lₘ − Lₙ) n² / (m² − n²)

    The result is this rule on the finer two levels, and its second term is the `gain`.

    The error is a heuristic. Its first part is the gap to the same rule on the coarser two levels.
    That may vanish by chance, so the second part stands for the third order. In a tail each order
    grows about like the depth. If the gain is (1 + depth) h², then (1 + depth) h³ is
    gain · √(gain / (1 + depth)). Without this part, the worst accepted step was off by 0.26 in
    place of 0.003. Levels that lie further apart leave less of both parts, so they are scaled by
    the rule's factor over its value for 2 and 3.
    """
    factors = np.array(counts[:-1]) ** 2 / np.diff(np.square(counts))
    (before, gain), (_, rise) = (jnp.diff(a) * factors.astype(a.dtype) for a in (logs, below))
    depth, gap = depth_of(model, step, logs[2]), jnp.abs(logs[2] + gain - logs[1] - before)
    third = 3 * jnp.abs(gain) * jnp.sqrt(jax.lax.stop_gradient(jnp.abs(gain) / (1 + depth)))
    error = jnp.where(logs[2] > LOG_ZERO / 2, (gap + third) * factors[1].item() / 0.8, jnp.inf)
    most = MOST_GAIN + OUTLIER * depth
    share = jnp.clip(gain / most, -1e3, 1e3)
    return Terms(logs[2] + most * share * damping(share**2), (below[2] + rise).clip(0, 1), error)


def depth_of(model: TracedModel, step: Steps, log: Scalar) -> Scalar:
    """Return how far a log-density lies below −log(σ√dt), which is near the peak of the noise."""
    sigma = diffusion(model, jnp.asarray(step.t + step.dt / 2), jnp.asarray(step.y))
    return jnp.maximum(-jnp.log(jnp.abs(sigma) * jnp.sqrt(step.dt)) - log, 0)


def _roughness(model: TracedModel, step: Steps) -> Scalar | float:
    """Sum the third differences of b and σ across the step, in units of its noise.

    They are large only at a kink or a jump. All levels may err alike there, so their gaps show
    nothing.
    """
    if not any(model.structure.state_switches(name).size for name in ("drift", "diffusion")):
        return 0.0
    t, middle = jnp.asarray(step.t + step.dt / 2), jnp.asarray(step.x + step.y) / 2
    sigma = jnp.abs(diffusion(model, t, middle))
    noise = sigma * jnp.sqrt(step.dt)
    x = middle + jnp.maximum(noise, jnp.abs(step.y - step.x) / 3) * np.arange(-2, 3, dtype=t.dtype)
    b, sigmas = (jax.vmap(functools.partial(f, model, t))(x) for f in (drift, diffusion))
    return jnp.abs(jnp.diff(jnp.stack([b * step.dt / noise, sigmas / sigma]), 3)).sum()


def aim_of(model: TracedModel, step: Steps) -> Aim:
    """Guess which increments of W take the step to its end.

    By Itô's formula, Lamperti's coordinate Y = ∫ dx/σ obeys dY = μ dt + dW with μ = b/σ − σ′/2. So
    the increment that reaches y is about

        Z = (Y(y) − Y(x)) / √dt − μ √dt

    which is the centre. Here μ is taken half way. The values and slopes of b and σ come from two
    states that lie s = σ√dt apart, so that σ₁ − σ₀ ≈ σ′s and `move` ≈ μ√dt.

    If μ is constant, every shape of the path needs this same Z. Otherwise the increments scatter in
    proportion to dt · dμ/dY. Since b₁σ₀ − b₀σ₁ ≈ σ² (b/σ)′ s, `change` is the square of that
    number, without the part from σ″. The width is a heuristic that grows with it, up to a bound.
    """
    t, dt, x, y = map(jnp.asarray, step[:4])
    t, middle, root = t + dt / 2, (x + y) / 2, jnp.sqrt(dt)
    s = root * diffusion(model, t, middle)
    sides = middle + s * np.array([-0.5, 0.5], x.dtype)
    b, sigma = (jax.vmap(functools.partial(f, model, t))(sides) for f in (drift, diffusion))
    move = safe_divide(dt * (b[0] + b[1]) - root * (sigma[1] - sigma[0]), 2 * s)
    change = safe_divide(dt * root * (b[1] * sigma[0] - b[0] * sigma[1]), s * s) ** 2
    near = _near_kink(*jax.lax.stop_gradient((model, t, sides)))
    width = jnp.sqrt(NARROWEST**2 + WIDEST**2 * change / (1 + change) + KINKED**2 * near)
    return Aim(lamperti_distance(model, t, x, y) / root - move, width)


def _near_kink(model: TracedModel, t: Time, sides: Float[Array, " 2"]) -> Scalar:
    """Return a weight that is 1 at a switch of b or σ in x, and falls smoothly to 0 away from it.

    A switch is the zero of its margin. If that is linear and its zero lies d gaps from the middle
    of the two states, then high + low = ±2d (high − low), and the weight is (1 + d²/16)⁻⁴. The form
    is a choice.
    """
    near = jnp.zeros((), sides.dtype)
    for name in "drift", "diffusion":
        if count := model.structure.state_switches(name).size:
            margins = functools.partial(margin, model, name, jnp.arange(count), t)
            low, high = jax.vmap(margins)(sides[:, None])
            share = safe_divide((high - low) ** 2, (high - low) ** 2 + (high + low) ** 2 / 64)
            near = jnp.maximum(near, jnp.nan_to_num(share**4).max())
    return near


def _levels(model: TracedModel, step: Steps, aim: Aim) -> tuple[Levels, Levels]:
    """Return the log-density and the cdf at the step's end, for each of the `COUNTS`."""
    t, dt, x, y = map(jnp.asarray, step[:4])
    shares, shapes, weights = (jnp.asarray(a, x.dtype) for a in _paths())

    def end(shares: PerPoint, increments: PerPoint) -> Nodes:
        def advance(nodes: Nodes, inputs: tuple[Time, Time, Scalar]) -> tuple[Nodes, None]:
            return _advanced(model, nodes, *inputs), None

        inputs = t + dt * (jnp.cumsum(shares) - shares), dt * shares, increments
        return jax.lax.scan(checkpoint(advance, prevent_cse=False), _at(x), inputs)[0]

    # XLA vectorises the paths only as one axis.
    shares, shapes = (jnp.repeat(a, 4, axis=0) for a in (shares, shapes))
    # The one path of the coarsest level has a wider aim, so that the cubic's error shows in the
    # estimate too. Without that, the worst of 130,000 accepted steps was off by 0.16 in place of
    # 0.05.
    wider = np.r_[2, np.ones(weights.shape[1] - 1)].astype(x.dtype)
    aims = Aim(jnp.broadcast_to(aim.centre, wider.shape), aim.width * wider)
    totals = jax.vmap(Aim.points)(aims).ravel()
    ends = jax.vmap(end)(shares, jnp.sqrt(shares) * totals[:, None] + shapes)
    ends = jax.tree.map(lambda a: a.reshape(-1, 4, *a.shape[1:]), ends)
    logs, below = (a[:, 0] for a in jax.vmap(_inverted, (0, 0, None))(ends, aims, y[None]))
    return logsumexp(logs[None], axis=1, b=weights), einsum("lp,p->l", weights, below)


def one_step(
    model: TracedModel, step: Steps, parts: Array, aim: Aim, xs: PerPoint, ys: PerPoint
) -> tuple[Float[Array, "points points"], Float[Array, "points points"]]:
    """Return the log-density and the cdf from each of `xs` to each of `ys`, by one short step."""

    def advance(nodes: Nodes, t: Time, dt: Time, share: Scalar) -> Nodes:
        each = jax.vmap(lambda nodes, z: _advanced(model, nodes, t, dt, z))
        return jax.vmap(each, (0, None))(nodes, share * aim.points())

    starts = jax.vmap(jax.vmap(_at))(jnp.repeat(xs[:, None], len(GAUSS), axis=1))
    return jax.vmap(_inverted, (0, None, None))(
        over_pieces(model, step, parts, advance, starts), aim, ys
    )


def over_pieces(
    model: TracedModel,
    step: Steps,
    parts: Array | int,
    advance: Callable[[T, Time, Time, Scalar], T],
    state: T,
) -> T:
    """Apply `advance(state, t, dt, share)` to a step, or to so many parts between each two breaks.

    All parts share one Gaussian Z, and part i takes `share`·Z with share = √(vᵢ / Σv), where
    vᵢ = σᵢ² dtᵢ. Their noises then add up to Σ √vᵢ · share · Z = √(Σv) · Z, which has the whole
    step's variance.
    """
    t, dt = _pieces(step)
    if step.stops is None:
        return advance(state, t[0], dt[0], jnp.ones_like(dt[0]))
    sigma = jax.vmap(functools.partial(diffusion, model), (0, None))(t + dt / 2, step.x)
    breaks = jnp.sum(step.stops < 1, dtype=jnp.int32)
    parts = jnp.where(breaks > 0, parts, 1).astype(jnp.int32)
    dt /= parts.astype(dt.dtype)
    variances = sigma * sigma * dt
    shares = safe_sqrt(safe_divide(variances, variances.sum() * parts.astype(dt.dtype)))

    def part(both: tuple[Array, T]) -> tuple[Array, T]:
        i, number = jnp.divmod(both[0], parts)
        length, share = (jnp.where(i <= breaks, a[i], 0) for a in (dt, shares))
        return both[0] + 1, advance(both[1], t[i] + number.astype(dt.dtype) * length, length, share)

    count = for_whole_batch(parts * (breaks + 1))
    return bounded_loop(part, (jnp.int32(0), state), count, MOST_PARTS * len(t))[1]


def _pieces(step: Steps) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """Return the start and the length of each piece between breaks. Empty ones come last."""
    knots = knots_of(step.stops, step.dt.dtype)
    return step.t + step.dt * knots[:-1], step.dt * jnp.diff(knots)


def _at(x: Scalar) -> Nodes:
    """Return a single node at x."""
    zero = jnp.zeros(1, x.dtype)
    return Nodes(x[None], zero, zero[None], None)


def _advanced(model: TracedModel, nodes: Nodes, t: Time, dt: Time, z: Scalar) -> Nodes:
    """Take one short step in which W moves by z standard deviations."""
    noise = in_turn(model, lambda nodes, sigma, _: lamperti_kick(nodes, sigma, z), False)
    return split_step(model, lambda u: t + u * dt + inward(t, dt, u), dt, nodes, noise)


def _inverted(ends: Nodes, aim: Aim, ys: PerPoint) -> tuple[PerPoint, PerPoint]:
    """Return the log-density and the cdf of g(Z) at `ys`, from g at the aim's four increments.

    Write Z = centre + width · u. The values at the Gauss points of u fix a cubic
    c₀ + c₁u + c₂u² + c₃u³, and `reaching` solves it for the u at which it is y. As dg/dZ is the
    cubic's slope over the width,

        log p(y) = log φ(Z) − log((c₁ + 2c₂u + 3c₃u²) / width)        P(X ≤ y) = Φ(Z)

    Where σ is negative g falls, and the cdf is Φ(−Z). Values count from the first end, which keeps
    the digits of a small step. If all ends agree, the law is a point and has no density.
    """
    to_powers = np.linalg.inv(np.vander(GAUSS, increasing=True)).astype(ys.dtype)
    origin = ends.mean[0, 0]
    c = einsum("nq,q->n", to_powers, (ends.mean[:, 0] - origin) + ends.carry[:, 0])
    sign, spread = jnp.where(c[1] < 0, -1, 1).astype(ys.dtype), c[1] != 0
    first, second, third = jnp.where(spread, sign * c[1:], 1)
    z = reaching([first, second, third], sign * (ys - origin - c[0]), False)
    slope = jnp.maximum(first + z * (2 * second + 3 * third * z), FLAT * first) / aim.width
    z = sign * (aim.centre + aim.width * z)
    logs = -jnp.log(slope) - (z * z + math.log(2 * math.pi)) / 2
    return jnp.where(spread, logs, LOG_ZERO), jnp.where(spread, normal_cdf(z), ys > origin)


@functools.cache
def _paths() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the shares of the time and the shape of each path, and each level's weights on them.

    A path of n equal steps has n independent standard increments. Turn them by the orthonormal
    matrix of the discrete cosine transform, which leaves them independent and standard:

        zₖ = Z/√n + Σⱼ ξⱼ √(2/n) cos(πj (k + ½) / n)        k = 0 … n − 1,  j = 1 … n − 1

    Each cosine sums to 0 over k, so Z is the whole increment, and the sum over j is the shape. The
    ξⱼ are the points of a rule of degree five, so the levels have 1, 3 and 7 paths. A path with
    fewer steps than the longest ends in some of length 0.
    """
    straight = quadrature.Rule(np.zeros((0, 1)), np.ones(1))
    rules, parts = [quadrature.fifth_degree(n - 1) if n > 1 else straight for n in COUNTS], []
    for n, rule in zip(COUNTS, rules, strict=True):
        cosines = np.cos(np.pi * np.outer(np.arange(1, n), np.arange(n) + 0.5) / n)
        shapes = rule.points.T @ cosines * (2 / n) ** 0.5
        both = np.stack([np.full_like(shapes, 1 / n), shapes])
        parts.append(np.pad(both, ((0, 0), (0, 0), (0, max(COUNTS) - n))))
    levels = np.repeat(np.eye(len(rules)), [len(rule.weights) for rule in rules], axis=1)
    return *np.concatenate(parts, 1), levels * np.concatenate([rule.weights for rule in rules])
