"""Integrating an ODE with diffrax, under `vmap` and derivatives of every mode and order."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._support.derivatives import Probe, along_probe, differentiable
from .._support.pytrees import Partitioned
from .._support.types import Time
from .common_steps import step_together
from .error_ratios import probed_error_ratio
from .ode import Field, FieldArgs, Settings, Trajectory
from .stepping import step_through
from .user_options import check_size, step_with

# Drives a probe that would otherwise rest, as it does where only a second derivative is not 0.
PROBE_FORCING = 1e-5
# Keeps steps off the edge of stability, where errors stay small but their derivatives grow.
PROBE_SPEED = 1.3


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
    field, y0, args, start, outputs, options = inputs
    if options is not None:
        return step_with(options.combine(), field, y0, args, start, outputs, settings, reversible)
    start, breaks = jax.lax.stop_gradient((start, args[1].breaks))
    return step_through(field, y0, args, start, outputs, breaks, settings, reversible)


def _batched(
    settings: Settings, size: int, flags: list[_Inputs], inputs: _Inputs
) -> tuple[Trajectory, PyTree]:
    """The rule for `vmap`. Members that differ only in `y0` and `args` share their steps."""
    mapped = flags[0]
    if any(jax.tree.leaves([mapped.field, mapped.start, mapped.outputs])) or size < 4:
        axes = jax.tree.map(lambda flag: 0 if flag else None, mapped)
        result = jax.vmap(functools.partial(_alone, settings, False), (axes,), axis_size=size)(
            inputs
        )
    else:
        y0 = inputs.y0 if mapped.y0 else jnp.broadcast_to(inputs.y0, (size, *inputs.y0.shape))
        own, shared = eqx.partition(inputs.args, mapped.args)
        result = step_together(
            inputs.field, y0, shared, own, inputs.start, inputs.outputs, settings
        )
    return result, jax.tree.map(lambda _: True, result)


def _probed(settings: Settings, reversible: bool, probe: Probe, inputs: _Inputs) -> Trajectory:
    """A solve that is to be differentiated. Its steps also serve a derivative, in one more row.

    A solution that rests, or that some parameter does not yet move, allows any step at all.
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
