"""A lean loop around diffrax's Tsit5 and step-size controller.

`diffeqsolve` checks its output times with a host callback, which keeps a program out of the
persistent cache and from being lowered for another platform. It also cannot let a member of a
batch leave the others' common step. This loop does both.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.problem import Status
from .control import Controller, excess, with_jumps

Field = Callable[[Array, Array, Any], Array]

# A member leaves a common step that is rejected for it alone, if its error is this many times
# the typical one: it would want steps some ten times shorter.
STRAGGLER = 1e5


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    rows: int
    tolerance: float
    largest_step: float
    max_steps: int
    jumps: tuple[float, ...]
    excess: Callable[..., Array] = excess


class Result(NamedTuple):
    ys: Float[Array, "time alpha d ..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    reached: Float[Array, "..."]


class _State(NamedTuple):
    begin: Array
    end: Array
    y: Array
    solver: Any
    controller: Any
    jumped: Array
    steps: Array
    live: Array
    ys: Array
    saved: Array


def step_through(
    field: Field,
    y0: Array,
    args: Any,
    start: Array,
    outputs: Float[Array, " time"],
    settings: Settings,
    reversible: bool = False,
) -> Result:
    """Integrate from `start` to 1. Any third axis of `y0` is a batch that shares its steps.

    Only a `reversible` loop can be differentiated in reverse mode; it is slower.
    """
    dtype, eps = y0.dtype, jnp.finfo(y0.dtype).eps
    one = jnp.ones((), dtype)
    term = diffrax.ODETerm(jax.jit(field))  # diffrax traces the field several times.
    solver = diffrax.Tsit5(scan_kind="bounded" if reversible else "lax")
    order = solver.error_order(term)
    rule = Controller(settings.tolerance, settings.largest_step, lambda y0, y1, worst, _: worst)
    controller = with_jumps(rule, np.asarray(settings.jumps, dtype))
    save = _save_masked if reversible else _save_in_turn

    def unfinished(s: _State) -> Array:
        # A step that ends at a jump may be as short as it likes.
        at_jump = jnp.any(jnp.abs(np.asarray(settings.jumps, dtype) - s.end) <= 4 * eps)
        moving = (s.end - s.begin > 2 * eps * s.begin + eps**2) | at_jump | (s.end == 1)
        return (s.begin < 1) & moving & (s.steps < settings.max_steps)

    def step(s: _State) -> _State:
        y, error, dense, solver_state, _ = solver.step(
            term, s.begin, s.end, s.y, args, s.solver, s.jumped if settings.jumps else False
        )
        worst, live = _common_error(settings.excess(s.y, y, error, settings.tolerance), s.live)  # pyright: ignore[reportArgumentType]
        keep, begin, end, jumped, controller_state, _ = controller.adapt_step_size(
            s.begin, s.end, s.y, y, args, worst, order, s.controller
        )
        curve = solver.interpolation_cls(t0=s.begin, t1=s.end, **dense)
        ys, saved = save(curve, outputs, jnp.where(keep, s.end, -1), s.ys, s.saved)
        y, solver_state, jumped = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (y, solver_state, jumped),
            (s.y, s.solver, s.jumped),
        )
        end = jnp.where(keep & (end > 1 - 16 * eps), one, jnp.minimum(end, one))
        return _State(
            begin, end, y, solver_state, controller_state, jumped, s.steps + 1, live, ys, saved
        )

    end, controller_state = controller.init(term, start, one, y0, None, args, solver.func, order)
    end = jnp.minimum(end, one)
    zero = jnp.zeros((), jnp.int32)
    state = _State(
        begin=start,
        end=end,
        y=y0,
        solver=solver.init(term, start, end, y0, args),
        controller=controller_state,
        jumped=jnp.asarray(False),
        steps=zero,
        live=jnp.ones(y0.shape[2:], bool),
        ys=jnp.broadcast_to(y0, (len(outputs), *y0.shape)),
        saved=zero,
    )
    if reversible:
        s = eqxi.while_loop(unfinished, step, state, max_steps=settings.max_steps, kind="bounded")
    else:
        s = jax.lax.while_loop(unfinished, step, state)
    failure = jnp.where(s.steps >= settings.max_steps, Status.STEPS_EXHAUSTED, Status.NOT_FINITE)
    status = jnp.where((s.begin >= 1) & s.live, Status.OK, failure).astype(jnp.int32)
    return Result(s.ys, *jnp.broadcast_arrays(status, s.steps, s.begin))


def _common_error(errors: Array, live: Array) -> tuple[Array, Array]:
    """The error that decides a batch's step, and which members still follow it."""
    if errors.ndim == 0:
        return errors, live
    logs = jnp.log(jnp.clip(errors, 1e-10, 1e20))
    typical = jnp.sum(logs, where=live) / jnp.sum(live, dtype=logs.dtype)
    live &= (errors <= 1) | (logs <= typical + np.log(STRAGGLER).item())
    return jnp.max(errors, where=live, initial=0), live


def _save_in_turn(curve: Any, outputs: Array, end: Array, ys: Array, saved: Array) -> Any:
    def due(carry: tuple[Array, Array]) -> Array:
        return (carry[1] < len(outputs)) & (outputs[carry[1]] <= end)

    def write(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ys, i = carry
        return jax.lax.dynamic_update_index_in_dim(ys, curve.evaluate(outputs[i]), i, 0), i + 1

    return jax.lax.while_loop(due, write, (ys, saved))


def _save_masked(curve: Any, outputs: Array, end: Array, ys: Array, saved: Array) -> Any:
    due = (jnp.arange(len(outputs)) >= saved) & (outputs <= end)
    values = jax.vmap(curve.evaluate)(jnp.where(due, outputs, curve.t0))
    mask = due.reshape(-1, *[1] * (ys.ndim - 1))
    return jnp.where(mask, values, ys), saved + jnp.sum(due, dtype=jnp.int32)
