"""The entry to the integrators: the lean loop by default, `diffeqsolve` for a user's options."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._derivatives import differentiable
from .._model.problem import Status
from .control import Controller, with_jumps
from .stepping import Result, Settings, step_through

# Members of a batch share steps in chunks of about this many numbers: what a CPU's cache holds.
CPU_CHUNK_ENTRIES = 8192
MAX_IMPLICIT_UNKNOWNS = 5000


def integrate(
    field: Any, y0: Array, args: Any, start: Array, outputs: Array, settings: Settings
) -> Result:
    """Solve y′ = field(u, y, args) from `start` to 1. `field` is a PyTree of its own tables.

    `y0` may leave out rows of zeros, so that a derivative in the start has few inputs.
    """

    def alone(
        field: Any, y0: Array, args: Any, start: Array, outputs: Array, reversible: bool = False
    ) -> Result:
        fixed = jax.lax.stop_gradient(start)
        result = step_through(
            lambda u, y, args: field(u, y, args), y0, args, fixed, outputs, settings, reversible
        )
        return result._replace(reached=jax.lax.stop_gradient(result.reached))

    plain = jax.custom_batching.custom_vmap(lambda *inputs: alone(*inputs))

    @plain.def_vmap
    def batched(size: int, mapped: Any, *inputs: Any) -> tuple[Result, Result]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        if any(jax.tree.leaves([mapped[0], mapped[3], mapped[4]])) or size < 4:
            result = jax.vmap(alone, axes, axis_size=size)(*inputs)
        else:
            result = _together(settings, size, mapped[1], mapped[2], *inputs)
        return result, Result(True, True, True, True)  # pyright: ignore[reportArgumentType]

    def padded(function: Any) -> Any:
        return lambda field, y0, *rest: function(field, _pad(y0, settings.rows), *rest)

    solve = differentiable(*map(padded, (plain, alone, functools.partial(alone, reversible=True))))
    return solve(field, y0, args, start, outputs)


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
) -> Result:
    """A batch in chunks that share their steps, with the members on the last axis.

    A plain `vmap` gives each member its own time, so that every gather and every write of an
    output goes entry by entry. Here they move whole rows. A member that cannot keep the common
    step is solved alone afterwards, so it neither slows the others nor changes their status.
    """
    y0 = y0 if y0_mapped else jnp.broadcast_to(y0, (size, *y0.shape))
    shared, own = eqx.partition(args, jax.tree.map(lambda flag: not flag, mapped))

    def member(u: Array, y: Array, own: Any) -> Array:
        return field(u, y, eqx.combine(shared, own))

    def chunk(inputs: Any) -> Result:
        y0, own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), inputs)
        result = step_through(
            jax.vmap(member, (None, -1, -1), -1), y0, own, start, outputs, settings
        )
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)

    def in_chunks(width: int, inputs: Any) -> Result:
        count = -(-size // width)
        index = np.minimum(np.arange(count * -(-size // count)), size - 1).reshape(count, -1)
        results = jax.lax.map(chunk, jax.tree.map(lambda a: a[index], inputs))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:size], results)

    width = max(8, min(256, CPU_CHUNK_ENTRIES // y0[0].size // 8 * 8))
    result = jax.lax.platform_dependent(
        (y0, own), cpu=functools.partial(in_chunks, width), default=chunk
    )

    def redo(carry: tuple[Result, Array]) -> tuple[Result, Array]:
        result, pending = carry
        i = jnp.argmax(pending)
        first, values = jax.tree.map(lambda a: a[i], (y0, own))
        single = step_through(member, first, values, start, outputs, settings)
        return jax.tree.map(lambda a, b: a.at[i].set(b), result, single), pending.at[i].set(False)

    return jax.lax.while_loop(lambda c: c[1].any(), redo, (result, result.status != Status.OK))[0]


def integrate_with(
    options: dict[str, Any],
    field: Any,
    y0: Array,
    args: Any,
    start: Array,
    outputs: Array,
    settings: Settings,
) -> Result:
    """As `integrate`, by `diffeqsolve` with a user's solver, controller or adjoint."""
    (_, t0, horizon), y0 = jax.lax.stop_gradient(args), _pad(y0, settings.rows)
    solver = options["solver"] or diffrax.Tsit5()
    if isinstance(solver, diffrax.AbstractImplicitSolver) and y0.size > MAX_IMPLICIT_UNKNOWNS:
        raise ValueError(
            f"An implicit solver needs a dense Jacobian, and {y0.size:,} unknowns are beyond the "
            f"limit of {MAX_IMPLICIT_UNKNOWNS:,}. Use a smaller truncation."
        )
    # The clock runs in the user's time, in which their controller's settings are meant.
    span = jnp.where(horizon > 0, horizon, 1)
    controller = options["stepsize_controller"]
    if controller is None and isinstance(solver, diffrax.AbstractAdaptiveSolver):
        scale = jnp.max(jnp.abs(y0))
        scale = jnp.where(scale > 0, scale, jnp.max(jnp.abs(field(start, y0, args))))
        atol = 1e-2 * settings.tolerance * jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1))
        controller = Controller(
            settings.tolerance, settings.largest_step * span, settings.excess, atol
        )
        t0 = jnp.zeros_like(t0)
    controller = controller or diffrax.ConstantStepSize()
    constant = isinstance(controller, diffrax.ConstantStepSize)
    begin = t0 + span * jax.lax.stop_gradient(start)
    times = t0 + span * outputs
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, a: a[0]((t - a[2]) / a[3], y, a[1]) / a[3]),
        solver,
        begin,
        t0 + span,
        span / settings.max_steps if constant else None,
        y0,
        (field, args, t0, span),
        # Bad times are reported by the caller; diffrax would raise from a callback.
        saveat=diffrax.SaveAt(ts=jax.lax.cummax(jnp.clip(jnp.nan_to_num(times), begin, t0 + span))),
        stepsize_controller=with_jumps(
            controller, t0 + span * np.asarray(settings.jumps, y0.dtype)
        ),
        adjoint=options["adjoint"] or diffrax.DirectAdjoint(),
        max_steps=settings.max_steps + constant,
        throw=False,
    )
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(exhausted, Status.STEPS_EXHAUSTED, Status.NOT_FINITE)
    status = jnp.where(solution.result == diffrax.RESULTS.successful, Status.OK, failure)
    steps = solution.stats["num_steps"]
    return Result(
        jnp.asarray(solution.ys),
        status.astype(jnp.int32),
        steps.astype(jnp.int32),
        jnp.full_like(t0, jnp.nan),
    )
