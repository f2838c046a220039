"""The error of one expansion: exact for an affine model, and by a rival expansion otherwise."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import compiled
from .._law.law import Law
from .._model.model import Model, Time
from .._model.problem import Problem, Status
from .._numerics import einsum, ratio, root
from .._ode.control import moment_excess
from .._truncation import rules
from .._truncation.basis import integrated_leftover
from .base import Outcome, blur, relative, stray_mass
from .expansion import Plan, advance

Errors = Float[Array, " time"]


@compiled
def against_moments(plan: Plan, problem: Problem, outcome: Outcome) -> Errors:
    """An affine model's mean and covariance obey an ODE of their own, with no truncation."""
    plan, problem, outcome = jax.lax.stop_gradient((plan, problem, outcome))
    size, fractions = len(problem.x0), problem.fractions
    y0 = jnp.concatenate([problem.x0[None], jnp.zeros((size, size), fractions.dtype)])
    tolerance = max(plan.settings.tolerance / 4, 16 * float(np.finfo(y0.dtype).eps))
    settings = dataclasses.replace(
        plan.settings, rows=size + 1, tolerance=tolerance, jumps=(), excess=moment_excess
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


@compiled
def against_rival(plan: Plan, problem: Problem, outcome: Outcome, other: Outcome) -> Errors:
    """The distance to another truncation, order by order so that errors cannot cancel."""
    plan, problem, outcome, other = jax.lax.stop_gradient((plan, problem, outcome, other))
    law, ts = outcome.law, jnp.asarray(problem.ts)
    orders = [jax.vmap(Law.variance_by_order)(a.law) for a in (outcome, other)]
    count = max(a.shape[1] for a in orders)
    own, theirs = (jnp.pad(a, ((0, 0), (0, count - a.shape[1]), (0, 0))) for a in orders)
    # A finer rival shows only the part of the error that it mends.
    finer = (
        other.law.indices.order > law.indices.order or other.law.indices.modes > law.indices.modes
    )
    gap = jnp.abs(own - theirs).sum(axis=1) * (1 + finer)
    unresolved = jax.lax.map(
        functools.partial(_unresolved, plan, problem),
        (problem.fractions, law),
        batch_size=min(len(ts), 128),
    )
    gap = jnp.maximum(gap + unresolved / 2, unresolved) + plan.settings.tolerance * outcome.variance
    if plan.propagator.blurred:
        gap += blur(outcome)
    error = relative(outcome, jnp.abs(law.mean - other.law.mean) * (1 + finer), gap)
    if problem.model.equations.highest_degree == math.inf:
        error += stray_mass(problem.model, ts, law, _rule(law, 512))
    return error


def _unresolved(plan: Plan, problem: Problem, moment: tuple[Time, Law]) -> Float[Array, " d"]:
    """A bound on the variance in the next terms of the tail correction.

    With R the part of W in the dropped modes, X moves by σR + g∫R + σσ′(R² − v)/2 + …, where
    g is the commutator of σ and the drift. Early on, and inside a wavelet, no truncation resolves
    these terms, so a rival does not show them.
    """
    (u, law), model, horizon = moment, problem.model, problem.horizon
    t, propagator = u * horizon + problem.t0, plan.propagator
    v = propagator.leftover(u, horizon)
    integrated = horizon**3 * integrated_leftover(propagator.basis, u, propagator.used)

    def terms(x: Array) -> Array:
        sigma = model.diffusion(t, x)
        b, push = jax.linearize(functools.partial(model.drift, t), x)
        _, shake = jax.linearize(model.diffusion, t, x)
        g = jax.vmap(push, 1, 1)(sigma) - shake(jnp.ones_like(t), b)

        def along(column: Array) -> tuple[Array, Array]:
            def slope(y: Array) -> Array:
                return jax.jvp(functools.partial(model.diffusion, t), (y,), (column,))[1]

            return jax.jvp(slope, (x,), (column,))

        slopes, bends = jax.vmap(along, 1)(sigma)
        sizes = jnp.abs(sigma) * (jnp.abs(g) + jnp.abs(bends.sum(axis=0)))
        crossed = 2 * einsum("dm,m->d", sizes, root(v * integrated))
        return crossed + einsum("idj,i,j->d", slopes**2, v, v) / 2

    rule = _rule(law, 32)
    values = jax.vmap(terms)(law.mean[None] + law.at(jnp.asarray(rule.points))[0])
    return einsum("q,qd->d", jnp.asarray(rule.weights, u.dtype), jnp.nan_to_num(values, posinf=0))


def _rule(law: Law, count: int) -> rules.Rule:
    return rules.sobol(rules.widening(law.all_indices._degrees), count)
