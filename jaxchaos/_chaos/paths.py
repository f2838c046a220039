"""What one expansion knows beyond the law at each time.

The same Gaussians ξ serve all times. So each value of them gives a path X(t) = Σ x_α(t) Ψ^α(ξ), and
the Brownian motion W(t) = Σ E_j(t) ξ_j that drives it, where E_j is the integral of e_j.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion import multi_indices as mi
from .._expansion.hermite import psi
from .._law.expansion import Expansion
from .._law.law import finite
from .._model.problem import InitialValueProblem, Status
from .._model.sde import SDE
from .._model.traced_model import TracedModel
from .._model.tracing import trace
from .._support.compilation import compiled
from .._support.derivatives import add_nans, nan_derivative, nan_where
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .._support.types import State, Time
from .chaos import Chaos

Gaussians = Float[Array, "points columns"]


@functools.partial(compiled, static=(0,))
def guarded(
    function: Callable[..., Array],
    method: Chaos,
    problem: InitialValueProblem,
    law: Expansion,
    *query: Array,
) -> Array:
    """Call one of the functions below, and make its result NaN after a failure.

    The basis is stretched along with a jump in time, so derivatives that move one are NaN too.
    """
    law, failed = jax.vmap(finite)(law)
    result = function(method, problem, law, *query)
    if problem.times_vary and problem.model.structure.reads_time:
        clock = problem.scanned().clock.following(problem.model, smooth=True)
        if clock.jumps is not None and clock.moves is not None:
            result = add_nans(result, nan_derivative(clock.moves, clock.jumps.ends[1] < 1).sum())
    return nan_where(result, failed.any())


def coefficients(
    method: Chaos, problem: InitialValueProblem, law: Expansion
) -> Float[Array, "time alpha d"]:
    return law.coefficients[:, 0]


def paths(
    method: Chaos, problem: InitialValueProblem, law: Expansion, xi: Gaussians
) -> Float[Array, "time points d"]:
    def one(point: Array) -> Array:
        return einsum("tad,a->td", law.coefficients[:, 0], psi(law.indices, point[:, None])[:, 0])

    return jax.lax.map(one, xi, batch_size=max(1, 2**22 // len(law.indices))).swapaxes(0, 1)


def brownian(
    method: Chaos, problem: InitialValueProblem, law: Expansion, xi: Gaussians
) -> Float[Array, "time points noises"]:
    xi = xi.reshape(len(xi), method.indices.modes, method.indices.noises)
    return safe_sqrt(problem.horizon) * einsum("tj,qjm->tqm", _integrals(method, problem), xi)


def autocovariance(
    method: Chaos, problem: InitialValueProblem, law: Expansion
) -> Float[Array, "time time d d"]:
    """Return Cov(X_s, X_t), which is Σ x_α(s) x_α(t)ᵀ over α ≠ 0, plus the tail's part.

    The dropped modes of W have the covariance min(s, t) − Σ E_j(s) E_j(t). The tails at two times
    correlate as those do.
    """
    c = law.coefficients[:, 0, 1:]
    result = einsum("sad,tae->stde", c, c)
    if law.remainder is not None:  # It is known at each time, but not between two.
        same = (problem.elapsed[:, None] == problem.elapsed[None])[..., None, None]
        return jnp.where(same, jax.vmap(Expansion.covariance)(law)[None], jnp.nan)
    if law.tail is None:
        return result
    u, integrals = _fractions(problem), _integrals(method, problem)
    used = jnp.asarray(law.indices._used, u.dtype)
    shared = jnp.minimum(u[:, None], u[None])[..., None] - einsum(
        "sj,tj,jm->stm", integrals, integrals, used
    )
    spread = safe_sqrt(jnp.diagonal(shared).T)
    correlation = jnp.clip(safe_divide(shared, spread[:, None] * spread[None]), -1, 1)
    tail = law.tail.reshape(len(u), len(law.indices), law.indices.noises, -1)
    return result + einsum("stm,samd,tame->stde", correlation, tail, tail)


def variance_by_order(
    method: Chaos, problem: InitialValueProblem, law: Expansion
) -> Float[Array, "time order d"]:
    squares = law.coefficients[:, 0].swapaxes(0, 1) ** 2
    orders = mi.orders(law.indices._factors)
    return jax.ops.segment_sum(squares, orders, law.indices.order + 1)[1:].swapaxes(0, 1)


def variance_by_mode(
    method: Chaos, problem: InitialValueProblem, law: Expansion
) -> Float[Array, "time modes d"]:
    """Share each x_α² among the modes, in proportion to their powers in α."""
    indices, squares = law.indices, law.coefficients[:, 0].swapaxes(0, 1) ** 2
    column, power = mi.powers(indices._factors)
    shares = (power / np.maximum(power.sum(axis=1, keepdims=True), 1)).astype(squares.dtype)
    parts = [
        jax.ops.segment_sum(squares * share[:, None, None], mode, indices.modes)
        for share, mode in zip(shares.T, column.T // indices.noises, strict=True)
    ]
    return jnp.stack(parts).sum(0).swapaxes(0, 1)


def malliavin(
    method: Chaos, problem: InitialValueProblem, law: Expansion, s: Float[Array, " points"]
) -> Float[Array, "time points alpha d noises"]:
    """Return the coefficients of the Malliavin derivative D_s X_t.

    It is 0 before s, starts at σ(s, X_s), and then obeys the linearised SDE (Nualart, The Malliavin
    Calculus and Related Topics, 2006). So X is solved up to s, and from there with its tangents.
    """
    from .coefficients import integrate_plan

    problem = problem.scanned()
    model, clock, fractions = problem.model, problem.clock, _fractions(problem)
    size, noises = model.structure.size, model.structure.noises
    both = trace(_LINEARISED, model, (size * (1 + noises),), model.structure.dtype)
    plan, joint = method._plan(model.structure), method._plan(both.structure)

    def from_time(s: Time) -> Array:
        u = jnp.clip(safe_divide(s - clock.t0, problem.horizon), 0, 1)
        y0 = jnp.asarray(problem.x0)[None]
        before = integrate_plan(plan, plan.propagator, problem, y0, 0 * u, u[None])
        sigma = plan.propagator.diffusion(u, before.ys[0], (model, clock))
        y = jnp.concatenate([before.ys[0], sigma.swapaxes(1, 2).reshape(len(sigma), -1)], axis=1)
        # The stepper holds its start fixed, so the start's derivative enters here.
        y -= (u - jax.lax.stop_gradient(u)) * joint.propagator(u, y, (both, clock))
        outputs = jnp.where(fractions >= u, fractions, jax.lax.stop_gradient(u))
        linearised = dataclasses.replace(problem, model=both, x0=y[0])
        after = integrate_plan(joint, joint.propagator, linearised, y, u, outputs)
        result = after.ys[:, :, size:].reshape(len(fractions), -1, noises, size).swapaxes(2, 3)
        result = jnp.where((s <= problem.ts)[:, None, None, None], result, 0)
        failed = (before.status != Status.OK) | (after.status != Status.OK) | ~(s >= clock.t0)
        return nan_where(result, failed)

    return jax.lax.map(from_time, s).swapaxes(0, 1)


def _integrals(method: Chaos, problem: InitialValueProblem) -> Float[Array, "time modes"]:
    return jax.vmap(lambda u: method.basis.integrals(u, method.indices.modes))(_fractions(problem))


def _fractions(problem: InitialValueProblem) -> Float[Array, " time"]:
    return problem.clock.fractions(jnp.asarray(problem.elapsed))


def _with_tangents(name: str, t: Time, y: State, model: TracedModel) -> Array:
    """Return the drift or diffusion of the joint state: X, and one tangent for each noise."""
    x, *tangents = y.reshape(-1, model.structure.size)
    value, slope = jax.linearize(lambda x: getattr(model, name)(t, x), x)
    return jnp.concatenate([value, *map(slope, tangents)])


_LINEARISED = SDE(
    lambda t, y, model: _with_tangents("drift", t, y, model),
    lambda t, y, model: _with_tangents("diffusion", t, y, model),
)
