"""The log-densities of an exactly observed scalar, each by the cheapest way that resolves it.

Every step is first taken as a short one. Each way estimates its own error, and the steps that fall
short go on to the next: to a mesh, which suits long steps, edges and several wells, and to a tube,
which suits weak noise and far tails. Traced code does the same, and skips what no step needs.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._model.traced_model import Structure, TracedModel
from ..._spectral.transitions import Resolution, transitions
from ..._support.checks import is_concrete
from ..._support.chunks import chunk_rows, chunks_of, even_width, map_chunks, when
from ..._support.compilation import compiled, outermost
from ..._support.derivatives import checkpoint, nan_where, with_choice_held
from ..._support.types import AnyArray
from ..breaks import crossed_jumps
from ..gaussian import gaussian, transition
from ..series import Label, Steps
from .short import Terms, depth_of, domain_faults, euler, short_step
from .tube import tube_step

# A step goes on while its error is above the first figure, or in float32 the second, plus a share
# of its depth below the peak. The errors of 200 steps then add up to less than 0.01. Higher figures
# send fewer steps to the dear ways, and let larger errors pass.
AIMS, AIM_SHARE = {8: 2e-4, 4: 5e-4}, 1e-4
# Likewise the error above which a step is not resolved. Higher figures give fewer NaN, and less
# exact values in their place.
LIMIT, LIMIT_SHARE = 0.02, 5e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Way:
    """A way to the `Terms` of some steps. It has their errors only if it is asked to check."""

    terms: Callable[[TracedModel, Steps, bool], Terms]
    width: int  # How many steps it takes at once, which bounds the memory.
    cost: int  # The time of one step, in that of a short one.
    patience: float = 1.0  # A dear way takes only the steps that miss the aim by this factor.

    def __reduce__(self) -> str:
        """A way is one of the constants below, so a copy of a fit refers to it by its name."""
        return next(name for name, value in globals().items() if value is self)


class Plan(NamedTuple):
    """For each step, the number of the way that gave its least error, and what that gave."""

    numbers: Int[AnyArray, " step"]
    terms: Terms


def _each(
    function: Callable[[TracedModel, Steps], Terms], model: TracedModel, steps: Steps, _: bool
) -> Terms:
    return jax.vmap(function, (None, 0))(model, steps)


def _gaussian(model: TracedModel, step: Steps) -> Terms:
    """Return the exact terms of an affine model with additive noise."""
    change, shift, variance = transition(model, step.t, step.dt, step.stops)
    logs, below = gaussian(step.y - step.x - (change[0, 0] * step.x + shift[0]), variance[0, 0])
    return Terms(logs, below, jnp.where(jnp.isnan(logs), jnp.inf, 0).astype(logs.dtype))


def _on_mesh(
    fine: Resolution, coarse: Resolution, model: TracedModel, steps: Steps, checked: bool
) -> Terms:
    """Return the terms on the fine mesh. Half the gap to the coarse one counts as the error."""
    meshes = (fine, coarse)[: 1 + checked]
    result, *other = transitions(model, steps.t[0], steps.dt, steps.x, steps.y, meshes)
    density = result.densities[:, 0]
    gaps = jnp.abs((other or [result])[0].densities / result.densities - 1).max(axis=1)
    errors = jnp.where(density > 0, gaps / 2 + result.floor / density, jnp.inf)
    return Terms(jnp.log(density), result.below, errors)


def _mesh(fine: Resolution, coarse: Resolution, width: int, cost: int, patience: float) -> Way:
    return Way(functools.partial(_on_mesh, fine, coarse), width, cost, patience)


EULER = Way(functools.partial(_each, euler), 2048, 0)
GAUSSIAN = Way(functools.partial(_each, _gaussian), 256, 1)
SHORT = Way(functools.partial(_each, short_step), 256, 1)
TUBE = Way(functools.partial(_each, tube_step), 4, 200)
OPEN_TUBE = Way(functools.partial(_each, functools.partial(tube_step, pinned=False)), 4, 800)
# The steps of a model that does not read t share a mesh. Any other needs a mesh for each. The
# two sizes have no common factor, so that they share no end of an element.
MESH = _mesh(Resolution(18, 0, 0.0), Resolution(13, 0, 0.3), 256, 10, 1)
FINE_MESH = _mesh(Resolution(44, 0, 0.0), Resolution(31, 0, 0.3), 256, 100, 3)
TIMED_MESH = _mesh(Resolution(20, 60, 0.0), Resolution(13, 40, 0.3), 1, 3000, 5)
MESHES = MESH, FINE_MESH, TIMED_MESH  # Their derivatives follow every jump in x.


def ways_for(structure: Structure) -> tuple[Way, ...]:
    """Return the ways that suit a model, in the order in which they are tried."""
    if structure.gaussian:
        return (GAUSSIAN,)
    return (SHORT, TUBE, TIMED_MESH) if structure.reads_time else (SHORT, MESH, TUBE, FINE_MESH)


@functools.partial(compiled, static=(0, 1))
def terms_by(way: Way, checked: bool, model: TracedModel, steps: Steps) -> Terms:
    """Return the terms of one chunk. Outside the domain they are NaN, and try no other way."""
    logs, below, errors = way.terms(model, steps, checked)
    outside = jax.vmap(domain_faults, (None, 0))(model, steps).any(axis=(1, 2))
    errors = jnp.where(jnp.isfinite(logs), jnp.nan_to_num(errors, nan=jnp.inf), jnp.inf)
    logs *= jnp.where(outside, np.nan, 1).astype(logs.dtype)
    return Terms(logs, below, jax.lax.stop_gradient(jnp.where(outside, 0, errors)))


def planned(ways: tuple[Way, ...], model: TracedModel, steps: Steps) -> Plan:
    """Take all steps in the first way, and then those that need it in the others."""
    return improved(ways, model, steps, where_wanted(ways[0], True, model, steps, None), 0.0)


def improved(
    ways: tuple[Way, ...], model: TracedModel, steps: Steps, first: Terms, aim: float
) -> Plan:
    """Improve the terms of the first way by the others. An error within `aim` is left as it is."""
    aim = max(aim, AIMS[np.dtype(steps.x.dtype).itemsize])
    plan = Plan(np.zeros(len(steps.x), np.int32), first)
    for number, way in enumerate(ways[1:], 1):
        wanted = _beyond(model, steps, plan.terms, way.patience * aim, way.patience * AIM_SHARE)
        plan = _better(
            plan, np.int32(number), wanted, where_wanted(way, True, model, steps, wanted)
        )
    return plan


@compiled
def _better(
    plan: Plan, number: Int[ArrayLike, ""], wanted: Bool[Array, " step"], new: Terms
) -> Plan:
    """Take the new terms for those wanted steps whose error they lower."""
    better = wanted & (new.errors < plan.terms.errors)
    return jax.tree.map(functools.partial(jnp.where, better), Plan(jnp.asarray(number), new), plan)


@compiled
def _beyond(
    model: TracedModel, steps: Steps, terms: Terms, least: float, share: float
) -> Bool[Array, " step"]:
    """Tell which errors are above `least` plus this share of the step's depth below the peak."""
    depths = jax.vmap(depth_of, (None, 0, 0))(model, steps, terms.logs)
    return terms.errors > least + share * jnp.nan_to_num(depths, posinf=0)


def unresolved(model: TracedModel, steps: Steps, plan: Plan) -> Bool[Array, " step"]:
    return _beyond(model, steps, plan.terms, LIMIT, LIMIT_SHARE)


def host_chunks(
    way: Way, steps: Steps, which: Int[np.ndarray, " some"]
) -> Iterator[tuple[Int[np.ndarray, " width"], Bool[np.ndarray, " width"]]]:
    """Cut some concrete steps into chunks, so that one program serves any number of them.

    Steps that begin near each other share a chunk, so that their mesh need not reach far.
    """
    return chunks_of(which[np.argsort(steps.x[which], kind="stable")], way.width)


def on_host(
    solved: Callable[[Steps], Terms], way: Way, steps: Steps, which: Int[np.ndarray, " some"]
) -> Terms:
    """Return the terms of some concrete steps, a chunk at a time, and 0 for the others."""
    terms = np.zeros((3, len(steps.x)), steps.x.dtype)
    for rows, _ in host_chunks(way, steps, which):
        terms[:, rows] = solved(steps.take(rows))
    return Terms(*terms)


def where_wanted(
    way: Way,
    checked: bool,
    model: TracedModel,
    steps: Steps,
    wanted: Bool[AnyArray, " step"] | None,
) -> Terms:
    """Return the terms of the wanted steps, or of all, and 0 for the others.

    Traced steps are sorted into chunks as `host_chunks` does. A chunk is filled up with copies of a
    wanted step, as any other might put NaN into a derivative.
    """
    count, solved = len(steps.x), functools.partial(terms_by, way, checked, model)
    if is_concrete(model, steps, wanted) and outermost():
        which = np.arange(count) if wanted is None else np.flatnonzero(wanted)
        return on_host(solved, way, jax.tree.map(np.asarray, steps), which)
    steps = jax.tree.map(jnp.asarray, steps)
    if wanted is None:
        return map_chunks(solved, steps, way.width)
    chunks, zeros = chunk_rows(count, even_width(count, way.width)), jnp.zeros_like(steps.x)

    def in_chunks(terms: Terms) -> Terms:
        order = jnp.argsort(jnp.where(wanted, jax.lax.stop_gradient(steps.x), jnp.inf))

        def chunk(places: Array) -> Terms:
            rows = order[jnp.where(places < wanted.sum(), places, places[0] * live(places))]
            empty = jax.tree.map(lambda a: a[places], terms)
            return when(live(places), checkpoint(lambda _: solved(steps.take(rows))), empty)

        def live(places: Array) -> Array:
            return places[0] < wanted.sum()

        by_chunk, back = jax.lax.map(chunk, chunks), jnp.argsort(order)
        return jax.tree.map(lambda a: jnp.where(wanted, a.ravel()[back], 0), by_chunk)

    return when(jnp.any(wanted), in_chunks, Terms(zeros, zeros, zeros))


@functools.partial(compiled, static=(0,))
def traced_logs(ways: tuple[Way, ...], model: TracedModel, steps: Steps) -> Float[Array, " step"]:
    """Return the log-densities in traced code, with NaN where a step is not resolved.

    The ways are chosen without derivatives. A derivative then takes each step by its chosen way
    alone.
    """

    @jax.jit
    def search(model: TracedModel, steps: Steps) -> tuple[Array, tuple[Array, Array]]:
        plan = planned(ways, model, steps)
        return plan.terms.logs, (jnp.asarray(plan.numbers), unresolved(model, steps, plan))

    def again(model: TracedModel, steps: Steps, choice: tuple[Array, Array]) -> Array:
        wanted = ((choice[0] == number) & ~choice[1] for number in range(len(ways)))
        return jnp.stack([logs_where(way, model, steps, next(wanted)) for way in ways]).sum(axis=0)

    logs, (_, lost) = with_choice_held(search, again)(model, steps)
    return nan_where(logs, lost)


@functools.partial(compiled, static=(0,))
def logs_where(
    way: Way, model: TracedModel, steps: Steps, wanted: Bool[Array, " step"]
) -> Float[Array, " step"]:
    """Return the wanted log-densities, unchecked and with their derivatives, and 0 elsewhere."""
    steps = jax.tree.map(jnp.asarray, steps)
    logs = jnp.asarray(where_wanted(way, False, model, steps, wanted).logs)
    if way in MESHES:
        return logs
    taken = steps.take(jnp.where(wanted, np.arange(len(wanted)), jnp.argmax(wanted)))
    return logs + jnp.where(wanted, crossed_jumps(model, *taken.extents()), 0)


def total_error(errors: Float[np.ndarray, " step"]) -> float:
    """Estimate the error of the sum of the log-densities.

    Small errors have either sign, as the true and the computed density both integrate to 1, so they
    add up in squares. Large ones may all have one sign, and are summed.
    """
    large = errors > LIMIT / 2
    return float(np.sum(errors[large]) + np.linalg.norm(errors[~large]))


def advice(errors: Float[np.ndarray, " step"], label: Label) -> str:
    """Say where the log-densities cannot be trusted, and what to do."""
    return (
        f"The worst is the step to {label(int(np.argmax(errors)), True)}. With these parameters it "
        "is far too long for the model, or ends extremely far out in a tail. Check the unit of "
        "time and the parameters, or try a model that suits those values better."
    )


def check_domain(model: TracedModel, steps: Steps, label: Label) -> None:
    """Refuse data at which the model has no density."""
    faulty = faults(model, steps)
    if faulty.any():
        step, end, kind = np.argwhere(faulty)[0]
        reason = (
            "the drift or the diffusion is not finite there",
            "the diffusion is 0 there, so the step has no density",
            f"the diffusion vanishes on the way there from {steps.x[step]:g}",
        )[kind]
        raise ValueError(
            f"{label(step, end)} is {(steps.y if end else steps.x)[step]:g}, outside the model's "
            f"domain with these parameters: {reason}. Change the parameters or the model, or "
            "leave such values out."
        )


def faults(model: TracedModel, steps: Steps) -> Bool[np.ndarray, "step 2 3"]:
    """Return the `domain_faults` of concrete steps. One program serves any number of them."""
    rows = chunk_rows(len(steps.x), EULER.width)
    return np.concatenate([_faults(model, steps.take(some)) for some in rows])[: len(steps.x)]


_faults = compiled(jax.vmap(domain_faults, (None, 0)))
