"""NaN for the derivatives of a likelihood that would miss what a jump adds to them."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.breaks import find_breaks
from .._model.clock import Clock
from .._model.state_jumps import Search, nan_at_breaks, reaches_jump, searches
from .._model.traced_model import TracedModel
from .._restart.crossing import follows_jumps
from .._support.derivatives import Probe, nan_derivative, zero_valued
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


def crossed_jumps(
    model: TracedModel, t: Times, dt: Times, x: States, spread: States
) -> Float[Array, " step"] | float:
    """0, with NaN derivatives if the steps reach a break in x that the short step misses."""
    if not searches(model, follows_jumps(model)):
        return 0.0
    return zero_valued(_crossings, jnp.asarray(t), model, *map(jnp.asarray, (t, dt, x, spread)))


def _crossings(probe: Probe, model: TracedModel, t: Array, *rest: Array) -> Float[Array, " step"]:
    inputs, wanted = (model, t, *rest), searches(model, follows_jumps(model))
    return nan_at_breaks(wanted, _region(*jax.lax.stop_gradient(inputs)), inputs, probe, t)


def reaches_jumps(
    model: TracedModel, t: Times, dt: Times, x: States, spread: States, followed: bool = False
) -> Bool[Array, ""] | bool:
    """Whether steps from about `x`, give or take `spread`, reach a jump that is not `followed`."""
    wanted = tuple(search for search in searches(model, followed) if search.order == 1)
    return _reaches(wanted, model, t, dt, x, spread) if wanted else False


@functools.partial(jax.jit, static_argnums=0)
def _reaches(wanted: tuple[Search, ...], model: TracedModel, *steps: Array) -> Bool[Array, ""]:
    _, *box = _region(model, *steps)
    return jnp.stack([reaches_jump(model, search, *box) for search in wanted]).any()


def _region(model: TracedModel, t: Array, dt: Array, x: Array, spread: Array) -> tuple:
    noise = safe_norm(jax.vmap(model.diffusion)(t, x), 2) * jnp.sqrt(dt)[:, None]
    return model, t, x, REACH * (noise + spread)
