"""Kalman's filter, which is exact for an affine model with additive noise."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from ..._model.gaussian import Matrix, Transition, product
from ..._model.traced_model import TracedModel
from ..._support.chunks import map_chunks
from ..._support.numerics import safe_divide, safe_sqrt
from ..._support.types import State
from ..gaussian import gaussian, transition
from ..observed import Filtered, first_gaussian
from ..series import Intervals


def kalman_filter(model: TracedModel, intervals: Intervals, probabilities: Array) -> Filtered:
    """Filter a series, and give each forecast's quantiles at these `probabilities`.

    The errors of the columns are independent, so each column is a scalar update, and no matrix is
    inverted. A column whose variance the earlier ones have used up has no density, and gives NaN.
    """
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
