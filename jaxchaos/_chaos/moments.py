"""The mean and the covariance without an expansion. They are exact for an affine model.

Let A be the Jacobian of b, and B_j that of the column σ_j. For an affine model Itô's formula gives
closed equations, with b and σ taken at the mean m:

    m′ = b,        C′ = A C + C Aᵀ + Σ_j B_j C B_jᵀ + σσᵀ.

Any other model is linearised. If the noise is additive too, the law is Gaussian, up to t = ∞.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion.index_set import IndexSet
from .._law.expansion import Expansion
from .._law.outcome import Outcome, checked_outcome, has_failed, with_rounding
from .._model.gaussian import exponential, rates_of
from .._model.problem import InitialValueProblem, Status
from .._model.start import Normal
from .._model.traced_model import TracedModel
from .._support.cholesky import cholesky
from .._support.compilation import compiled
from .._support.derivatives import isolate_failure
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .._support.types import Time
from .coefficients import Plan, integrate_plan
from .ode import FieldArgs, Trajectory, moment_error_ratio

# The long run is taken as LONG / ε of the fastest relaxation times. A longer one lets slower
# components settle, but rounding alone might then damp an oscillation that nothing else does.
LONG = 1e-3

Moments = Float[Array, "rows d"]  # The mean, and the d rows of the covariance below it.


def moments(
    plan: Plan, problem: InitialValueProblem, tolerance: float, averaged: bool = False
) -> Trajectory:
    """Solve for the moments, with the model linearised at the mean or `averaged` over the law."""
    size, elapsed = len(problem.x0), jnp.asarray(problem.elapsed)
    # This floor is below an expansion's, so that a check never repeats the same steps.
    tolerance = max(tolerance, 10 * float(np.finfo(elapsed.dtype).eps))
    settings = dataclasses.replace(
        plan.settings, rows=size + 1, tolerance=tolerance, jumps=(), error_ratio=moment_error_ratio
    )
    field = _Field(averaged)
    fractions = problem.clock.following(problem.model, not settings.jumps).fractions(elapsed)
    y0, start = jnp.asarray(problem.x0)[None], jnp.zeros_like(elapsed[0])
    return integrate_plan(plan._replace(settings=settings), field, problem, y0, start, fractions)


@compiled
def completed(plan: Plan, problem: InitialValueProblem, outcome: Outcome) -> Outcome:
    """Add to each expansion a Gaussian that carries the covariance which it lacks."""
    return isolate_failure(_completed, has_failed)(plan, problem, outcome)


def _completed(plan: Plan, problem: InitialValueProblem, outcome: Outcome) -> Outcome:
    tolerance = plan.settings.tolerance
    result = moments(plan, problem, tolerance)

    def law(expansion: Expansion, exact: Moments) -> Expansion:
        expansion = dataclasses.replace(expansion, mean=exact[0], covariance_tangent=None)
        remainder = cholesky(
            exact[1:] - expansion.covariance(), tolerance * jnp.diagonal(exact[1:])
        ).root.T
        return dataclasses.replace(expansion, remainder=remainder)

    status = jnp.where(outcome.status == Status.OK, result.status, outcome.status)
    laws = jax.vmap(law)(outcome.law, result.ys)
    return checked_outcome(problem, laws, status, outcome.steps, outcome.reached)


class _Field(eqx.Module):
    """The right side of the moments' ODE."""

    averaged: bool = eqx.field(static=True)

    def __call__(self, u: Time, y: Moments, args: FieldArgs) -> Moments:
        t, rate = args[1].at(u)
        if not self.averaged:
            return rate * _slope(args[0], t, y[0], y[1:])
        # Two points for each component, which takes the others along as they correlate.
        steps = len(y[0]) ** 0.5 * safe_divide(y[1:], safe_sqrt(jnp.diagonal(y[1:]))[:, None])
        points = y[:1] + jnp.concatenate([steps, -steps])
        return rate * jax.vmap(lambda x: _slope(args[0], t, x, y[1:]))(points).mean(axis=0)

    def at_mean(self, u: Time, x: Array, args: FieldArgs) -> Array:
        """Return twice the drift, since a covariance relaxes twice as fast as the mean."""
        t, rate = args[1].at(u)
        return 2 * rate * args[0].drift(t, x)


def _slope(model: TracedModel, t: Time, x: Array, covariance: Array) -> Moments:
    """Return m′ and C′ for the model linearised at x."""
    drift, d_drift = jax.linearize(functools.partial(model.drift, t), x)
    sigma, d_sigma = jax.linearize(functools.partial(model.diffusion, t), x)
    drifted = jax.vmap(d_drift)(covariance)
    # B_j C B_jᵀ, where B_j is the linear part of the j-th column of σ.
    once = jax.vmap(d_sigma)(covariance)
    same_noise = np.eye(sigma.shape[1], dtype=bool)[:, None, None, :]
    twice = jnp.where(same_noise, jax.vmap(jax.vmap(d_sigma, 1), 2)(once), 0).sum((0, 3))
    change = drifted + drifted.T + twice + einsum("dm,em->de", sigma, sigma)
    return jnp.concatenate([drift[None], change])


@functools.partial(compiled, static=(0,))
def gaussian_outcome(indices: IndexSet, problem: InitialValueProblem) -> tuple[Outcome, Array]:
    """Return a Gaussian law up to t = ∞ by the matrix exponential, and its error from rounding.

    The status is `UNSTABLE` if the law at the last time still depends on the start.
    """
    x0, start, elapsed = jnp.asarray(problem.x0), problem.start, jnp.asarray(problem.elapsed)
    rates, eps = rates_of(problem.model, jnp.asarray(problem.t0)), np.finfo(x0.dtype).eps
    covariance = jnp.zeros_like(rates.change)
    if start is not None:
        normal = isinstance(start, Normal)
        x, masses = (
            (start.offsets(np.eye(len(x0), dtype=x0.dtype)), 1) if normal else start._points(0)
        )
        covariance = einsum("dp,ep->de", x * jnp.reshape(masses, (1, -1)), x)
    fastest = (
        jax.lax.stop_gradient(jnp.abs(rates.change).sum(axis=1).max()) + np.finfo(eps).tiny ** 0.5
    )
    spans = jnp.where(elapsed * fastest < LONG / eps, elapsed, LONG / eps / fastest)
    moves = jax.vmap(lambda span: exponential(rates, span, np.finfo(eps).nmant + 4))(spans)

    def law(mean: Array, covariance: Array) -> Expansion:
        root = cholesky(covariance, 16 * eps * jnp.diagonal(covariance)).root.T
        coefficients = jnp.zeros((1, len(indices), len(x0)), x0.dtype).at[0, 0].set(mean)
        return Expansion(
            mean, jnp.ones(1, x0.dtype), 0 * mean[None], coefficients, None, indices, root
        )

    laws = jax.vmap(lambda move: law(*move.moved(x0, covariance)))(moves)
    remembered = jnp.abs(moves.change[-1] + np.eye(len(x0), dtype=x0.dtype)).max()
    status = jnp.where(remembered < eps**0.5, Status.OK, Status.UNSTABLE)
    outcome = checked_outcome(
        problem, laws, status, jnp.int32(0), jnp.full_like(eps * fastest, jnp.nan)
    )
    return outcome, with_rounding(
        jnp.full_like(elapsed, 1e3 * eps), problem, jax.lax.stop_gradient(outcome)
    )
