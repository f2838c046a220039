"""A batch in chunks that share their steps, with the members on the last axis.

A plain `vmap` gives each member its own time, so that every gather and every write of an output
goes entry by entry. Here they move whole rows. A member that cannot keep the common step is solved
alone afterwards, so it neither slows the others nor changes their status.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.problem import Status
from .._support.chunks import map_chunks
from .._support.types import Time
from .ode import Field, FieldArgs, Settings, Trajectory
from .stepping import step_through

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
        result = step_through(members, y0, own, start, outputs, common, settings)
        if common and each:  # The steps serve only those with the first member's stops.
            same = (jnp.atleast_2d(each.stops) == common.stops[None]).all(axis=1)
            result = result._replace(status=jnp.where(same, result.status, Status.NOT_FINITE))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)

    def redo(carry: tuple[Trajectory, Array]) -> tuple[Trajectory, Array]:
        result, pending = carry
        args = member(i := jnp.argmax(pending), own)
        single = step_through(field, y0[i], args, start, outputs, args[1].breaks, settings)
        return jax.tree.map(lambda a, b: a.at[i].set(b), result, single), pending.at[i].set(False)

    width = max(8, min(256, CPU_CHUNK_ENTRIES // y0[0].size // 8 * 8))
    result = jax.lax.platform_dependent(
        (y0, own), cpu=lambda inputs: map_chunks(chunk, inputs, width), default=chunk
    )
    return jax.lax.while_loop(lambda c: c[1].any(), redo, (result, result.status != Status.OK))[0]


class _Members(eqx.Module):
    field: Field
    shared: FieldArgs

    def __call__(self, u: Time, y: Array, own: FieldArgs) -> Array:
        def member(y: Array, own: FieldArgs) -> Array:
            return self.field(u, y, eqx.combine(self.shared, own))

        return jax.vmap(member, -1, -1)(y, own)
