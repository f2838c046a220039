"""A lean loop around diffrax's Tsit5 tableau, its interpolant and its step-size controller.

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

from .._model.breaks import STOP_ULPS, Breaks
from .._model.problem import Status
from .._support.numerics import einsum, kahan_add
from .step_control import Controller

Field = Callable[[Any, Array, Any], Array]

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
    error_ratio: Callable[..., Array]

    def stops(self, breaks: Breaks | None, dtype: Any) -> Array | np.ndarray:
        """Where the basis jumps or the model is not smooth."""
        own = np.asarray(self.jumps, dtype)
        if breaks is None:
            return own
        return jnp.concatenate([own, breaks.stops]) if len(own) else breaks.stops


class Trajectory(NamedTuple):
    ys: Float[Array, "time alpha d ..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    reached: Float[Array, "..."]


class _State(NamedTuple):
    begin: Array
    end: Array
    y: Array
    carry: Array | None  # What rounding has left out of y.
    slope: Array
    controller: Any
    jumped: Array  # Whether the step begins at a stop,
    stopping: Array  # and whether it ends at one.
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
    breaks: Breaks | None,
    settings: Settings,
    reversible: bool = False,
) -> Trajectory:
    """Integrate from `start` to 1. Any third axis of `y0` is a batch that shares its steps.

    Only a `reversible` loop can be differentiated in reverse mode; it is slower.
    """
    dtype, eps = y0.dtype, jnp.finfo(y0.dtype).eps
    one = jnp.ones((), dtype)
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    order = solver.error_order(term)
    controller = Controller(settings.tolerance, settings.largest_step, lambda *given: given[2])
    stops = settings.stops(breaks, dtype)
    margin = 0 if breaks is None else STOP_ULPS * eps
    save = _save_masked if reversible else _save_in_turn

    def clipped(begin: Array, end: Array, stretch: Any) -> tuple[Array, Array]:
        """The step's end, and whether it is at a stop or at 1."""
        stop = jnp.min(jnp.where(stops > begin, stops, one), initial=1) if len(stops) else one
        reaches = end >= stop - jnp.where(stretch, 16 * eps, 0)
        return jnp.where(reaches, stop, end), reaches

    def unfinished(s: _State) -> Array:
        # A step that ends at a stop may be as short as it likes.
        times_vary = (s.end - s.begin > 2 * eps * s.begin + eps**2) | s.stopping
        return (s.begin < 1) & times_vary & (s.steps < settings.max_steps)

    def step(s: _State) -> _State:
        def slope_at(u: Array, y: Array) -> Array:
            if len(stops):  # Each side of a jump keeps its own values.
                near = jnp.minimum(margin, (s.end - s.begin) / 2) + eps * s.begin
                u = jnp.clip(u, s.begin + near * s.jumped, s.end - near * s.stopping)
            return term.vf(u, y, args)

        # The last slope of a step is the first of the next, except at the start and after a stop.
        fresh = True if reversible else s.jumped
        y, error, slopes = _tsit5(slope_at, s.begin, s.end, s.y, s.slope, fresh)
        carry = s.carry
        if carry is not None:
            shares = jnp.asarray(solver.tableau.b_sol, dtype)
            rise = (s.end - s.begin) * einsum("s,s...->...", shares, slopes)
            y, carry = kahan_add(s.y, rise, carry)
        worst, live = _common_error(settings.error_ratio(s.y, y, error, settings.tolerance), s.live)  # pyright: ignore[reportArgumentType]
        keep, begin, end, _, controller_state, _ = controller.adapt_step_size(
            s.begin, s.end, s.y, y, args, worst, order, s.controller
        )

        def curve(u: Array) -> Array:
            # The interpolant is linear in the slopes, so their factor h can wait.
            rise = solver.interpolation_cls(t0=s.begin, t1=s.end, y0=0 * y, y1=y, k=slopes)
            inside = jnp.where(u < s.begin, s.begin, u)
            return s.y + (s.end - s.begin) * rise.evaluate(inside)

        # An output at a jump belongs to the step after it, as the slope there does.
        due = jnp.where(s.stopping & (s.end < 1), s.end * (1 - eps), s.end)
        ys, saved = save(curve, outputs, jnp.where(keep, due, -1), s.ys, s.saved)
        y, carry, slope, jumped = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (y, carry, slopes[-1], s.stopping),
            (s.y, s.carry, s.slope, s.jumped),
        )
        end, stopping = clipped(begin, end, keep)
        return _State(
            begin,
            end,
            y,
            carry,
            slope,
            controller_state,
            jumped,
            stopping,
            s.steps + 1,
            live,
            ys,
            saved,
        )

    end, controller_state = controller.init(term, start, one, y0, None, args, solver.func, order)
    end, stopping = clipped(start, end, True)
    zero = jnp.zeros((), jnp.int32)
    state = _State(
        begin=start,
        end=end,
        y=y0,
        carry=jnp.zeros_like(y0) if dtype == np.float32 else None,
        slope=jnp.zeros_like(y0),
        controller=controller_state,
        jumped=jnp.asarray(True),
        stopping=stopping,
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
    return Trajectory(s.ys, *jnp.broadcast_arrays(status, s.steps, s.begin))


def _tsit5(
    field: Callable[[Array, Array], Array],
    begin: Array,
    end: Array,
    y0: Array,
    first: Array,
    fresh: Any,
) -> tuple:
    """A step by diffrax's tableau: the result, its error and the slopes.

    `Tsit5.step` also serves implicit and stochastic stages, at twice the kernels for each.
    """
    tableau, h = diffrax.Tsit5.tableau, end - begin

    def combined(shares: Any, slopes: Array) -> Array:
        # XLA would split a written-out sum between threads, at a loss.
        flat = einsum("s,sn->n", jnp.asarray(shares, y0.dtype), slopes.reshape(7, -1))
        return h * flat.reshape(y0.shape)

    shares = jnp.asarray(
        [np.pad(row, (0, 7 - len(row))) for row in ([], *tableau.a_lower)], y0.dtype
    )
    times = jnp.asarray([0, *tableau.c], y0.dtype)

    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = y0 + combined(shares[i], carry[1])
        slope = field(jnp.where(times[i] == 1, end, begin + times[i] * h), y)
        return y, jax.lax.dynamic_update_index_in_dim(
            carry[1], slope, i, 0, allow_negative_indices=False
        )

    start = y0, jnp.broadcast_to(first, (7, *y0.shape))
    y, slopes = jax.lax.fori_loop(0 if fresh is True else 1 - fresh.astype(int), 7, stage, start)
    return y, combined(tableau.b_error.tolist(), slopes), slopes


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
        return jax.lax.dynamic_update_index_in_dim(ys, curve(outputs[i]), i, 0), i + 1

    return jax.lax.while_loop(due, write, (ys, saved))


def _save_masked(curve: Any, outputs: Array, end: Array, ys: Array, saved: Array) -> Any:
    due = (jnp.arange(len(outputs)) >= saved) & (outputs <= end)
    values = jax.vmap(curve)(jnp.where(due, outputs, -1))
    mask = due.reshape(-1, *[1] * (ys.ndim - 1))
    return jnp.where(mask, values, ys), saved + jnp.sum(due, dtype=jnp.int32)
