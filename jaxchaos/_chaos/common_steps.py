"""A batch in chunks that share their steps, with the members on the last axis.

A plain `vmap` gives each member its own time, so that every gather and every write of an output
goes entry by entry. Here they move whole rows. A member that cannot keep the common step is solved
alone afterwards, so it neither slows the others nor changes their status.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._model.problem import Status
from .._support.chunks import map_chunks
from .._support.types import Time
from .ode import Field, FieldArgs, Settings, Trajectory
from .stepping import Ending, Recorder, step_through
from .tsit5 import LeanTsit5, Rows

# About so many numbers share their steps: what a CPU's cache holds.
CPU_CHUNK_ENTRIES = 8192


def step_together(
    field: Field,
    y0: Float[Array, "members rows d"],
    shared: FieldArgs,
    own: FieldArgs,
    start: Time,
    outputs: Float[Array, " time"],
    settings: Settings,
) -> Trajectory:
    """Each array of the arguments is either `shared`, or in `own` with a leading axis."""

    def member(i: Array | int, own: FieldArgs) -> FieldArgs:
        return eqx.combine(shared, jax.tree.map(lambda a: a[i], own))

    def chunk(inputs: tuple[Array, FieldArgs]) -> Trajectory:
        y0, own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), inputs)
        common, each = member(0, inputs[1])[1].breaks, eqx.combine(shared, inputs[1])[1].breaks
        members = _Members(field, shared)
        result = step_through(members, y0, own, start, outputs, common, settings, loop=_loop)
        if common and each:  # The steps serve only those with the first member's stops.
            same = (jnp.atleast_2d(each.stops) == common.stops[None]).all(axis=1)
            result = result._replace(status=jnp.where(same, result.status, Status.NOT_FINITE))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)

    def redo(carry: tuple[Trajectory, Array]) -> tuple[Trajectory, Array]:
        result, pending = carry
        args = member(i := jnp.argmax(pending), own)
        single = step_through(
            field, y0[i], args, start, outputs, args[1].breaks, settings, loop=_loop
        )
        return jax.tree.map(lambda a, b: a.at[i].set(b), result, single), pending.at[i].set(False)

    width = max(8, min(256, CPU_CHUNK_ENTRIES // y0[0].size // 8 * 8))
    result = jax.lax.platform_dependent(
        (y0, own), cpu=lambda inputs: map_chunks(chunk, inputs, width), default=chunk
    )
    return jax.lax.while_loop(lambda c: c[1].any(), redo, (result, result.status != Status.OK))[0]


class _Step(NamedTuple):
    """The step to be tried next, after those that `done` sums up."""

    done: Ending
    end: Time
    y: Rows
    memory: PyTree
    after_stop: Bool[Array, ""]
    advances: Bool[Array, ""]


def _loop(
    term: diffrax.ODETerm,
    solver: LeanTsit5,
    recorder: Recorder,
    start: Time,
    y0: Rows,
    args: PyTree,
) -> Ending:
    """The steps that `diffeqsolve` would take.

    A batch traces three loops for each ODE. With `diffeqsolve` for them, its first call takes 1.7
    times as long, and later ones a tenth longer.
    """
    order, yes = solver.order(term), jnp.asarray(True)
    end, record = recorder.init(term, start, jnp.ones_like(start), y0, None, args, None, order)

    def unfinished(step: _Step) -> Array:
        done = step.done
        return step.advances & (done.reached < 1) & (done.steps < recorder.settings.max_steps)

    def take(step: _Step) -> _Step:
        record, steps, t = step.done
        y, stages, _, memory, _ = solver.step(
            term, t, step.end, step.y, args, step.memory, step.after_stop
        )
        stages = stages._replace(error=jnp.where(jnp.isnan(stages.error), jnp.inf, stages.error))
        keep, t, end, stopped, record, result = recorder.adapt_step_size(
            t, step.end, step.y, y, args, stages, order, record
        )
        new, old = (y, memory, stopped), (step.y, step.memory, step.after_stop)
        y, memory, stopped = jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, old)
        advances = jnp.asarray(diffrax.is_successful(result))
        return _Step(Ending(record, steps + 1, t), end, y, memory, stopped, advances)

    memory = solver.init(term, start, end, y0, args)
    first = _Step(Ending(record, jnp.int32(0), start), end, y0, memory, yes, yes)
    return jax.lax.while_loop(unfinished, take, first).done


class _Members(eqx.Module):
    field: Field
    shared: FieldArgs

    def __call__(self, u: Time, y: Array, own: FieldArgs) -> Array:
        def member(y: Array, own: FieldArgs) -> Array:
            return self.field(u, y, eqx.combine(self.shared, own))

        return jax.vmap(member, -1, -1)(y, own)
