"""The default call of `diffeqsolve`, which needs no host callback.

`SaveAt(ts=...)` checks its times with a callback, which keeps a program out of the persistent
cache and from being lowered for another platform. So the controller, which knows when a step is
accepted, also interpolates the outputs within it.
"""

# diffrax declares wider types for a controller than those that it passes here.
# pyright: reportIncompatibleMethodOverride=false

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._model.breaks import STOP_ULPS, Breaks
from .._model.problem import Status
from .._support.types import Time
from .ode import Settings, Trajectory, join_complex, split_complex, step_size_rule
from .tsit5 import LeanTsit5, Rows, Stages, interpolate

Outputs = Float[Array, "time rows d *members"]
Curve = Callable[[Time], Rows]

# A member leaves a common step that is rejected for it alone, if its error is this many times
# the typical one: it would want steps some ten times shorter. With a higher figure one member can
# slow the others more, and with a lower one more members are solved again alone.
OUTLIER = 1e5


def step_through(
    field: Callable[[Time, Rows, PyTree], Rows],
    y0: Rows,
    args: PyTree,
    start: Time,
    outputs: Float[Array, " time"],
    breaks: Breaks | None,
    settings: Settings,
    reversible: bool = False,
    loop: Callable[..., "Ending"] | None = None,
) -> Trajectory:
    """Integrate from `start` to 1. Any third axis of `y0` is a batch that shares its steps.

    `field` is a PyTree. Reverse mode needs a `reversible` solve, which is slower. A `loop`
    takes the place of `diffeqsolve`.
    """
    stops = settings.stops(breaks, y0.dtype)
    margin = 0.0 if breaks is None else STOP_ULPS * float(jnp.finfo(y0.dtype).eps)
    solver = LeanTsit5(stops, margin, reversible)
    recorder = Recorder(stops, outputs, settings, reversible)
    record, steps, reached = (loop or _diffeqsolve)(
        diffrax.ODETerm(_slope), solver, recorder, start, y0, split_complex((field, args))
    )
    reached = jax.lax.stop_gradient(reached)
    failure = jnp.where(steps >= settings.max_steps, Status.STEPS_EXHAUSTED, Status.NOT_FINITE)
    status = jnp.where((reached >= 1) & record.live, Status.OK, failure).astype(jnp.int32)
    return Trajectory(record.ys, *jnp.broadcast_arrays(status, steps, reached))


def _diffeqsolve(
    term: diffrax.ODETerm,
    solver: LeanTsit5,
    recorder: "Recorder",
    start: Time,
    y0: Rows,
    args: PyTree,
) -> "Ending":
    solution = diffrax.diffeqsolve(
        term,
        solver,
        start,
        1.0,
        None,
        y0,
        args,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=recorder,
        adjoint=diffrax.DirectAdjoint() if solver.reversible else diffrax.ForwardMode(),
        max_steps=recorder.settings.max_steps,
        made_jump=jnp.asarray(True),
        throw=False,
    )
    assert solution.ts is not None and solution.controller_state is not None
    steps = solution.stats["num_steps"].astype(jnp.int32)
    return Ending(solution.controller_state, steps, solution.ts[0])


@jax.jit  # diffrax traces a step several times, and then finds this traced already.
def _slope(u: Time, y: Rows, inputs: PyTree) -> Rows:
    field, args = join_complex(inputs)
    return field(u, y, args)


class Record(NamedTuple):
    """The controller's state: that of diffrax's rule, and the outputs that are `saved` so far."""

    pid: PyTree
    stopping: Bool[Array, ""]  # Whether the next step ends at a stop, or at 1.
    live: Bool[Array, "*members"]  # Which members still follow the common step.
    ys: Outputs
    saved: Int[Array, ""]


class Ending(NamedTuple):
    """How a loop over the steps ended."""

    record: Record
    steps: Int[Array, ""]
    reached: Time


class Recorder(diffrax.AbstractStepSizeController):
    """diffrax's step-size rule, which here ends a step at each stop and records the outputs."""

    stops: Float[Array, " stops"]
    outputs: Float[Array, " time"]
    settings: Settings
    reversible: bool = eqx.field(static=True)

    def wrap(self, direction: ArrayLike) -> "Recorder":
        return self

    def init(
        self, terms: PyTree, t0: Time, t1: Time, y0: Rows, *rest: PyTree
    ) -> tuple[Time, Record]:
        largest = self.settings.largest_step
        end, pid = step_size_rule(largest).init(terms, t0, t1, t0, largest / 8, *rest[1:])
        end, stopping = self._clipped(t0, jnp.asarray(end), True)
        ys = jnp.broadcast_to(y0, (len(self.outputs), *y0.shape))
        return end, Record(pid, stopping, jnp.ones(y0.shape[2:], bool), ys, jnp.int32(0))

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: Rows,
        y1: Rows,
        args: PyTree,
        stages: Stages,
        order: int,
        record: Record,
    ) -> tuple[Array, Time, Time, Array, Record, RESULTS]:
        settings, eps, zero = self.settings, jnp.finfo(t0.dtype).eps, jnp.zeros_like(t0)
        ratios = settings.error_ratio(y0, y1, stages.error, settings.tolerance)
        worst, live = _common_error(ratios, record.live)
        rule = step_size_rule(settings.largest_step)
        *step, _, pid, _ = rule.adapt_step_size(t0, t1, zero, zero, args, worst, order, record.pid)
        keep, begin, end = map(jnp.asarray, step)
        # An output at a jump belongs to the step after it, as the slope there does.
        due = jnp.where(record.stopping & (t1 < 1), t1 * (1 - eps), t1)
        curve = functools.partial(interpolate, t0, t1, y0, stages.slopes)
        save = _save_masked if self.reversible else _save_in_turn
        ys, saved = save(curve, self.outputs, jnp.where(keep, due, -1), record.ys, record.saved)
        end, stopping = self._clipped(begin, end, keep)
        # A step that ends at a stop may be as short as it likes.
        advances = (end - begin > 2 * eps * begin + eps**2) | stopping
        result = RESULTS.where(advances, RESULTS.successful, RESULTS.dt_min_reached)
        return keep, begin, end, record.stopping, Record(pid, stopping, live, ys, saved), result

    def _clipped(
        self, begin: Time, end: Time, stretch: Bool[Array, ""] | bool
    ) -> tuple[Time, Bool[Array, ""]]:
        """Return the step's end, and whether it is at a stop or at 1."""
        stop = jnp.min(jnp.where(self.stops > begin, self.stops, 1), initial=1)
        reaches = end >= stop - jnp.where(stretch, 16 * jnp.finfo(end.dtype).eps, 0)
        return jnp.where(reaches, stop, end), reaches


def _common_error(errors: Array, live: Array) -> tuple[Array, Array]:
    """Return the error that decides a batch's step, and which members still follow it."""
    if errors.ndim == 0:
        return errors, live
    logs = jnp.log(jnp.clip(errors, 1e-10, 1e20))
    typical = jnp.sum(logs, where=live) / jnp.sum(live, dtype=logs.dtype)
    live &= (errors <= 1) | (logs <= typical + np.log(OUTLIER).item())
    return jnp.max(errors, where=live, initial=0), live


def _save_in_turn(
    curve: Curve, outputs: Array, end: Time, ys: Outputs, saved: Array
) -> tuple[Outputs, Array]:
    """Write the outputs that are due by `end` one by one, in a loop that cannot be reversed."""

    def due(carry: tuple[Array, Array]) -> Array:
        return (carry[1] < len(outputs)) & (outputs[carry[1]] <= end)

    def write(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ys, i = carry
        return jax.lax.dynamic_update_index_in_dim(ys, curve(outputs[i]), i, 0), i + 1

    return jax.lax.while_loop(due, write, (ys, saved))


def _save_masked(
    curve: Curve, outputs: Array, end: Time, ys: Outputs, saved: Array
) -> tuple[Outputs, Array]:
    """Evaluate all outputs and keep those that are due by `end`, which reverse mode can follow."""
    due = (jnp.arange(len(outputs)) >= saved) & (outputs <= end)
    values = jax.vmap(curve)(jnp.where(due, outputs, -1))
    mask = due.reshape(-1, *[1] * (ys.ndim - 1))
    return jnp.where(mask, values, ys), saved + jnp.sum(due, dtype=jnp.int32)
