"""What a jump in x of the drift adds to a step's derivatives.

Nodes see only the smooth pieces, and miss the mass that a change moves across the jump. The term
here is 0, and has that derivative: the rise of the drift, times a kernel about the jump.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.state_jumps import margin, nearest_jump
from .._model.traced_model import TracedModel
from .._support.derivatives import Probe, nan_derivative, tangent_only, zero_valued
from .._support.numerics import einsum, safe_divide, safe_norm
from .._support.types import State, Time

MAX_FOLLOWED = 16  # Switches.
# The kernel is as wide as a step's noise, and at least so many deviations of a scalar or a vector.
NARROWEST = 0.03, 0.12
REACH = 8.0
STEEPEST = 0.7  # What the rise does in a step, over the step's noise. Beyond it paths may stick.

Points = Float[Array, "nodes d"]


def follows_jumps(model: TracedModel) -> bool:
    return 0 < model.structure.possible_jumps("drift") <= MAX_FOLLOWED


def has_jump(model: TracedModel, t: Time, x: State, scale: State) -> Bool[Array, ""]:
    """Whether the drift is broken at any of its switches, next to this state."""
    numbers = jnp.arange(model.structure.possible_jumps("drift"))
    scale = jnp.where(scale > 0, scale, 1)
    return jax.vmap(lambda k: nearest_jump(model, "drift", k, t, scale, x).rise)(numbers).any()


def crossing_term(
    model: TracedModel, t: Time, duration: Time, x: Points, weights: Float[Array, " nodes"]
) -> Points:
    return zero_valued(_term, x, model, t, x, *jax.lax.stop_gradient((duration, weights)))


def _term(
    _: Probe, model: TracedModel, t: Time, x: Points, duration: Time, weights: Array
) -> Points:
    fixed, time, points = jax.lax.stop_gradient((model, t, x))
    mean = einsum("q,qd->d", weights, points)
    gaps = points - mean[None]
    sigma = jax.vmap(fixed.diffusion, (None, 0))(time, points) * jnp.sqrt(duration)
    speed = duration * fixed.drift(time, mean)
    scale = jnp.sqrt(einsum("q,qd->d", weights, gaps**2 + jnp.sum(sigma**2, axis=2)) + speed**2)

    def of_switch(number: Array) -> Points:
        jump = jax.vmap(functools.partial(nearest_jump, fixed, "drift", number, time, scale))(
            points
        )
        noise = safe_norm(einsum("qd,qdm->qm", jump.normal, sigma), 1)
        spread = jnp.sqrt(jnp.sum(weights * jnp.sum(jump.normal * gaps, axis=1) ** 2))
        width = jnp.maximum(noise, NARROWEST[x.shape[1] > 1] * spread)
        travel = jnp.abs(einsum("qd,d->q", jump.normal, speed))
        width = jnp.maximum(width, travel / 2)
        near = (jnp.abs(jump.margin) < REACH * width) & (jump.rise != 0).any(axis=1) & (weights > 0)
        z = jnp.where(near, safe_divide(jump.margin, width), REACH)
        # The density has a kink at the jump, to which this kernel is blind.
        kernel = (2 * jnp.exp(-z * z / 2) - jnp.exp(-z * z / 8) / 2) / (2 * jnp.pi) ** 0.5
        at = jnp.where(near[:, None], x, mean[None])
        margins = jnp.nan_to_num(jax.vmap(functools.partial(margin, model, "drift", number, t))(at))
        steep = duration * jnp.abs(jnp.sum(jump.normal * jump.rise, axis=1)) > STEEPEST * noise
        moves = tangent_only(margins) + nan_derivative(margins, near, order=2)
        moves += nan_derivative(margins, near & steep & (weights * len(weights) > 1e-3))
        crossed = duration * jnp.where(near, safe_divide(kernel, width), 0) * moves
        return crossed[:, None] * jump.rise

    return jax.lax.map(of_switch, jnp.arange(model.structure.possible_jumps("drift"))).sum(axis=0)
