"""The entry to the integrators: the lean loop by default, `diffeqsolve` for a user's options."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.clock import Clock
from .._model.problem import Status
from .._model.traced_model import TracedModel
from .._support.derivatives import along_probe, differentiable, tangent_only
from .._support.pytrees import Partitioned
from .step_control import Controller, probed_error_ratio, with_jumps
from .stepping import Settings, Trajectory, step_through

Args = tuple[TracedModel, Clock]

# Members of a batch share steps in chunks of about this many numbers: what a CPU's cache holds.
CPU_CHUNK_ENTRIES = 8192
MAX_IMPLICIT_UNKNOWNS = 5000
# Drives a probe that would otherwise rest, as it does where only a second derivative is not 0.
PROBE_FORCING = 1e-5
# Keeps steps off the edge of stability, where errors stay small but their derivatives grow.
PROBE_SPEED = 1.3


def integrate(
    field: Any, y0: Array, args: Args, start: Array, outputs: Array, settings: Settings
) -> Trajectory:
    """Solve y′ = field(u, y, args) from `start` to 1. `field` is a PyTree of its own tables,
    and `field.at_mean` a like equation for the first row alone.

    `y0` may leave out rows of zeros, so that a derivative in the start has few inputs.
    """
    plain = jax.custom_batching.custom_vmap(lambda *inputs: _alone(settings, *inputs))

    @plain.def_vmap
    def batched(size: int, mapped: Any, *inputs: Any) -> tuple[Trajectory, Trajectory]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        if any(jax.tree.leaves([mapped[0], mapped[3], mapped[4]])) or size < 4:
            result = jax.vmap(functools.partial(_alone, settings), axes, axis_size=size)(*inputs)
        else:
            result = _together(settings, size, mapped[1], mapped[2], *inputs)
        return result, Trajectory(True, True, True, True)  # pyright: ignore[reportArgumentType]

    solve = differentiable(
        lambda field, y0, *rest: plain(field, _pad(y0, settings.rows), *rest),
        functools.partial(_probed, _alone, settings),
        functools.partial(_probed, functools.partial(_alone, reversible=True), settings),
    )
    return solve(field, y0, args, start, outputs)


def _alone(
    settings: Settings,
    field: Any,
    y0: Array,
    args: Args,
    start: Array,
    outputs: Array,
    reversible: bool = False,
) -> Trajectory:
    start, breaks = jax.lax.stop_gradient((start, args[1].breaks))
    result = step_through(
        lambda *inputs: field(*inputs), y0, args, start, outputs, breaks, settings, reversible
    )
    return result._replace(reached=jax.lax.stop_gradient(result.reached))


def _probed(
    run: Callable[..., Trajectory],
    settings: Settings,
    probe: tuple,
    field: Any,
    y0: Array,
    args: Args,
    *times: Array,
) -> Trajectory:
    """A solve that is to be differentiated. Its steps also serve a derivative, in one more row.

    A solution that rests, or that some parameter does not yet move, allows any step at all.
    """
    (model, clock), fixed = args, jax.lax.stop_gradient(args)

    def both(u: Array, y: Array, args: Args) -> Array:
        mean, slope = jax.lax.stop_gradient((y[0], y[-1]))
        _, slope = along_probe(
            functools.partial(field.at_mean, u), (mean, fixed), (slope, probe[2])
        )
        slope = PROBE_SPEED * jnp.nan_to_num(slope, posinf=0, neginf=0) + PROBE_FORCING
        return jnp.concatenate([field(u, y[:-1], args), slope[None]])

    first = jnp.zeros_like(y0) if probe[1] is None else probe[1]
    y0 = jnp.concatenate([_pad(y0, settings.rows), first[:1]])
    error_ratio = functools.partial(
        probed_error_ratio, settings.error_ratio, model.structure.reads_time
    )
    wider = dataclasses.replace(settings, error_ratio=error_ratio)
    result = run(
        wider,
        jax.tree_util.Partial(both),
        y0,
        (model, clock.following(model, not settings.jumps)),
        *times,
    )
    return result._replace(ys=result.ys[:, :-1])


def _pad(y0: Array, rows: int) -> Array:
    return jnp.pad(y0, ((0, rows - len(y0)), (0, 0)))


def _together(
    settings: Settings,
    size: int,
    y0_mapped: bool,
    mapped: Any,
    field: Any,
    y0: Array,
    args: Any,
    start: Array,
    outputs: Array,
) -> Trajectory:
    """A batch in chunks that share their steps, with the members on the last axis.

    A plain `vmap` gives each member its own time, so that every gather and every write of an
    output goes entry by entry. Here they move whole rows. A member that cannot keep the common
    step is solved alone afterwards, so it neither slows the others nor changes their status.
    """
    y0 = y0 if y0_mapped else jnp.broadcast_to(y0, (size, *y0.shape))
    shared, own = eqx.partition(args, jax.tree.map(lambda flag: not flag, mapped))

    def member(u: Array, y: Array, own: Any) -> Array:
        return field(u, y, eqx.combine(shared, own))

    def breaks(own: Any) -> Any:
        return eqx.combine(shared, own)[1].breaks

    def chunk(inputs: Any) -> Trajectory:
        y0, own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), inputs)
        common = breaks(jax.tree.map(lambda a: a[0], inputs[1]))
        field = jax.vmap(member, (None, -1, -1), -1)
        result = step_through(field, y0, own, start, outputs, common, settings)
        if common is not None:  # The steps serve only those with the first member's stops.
            same = (jnp.atleast_2d(breaks(inputs[1]).stops) == common.stops[None]).all(axis=1)
            result = result._replace(status=jnp.where(same, result.status, Status.NOT_FINITE))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)

    def in_chunks(width: int, inputs: Any) -> Trajectory:
        count = -(-size // width)
        index = np.minimum(np.arange(count * -(-size // count)), size - 1).reshape(count, -1)
        results = jax.lax.map(chunk, jax.tree.map(lambda a: a[index], inputs))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:size], results)

    width = max(8, min(256, CPU_CHUNK_ENTRIES // y0[0].size // 8 * 8))
    result = jax.lax.platform_dependent(
        (y0, own), cpu=functools.partial(in_chunks, width), default=chunk
    )

    def redo(carry: tuple[Trajectory, Array]) -> tuple[Trajectory, Array]:
        result, pending = carry
        i = jnp.argmax(pending)
        first, values = jax.tree.map(lambda a: a[i], (y0, own))
        single = step_through(member, first, values, start, outputs, breaks(values), settings)
        return jax.tree.map(lambda a, b: a.at[i].set(b), result, single), pending.at[i].set(False)

    return jax.lax.while_loop(lambda c: c[1].any(), redo, (result, result.status != Status.OK))[0]


def integrate_with(
    options: dict[str, Any],
    field: Any,
    y0: Array,
    args: Args,
    start: Array,
    outputs: Array,
    settings: Settings,
) -> Trajectory:
    """As `integrate`, by `diffeqsolve` with a user's solver, controller or adjoint."""
    unknowns = settings.rows * y0.shape[1]
    if _is_implicit(options["solver"]) and unknowns > MAX_IMPLICIT_UNKNOWNS:
        raise ValueError(
            f"An implicit solver needs a dense Jacobian, and {unknowns:,} unknowns are beyond the "
            f"limit of {MAX_IMPLICIT_UNKNOWNS:,}. Use a smaller truncation."
        )
    adjoint = options["adjoint"] or diffrax.DirectAdjoint()
    if isinstance(adjoint, diffrax.ForwardMode):  # It has no reverse mode.
        adjoint = diffrax.DirectAdjoint()
    if isinstance(adjoint, diffrax.BacksolveAdjoint):  # A law that contracts cannot be run back.
        adjoint = diffrax.RecursiveCheckpointAdjoint()
    steering = Partitioned((options["solver"] or diffrax.Tsit5(), options["stepsize_controller"]))

    def plain(steering: Partitioned, field: Any, y0: Array, *rest: Any) -> Trajectory:
        y0 = _pad(y0, settings.rows)
        return _diffeqsolve(steering, diffrax.ForwardMode(), settings, field, y0, *rest)

    def probed(adjoint: Any, probe: tuple, steering: Partitioned, *inputs: Any) -> Trajectory:
        run = functools.partial(_diffeqsolve, steering, adjoint)
        return _probed(run, settings, probe[1:], *inputs)

    variants = (functools.partial(probed, a) for a in (diffrax.ForwardMode(), adjoint))
    return differentiable(plain, *variants)(steering, field, y0, args, start, outputs)


def _is_implicit(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def _diffeqsolve(
    steering: Partitioned,
    adjoint: Any,
    settings: Settings,
    field: Any,
    y0: Array,
    args: Args,
    start: Array,
    outputs: Array,
) -> Trajectory:
    solver, controller = steering.combine()
    t0, horizon, breaks, *_ = jax.lax.stop_gradient(args[1])
    # The clock runs in the user's time, in which their controller's settings are meant.
    span = jnp.where(horizon > 0, horizon, 1)
    if controller is None and isinstance(solver, diffrax.AbstractAdaptiveSolver):
        size, slope = (
            jnp.abs(a).max() for a in jax.lax.stop_gradient((y0, field(start, y0, args)))
        )
        scale = jnp.where(size > 0, size, jnp.where(slope > 0, slope, 1))
        # A root finder cannot get below the rounding of the terms that cancel in a stiff field.
        atol = 1e-2 * settings.tolerance * scale + 100 * jnp.finfo(y0.dtype).eps * slope
        controller = Controller(
            settings.tolerance, settings.largest_step * span, settings.error_ratio, atol
        )
        t0 = jnp.zeros_like(t0)
    controller = controller or diffrax.ConstantStepSize()
    constant = isinstance(controller, diffrax.ConstantStepSize)
    begin = t0 + span * jax.lax.stop_gradient(start)
    # Bad times are reported by the caller; diffrax would raise from a callback.
    times = jnp.nan_to_num(t0 + span * outputs)
    times = jax.lax.cummax(jnp.clip(jax.lax.stop_gradient(times), begin, t0 + span)) + tangent_only(
        times
    )
    # An implicit solver's steps are far too long for its interpolant.
    ends = jax.lax.stop_gradient(times) if _is_implicit(solver) else None
    stops = t0 + span * settings.stops(breaks, y0.dtype)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, a: a[0]((t - a[2]) / a[3], y, a[1]) / a[3]),
        solver,
        begin,
        t0 + span,
        span / settings.max_steps if constant else None,
        y0,
        (field, args, t0, span),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=with_jumps(controller, stops, ends),
        adjoint=adjoint,
        max_steps=settings.max_steps + constant + (0 if ends is None else len(ends)),
        throw=False,
    )
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(exhausted, Status.STEPS_EXHAUSTED, Status.NOT_FINITE)
    status = jnp.where(solution.result == diffrax.RESULTS.successful, Status.OK, failure)
    steps = solution.stats["num_steps"]
    return Trajectory(
        jnp.asarray(solution.ys),
        status.astype(jnp.int32),
        steps.astype(jnp.int32),
        jnp.full_like(t0, jnp.nan),
    )
