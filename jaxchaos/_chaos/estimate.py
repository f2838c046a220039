"""The error of one expansion: exact for an affine model, and by a second expansion otherwise.

The mean and the covariance of an affine model solve a closed ODE, which `against_moments` compares
with. Any other model is compared with another truncation by `against_expansion`, which adds the
terms that both truncations lack. The factors of safety in both are heuristic.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._expansion import quadrature
from .._expansion.basis import tail_variance_of_integral
from .._law.expansion import Expansion
from .._law.outcome import (
    Outcome,
    mass_outside_domain,
    relative_error,
    variance_rounding,
    with_rounding,
)
from .._model.problem import InitialValueProblem, Status
from .._support.compilation import compiled
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .._support.types import Time
from .coefficients import Plan
from .moments import moments

Errors = Float[Array, " time"]


@compiled
def against_moments(plan: Plan, problem: InitialValueProblem, outcome: Outcome) -> Errors:
    """Return the distance to the ODE of the mean and the covariance.

    That ODE has no truncation, so for an affine model this is the true error, up to the ODE's
    tolerance. A nonlinear model comes here with `tail="moments"`. The ODE then shows only what the
    first effects of the curvature change, so the distance is tripled.
    """
    plan, problem, outcome = jax.lax.stop_gradient((plan, problem, outcome))
    curved, tolerance = problem.model.structure.highest_degree > 1, plan.settings.tolerance / 4
    result = moments(plan, problem, tolerance, curved)
    exact = jnp.where(result.status == Status.OK, result.ys, jnp.nan)
    variance = jnp.diagonal(exact[:, 1:], axis1=1, axis2=2)
    gaps = jnp.abs(outcome.law.mean - exact[:, 0]), jnp.abs(outcome.variance - variance)
    # `relative_error` divides by the computed variance, and the error is meant by the true one.
    scale = jnp.maximum(
        safe_divide(outcome.variance, jnp.maximum(variance, outcome.variance / 1e3)), 1
    )
    error = relative_error(outcome, gaps[0], scale * gaps[1] + tolerance * outcome.variance)
    law = outcome.law
    if curved:
        error *= 3
    elif law.remainder is not None and problem.model.structure.degree("diffusion"):
        # The Gaussian also hides the orders that are missing, which the last one stands for.
        last = jax.vmap(Expansion.variance_by_order)(dataclasses.replace(law, remainder=None))[
            :, -1
        ]
        error += safe_divide(last, outcome.variance).max(axis=1)
    return with_rounding(error, problem, outcome)


@compiled
def against_expansion(
    plan: Plan, problem: InitialValueProblem, outcome: Outcome, other: Outcome
) -> Errors:
    """Return the distance to another truncation, plus what neither resolves.

    The variances are compared order by order, so that errors cannot cancel. The `other` truncation
    is usually coarser, and the gap is then mostly its error, which is the larger. The gap to a
    finer one is doubled, as if that mended half of the error.
    """
    plan, problem, outcome, other = jax.lax.stop_gradient((plan, problem, outcome, other))
    law, ts = outcome.law, jnp.asarray(problem.ts)
    orders = [jax.vmap(Expansion.variance_by_order)(a.law) for a in (outcome, other)]
    count = max(a.shape[1] for a in orders)
    by_order, others = (jnp.pad(a, ((0, 0), (0, count - a.shape[1]), (0, 0))) for a in orders)
    # A finer expansion shows only the part of the error that it mends.
    finer = (
        other.law.indices.order > law.indices.order or other.law.indices.modes > law.indices.modes
    )
    gap = jnp.abs(by_order - others).sum(axis=1) * (1 + finer)
    unresolved = jax.lax.map(
        functools.partial(_unresolved, plan, problem),
        (problem.clock.fractions(jnp.asarray(problem.elapsed)), law),
        batch_size=min(len(ts), 128),
    )
    # The gap may show some of the unresolved terms already, so only half of them is added. The
    # result is never less than all of them.
    gap = jnp.maximum(gap + unresolved / 2, unresolved) + plan.settings.tolerance * outcome.variance
    if plan.propagator.pointwise:
        gap += variance_rounding(outcome)
    error = relative_error(outcome, jnp.abs(law.mean - other.law.mean) * (1 + finer), gap)
    if problem.model.structure.highest_degree == math.inf:
        points, masses = (jnp.asarray(a, ts.dtype) for a in _rule(law, 512))
        offsets = jax.vmap(lambda a: a.at(points))(law)
        error += mass_outside_domain(problem, law.mean, offsets, law.weights * masses[None])
    return with_rounding(error, problem, outcome)


def _unresolved(
    plan: Plan, problem: InitialValueProblem, moment: tuple[Time, Expansion]
) -> Float[Array, " d"]:
    """Estimate the variance in the terms that the tail correction, if any, leaves out.

    Let R be the part of W in the dropped modes, v its variance, and I the variance of ∫R dt. For a
    scalar state and a smooth W, the change δ that R makes to X solves δ̇ = (b′ + σ′Ẇ) δ + σṘ to
    first order. Put δ = σR + Y. As σ changes at the rate ∂ₜσ + σ′(b + σẆ), the terms in RẆ cancel,
    and Y is driven by gR, with the commutator g = b′σ − σ′b − ∂ₜσ. With Milstein's term for the
    second order, and all coefficients held at their present values,

        δ = σR + g ∫R + σσ′ (R² − v) / 2 + …

    The three terms have the variances σ²v, g²I and (σσ′)² v² / 2. The last is uncorrelated with the
    others, and by Cauchy and Schwarz the first two add at most 2 |σ| |g| √(vI). The tail correction
    supplies σ²v, and the rest is returned, averaged over the law. Itô's correction changes g by
    −σ²σ″/2, so in that cross term |σ²σ″| is added to |g|.

    Early on, and inside a wavelet, no truncation resolves these terms, so a second one does not
    show them.
    """
    (u, law), model, horizon = moment, problem.model, problem.horizon
    t, propagator = problem.clock.at(u)[0], plan.propagator
    v = propagator.tail_variance(u, horizon)
    integrated = horizon**3 * tail_variance_of_integral(propagator.basis, u, propagator.used)

    def terms(x: Array) -> Array:
        sigma = model.diffusion(t, x)
        b, d_drift = jax.linearize(functools.partial(model.drift, t), x)
        _, d_sigma = jax.linearize(model.diffusion, t, x)
        g = jax.vmap(d_drift, 1, 1)(sigma) - d_sigma(jnp.ones_like(t), b)

        def along(column: Array) -> tuple[Array, Array]:
            """Return the first and second derivatives of σ along one of its columns."""

            def slope(y: Array) -> Array:
                return jax.jvp(functools.partial(model.diffusion, t), (y,), (column,))[1]

            return jax.jvp(slope, (x,), (column,))

        slopes, bends = jax.vmap(along, 1)(sigma)
        sizes = jnp.abs(sigma) * (jnp.abs(g) + jnp.abs(bends.sum(axis=0)))
        crossed = 2 * einsum("dm,m->d", sizes, safe_sqrt(v * integrated))
        squares = einsum("dm,m->d", g**2, integrated) + einsum("idj,i,j->d", slopes**2, v, v) / 2
        return crossed + squares + (0 if propagator.tail else einsum("dm,m->d", sigma**2, v))

    rule = _rule(law, 32)
    values = jax.vmap(terms)(law.mean[None] + law.at(jnp.asarray(rule.points)))
    return einsum("q,qd->d", jnp.asarray(rule.weights, u.dtype), jnp.nan_to_num(values, posinf=0))


def _rule(law: Expansion, count: int) -> quadrature.Rule:
    """Return a rule of `count` Sobol points in the Gaussians of an expansion."""
    return quadrature.sobol(quadrature.widening(law.all_indices._degrees), count)
