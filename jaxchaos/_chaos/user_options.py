"""`diffeqsolve` with a solver, a controller or an adjoint that the user gave."""

# diffrax declares wider types for a controller than those that it passes here.
# pyright: reportIncompatibleMethodOverride=false, reportIncompatibleVariableOverride=false

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.problem import Status
from .._support.derivatives import tangent_only
from .._support.types import Time
from .ode import (
    ErrorRatio,
    Field,
    FieldArgs,
    Settings,
    Trajectory,
    join_complex,
    split_complex,
    step_size_rule,
)

# The most unknowns of an implicit solver, whose dense Jacobian has the square of that.
MAX_IMPLICIT_UNKNOWNS = 5000


class Options(NamedTuple):
    """The objects from diffrax that a user gave, each of which may be None."""

    solver: diffrax.AbstractSolver | None
    controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint | None

    def reverse_adjoint(self) -> diffrax.AbstractAdjoint:
        """Return the adjoint for reverse mode: the user's if it can serve, or else a like one."""
        if self.adjoint is None or isinstance(self.adjoint, diffrax.ForwardMode):
            return diffrax.DirectAdjoint()
        # A law that contracts cannot be run back.
        backwards = isinstance(self.adjoint, diffrax.BacksolveAdjoint)
        return diffrax.RecursiveCheckpointAdjoint() if backwards else self.adjoint


def step_with(
    options: Options,
    field: Field,
    y0: Float[Array, "rows d"],
    args: FieldArgs,
    start: Time,
    outputs: Float[Array, " time"],
    settings: Settings,
    reversible: bool,
) -> Trajectory:
    """Integrate as `step_through` does, but in t, in which a user's controller is meant."""
    solver, controller = options.solver or diffrax.Tsit5(), options.controller
    t0, horizon, breaks, *_ = jax.lax.stop_gradient(args[1])
    span = jnp.where(horizon > 0, horizon, 1)
    if controller is None and isinstance(solver, diffrax.AbstractAdaptiveSolver):
        atol = _absolute_tolerance(y0, field(start, y0, args), settings.tolerance)
        largest, t0 = settings.largest_step * span, jnp.zeros_like(t0)
        controller = _Controller(settings.tolerance, atol, _max_norm, largest, settings.error_ratio)
    controller = controller or diffrax.ConstantStepSize()
    constant = isinstance(controller, diffrax.ConstantStepSize)
    begin = t0 + span * jax.lax.stop_gradient(start)
    # Bad times are reported by the caller; diffrax would raise from a callback.
    times = jnp.nan_to_num(t0 + span * outputs)
    fixed = jax.lax.cummax(jnp.clip(jax.lax.stop_gradient(times), begin, t0 + span))
    # An implicit solver's steps are far too long for its interpolant.
    ends = fixed if _is_implicit(solver) else None
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_slope),
        solver,
        begin,
        t0 + span,
        span / settings.max_steps if constant else None,
        y0,
        split_complex((field, args, t0, span)),
        saveat=diffrax.SaveAt(ts=fixed + tangent_only(times)),
        stepsize_controller=_clipped(
            controller, t0 + span * settings.stops(breaks, y0.dtype), ends
        ),
        adjoint=options.reverse_adjoint() if reversible else diffrax.ForwardMode(),
        max_steps=settings.max_steps + constant + (0 if ends is None else len(ends)),
        throw=False,
    )
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(exhausted, Status.STEPS_EXHAUSTED, Status.NOT_FINITE)
    status = jnp.where(solution.result == diffrax.RESULTS.successful, Status.OK, failure)
    status, steps = (a.astype(jnp.int32) for a in (status, solution.stats["num_steps"]))
    return Trajectory(jnp.asarray(solution.ys), status, steps, jnp.full_like(t0, jnp.nan))


def check_size(options: Options, unknowns: int) -> None:
    if _is_implicit(options.solver) and unknowns > MAX_IMPLICIT_UNKNOWNS:
        raise ValueError(
            f"An implicit solver needs a dense Jacobian, and {unknowns:,} unknowns are beyond the "
            f"limit of {MAX_IMPLICIT_UNKNOWNS:,}. Use a smaller truncation."
        )


def _slope(t: ArrayLike, y: Array, inputs: PyTree) -> Array:
    field, args, t0, span = join_complex(inputs)
    return field((t - t0) / span, y, args) / span


def _is_implicit(solver: diffrax.AbstractSolver | None) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def _absolute_tolerance(y0: Array, slopes: Array, tolerance: float) -> Float[Array, ""]:
    """Return a tolerance above the rounding of a stiff field, which a root finder cannot pass."""
    size, slope = (jnp.abs(a).max() for a in jax.lax.stop_gradient((y0, slopes)))
    scale = jnp.where(size > 0, size, jnp.where(slope > 0, slope, 1))
    return 1e-2 * tolerance * scale + 100 * jnp.finfo(y0.dtype).eps * slope


def _max_norm(tree: PyTree) -> Float[Array, ""]:
    return jnp.max(jnp.stack([jnp.abs(a).max() for a in jax.tree.leaves(tree)]))


def _clipped(
    controller: diffrax.AbstractStepSizeController, jumps: Array, outputs: Array | None
) -> diffrax.AbstractStepSizeController:
    """Make the controller start afresh beyond each jump, and end a step at any `outputs`."""
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        return controller
    if not len(jumps) and outputs is None:
        return controller
    return diffrax.ClipStepSizeController(controller, outputs, jumps if len(jumps) else None)


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """diffrax's rule on our error ratio. An implicit solver reads the first three fields."""

    rtol: float = eqx.field(static=True)
    atol: Float[Array, ""]
    norm: Callable[[PyTree], Array] = eqx.field(static=True)
    largest: Time
    error_ratio: ErrorRatio = eqx.field(static=True)

    def wrap(self, direction: ArrayLike) -> "_Controller":
        return self

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: Array, *rest: PyTree) -> tuple:
        return step_size_rule(self.largest).init(terms, t0, t1, t0, self.largest / 8, *rest[1:])

    def adapt_step_size(
        self, t0: Time, t1: Time, y0: Array, y1: Array, args: PyTree, error: Array, *rest: PyTree
    ) -> tuple:
        ratio = self.error_ratio(y0, y1, error, self.rtol)
        zero = jnp.zeros_like(ratio)
        return step_size_rule(self.largest).adapt_step_size(t0, t1, zero, zero, args, ratio, *rest)
