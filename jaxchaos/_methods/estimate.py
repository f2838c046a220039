"""The error of one expansion: exact for an affine model, and by a rival expansion otherwise."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.law import Law
from .._model.model import Model, Time
from .._model.problem import Problem, Status
from .._numerics import einsum, full_precision, ratio, root
from .._ode.control import moment_excess
from .._truncation import rules
from .base import Outcome, relative, stray_mass
from .expansion import Plan, advance

Errors = Float[Array, " time"]


@jax.jit
@full_precision
def against_moments(plan: Plan, problem: Problem, outcome: Outcome) -> Errors:
    """An affine model's mean and covariance obey an ODE of their own, with no truncation."""
    plan, problem, outcome = jax.lax.stop_gradient((plan, problem, outcome))
    size, fractions = len(problem.x0), problem.fractions
    y0 = jnp.concatenate([problem.x0[None], jnp.zeros((size, size), fractions.dtype)])
    tolerance = max(plan.settings.tolerance / 4, 16 * float(np.finfo(y0.dtype).eps))
    settings = dataclasses.replace(
        plan.settings, tolerance=tolerance, jumps=(), excess=moment_excess
    )
    field = jax.tree_util.Partial(_moment_field)
    result = advance(
        plan._replace(settings=settings), field, problem, y0, 0 * fractions[0], fractions
    )
    exact = jnp.where(result.status == Status.OK, result.ys, jnp.nan)
    variance = jnp.diagonal(exact[:, 1:], axis1=1, axis2=2)
    gaps = jnp.abs(outcome.law.mean - exact[:, 0]), jnp.abs(outcome.variance - variance)
    # `relative` divides by the computed variance, and the error is meant by the true one.
    scale = jnp.maximum(ratio(outcome.variance, jnp.maximum(variance, outcome.variance / 1e3)), 1)
    return relative(outcome, gaps[0], scale * gaps[1] + tolerance * outcome.variance)


def _moment_field(u: Time, y: Array, args: tuple[Model, Time, Time]) -> Array:
    model, t0, horizon = args
    mean, covariance, t = y[0], y[1:], t0 + u * horizon
    drift, push = jax.linearize(functools.partial(model.drift, t), mean)
    sigma, shake = jax.linearize(functools.partial(model.diffusion, t), mean)
    pushed = jax.vmap(push)(covariance)
    # B_j C B_jᵀ, where B_j is the linear part of the j-th column of σ.
    once = jax.vmap(shake)(covariance)
    own = np.eye(sigma.shape[1], dtype=bool)[:, None, None, :]
    twice = jnp.where(own, jax.vmap(jax.vmap(shake, 1), 2)(once), 0).sum((0, 3))
    change = pushed + pushed.T + twice + einsum("dm,em->de", sigma, sigma)
    return horizon * jnp.concatenate([drift[None], change])


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def against_rival(problem: Problem, outcome: Outcome, other: Outcome, tolerance: float) -> Errors:
    """The distance to another truncation, order by order so that errors cannot cancel."""
    problem, outcome, other = jax.lax.stop_gradient((problem, outcome, other))
    orders = [jax.vmap(Law.variance_by_order)(a.law) for a in (outcome, other)]
    count = max(a.shape[1] for a in orders)
    own, theirs = (jnp.pad(a, ((0, 0), (0, count - a.shape[1]), (0, 0))) for a in orders)
    gap = jnp.abs(own - theirs).sum(axis=1) + tolerance * outcome.variance
    # The model is evaluated at rounded points, which blurs small noise on a large state.
    gap += jnp.finfo(gap.dtype).eps * jnp.abs(outcome.law.mean) * root(outcome.variance) * 0
    error = relative(outcome, jnp.abs(outcome.law.mean - other.law.mean), gap)
    if problem.model.equations.highest_degree == math.inf:
        indices = outcome.law.all_indices
        rule = rules.sobol(rules.widening(indices._degrees), 512)
        error += stray_mass(problem.model, jnp.asarray(problem.ts), outcome.law, rule)
    return error
