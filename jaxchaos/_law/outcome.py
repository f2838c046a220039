"""A law at each time, checked, with the status of the solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.problem import InitialValueProblem, Status
from .._support.derivatives import nan_derivative, tangent_only
from .._support.numerics import einsum
from .cloud import Cloud
from .law import Law


class Outcome(NamedTuple):
    """A law and its variance at each time, all NaN unless the status is OK."""

    law: Any  # A `Law` after `Chaos`, and otherwise a `Cloud`.
    variance: Float[Array, "time d"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    reached: Float[Array, ""]  # The time up to which the integration went, or NaN if unknown.


def checked_outcome(
    problem: InitialValueProblem, law: Law | Cloud, status: Array, steps: Array, reached: Array
) -> Outcome:
    """Check an integration's result, and make it NaN if anything went wrong."""
    if problem.times_vary:
        law = jax.vmap(_at_start, (None, 0, 0))(problem, jnp.asarray(problem.elapsed), law)
    variance = jax.vmap(lambda a: a.variance())(law)
    fixed, mean = jax.lax.stop_gradient((problem, law.mean))
    finite = jnp.isfinite(mean).all() & jnp.isfinite(variance).all()
    inside = jax.vmap(fixed.model.defined)(jnp.asarray(fixed.ts), mean).all()
    found = jnp.where(finite, jnp.where(inside, Status.OK, Status.LEFT_DOMAIN), Status.NOT_FINITE)
    status = jnp.where(
        fixed.valid(), jnp.where(status == Status.OK, found, status), Status.BAD_INPUT
    )
    law, variance = jax.tree.map(
        lambda a: jnp.where(status == Status.OK, a, jnp.nan), (law, variance)
    )
    return Outcome(law, variance, status.astype(jnp.int32), steps, jax.lax.stop_gradient(reached))


def _at_start(problem: InitialValueProblem, elapsed: Array, law: Law | Cloud) -> Law | Cloud:
    """At t0 the coefficients grow like √t, so their slopes do not give the variance's."""
    model, x0, (t0, _) = problem.model, jnp.asarray(problem.x0), problem.clock.at(0 * elapsed)
    step = tangent_only(elapsed) + nan_derivative(elapsed, elapsed == 0, order=2)
    sigma = model.diffusion(t0, x0)
    tangent = jnp.where(
        elapsed == 0,
        step * einsum("dm,em->de", sigma, sigma),
        0 if law.covariance_tangent is None else law.covariance_tangent,
    )
    mean = jnp.where(problem.horizon == 0, x0 + step * model.drift(t0, x0), law.mean)
    return dataclasses.replace(law, mean=mean, covariance_tangent=tangent)


def has_failed(outcome: Outcome) -> Bool[Array, ""]:
    return outcome.status != Status.OK
