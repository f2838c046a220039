"""One short expansion from each of many starts: the step of `Restarted`."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._chaos.projections.general import general
from .._expansion import quadrature
from .._expansion.index_set import IndexSet
from .._model.sde import SDE
from .._model.traced_model import Name, TracedModel
from .._model.tracing import trace
from .._support.numerics import einsum, on_device, safe_norm, safe_sqrt
from .._support.types import AnyArray, Time

# Butcher's fifth-order method: the stages' times, then the shares of earlier slopes in each
# later stage and in the result. One of fourth order would miss the tail's variance, a quartic in
# time, and leave an error of first order in the segment's length.
TIMES = 0, 1 / 4, 1 / 4, 1 / 2, 3 / 4, 1
SHARES = (
    (1 / 4,),
    (1 / 8, 1 / 8),
    (0, -1 / 2, 1),
    (3 / 16, 0, 0, 9 / 16),
    (-3 / 7, 2 / 7, 12 / 7, -12 / 7, 8 / 7),
    (7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90),
)

# The mean's move, and then the deviation from the mean at each point of the rule.
Values = Float[Array, "rows *starts"]


class Segment(eqx.Module):
    """A scalar model's propagator in two Legendre modes, integrated in a few fixed steps.

    At this size, projection, gather and evaluation at the points fold into one small matrix for
    each stage, which is several times quicker than `Propagator`.
    """

    times: Float[AnyArray, "steps stages"]
    tail_variances: Float[AnyArray, "steps stages"]
    matrices: Float[AnyArray, "steps stages 2 rows rows"]  # for b and σ
    to_coefficients: Float[AnyArray, "alpha rows"]
    indices: IndexSet = eqx.field(static=True)

    def values(
        self,
        model: TracedModel,
        time: Callable[[Time], Time],
        duration: Time,
        x: Float[Array, "*starts"],
    ) -> Values:
        """The expansion of X's move from x, on the points of `rule`. `time` maps [0, 1] to t."""
        model = _with_one_noise(model)

        def slope(y: Values, u: Time, tail_variance: Time, matrix: Array) -> Values:
            at = model, time(u), (tail_variance * duration)[None], x + y[0], y
            b, sigma = _spread("drift", *at), _spread("diffusion", *at)
            return einsum("pq,q...->p...", matrix[0], b) + einsum("pq,q...->p...", matrix[1], sigma)

        def step(y: Values, tables: tuple[AnyArray, ...]) -> tuple[Values, None]:
            slopes, stage = [], y
            for i, shares in enumerate(SHARES):
                slopes.append(slope(stage, *(table[i] for table in tables)))
                stage = y + sum(a * k for a, k in zip(shares, slopes, strict=True) if a)
            return stage, None

        scales = jnp.stack([duration, safe_sqrt(duration)]).reshape(1, 1, 2, 1, 1)
        zero = jnp.zeros((self.matrices.shape[-1], *x.shape), x.dtype)
        tables = self.times, self.tail_variances, self.matrices * scales
        return jax.lax.scan(step, zero, tables)[0]


def segment(model: TracedModel, order: int, steps: int) -> Segment:
    """The tables for a scalar model."""
    return _segment(order, steps, model.structure.dtype)


def rule(order: int) -> quadrature.Rule:
    """The points on which a segment of this order is projected."""
    return quadrature.gauss([order + 1, 3])


def _spread(
    name: Name, model: TracedModel, t: Time, tail_variance: Array, mean: Array, y: Values
) -> Values:
    """A coefficient at the mean, then its change from there to each point."""

    def function(x: Array) -> Array:
        return model.coefficient(name, t, tail_variance)(x[None]).reshape(())

    for _ in range(y.ndim):
        function = jax.vmap(function)
    is_mean = (np.arange(len(y)) == 0).reshape(-1, *[1] * mean.ndim)
    if model.structure.degree(name) <= 1:  # Exact, however small the noise is beside the state.
        centre, slope = jax.jvp(function, (mean[None],), (jnp.ones_like(mean[None]),))
        return jnp.where(is_mean, centre, slope * y)
    values = function(mean[None] + jnp.where(is_mean, 0, y))
    return values - jnp.where(is_mean, 0, values[:1])


@functools.cache
def _segment(order: int, steps: int, dtype: np.dtype) -> Segment:
    indices = IndexSet.sparse([order, 2])
    projection, size = general(indices, rule(order)), len(indices)
    project = np.column_stack([np.eye(size)[0], projection.fit])
    evaluate = np.vstack([np.eye(size)[0], np.pad(projection.values, ((0, 0), (1, 0)))])
    column, power, parent = indices._parents()
    raising = np.zeros((2, size, size))  # For each mode j: √α_j, from α⁻(j) to α.
    np.add.at(raising, (column, np.arange(size)[:, None], parent), np.sqrt(power))
    u = (np.arange(steps)[:, None] + TIMES) / steps
    noise = raising[0] + np.sqrt(3) * (2 * u - 1)[..., None, None] * raising[1]
    drift = np.broadcast_to(project, (*u.shape, *project.shape))
    matrices = evaluate @ np.stack([drift, noise @ project], axis=2) / steps
    tail_variances = u - u**2 - 3 * (u**2 - u) ** 2
    project[0, 1:] = 0  # The deviations have mean 0.
    return on_device(Segment(u, tail_variances, matrices, project, indices), dtype)


def _with_one_noise(model: TracedModel) -> TracedModel:
    """Several noises move a scalar state as one does whose σ is the length of theirs."""
    if model.structure.noises == 1:
        return model
    return trace(_MERGED, model, (1,), model.structure.dtype)


_MERGED = SDE(
    lambda t, x, model: model.drift(t, x),
    lambda t, x, model: safe_norm(model.diffusion(t, x), 1)[:, None],
)
