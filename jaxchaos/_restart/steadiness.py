"""Whether the points are enough for a derivative, which the value's estimate cannot tell.

A derivative follows each point. Where neighbouring paths part fast, as at a neuron's threshold or
in chaos, a few points carry all of it, and it is far noisier than the value. Replicas of the solve
then disagree on it, and it is NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._law.cloud import Cloud
from .._law.outcome import Outcome, with_slopes
from .._model.problem import InitialValueProblem
from .._support.derivatives import Probe, along_probe, nan_derivative_in
from .._support.numerics import safe_divide
from .estimate import units_of
from .sensitivity import NEGLIGIBLE

# A derivative's standard error may be this share of the largest one at its time, or else so many
# times the value's.
TOLERANCE, USUAL = 0.07, 10.0

# The `Moments` of each replica, without skewnesses.
Replicas = Callable[..., Float[Array, "replicas time values"]]


def with_steady_derivatives(
    outcome: Outcome, problem: InitialValueProblem, replicas: Replicas, *fixed: PyTree
) -> Outcome:
    """The same values. `replicas` takes the problem and the `fixed` arrays."""
    return with_slopes(outcome, functools.partial(_nan_where_noisy, replicas), problem, fixed)


def _nan_where_noisy(
    replicas: Replicas,
    probe: Probe,
    problem: InitialValueProblem,
    parts: tuple[Cloud, Array],
    fixed: tuple,
) -> tuple[Cloud, Array]:
    """Zeros like `parts`, with NaN as their derivative at the times where it is noisy."""
    values, slopes = along_probe(
        lambda a: replicas(a, *fixed), (jax.lax.stop_gradient(problem),), probe[:1]
    )
    variance = parts[1]
    random = variance > jnp.finfo(variance.dtype).eps ** 2 * parts[0].mean ** 2
    units = units_of(jnp.where(random, variance, 0), problem.model.structure.absorbing)
    units = safe_divide(1, units[:, : values.shape[2]])

    def largest(a: Float[Array, "time values"]) -> Float[Array, " time"]:
        return jnp.abs(a * units).max(axis=1)

    usual, noise = (largest(a.std(axis=0, ddof=1)) / len(a) ** 0.5 for a in (values, slopes))
    size = jnp.maximum(largest(slopes.mean(axis=0)), NEGLIGIBLE)
    noisy = noise > size * jnp.maximum(TOLERANCE, USUAL * usual)
    return nan_derivative_in(problem, probe[0], parts, noisy)
