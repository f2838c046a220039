"""An expansion's tail correction, and what the derivatives of its covariance need beyond it.

Let P project onto the kept basis functions, and let 1 be the indicator of [t0, t]. Then

    r = (I − P) 1,        R = ∫ r dW,        v = Var R = ‖r‖².

R is the part of W(t) that the expansion lacks, and it is independent of the kept Gaussians. The
tail correction adds σ(t, X) R to X(t).

That is exact for a Brownian motion. In general a push σ(s) dW(s) reaches the time t changed by the
drift, and the tail takes it as σ(t) dW(s). It thus errs in two ways: it is not damped, and it takes
σ as constant over the recent past. Both errors are small in the covariance, but swing with the last
modes, so some derivatives magnify them. Every function here but `law_at` changes only derivatives:
it takes out the first order of such an error, or marks the derivative as NaN.

The figures in the comments are for `Chaos()`, with its 32 modes for a Gaussian law.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._expansion.basis import damped_tail_excess
from .._expansion.index_set import IndexSet
from .._law.expansion import Expansion
from .._law.outcome import Outcome, has_failed
from .._model.clock import Clock
from .._model.problem import InitialValueProblem
from .._model.traced_model import TracedModel
from .._support.compilation import compiled
from .._support.derivatives import (
    Probe,
    add_nans,
    along_probe,
    checkpoint,
    isolate_failure,
    nan_derivative,
    tangent_only,
    with_slope,
    zero_valued,
)
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .._support.types import State, Time
from .ode import FieldArgs
from .propagator import Propagator

# The points of the midpoint rule for an integral over time. More see finer shapes of σ, and cost
# time in proportion.
POINTS = 1021
# The share of a second derivative that may be missed before it is NaN.
UNRESOLVED = 0.02
# So many inputs are tried one by one. More are tried together, which is quicker, and share the NaN.
MAX_TRIED = 64


def law_at(
    propagator: Propagator, indices: IndexSet, u: Time, x: Array, args: FieldArgs
) -> Expansion:
    """Return the law of the coefficients x, with the tail √v σ_α for each noise."""
    tail = None
    if propagator.tail:
        spread = safe_sqrt(propagator.tail_variance(u, args[1].at(u)[1]))
        tail = propagator.diffusion(u, x, args) * spread[None, None]
        tail = tail.swapaxes(1, 2).reshape(1, -1, x.shape[1])
    return Expansion(x[0], jnp.ones(1, x.dtype), jnp.zeros_like(x[:1]), x[None], tail, indices)


def unresolved_moves(modes: int, x: Array, model: TracedModel, clock: Clock) -> Array | float:
    """Return 0, with NaN as its derivative in the length of a step in σ that the modes miss.

    Such a step adds little to the variance, but its length adds much to the slope. Without the NaN,
    that slope is off by 30 % for a step of a thousandth of the horizon. The limits are heuristic: a
    piece is short below 0.9 horizons over the modes, and a jump is large above a tenth of σ.
    """
    jumps = clock.jumps
    if jumps is None or clock.moves is None:
        return 0.0
    model, x = jax.lax.stop_gradient((model, x))
    left, right = (
        jax.vmap(model.diffusion, (0, None))(t, x) for t in (jumps.last[:-1], jumps.first[1:])
    )
    large = jnp.pad((jnp.abs(right - left) > 0.05 * jnp.abs(right + left)).any(axis=(1, 2)), 1)
    short = (jnp.diff(jumps.ends) * modes < 0.9) & (jumps.ends[:-1] < 1)
    return nan_derivative(jnp.diff(clock.moves), short & (large[1:] | large[:-1])).sum()


def tangent_in_time(
    propagator: Propagator, indices: IndexSet, u: Time, x: Array, args: FieldArgs
) -> Float[Array, "d d"]:
    """Return zeros with the derivatives in times that an inner output's covariance lacks."""
    clock, shape = args[1], (x.shape[1], x.shape[1])
    tangent = with_slope(functools.partial(_missed_slope, indices), shape, u, propagator, x, args)
    if propagator.tail and clock.moves is not None:
        stretch = clock.at(u)[1] - clock.horizon
        tangent -= with_slope(_excess_slope, shape, stretch, propagator, u, x[0], args)
    return tangent


def _missed_slope(
    indices: IndexSet, u: Time, propagator: Propagator, x: Array, args: FieldArgs
) -> Float[Array, "d d"]:
    """Return the covariance's slope in u by Itô's formula, less that of the expansion.

    The expansion's error swings with the last modes, so its own slope is far worse than its value.
    Itô's formula needs only values:

        dC/dt = H + Hᵀ,        H = E (X − mean) bᵀ + E σσᵀ / 2.

    By orthonormality each mean is a sum over α of products of coefficients. The tail adds rows to
    X, and through the linearised model also to b and σ.

    The formula multiplies the error of C by the rate of relaxation. The undamped tail makes C too
    large by e σσᵀ, with e from `_excess`, and so puts e σ (b′σ)ᵀ into H. That is taken out. Without
    this, the slope over 15 relaxation times is off by 5e-2 of the variance in place of 2e-5.
    """
    law, slope = jax.jvp(
        lambda u, x: law_at(propagator, indices, u, x, args),
        (u, x),
        (jnp.ones_like(u), propagator(u, x, args)),
    )

    def coefficients(x: Array) -> tuple[Array, Array]:
        return propagator.drift(u, x, args), propagator.diffusion(u, x, args)

    (b, sigma), linear = jax.linearize(coefficients, x)
    _, rate = args[1].at(u)
    half = einsum("ad,ae->de", x[1:], b[1:]) + einsum("adm,aem->de", sigma, sigma) / 2
    if law.tail is not None:
        tail = law.tail.reshape(len(x), -1, x.shape[1])
        b, sigma = jax.vmap(linear, 1)(tail)
        half += einsum("and,nae->de", tail, b) + einsum("nadm,naem->de", sigma, sigma) / 2
        excess, sigma, damping = _excess(propagator, u, x[0], args, rate)
        half += einsum("m,dm,em->de", excess, sigma, damping)
    return rate * (half + half.T) - jax.jvp(Expansion.covariance, (law,), (slope,))[1]


def _excess(
    propagator: Propagator, u: Time, x: State, args: FieldArgs, rate: Time
) -> tuple[Float[Array, " m"], Float[Array, "d m"], Float[Array, "d m"]]:
    """Return the variance e that the undamped tail adds too much to each W, and σ and −b′σ.

    A push along a column σ is taken to decay at the rate −σᵀb′σ / σᵀσ, or not at all if it grows.
    That is exact for a scalar Ornstein–Uhlenbeck process, and otherwise an approximation.
    """
    model, (t, _) = args[0], args[1].at(u)
    sigma = model.diffusion(t, x)
    damping = -jax.vmap(jax.linearize(functools.partial(model.drift, t), x)[1], 1, 1)(sigma)
    rates = rate * safe_divide(jnp.sum(damping * sigma, axis=0), jnp.sum(sigma**2, axis=0))
    excess = damped_tail_excess(propagator.basis, u, propagator.used, jnp.maximum(rates, 0))
    return rate * excess, sigma, damping


def _excess_slope(
    _: Time, propagator: Propagator, u: Time, x: State, args: FieldArgs
) -> Float[Array, "d d"]:
    """Return the derivative of the tail's error e σσᵀ in dt/du.

    The clock is stretched to follow a jump in time, which changes that error but not the true
    covariance. If it is left in, the slope in the time of a step in σ is off by 2e-2 of the
    variance over 15 relaxation times, in place of 2e-3 or less.
    """
    _, rate = args[1].at(u)
    excess = functools.partial(_excess, propagator, u, x, args)
    (_, sigma, _), (slope, _, _) = jax.jvp(excess, (rate,), (jnp.ones_like(rate),))
    return einsum("m,dm,em->de", slope, sigma, sigma)


@compiled
def with_timed_diffusion(
    propagator: Propagator, problem: InitialValueProblem, outcome: Outcome
) -> Outcome:
    """Return the outcome with better derivatives in whatever shapes σ over time.

    The tail takes σ as constant over the recent past. A parameter may change it there even so, as
    one knot of a flat table does. Without this correction, the variance's slope in the knot at an
    output time, of 53, is off by 14 % in place of 5e-5.
    """

    def corrected(
        propagator: Propagator, problem: InitialValueProblem, outcome: Outcome
    ) -> Outcome:
        law, fixed = outcome.law, jax.lax.stop_gradient((problem, outcome))
        fractions = safe_divide(fixed[0].elapsed, fixed[0].horizon)
        like = law.mean[:, :, None] * law.mean[:, None]
        rows = fractions, fixed[1].law.mean, fixed[1].variance
        gaps = zero_valued(_recent_changes, like, problem.model, propagator, fixed[0].clock, rows)
        law = dataclasses.replace(
            law,
            covariance_tangent=gaps
            if law.covariance_tangent is None
            else law.covariance_tangent + gaps,
        )
        return outcome._replace(law=law, variance=outcome.variance + jax.vmap(jnp.diagonal)(gaps))

    return isolate_failure(corrected, has_failed)(propagator, problem, outcome)


def _recent_changes(
    probe: Probe, model: TracedModel, propagator: Propagator, clock: Clock, rows: tuple[Array, ...]
) -> Float[Array, "time d d"]:
    """Return zeros with the derivatives of `_tail_gap`, at each output where those matter.

    They matter if they are over ten times the gap itself and over 1e-4 of the variance. Elsewhere
    the derivative stays that of the computed value, so that the two agree in a line search.
    """

    def at(row: tuple[Array, ...]) -> Array:
        gap = functools.partial(_tail_gap, propagator, clock, *row[:2])
        value, slope = along_probe(gap, (jax.lax.stop_gradient(model),), probe[:1])
        worse = jnp.abs(jnp.diag(slope)) > 10 * jnp.abs(jnp.diag(value)) + 1e-4 * row[2]
        return jnp.where(worse.any(), tangent_only(gap(model)), 0)

    nans = _unresolved_shapes(probe, model, propagator, clock, rows[1][-1])
    return add_nans(jax.lax.map(checkpoint(at), rows), nans)


def _unresolved_shapes(
    probe: Probe, model: TracedModel, propagator: Propagator, clock: Clock, x: State
) -> Array:
    """Return 0, with NaN as its second derivative in each input that changes σ too fast.

    A change δσ(s) adds ∫ δσ² ds to the variance at second order. The expansion has its part along
    each mode, and a tail that takes the rest of δσ as constant. So it misses
    ‖(I − P)(δσ − δσ(t))‖², which is compared with ‖δσ‖² at the last time.
    """
    leaves, treedef = jax.tree.flatten(model)
    moved = {i: leaves[i] for i, a in enumerate(treedef.flatten_up_to(probe[0])) if a is not None}
    if not moved:
        return jnp.zeros((), x.dtype)
    (inputs, unravel), fixed = ravel_pytree(moved), jax.lax.stop_gradient(leaves)
    basis, used = propagator.basis, propagator.used
    us = jnp.append((jnp.arange(POINTS, dtype=x.dtype) + 0.5) / POINTS, 1)
    modes = jax.vmap(lambda u: basis.values(u, len(used)))(us[:-1])

    def sigma(inputs: Array) -> Float[Array, "points d m"]:
        values = unravel(inputs)
        other = treedef.unflatten(values.get(i, a) for i, a in enumerate(fixed))
        return jax.vmap(lambda u: other.diffusion(clock.at(u)[0], x))(us)

    def is_unresolved(direction: Array) -> Array:
        change = jax.jvp(sigma, (jax.lax.stop_gradient(inputs),), (direction,))[1]
        varying = change[:-1] - change[-1:]
        along = einsum("qj,jm,qdm->jdm", modes, used, varying) / POINTS
        missed = jnp.sum(varying**2) / POINTS - jnp.sum(along**2)
        return missed > UNRESOLVED * jnp.sum(change[:-1] ** 2) / POINTS

    count, rng = len(inputs), np.random.default_rng(0)
    directions = np.eye(count) if count <= MAX_TRIED else rng.choice([-1, 1], (4, count))
    unresolved = jax.lax.map(is_unresolved, jnp.asarray(directions, inputs.dtype))
    unresolved = unresolved if count <= MAX_TRIED else unresolved.any()
    total = jnp.sum(inputs * unresolved * rng.uniform(0.5, 1.5, count).astype(inputs.dtype))
    return nan_derivative(total, unresolved.any(), order=2).astype(x.dtype)


def _tail_gap(
    propagator: Propagator, clock: Clock, u: Time, x: State, model: TracedModel
) -> Float[Array, "d d"]:
    """Return the covariance that the tail misses by taking σ as constant, to first order.

    Leave out the drift, and write σ(s) = σ(t) + δ(s) on [t0, t], with both 0 after t. The true
    variance is ‖σ‖², and the kept modes hold ‖Pσ‖². That leaves

        ‖(I − P) σ‖² = σ(t)² v + 2σ(t) ∫ δ r ds + ‖(I − P) δ‖².

    The first term is the tail. The second is returned, and the third is left to
    `_unresolved_shapes`.
    """
    basis, used = propagator.basis, propagator.used
    earlier = u * (jnp.arange(POINTS, dtype=u.dtype) + 0.5) / POINTS
    modes = jax.vmap(lambda v: basis.values(v, len(used)))(earlier)
    missed = 1 - einsum("qj,j,jm->qm", modes, basis.integrals(u, len(used)), used)
    sigma = jax.vmap(lambda v: model.diffusion(clock.at(v)[0], x))(jnp.append(earlier, u))
    integral = einsum("qdm,qm->dm", sigma[:-1] - sigma[-1:], missed) * (u * clock.horizon / POINTS)
    half = einsum("dm,em->de", integral, sigma[-1])
    return half + half.T
