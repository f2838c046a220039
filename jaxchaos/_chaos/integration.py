"""Integrating an ODE with diffrax, under `vmap` and derivatives of every mode and order.

A batch goes in chunks that share their steps, with the members on the last axis. A plain `vmap`
gives each member its own time, so that every gather and every write of an output goes entry by
entry. Here they move whole rows. A member that cannot keep the common step is solved alone
afterwards, so it neither slows the others nor changes their status.
"""

import dataclasses
import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._model.problem import Status
from .._support.chunks import map_chunks
from .._support.derivatives import Probe, along_probe, differentiable
from .._support.pytrees import Partitioned
from .._support.types import Time
from .ode import Field, FieldArgs, Settings, Trajectory, probed_error_ratio
from .stepping import Ending, Recorder, step_through
from .tsit5 import LeanTsit5, Rows
from .user_options import check_size, step_with

# This drives a probe that would otherwise rest, as it does where only a second derivative is not 0.
# Without it, that derivative of dx = (a² − 50x) dt + 0.2x dW at a = x0 = 0 is off by a factor of
# 1e13. More of it would drown a small first derivative in the probe.
PROBE_FORCING = 1e-5
# The probe runs so much faster than the model. That keeps steps off the edge of stability, where
# errors stay small but their derivatives grow. With 1, a resting solution over 500 relaxation times
# takes a quarter fewer steps, and a second derivative is off by 7 % in place of rounding.
PROBE_SPEED = 1.3
# About so many numbers share their steps on a CPU. More spread the cost of a step over more
# members, until they no longer fit the cache.
CPU_CHUNK_ENTRIES = 8192


class _Inputs(NamedTuple):
    field: Field
    y0: Array
    args: FieldArgs
    start: Time
    outputs: Float[Array, " time"]
    options: Partitioned | None


def integrate(
    field: Field,
    y0: Float[Array, "first d"],
    args: FieldArgs,
    start: Time,
    outputs: Float[Array, " time"],
    settings: Settings,
    options: Partitioned | None,
) -> Trajectory:
    """Solve y′ = field(u, y, args) from `start` to 1, with the user's `Options` if there are any.

    `y0` may leave out rows of zeros, so that a derivative in the start has few inputs.
    """
    plain = functools.partial(_alone, settings, False)
    if options is None:
        plain = jax.custom_batching.custom_vmap(plain)
        plain.def_vmap(functools.partial(_batched, settings))
    else:
        check_size(options.combine(), settings.rows * y0.shape[1])
    solve = differentiable(
        lambda inputs: plain(inputs._replace(y0=_padded(inputs.y0, settings.rows))),
        functools.partial(_probed, settings, False),
        functools.partial(_probed, settings, True),
    )
    return solve(_Inputs(field, y0, args, start, outputs, options))


@functools.partial(jax.jit, static_argnums=(0, 1))  # A derivative asks for it three times.
def _alone(settings: Settings, reversible: bool, inputs: _Inputs) -> Trajectory:
    """Solve one problem, with the default stepper or with the user's options."""
    field, y0, args, start, outputs, options = inputs
    if options is not None:
        return step_with(options.combine(), field, y0, args, start, outputs, settings, reversible)
    start, breaks = jax.lax.stop_gradient((start, args[1].breaks))
    return step_through(field, y0, args, start, outputs, breaks, settings, reversible)


def _batched(
    settings: Settings, size: int, flags: list[_Inputs], inputs: _Inputs
) -> tuple[Trajectory, PyTree]:
    """Solve a batch under `vmap`. Members that differ only in `y0` and `args` share their steps."""
    mapped = flags[0]
    if any(jax.tree.leaves([mapped.field, mapped.start, mapped.outputs])) or size < 4:
        axes = jax.tree.map(lambda flag: 0 if flag else None, mapped)
        result = jax.vmap(functools.partial(_alone, settings, False), (axes,), axis_size=size)(
            inputs
        )
    else:
        y0 = inputs.y0 if mapped.y0 else jnp.broadcast_to(inputs.y0, (size, *inputs.y0.shape))
        per_member, shared = eqx.partition(inputs.args, mapped.args)
        result = step_together(
            inputs.field, y0, shared, per_member, inputs.start, inputs.outputs, settings
        )
    return result, jax.tree.map(lambda _: True, result)


def _probed(settings: Settings, reversible: bool, probe: Probe, inputs: _Inputs) -> Trajectory:
    """Solve with steps that also suit the derivatives.

    The controller sees only values, so a solution that rests, or that some parameter does not yet
    move, would allow any step at all. One more row therefore follows a derivative along the probe,
    and its error counts too. That row only steers the steps, and is dropped from the result.
    """
    (model, clock), (direction,) = inputs.args, probe
    first = jnp.zeros_like(inputs.y0) if direction.y0 is None else direction.y0
    wider = inputs._replace(
        field=_WithProbe(inputs.field, jax.lax.stop_gradient(inputs.args), direction.args),
        y0=jnp.concatenate([_padded(inputs.y0, settings.rows), first[:1]]),
        args=(model, clock.following(model, not settings.jumps)),
    )
    ratio = functools.partial(probed_error_ratio, settings.error_ratio, model.structure.reads_time)
    result = _alone(dataclasses.replace(settings, error_ratio=ratio), reversible, wider)
    return result._replace(ys=result.ys[:, :-1])


class _WithProbe(eqx.Module):
    """A field, and below it the derivative of its `at_mean` in a direction of the arguments."""

    field: Field
    fixed: FieldArgs
    direction: PyTree

    def __call__(self, u: Time, y: Array, args: FieldArgs) -> Array:
        mean, slope = jax.lax.stop_gradient((y[0], y[-1]))
        at_mean = functools.partial(self.field.at_mean, u)
        _, slope = along_probe(at_mean, (mean, self.fixed), (slope, self.direction))
        slope = PROBE_SPEED * jnp.nan_to_num(slope, posinf=0, neginf=0) + PROBE_FORCING
        return jnp.concatenate([self.field(u, y[:-1], args), slope[None]])


def _padded(y0: Array, rows: int) -> Array:
    return jnp.pad(y0, ((0, rows - len(y0)), (0, 0)))


def step_together(
    field: Field,
    y0: Float[Array, "members rows d"],
    shared: FieldArgs,
    per_member: FieldArgs,
    start: Time,
    outputs: Float[Array, " time"],
    settings: Settings,
) -> Trajectory:
    """Solve a batch in chunks that share their steps, and then each member that failed alone.

    Each array of the arguments is either `shared`, or in `per_member` with a leading axis.
    """

    def member(i: Array | int, per_member: FieldArgs) -> FieldArgs:
        return eqx.combine(shared, jax.tree.map(lambda a: a[i], per_member))

    def chunk(inputs: tuple[Array, FieldArgs]) -> Trajectory:
        y0, per_member = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), inputs)
        common, each = member(0, inputs[1])[1].breaks, eqx.combine(shared, inputs[1])[1].breaks
        members = _Members(field, shared)
        result = step_through(members, y0, per_member, start, outputs, common, settings, loop=_loop)
        if common and each:  # The steps serve only those with the first member's stops.
            same = (jnp.atleast_2d(each.stops) == common.stops[None]).all(axis=1)
            result = result._replace(status=jnp.where(same, result.status, Status.NOT_FINITE))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)

    def redo(carry: tuple[Trajectory, Array]) -> tuple[Trajectory, Array]:
        result, pending = carry
        args = member(i := jnp.argmax(pending), per_member)
        single = step_through(
            field, y0[i], args, start, outputs, args[1].breaks, settings, loop=_loop
        )
        return jax.tree.map(lambda a, b: a.at[i].set(b), result, single), pending.at[i].set(False)

    width = max(8, min(256, CPU_CHUNK_ENTRIES // y0[0].size // 8 * 8))
    result = jax.lax.platform_dependent(
        (y0, per_member), cpu=lambda inputs: map_chunks(chunk, inputs, width), default=chunk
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
    """Take the steps that `diffeqsolve` would take, in a plain loop.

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
    """A field that is mapped over the members on the last axis."""

    field: Field
    shared: FieldArgs

    def __call__(self, u: Time, y: Array, per_member: FieldArgs) -> Array:
        def member(y: Array, per_member: FieldArgs) -> Array:
            return self.field(u, y, eqx.combine(self.shared, per_member))

        return jax.vmap(member, -1, -1)(y, per_member)
