"""What every method does, and how its result is judged."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._law.law import Law
from .._model.model import Model
from .._model.problem import Problem, Status
from .._numerics import root, spoil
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
    """Check an integration's result, and spoil it if anything went wrong."""
    variance = jax.vmap(Law.variance)(law)
    fixed, mean = jax.lax.stop_gradient((problem, law.mean))
    finite = jnp.isfinite(mean).all() & jnp.isfinite(variance).all()
    inside = jax.vmap(fixed.model.defined)(jnp.asarray(fixed.ts), mean).all()
    found = jnp.where(finite, jnp.where(inside, Status.OK, Status.LEFT_DOMAIN), Status.NOT_FINITE)
    status = jnp.where(
        fixed.valid(), jnp.where(status == Status.OK, found, status), Status.BAD_INPUT
    )
    law, variance = spoil((law, variance), status != Status.OK)
    return Outcome(law, variance, status.astype(jnp.int32), steps, jax.lax.stop_gradient(reached))


def relative(
    outcome: Outcome, mean_gap: Float[Array, "time d"], variance_gap: Float[Array, "time d"]
) -> Float[Array, " time"]:
    """max(mean's error / std, variance's error / variance), of the worst component.

    What rounding alone explains is not counted: a mean is only as fine as its last digits, and a
    component without noise picks up that of the others' last digits.
    """
    mean, variance = jnp.abs(outcome.law.mean), outcome.variance
    eps = jnp.finfo(mean.dtype).eps
    dust = 64 * eps * root(variance.max(axis=1, keepdims=True))
    certain = (variance <= dust**2) & (variance_gap <= dust**2)
    mean_gap = jnp.maximum(mean_gap - 16 * eps * mean, 0)
    errors = jnp.maximum(mean_gap / jnp.sqrt(variance), variance_gap / variance)
    # Without noise there is no std to measure by, and the mean's own size takes its place.
    size = mean.max(axis=0, keepdims=True) + dust
    plain = jnp.where(mean_gap <= 1e-4 * size, 0, mean_gap / size)
    errors = jnp.where(certain, plain, errors).max(axis=1)
    return jnp.where(jnp.isnan(errors) & (outcome.status == Status.OK), jnp.inf, errors)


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
