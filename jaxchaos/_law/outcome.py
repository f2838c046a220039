"""What a solve ends with: a law at each time and a status, and the measure of its error.

The error is max(|error of the mean| / std, |error of the variance| / variance), for the worst
component. The parts of it that every method shares are here too.
"""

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
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .._support.types import AnyArray
from .law import Law

# The share of live paths below which errors are no longer measured by their variance. A smaller one
# asks for more digits of a law that is nearly all absorbed, and more solves then fall short.
LEAST_ALIVE = 1e-6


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


def relative_error(
    outcome: Outcome, mean_gap: Float[Array, "time d"], variance_gap: Float[Array, "time d"]
) -> Float[Array, " time"]:
    """Return max(mean's error / std, variance's error / variance), of the worst component.

    A component without noise picks up the rounding of the others' noise, which is not counted.
    """
    mean, variance = jnp.abs(outcome.law.mean), unit_variance(outcome)
    eps, floor = jnp.finfo(mean.dtype).eps, _noise_floor(variance)
    certain = (variance <= floor**2) & (variance_gap <= floor**2)
    errors = jnp.maximum(mean_gap / jnp.sqrt(variance), variance_gap / variance)
    # Without noise there is no std to measure by, and the mean's own size takes its place.
    size = mean.max(axis=0, keepdims=True)
    gap = jnp.maximum(mean_gap - 16 * eps * mean - floor, 0)
    errors = jnp.where(certain, jnp.where(gap == 0, 0, gap / (size + floor)), errors).max(axis=1)
    return jnp.where(jnp.isnan(errors) & (outcome.status == Status.OK), jnp.inf, errors)


def unit_variance(outcome: Outcome) -> Float[AnyArray, "time d"]:
    """Return the variance that errors are measured by.

    Where all is absorbed at one place it would fall to 0, so it is at least what a `LEAST_ALIVE`
    share of the paths would give if they were still alive.
    """
    exits = outcome.law.exits
    if exits is None:
        return outcome.variance
    absorbed = exits.absorbed.sum(axis=-1, keepdims=True)
    return jnp.maximum(outcome.variance, LEAST_ALIVE * absorbed * exits.spread)


def mean_rounding(outcome: Outcome) -> Float[Array, " time"]:
    """Return the last digit of the mean in standard deviations, which no method can go below."""
    variance = unit_variance(outcome)
    digit = jnp.finfo(variance.dtype).eps * jnp.abs(outcome.law.mean)
    random = variance > _noise_floor(variance) ** 2
    return jnp.where(random, digit / jnp.sqrt(variance), 0).max(axis=1)


def with_rounding(
    error: Array, problem: InitialValueProblem, outcome: Outcome
) -> Float[Array, " time"]:
    """Add to an error the last digit of the mean, and that of the time at which a model jumps."""
    error, jumps = error + mean_rounding(outcome), problem.clock.jumps
    if jumps is None:
        return error
    digit = safe_divide(jnp.finfo(error.dtype).eps * jnp.abs(problem.t0), problem.horizon)
    return error + jnp.where(
        ((jumps.ends[1] < 1) | (digit > 0.1)) & (problem.elapsed > 0), digit, 0
    )


def _noise_floor(variance: Float[AnyArray, "time d"]) -> Float[Array, "time 1"]:
    """Return the spread that rounding in the widest component can leave in the others."""
    return 64 * jnp.finfo(variance.dtype).eps * safe_sqrt(variance.max(axis=1, keepdims=True))


def variance_rounding(outcome: Outcome) -> Float[Array, "time d"]:
    """Return the error of the variance that comes from evaluating the model at rounded points.

    Each point is off by up to ε |mean|, which changes the variance by about that times the std.
    """
    eps, std = jnp.finfo(outcome.variance.dtype).eps, jnp.sqrt(outcome.variance)
    return jnp.minimum(eps * jnp.abs(outcome.law.mean), std) * std


def mass_outside_domain(
    problem: InitialValueProblem,
    mean: Float[Array, "time d"],
    offsets: Float[Array, "time points d"],
    masses: Float[Array, "time points"],
) -> Float[Array, " time"]:
    """Return the probability of lying where the model is not defined."""
    # A point that has only just crossed the edge does no harm.
    x = mean[:, None] + 0.95 * offsets
    inside = jax.vmap(jax.vmap(problem.model.defined, (None, 0)))(jnp.asarray(problem.ts), x)
    return jnp.sum(masses, axis=1, where=~inside)
