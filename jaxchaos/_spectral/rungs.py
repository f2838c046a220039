"""The laws at finite times, on a ladder of meshes.

An early law is narrow, and a mesh that holds a late one would not resolve it. So the outputs are
grouped into rungs, from the last one down, and each rung is solved from t0 on a mesh of its own.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._expansion.elements import both_ends
from .._law.density import Density, Spans
from .._model.problem import InitialValueProblem
from .._support.chunks import for_whole_batch
from .._support.derivatives import nan_derivative, tangent_only
from .exponential import at_once
from .frame import Frame, frame_of
from .levels import Window
from .mesh import at_time, layout_of
from .radau import stepped, steps_to
from .reach import reach_of
from .snapshot import density_of, first_weights

# One mesh serves the outputs within this factor of time. A larger one needs fewer meshes, each of
# which resolves its earliest output less well. The last rung takes all that are left.
RUNG, MOST_RUNGS = 8.0, 12
# An end that cuts off a tail should hold far less mass than this. A law that is not resolved piles
# up there, and so alike on two meshes that they may agree: a variance that is 200 times too large
# would have an estimate of 0.06. A lower figure would also reject coarse meshes that are right.
PILED_UP = 1e-3

Errors = Float[Array, " time"]


class Sizes(NamedTuple):
    """What a compiled solve depends on."""

    elements: int
    room: int  # For steps.


class Trial(NamedTuple):
    """What may differ between solves that share their compiled code."""

    steps: Any
    twist: Any  # See `layout_of`.


class Seen(NamedTuple):
    """What finding the meshes has shown, for each output."""

    lost: Errors  # The error that no comparison shows.
    rough: Errors  # 1 where a switch lies within an element, or a break within a step.
    need: Errors  # The whole need of the mesh. See `reach.py`.


def by_rungs(problem: InitialValueProblem, sizes: Sizes, trial: Trial) -> tuple[Density, Seen]:
    """Return the laws at all outputs, which must be finite, and what their meshes have shown."""
    frame, elapsed = frame_of(problem), jnp.asarray(problem.elapsed)
    fixed, rungs = jax.lax.stop_gradient(elapsed), min(len(elapsed), MOST_RUNGS)
    solve = functools.partial(_rung, problem, frame, sizes, trial)
    if rungs == 1:
        return with_start(problem, elapsed, *solve(jnp.ones(1, bool)))
    solve = jax.jit(solve)

    def rung(state: tuple, number: Array) -> tuple[tuple, None]:
        left, results = state
        wanted = left & ((fixed * RUNG >= jnp.where(left, fixed, 0).max()) | (number == rungs - 1))

        def solved() -> tuple:
            chosen = jax.vmap(functools.partial(jnp.where))
            return jax.tree.map(functools.partial(chosen, wanted), solve(wanted), results)

        needed = for_whole_batch(wanted.any())
        return (left & ~wanted, jax.lax.cond(needed, solved, lambda: results)), None

    # A start in one point needs no mesh at t0, and takes the shapes of the first rung's law.
    left = (fixed > 0) | (problem.start is not None) | (fixed[-1] == 0)
    empty = jax.tree.map(jnp.zeros_like, solve.eval_shape(left))
    (_, results), _ = jax.lax.scan(rung, (left, empty), jnp.arange(rungs))
    results = jax.tree.map(lambda a: jax.vmap(jnp.where, (0, 0, None))(left, a, a[-1]), results)
    return with_start(problem, elapsed, *results)


def _rung(
    problem: InitialValueProblem,
    frame: Frame,
    sizes: Sizes,
    trial: Trial,
    wanted: Bool[Array, " time"],
) -> tuple[Density, Seen]:
    """Return the laws at the `wanted` outputs, on one mesh. The other rows are of no use."""
    structure, x0 = problem.model.structure, None if problem.start is not None else problem.x0[0]
    fixed, t0, horizon = jax.lax.stop_gradient(
        (problem.elapsed, jnp.asarray(problem.t0), problem.horizon)
    )
    latest, tiny = jnp.where(wanted, fixed, 0).max(), np.finfo(fixed.dtype).eps ** 2
    elapsed, last = jnp.where(wanted, problem.elapsed, latest), jnp.where(latest > 0, latest, tiny)
    first = jnp.maximum(jnp.where(wanted, fixed, last).min(), last / RUNG**2)
    steps, window = None, Window.steady(first, last, t0)
    if structure.reads_time:
        steps = steps_to(last / jnp.maximum(horizon, last), problem, trial.steps, sizes.room)
        window = steps.window(jax.lax.stop_gradient(problem.clock), first, last)
    reach = reach_of(problem, frame, window, sizes.elements)
    layout = layout_of(frame, window.ts, reach, x0, sizes.elements, trial.twist)
    if steps is None:
        mesh = at_time(frame, layout, t0)
        now = at_once(problem, frame, mesh, layout.at_limits, first_weights(problem, mesh), elapsed)
        lost, rough = reach.lost, layout.unplaced
    else:
        now = stepped(problem, frame, layout, steps, elapsed, wanted)
        lost = jnp.where(steps.skip & (problem.clock.jumps is not None), jnp.inf, reach.lost)
        rough = layout.unplaced | steps.skip
    order = min(map(structure.first_broken_derivative, ("drift", "diffusion")))
    if order < math.inf:  # Derivatives would miss the move of a switch that no end follows.
        nans = nan_derivative(now.weights, layout.unplaced, int(order))
        now = now._replace(weights=now.weights + nans)
    laws = jax.vmap(functools.partial(density_of, frame, layout.at_limits))(now)
    on_ends = jax.vmap(lambda weights: jnp.abs(both_ends(weights.ravel())))(now.weights)
    lost = jnp.where(((on_ends > PILED_UP) & ~layout.at_limits[None]).any(axis=1), jnp.inf, lost)
    return laws, Seen(*(jnp.full_like(fixed, a) for a in (lost, rough, jnp.ptp(reach.need))))


def stays(problem: InitialValueProblem) -> Bool[Array, ""]:
    """Tell whether the start is one point that nothing ever moves."""
    frame, x0 = frame_of(problem), jnp.asarray(problem.x0)[0]
    b, a = frame.coefficients(jnp.asarray(problem.t0), x0)
    still = (b == 0) & (a == 0) & (not problem.model.structure.reads_time)
    return _is_point(problem) & (still | (frame.absorbs & (frame.limits == x0)).any())


def _is_point(problem: InitialValueProblem) -> Array | bool:
    return problem.start is None or problem.start._variance()[0] == 0


def with_start(
    problem: InitialValueProblem, elapsed: Errors, laws: Density, seen: Seen
) -> tuple[Density, Seen]:
    """Replace each law that is still one point by an atom: at t0, or if the start `stays`."""
    frame, x0, horizon = frame_of(problem), jnp.asarray(problem.x0), problem.horizon
    t = problem.clock.inside(jnp.zeros_like(horizon), horizon.clip(max=1e30), 0.0)
    b, caught = frame.coefficients(t, x0[0])[0], frame.absorbs & (frame.limits == x0[0])

    def one(law: Density, elapsed: Array) -> tuple[Density, Array]:
        place = x0 + tangent_only(jnp.where(elapsed == 0, elapsed, 0)) * b * ~caught.any()
        place += nan_derivative(x0, stays(problem) & (elapsed > 0))
        mass, zeros = caught.astype(x0.dtype), jax.tree.map(jnp.zeros_like, law)
        masses = jnp.stack([1 - mass.sum(), 0 * mass[0]])
        ends = place[0] + (1 + jnp.abs(place[0])) * np.linspace(
            0, 1, len(law.mesh.ends), dtype=x0.dtype
        )
        stopped = Spans.atoms(zeros.stopped.masses.at[:2].set(mass), zeros.stopped.place + place)
        record = zeros.record and zeros.record._replace(
            absorbed=mass,
            lived=jnp.where(caught.any(), 0, elapsed),
            levels=frame.model.both_levels(t),
        )
        atom = dataclasses.replace(
            zeros,
            mean=place,
            mesh=zeros.mesh._replace(ends=jax.lax.stop_gradient(ends)),
            atoms=Spans.atoms(masses, jnp.tile(place, 2)),
            stopped=stopped,
            domain=zeros.domain._replace(ends=frame.limits[:, None]),
            record=record,
        )
        chosen = _is_point(problem) & (elapsed == 0) | stays(problem)
        return jax.tree.map(functools.partial(jnp.where, chosen), atom, law), chosen

    laws, chosen = jax.vmap(one)(laws, elapsed)
    return laws, seen._replace(lost=jnp.where(chosen, 0, seen.lost))
