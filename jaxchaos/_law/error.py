"""The measure of error, and the parts of it that every method shares."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.problem import InitialValueProblem, Status
from .._support.numerics import safe_divide, safe_sqrt
from .._support.types import AnyArray
from .outcome import Outcome

# The share of live paths below which errors are no longer measured by their variance. A smaller one
# asks for more digits of a law that is nearly all absorbed, and more solves then fall short.
LEAST_ALIVE = 1e-6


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
