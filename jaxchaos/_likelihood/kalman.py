"""Kalman's filter, which is exact for an affine model with additive noise."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from .._law.conditionals import normal_cdf
from .._model.gaussian import Matrix, Transition, exponential, product, rates_of
from .._model.traced_model import Structure, TracedModel
from .._support.chunks import for_whole_batch, map_chunks
from .._support.derivatives import checkpointed_loop, with_choice_held
from .._support.numerics import safe_divide, safe_sqrt
from .._support.types import Scalar, State, Time
from .observed import Filtered, first_gaussian
from .series import Intervals, Stops, knots_of

GAUSS = 3**0.5 / 6  # From the middle of an interval to each of its two Gauss points.
# The change from half the steps, in standard deviations, at which an interval has enough. The error
# is about a fifteenth of it. With the most steps it may be up to the second figure.
TOLERANCE, UNRESOLVED, MOST_STEPS = 1e-5, 0.1, 2048


def varies(structure: Structure) -> bool:
    return bool(structure.timed & {"drift", "diffusion"})


def transition(model: TracedModel, t: Time, dt: Time, stops: Stops) -> Transition:
    """Over one interval. It is NaN where coefficients that vary in time cannot be followed."""
    if not varies(model.structure):
        return exponential(rates_of(model, t), dt)
    again = functools.partial(_magnus, reversible=True)
    return with_choice_held(_refined, again)(model, t, dt, stops)[0]


def _refined(model: TracedModel, t: Time, dt: Time, stops: Stops) -> tuple[Transition, Array]:
    """With twice the steps each time, until that changes little. Also gives their number."""
    eps, pieces = jnp.finfo(dt.dtype).eps, jnp.sum(knots_of(stops, dt.dtype) != 1)

    def doubled(state: tuple[Transition, Array, Array]) -> tuple[Transition, Array, Array]:
        old, steps = state[0], jnp.maximum(2 * state[1], 1)
        new = _magnus(model, t, dt, stops, steps, reversible=False)
        std = jnp.sqrt(jnp.abs(jnp.diagonal(new.covariance)))
        units = Transition(jnp.ones_like(new.change), std, jnp.outer(std, std))
        gaps = jax.tree.map(
            lambda a, b, unit: safe_divide(jnp.abs(a - b), unit + 1e7 * eps * jnp.abs(a)).max(),
            *(new, old, units),
        )
        return new, steps, jnp.where(steps > 1, jnp.stack(gaps).max(), jnp.inf)

    def goes_on(state: tuple[Transition, Array, Array]) -> Array:
        return ~(state[2] <= TOLERANCE) & (2 * state[1] * pieces <= MOST_STEPS)

    empty = jax.tree.map(jnp.zeros_like, rates_of(model, t)), jnp.int32(0), jnp.full_like(dt, 1)
    found, steps, gap = jax.lax.while_loop(goes_on, doubled, empty)
    return jax.tree.map(lambda a: jnp.where(gap < UNRESOLVED, a, jnp.nan), found), steps


def _magnus(
    model: TracedModel, t: Time, dt: Time, stops: Stops, steps: Array, reversible: bool
) -> Transition:
    """So many steps of Magnus's method of order four in each piece, each in two exponentials."""
    knots = knots_of(stops, dt.dtype)
    starts, lengths = (
        t + dt * knots,
        dt * jnp.diff(knots, append=knots[-1:]) / steps.astype(dt.dtype),
    )

    def advance(state: tuple[Array, Transition]) -> tuple[Array, Transition]:
        half, so_far = state
        piece, number = jnp.minimum(half // 2 // steps, len(knots) - 1), half // 2 % steps
        middle = starts[piece] + lengths[piece] * (number.astype(dt.dtype) + 0.5)
        side = (lengths[piece] * GAUSS) * (2 * (half % 2) - 1).astype(dt.dtype)
        near, far = rates_of(model, middle + side), rates_of(model, middle - side)
        rates = jax.tree.map(lambda a, b: (a + b) / 4 + GAUSS * (a - b), near, far)
        return half + 1, so_far.then(exponential(rates, lengths[piece]))

    count = for_whole_batch(2 * steps * jnp.sum(knots != 1, dtype=jnp.int32))
    state = jnp.int32(0), jax.tree.map(jnp.zeros_like, rates_of(model, t))
    return checkpointed_loop(advance, state, count, 0, 2 * MOST_STEPS if reversible else None)[1]


def gaussian(miss: Scalar, variance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-density and the cdf."""
    z = miss * jax.lax.rsqrt(variance)
    return -(z * z + jnp.log(2 * math.pi * variance)) / 2, normal_cdf(z)


def kalman_filter(model: TracedModel, intervals: Intervals, probabilities: Array) -> Filtered:
    size, dtype = model.structure.size, model.structure.dtype
    zero, tiny = jnp.zeros(size, dtype), float(jnp.finfo(dtype).eps) ** 0.8
    given = "mean" in model.structure.jaxprs

    def advance(law: tuple[State, Matrix], inputs: tuple[Intervals, Transition]) -> tuple:
        (t, dt, ys, first, _), move = jax.tree.map(jnp.asarray, inputs)
        observe = functools.partial(model.more, "observe", t + dt)
        rows, noises = jax.jacfwd(observe)(zero), model.more("noise", t + dt, zero) ** 2

        def begin() -> tuple[State, Matrix]:
            mean, root = first_gaussian(model, t, ys)
            return mean, product(root, root.T)

        mean, covariance = jax.lax.cond(first, begin, lambda: move.moved(*law))
        before = jnp.sum(product(rows, covariance) * rows, axis=1) + noises
        quantiles = observe(mean)[:, None] + safe_sqrt(before)[:, None] * ndtri(probabilities)[None]

        def update(law: tuple[State, Matrix], column: tuple[Array, ...]) -> tuple:
            (mean, covariance), (y, level, row, noise, before) = law, column
            link, seen = product(covariance, row), ~jnp.isnan(y) & (given | ~first)
            variance = jnp.sum(link * row) + noise
            spread = seen & (variance > tiny * before)
            miss = jnp.where(seen, y, 0) - level - jnp.sum(row * mean)
            logs, below = gaussian(miss, jnp.where(spread, variance, 1))
            gain = safe_divide(link, jnp.where(spread, variance, 0))
            # Joseph's form, which rounding cannot make indefinite.
            kept = Transition(-gain[:, None] * row[None], zero, noise * gain[:, None] * gain[None])
            logs = jnp.where(spread, logs, jnp.where(seen, jnp.nan, 0))
            law = mean + gain * miss, kept.moved(zero, covariance)[1]
            return law, (logs, jnp.where(spread, below, jnp.nan))

        columns = ys, observe(zero), rows, noises, before
        law, (logs, below) = jax.lax.scan(update, (mean, covariance), columns)
        return law, Filtered(logs.sum(), below, *law, quantiles)

    each = jax.vmap(lambda a: transition(model, a.t, a.dt, a.stops))
    moves = map_chunks(each, intervals, max(4096 // size**2, 1))
    return jax.lax.scan(advance, (zero, jnp.zeros((size, size), dtype)), (intervals, moves))[1]
