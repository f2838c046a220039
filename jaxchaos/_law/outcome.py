"""A law at each time, checked, with the status of the solve."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.problem import InitialValueProblem, Status
from .._model.start import MAX_DRAWS
from .._model.state_jumps import Region, nan_at_breaks, searches
from .._support.compilation import compiled
from .._support.derivatives import Probe, nan_derivative, tangent_only, zero_valued
from .._support.numerics import einsum
from .law import Law


class Outcome(NamedTuple):
    """A law and its variance at each time, all NaN unless the status is OK."""

    law: Any  # A stack of `Law`s.
    variance: Float[Array, "time d"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    reached: Float[Array, ""]  # The time up to which the integration went, or NaN if unknown.


def checked_outcome(
    problem: InitialValueProblem,
    law: Law,
    status: Array | Status = Status.OK,
    steps: Array | int = 0,
    reached: Array | float = math.nan,
) -> Outcome:
    """Check a stack of laws, one for each output time, and make it NaN if anything went wrong."""
    steps, reached = jnp.asarray(steps, jnp.int32), jnp.asarray(reached, problem.x0.dtype)
    if problem.times_vary:
        growth = _growth(problem)
        law = jax.vmap(functools.partial(_at_start, problem, growth))(
            jnp.asarray(problem.elapsed), law
        )
    variance = jax.vmap(lambda a: a.variance())(law)
    fixed, mean = jax.lax.stop_gradient((problem, law.mean))
    finite = jnp.isfinite(mean).all() & jnp.isfinite(variance).all()
    inside = jax.vmap(fixed.model.defined)(jnp.asarray(fixed.ts), mean).all()
    verdict = jnp.where(finite, jnp.where(inside, Status.OK, Status.LEFT_DOMAIN), Status.NOT_FINITE)
    status = jnp.where(
        fixed.valid(), jnp.where(status == Status.OK, verdict, status), Status.BAD_INPUT
    )
    law, variance = jax.tree.map(
        lambda a: jnp.where(status == Status.OK, a, jnp.nan), (law, variance)
    )
    return Outcome(law, variance, status.astype(jnp.int32), steps, jax.lax.stop_gradient(reached))


def _growth(problem: InitialValueProblem) -> Float[Array, "d d"]:
    """Return E σσᵀ at t0, which is the rate at which the noise first adds to the covariance."""
    x0, (t0, _) = jnp.asarray(problem.x0), problem.clock.at(0 * problem.horizon)
    x, weights = x0[None], jnp.ones(1, x0.dtype)
    if problem.start is not None:
        offsets, weights = problem.start._points(MAX_DRAWS)
        x, weights = jax.lax.stop_gradient((x + offsets.T, weights))
    sigma = jax.vmap(problem.model.diffusion, (None, 0))(t0, x)
    return einsum("qdm,qem->de", sigma * weights[:, None, None], sigma)


def _at_start(problem: InitialValueProblem, growth: Array, elapsed: Array, law: Law) -> Law:
    """Give a law at t0 its derivatives in time, from the model.

    The coefficients grow like √t there, so their slopes do not give that of the covariance. The
    mean needs its slope only if the horizon is 0, and no step is taken.
    """
    model, x0, (t0, _) = problem.model, jnp.asarray(problem.x0), problem.clock.at(0 * elapsed)
    step = tangent_only(elapsed) + nan_derivative(elapsed, elapsed == 0, order=2)
    tangent = jnp.where(
        elapsed == 0, step * growth, 0 if law.covariance_tangent is None else law.covariance_tangent
    )
    mean = law.mean
    if problem.start is None:
        mean = jnp.where(problem.horizon == 0, x0 + step * model.drift(t0, x0), mean)
    return dataclasses.replace(law, mean=mean, covariance_tangent=tangent)


def with_slopes(
    outcome: Outcome, term: Callable[..., PyTree], problem: InitialValueProblem, *more: PyTree
) -> Outcome:
    """Add to an outcome the derivatives of `term(probe, problem, (law, variance), *more)`."""
    parts = outcome.law, outcome.variance
    zeros = zero_valued(term, parts, problem, jax.lax.stop_gradient(parts), *more)
    law, variance = jax.tree.map(jnp.add, parts, zeros)
    return outcome._replace(law=law, variance=variance)


def has_failed(outcome: Outcome) -> Bool[Array, ""]:
    return outcome.status != Status.OK


def nan_across_jumps(outcome: Outcome, problem: InitialValueProblem, followed: bool) -> Outcome:
    """Make the derivatives NaN that miss a jump or a kink in x on the way from the start.

    `followed` says whether the method follows the drift's known jumps itself.
    """
    return _marked(followed, outcome, problem) if searches(problem.model, followed) else outcome


@functools.partial(compiled, static=(0,))
def _marked(followed: bool, outcome: Outcome, problem: InitialValueProblem) -> Outcome:
    """Search the region that the means and spreads sweep, and mark the derivatives it spoils."""

    def nans(probe: Probe, problem: InitialValueProblem, parts: PyTree) -> PyTree:
        mean, std = parts[0].mean, jnp.sqrt(parts[1])
        ts, xs = jnp.append(problem.t0, problem.ts), jnp.concatenate([problem.x0[None], mean])
        region = Region(problem.model, ts, xs, jnp.concatenate([std[:1], std]))
        return nan_at_breaks(region, followed, problem, probe[0], parts)

    return with_slopes(outcome, nans, problem)
