"""The density of going from x to y, for many pairs at once.

One mesh reaches over all these points. Each start is a row of weights on it, and all rows share the
generator and its squarings. The density at y is read from the row's polynomial there, so it is
right to a share of its peak, and not in its own digits far out in a tail.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion.elements import Mesh, both_ends
from .._model.problem import InitialValueProblem
from .._model.start import Points
from .._model.traced_model import TracedModel
from .._support.numerics import power_above
from .._support.types import Time
from .exponential import at_once
from .frame import Flags, Frame, frame_of
from .levels import Window
from .mesh import at_time, layout_of
from .radau import stepped, steps_to
from .reach import reach_of
from .snapshot import Snapshot, density_of

# The density is also read this share of an element to either side of y. Two meshes that give
# nothing but their own noise may agree at one place by chance, but hardly at three. Further apart
# the three are more independent, and say less about y.
BESIDE = 1 / 16
# All meshes reach as far as that of a solve with so many elements: to a level of 22. A path that
# gets so far beyond the points seldom returns to one. A wider mesh would be coarser among them.
REACH = 8
ROUNDINGS = 10  # A mesh gives the density to about so many roundings of its peak.

Column = Float[Array, " pair"]


class Resolution(NamedTuple):
    """The size of one mesh."""

    elements: int
    steps: int  # In time, for a model that reads t.
    twist: float  # See `layout_of`.


class Ends(NamedTuple):
    """What one mesh gives for each pair."""

    densities: Float[Array, "pair 3"]  # At y, and on either side.
    below: Column  # The probability of ending below y.
    # The error of the density that all meshes share: from rounding, and from where they end.
    floor: Column


def transitions(
    model: TracedModel,
    t: Time,
    dt: Column,
    x: Column,
    y: Column,
    resolutions: tuple[Resolution, ...],
) -> list[Ends]:
    """Return the densities on each of these meshes, which share one scan.

    A model that reads t takes one pair, which begins at `t`.
    """
    fixed = jax.lax.stop_gradient(jnp.concatenate([x, y]))
    outermost = Points(jnp.stack([fixed.min(), fixed.max()]), None)
    longest, (mean, start) = dt.max()[None], outermost._flat(dt.dtype)
    problem = InitialValueProblem(model, mean, t, t + longest, longest, True, None, start)
    problem = problem.scanned()
    frame, (t0, first, last) = frame_of(problem), jax.lax.stop_gradient((t, dt.min(), dt.max()))
    room, window = power_above(max(a.steps for a in resolutions)), Window.steady(first, last, t0)
    whole = jnp.ones_like(last)
    if model.structure.reads_time:
        steps = steps_to(whole, problem, jnp.int32(room), room)
        window = steps.window(jax.lax.stop_gradient(problem.clock), first, last)
    reach, ends, places = reach_of(problem, frame, window, REACH, True), [], None
    for elements, count, twist in resolutions:
        layout = layout_of(frame, window.ts, reach, None, elements, jnp.asarray(twist, dt.dtype))
        if model.structure.reads_time:
            steps = steps_to(whole, problem, jnp.int32(count), room)
            alone = dataclasses.replace(problem, x0=x, start=None)
            now = stepped(alone, frame, layout, steps, dt, jnp.ones(1, bool))
            lost = steps.skip | problem.breaks.unplaced.any() if problem.breaks else steps.skip
            now = now._replace(weights=jnp.where(lost, jnp.nan, now.weights))
        else:
            mesh = at_time(frame, layout, t)
            starts = jax.vmap(mesh.deposit, (0, None))(x[:, None], jnp.ones(1, x.dtype))
            now = at_once(problem, frame, mesh, layout.at_limits, starts, dt)
        places = _around(layout.mesh, y) if places is None else places
        ends.append(jax.vmap(_read, (None, None, 0, 0))(frame, layout.at_limits, now, places))
    return ends


def _around(mesh: Mesh, y: Column) -> Float[Array, "pair 3"]:
    """Return each y, and a place on either side of it that keeps off the mesh's ends."""
    mesh, fixed = jax.lax.stop_gradient((mesh, y))
    room = jnp.minimum(fixed - mesh.ends[0], mesh.ends[-1] - fixed)
    gap = BESIDE * jnp.minimum(jnp.diff(mesh.ends)[mesh.element_of(fixed)], room)
    return y[:, None] + gap[:, None] * np.array([[0, -1, 1]], y.dtype)


def _read(frame: Frame, at_limits: Flags, now: Snapshot, places: Float[Array, " 3"]) -> tuple:
    """Return the `Ends` of one pair, from the law at the end of its step."""
    law = density_of(frame, at_limits, now)
    below, densities = law._at(jnp.concatenate([places, both_ends(law.mesh.ends)]))
    peak = jax.lax.rsqrt(jnp.abs(law.uncorrected_variance()[0]))
    reflected = jnp.sum(jnp.abs(densities[3:]), where=~at_limits)
    # The element on an edge holds only a power, which two meshes may share.
    on_edge = law._power_in(law.mesh.element_of(places))[1] > 0
    floor = ROUNDINGS * jnp.finfo(peak.dtype).eps * peak + reflected
    return Ends(jnp.where(on_edge, jnp.nan, densities[:3]), below[0].clip(0, 1), floor)
