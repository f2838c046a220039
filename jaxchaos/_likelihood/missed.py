"""NaN for the derivatives of a likelihood that would miss what a jump adds to them."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.breaks import find_breaks
from .._model.clock import Clock
from .._model.state_jumps import reaches_jump
from .._model.traced_model import Name, Structure, TracedModel
from .._restart.crossing import MAX_FOLLOWED
from .._support.derivatives import Probe, nan_derivative, nan_derivative_in, zero_valued
from .._support.numerics import safe_norm
from .._support.types import AnyArray
from .kalman import varies

REACH = 4.0  # In standard deviations of a step's noise and of the state.

Times = Float[AnyArray, " step"]
States = Float[AnyArray, "step d"]


def moving_jumps(model: TracedModel, ts: Times) -> Float[Array, ""] | float:
    """0, with NaN derivatives in what moves a jump in t between the ends of these times."""
    if not varies(model.structure) or not model.structure.switches.may_jump:
        return 0.0
    start, end = jax.lax.stop_gradient((jnp.asarray(ts[0]), jnp.asarray(ts[-1])))
    return zero_valued(_moves, start, model, start, end - start)


def _moves(_: Probe, model: TracedModel, start: Array, length: Array) -> Float[Array, ""]:
    breaks = find_breaks(model, start, length[None])
    clock = Clock(start, length, breaks).following(model, smooth=False)
    assert clock.jumps is not None and clock.moves is not None
    return nan_derivative(clock.moves[1:], clock.jumps.ends[1:] < 1).sum()


def unfollowed(structure: Structure) -> tuple[Name, ...]:
    """The functions that may have a jump in x which the short step's derivatives miss."""
    most: dict[Name, int] = {"drift": MAX_FOLLOWED, "diffusion": 0}
    return tuple(name for name in most if structure.possible_jumps(name) > most[name])


def crossed_jumps(
    model: TracedModel, t: Times, dt: Times, x: States, spread: States
) -> Float[Array, " step"] | float:
    """0, with NaN derivatives if the steps reach such a jump."""
    if not unfollowed(model.structure):
        return 0.0
    return zero_valued(_crossings, jnp.asarray(t), model, *map(jnp.asarray, (t, dt, x, spread)))


def _crossings(probe: Probe, model: TracedModel, t: Array, *rest: Array) -> Float[Array, " step"]:
    inputs = model, t, *rest
    reached = reaches_jumps(unfollowed(model.structure), *jax.lax.stop_gradient(inputs))
    return nan_derivative_in(inputs, probe, t, jnp.broadcast_to(reached, t.shape))


def reaches_jumps(
    names: tuple[Name, ...], model: TracedModel, t: Times, dt: Times, x: States, spread: States
) -> Bool[Array, ""] | bool:
    """Whether steps from about `x`, give or take `spread`, reach a jump of these functions."""
    broken = tuple(filter(model.structure.possible_jumps, names))
    return _reaches(broken, model, t, dt, x, spread) if broken else False


@functools.partial(jax.jit, static_argnums=0)
def _reaches(
    names: tuple[Name, ...], model: TracedModel, t: Array, dt: Array, x: Array, spread: Array
) -> Bool[Array, ""]:
    noise = safe_norm(jax.vmap(model.diffusion)(t, x), 2) * jnp.sqrt(dt)[:, None]
    scales = REACH * (noise + spread)
    return jnp.stack([reaches_jump(model, name, t, x, scales) for name in names]).any()
