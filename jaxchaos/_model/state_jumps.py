"""Where the drift or the diffusion jumps as the state moves."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jaxprs.switches import evaluate
from .._support.numerics import safe_divide
from .._support.types import State, Time
from .traced_model import Name, TracedModel


class Jump(NamedTuple):
    """One switch, as a state sees it. It has no derivatives."""

    margin: Float[Array, ""]
    normal: State  # The margin's gradient.
    rise: Float[Array, " entries"]  # Of the function across it, or 0 if that is continuous.


def margin(model: TracedModel, name: Name, number: Array, t: Time, x: State) -> Array:
    """It passes through 0 where this switch flips."""
    switches, shape = model.structure.state_switches(name), model.structure.state_shape
    return evaluate(switches.margins, [*model.values, t], x.reshape(shape))[number]


def nearest_jump(
    model: TracedModel, name: Name, number: Array, t: Time, scale: State, x: State
) -> Jump:
    """`scale` is the unit of distance in each component."""
    model, t, scale, x = jax.lax.stop_gradient((model, t, scale, x))
    own, eps = functools.partial(margin, model, name, number, t), jnp.finfo(x.dtype).eps
    value, normal = jax.tree.map(jnp.nan_to_num, jax.value_and_grad(own)(x))
    unit = jnp.sqrt(jnp.sum((scale * normal) ** 2))
    direction = safe_divide(scale**2 * normal, unit**2)
    y = x - value * direction
    for _ in range(4):
        y -= safe_divide(*jax.jvp(own, (y,), (direction,))) * direction
    gap = (eps**0.6 * unit + 16 * eps * jnp.sum(jnp.abs(normal * y))) * direction
    sides = y[None] + jnp.array([-1, 1, -16, 16], x.dtype)[:, None] * gap[None]
    levels = model.structure.state_switches(name).levels
    shaped = sides[:2].reshape(2, *model.structure.state_shape)
    changed = jnp.not_equal(*(evaluate(levels, [*model.values, t], a) for a in shaped))
    below, above, far_below, far_above = jax.vmap(lambda y: getattr(model, name)(t, y).ravel())(
        sides
    )
    rise = above - below
    # Across a kink the rise grows with the gap. Of several switches at one place, the first counts.
    real = jnp.abs(rise) > jnp.maximum(0.9 * jnp.abs(far_above - far_below), 64 * eps * abs(above))
    first = changed[number] & (jnp.argmax(changed) == number)
    return Jump(value, normal, jnp.where(real & first, rise, 0))


def reaches_jump(
    model: TracedModel,
    name: Name,
    ts: Float[Array, " n"],
    xs: Float[Array, "n d"],
    scales: Float[Array, "n d"],
) -> Bool[Array, ""]:
    """Whether the function jumps within its scale of any of these states."""

    def near(number: Array, t: Time, x: State, scale: State) -> Array:
        jump = nearest_jump(model, name, number, t, scale, x)
        reach = jnp.sum(jnp.abs(jump.normal) * scale)
        return (jump.rise != 0).any() & (jnp.abs(jump.margin) <= reach)

    def of_switch(number: Array) -> Array:
        return jax.vmap(functools.partial(near, number))(ts, xs, scales).any()

    return jax.lax.map(of_switch, jnp.arange(model.structure.possible_jumps(name))).any()
