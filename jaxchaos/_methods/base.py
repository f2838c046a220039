"""What every method does, and how its result is judged."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._derivatives import change, unknown
from .._law.law import Law
from .._model.model import Model
from .._model.problem import Problem, Status
from .._numerics import einsum, ratio, root
from .._truncation.rules import Rule


class Outcome(NamedTuple):
    """A law and its variance at each time, all NaN unless the status is OK."""

    law: Law
    variance: Float[Array, "time d"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    reached: Float[Array, ""]  # The time up to which the integration went, or NaN if unknown.


class Attempt(NamedTuple):
    """An outcome, its estimated error if one was asked for, and the method that repeats it."""

    outcome: Outcome
    error: Float[Array, " time"] | None
    method: "AbstractMethod"
    finding: str = ""  # Why a search ended without reaching its goal.


class AbstractMethod(abc.ABC):
    """A method is static under JAX's transformations, and its `repr` is the code that builds it."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def _solve(self, problem: Problem, max_error: float | None) -> Attempt:
        """Solve, and estimate the error unless `max_error` is None."""

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that differ from its defaults."""

    def _footprint(self, problem: Problem) -> int:
        """About how many numbers one solve holds at once."""
        return 1

    def _advice(self, problem: Problem) -> str:
        """What to change when the error is too large."""
        return "Pass method=jaxchaos.Auto() to refine it."

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()  # pyright: ignore[reportAttributeAccessIssue]

    def __hash__(self) -> int:
        return hash(self._key()[1])

    def _key(self) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(self._arguments())
        return [a.tolist() if hasattr(a, "tolist") else a for a in leaves], structure


def conclude(problem: Problem, law: Law, status: Array, steps: Array, reached: Array) -> Outcome:
    """Check an integration's result, and make it NaN if anything went wrong."""
    if problem.moving:
        law = jax.vmap(_at_start, (None, 0, 0))(problem, jnp.asarray(problem.elapsed), law)
    variance = jax.vmap(Law.variance)(law)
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


def _at_start(problem: Problem, elapsed: Array, law: Law) -> Law:
    """At t0 the coefficients grow like √t, so their slopes do not give the variance's."""
    model, x0, (t0, _) = problem.model, jnp.asarray(problem.x0), problem.clock.at(0 * elapsed)
    step = change(elapsed) + unknown(elapsed, elapsed == 0, order=2)
    sigma = model.diffusion(t0, x0)
    growth = jnp.where(
        elapsed == 0,
        step * einsum("dm,em->de", sigma, sigma),
        0 if law.growth is None else law.growth,
    )
    mean = jnp.where(problem.horizon == 0, x0 + step * model.drift(t0, x0), law.mean)
    return dataclasses.replace(law, mean=mean, growth=growth)


def has_failed(outcome: Outcome) -> Bool[Array, ""]:
    return outcome.status != Status.OK


def relative(
    outcome: Outcome, mean_gap: Float[Array, "time d"], variance_gap: Float[Array, "time d"]
) -> Float[Array, " time"]:
    """max(mean's error / std, variance's error / variance), of the worst component.

    A component without noise picks up the rounding of the others' noise, which is not counted.
    """
    mean, variance = jnp.abs(outcome.law.mean), outcome.variance
    eps, dust = jnp.finfo(mean.dtype).eps, _dust(variance)
    certain = (variance <= dust**2) & (variance_gap <= dust**2)
    errors = jnp.maximum(mean_gap / jnp.sqrt(variance), variance_gap / variance)
    # Without noise there is no std to measure by, and the mean's own size takes its place.
    size = mean.max(axis=0, keepdims=True)
    gap = jnp.maximum(mean_gap - 16 * eps * mean - dust, 0)
    errors = jnp.where(certain, jnp.where(gap == 0, 0, gap / (size + dust)), errors).max(axis=1)
    return jnp.where(jnp.isnan(errors) & (outcome.status == Status.OK), jnp.inf, errors)


def rounding(outcome: Outcome) -> Float[Array, " time"]:
    """The last digit of the mean in standard deviations, which no method can go below."""
    variance = outcome.variance
    digit = jnp.finfo(variance.dtype).eps * jnp.abs(outcome.law.mean)
    return jnp.where(variance > _dust(variance) ** 2, digit / jnp.sqrt(variance), 0).max(axis=1)


def with_rounding(error: Array, problem: Problem, outcome: Outcome) -> Float[Array, " time"]:
    """The error, with that of the mean's last digit and of the time at which a model jumps."""
    error, jumps = error + rounding(outcome), problem.clock.jumps
    if jumps is None:
        return error
    digit = ratio(jnp.finfo(error.dtype).eps * jnp.abs(problem.t0), problem.horizon)
    return error + jnp.where(
        ((jumps.ends[1] < 1) | (digit > 0.1)) & (problem.elapsed > 0), digit, 0
    )


def _dust(variance: Float[Array, "time d"]) -> Float[Array, "time 1"]:
    return 64 * jnp.finfo(variance.dtype).eps * root(variance.max(axis=1, keepdims=True))


def blur(outcome: Outcome) -> Float[Array, "time d"]:
    """The error of the variance that comes from evaluating the model at rounded points."""
    eps, std = jnp.finfo(outcome.variance.dtype).eps, jnp.sqrt(outcome.variance)
    return jnp.minimum(eps * jnp.abs(outcome.law.mean), std) * std


def stray_mass(model: Model, ts: Array, law: Law, rule: Rule) -> Float[Array, " time"]:
    """The probability, on a rule's points, of lying where the model is not defined."""

    def at(t: Array, law: Law) -> Array:
        # A point that has only just crossed the edge does no harm.
        x = law.mean[None, None] + 0.95 * law.at(jnp.asarray(rule.points))
        inside = jax.vmap(jax.vmap(lambda y: model.defined(t, y)))(x)
        masses = law.weights[:, None] * jnp.asarray(rule.weights, x.dtype)[None]
        return jnp.sum(masses, where=~inside)

    return jax.vmap(at)(ts, law)
