"""Running a propagator over the horizon."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import compiled
from .._derivatives import isolated, times_slope, unknown
from .._law.law import Law
from .._model.clock import Clock
from .._model.model import Equations, Model, Time
from .._model.problem import Problem
from .._model.sde import Packed
from .._numerics import einsum, root
from .._ode.control import blurred_excess, excess
from .._ode.integrate import Args, integrate, integrate_with
from .._ode.stepping import Result, Settings
from .._projection.choose import choose
from .._propagator import Propagator
from .._truncation.basis import AbstractBasis
from .._truncation.index_set import IndexSet
from .base import Outcome, conclude, has_failed

MAX_ENTRIES = 500_000_000  # numbers in the result and the stepper's work space
TIMED_STEPS = 61


class Plan(NamedTuple):
    """A propagator, and how it is integrated. `options` are a user's objects from diffrax."""

    propagator: Propagator
    options: Packed | None
    indices: IndexSet
    settings: Settings


def plan(
    indices: IndexSet,
    basis: AbstractBasis,
    equations: Equations,
    *,
    tail: bool,
    projection: str | None,
    tolerance: float,
    max_steps: int,
    options: dict[str, Any],
) -> Plan:
    """Build the tables for a model, or find them built."""
    dtype = equations.dtype
    degrees = (equations.degree(name, tail) for name in ("drift", "diffusion"))
    projections = [choose(indices, degree, projection, dtype) for degree in degrees]
    tolerance = max(tolerance, 16 * float(np.finfo(dtype).eps))
    jumps = tuple(basis.jumps(indices.modes).tolist())
    propagator = Propagator(indices, basis, projections, tail, equations)
    measure = blurred_excess if propagator.blurred else excess
    # No step may pass over a whole wave of the last mode, or over a pulse in the model.
    least = max(4, indices.modes / 2, TIMED_STEPS * equations.reads_time)
    settings = Settings(len(indices), tolerance, 1 / least, max_steps, jumps, measure)
    given = any(value is not None for value in options.values())
    return Plan(propagator, Packed(options) if given else None, indices, settings)


def footprint(indices: IndexSet, problem: Problem, tail: bool | str) -> int:
    """The numbers in the result and in the stepper's work space."""
    size, noises, times = problem.model.equations.size, indices.noises, len(problem.ts)
    own = len(indices) * size * (times * (1 + (tail is True) * noises) + 20 + noises)
    return own + (tail == "moments") * size**2 * (2 * times + 20)


def check_memory(indices: IndexSet, problem: Problem, tail: bool | str) -> None:
    """Refuse a result that would not fit, before anything is built."""
    size, entries = problem.model.equations.size, footprint(indices, problem, tail)
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{len(indices):,} coefficients of {size:,} component(s) at {len(problem.ts):,} times "
            f"need {entries:,} numbers, too large for memory: the limit is {MAX_ENTRIES:,}. Ask "
            "for fewer times, or use a smaller truncation."
        )


def advance(
    plan: Plan, field: Any, problem: Problem, y0: Array, start: Array, outputs: Array
) -> Result:
    """Integrate `field` from the fraction `start` of the horizon on."""
    args = problem.model, problem.clock
    run = (
        integrate
        if plan.options is None
        else functools.partial(integrate_with, plan.options.unpack())
    )
    # Under a caller's jit the tables are constants, which XLA would spend seconds folding.
    return run(jax.lax.optimization_barrier(field), y0, args, start, outputs, plan.settings)


@compiled
def expand(plan: Plan, problem: Problem) -> Outcome:
    """The expansion at each output time."""
    return isolated(_expand, has_failed)(plan, problem)


def _expand(plan: Plan, problem: Problem) -> Outcome:
    args = problem.model, problem.clock.following(problem.model, not plan.settings.jumps)
    fractions = args[1].fractions(jnp.asarray(problem.elapsed))
    y0 = jnp.asarray(problem.x0)[None]
    result = advance(plan, plan.propagator, problem, y0, jnp.zeros_like(y0[0, 0]), fractions)

    doubt = _unresolved_moves(plan.indices.modes, y0[0], *args) if problem.moving else 0

    def law(inputs: tuple[Array, Array]) -> Law:
        (u, x), shape = inputs, (y0.size, y0.size)
        found = _law(plan.propagator, plan.indices, u, x, args)
        if not problem.moving:
            return found
        growth = jnp.full(shape, doubt, x.dtype)
        if len(fractions) > 1:
            slope = functools.partial(_missed_growth, plan.indices)
            growth += times_slope(slope, shape, u, plan.propagator, x, args)
        return dataclasses.replace(found, growth=growth)

    small = result.ys.size * len(plan.indices) < 20_000_000
    laws = (jax.vmap(law) if small else functools.partial(jax.lax.map, law))((fractions, result.ys))
    reached = result.reached * problem.horizon + problem.t0
    return conclude(problem, laws, result.status, result.steps, reached)


def _law(propagator: Propagator, indices: IndexSet, u: Time, x: Array, args: Args) -> Law:
    spill = None
    if propagator.tail:
        spread = root(propagator.leftover(u, args[1].at(u)[1]))
        spill = propagator.diffusion(u, x, args) * spread[None, None]
        spill = spill.swapaxes(1, 2).reshape(1, -1, x.shape[1])
    return Law(x[0], jnp.ones(1, x.dtype), jnp.zeros_like(x[:1]), x[None], spill, indices)


def _unresolved_moves(modes: int, x: Array, model: Model, clock: Clock) -> Array | float:
    """0, with NaN as its derivative in the length of a step in σ that is too short for the modes.

    Such a step adds little to the variance, but its length adds much to the slope.
    """
    jumps = clock.jumps
    if jumps is None or clock.moves is None:
        return 0.0
    model, x = jax.lax.stop_gradient((model, x))
    left, right = (
        jax.vmap(model.diffusion, (0, None))(t, x) for t in (jumps.last[:-1], jumps.first[1:])
    )
    large = jnp.pad((jnp.abs(right - left) > 0.05 * jnp.abs(right + left)).any(axis=(1, 2)), 1)
    short = (jnp.diff(jumps.ends) * modes < 0.9) & (jumps.ends[:-1] < 1)
    return unknown(jnp.diff(clock.moves), short & (large[1:] | large[:-1])).sum()


def _missed_growth(
    indices: IndexSet, u: Time, propagator: Propagator, x: Array, args: Args
) -> Float[Array, "d d"]:
    """The covariance's slope in u by Itô's formula, less that of the expansion.

    The expansion's error swings with the last modes, so its own slope is far worse than its value.
    """
    law, slope = jax.jvp(
        lambda u, x: _law(propagator, indices, u, x, args),
        (u, x),
        (jnp.ones_like(u), propagator(u, x, args)),
    )

    def coefficients(x: Array) -> tuple[Array, Array]:
        return propagator.drift(u, x, args), propagator.diffusion(u, x, args)

    (b, sigma), linear = jax.linearize(coefficients, x)
    half = einsum("ad,ae->de", x[1:], b[1:]) + einsum("adm,aem->de", sigma, sigma) / 2
    if law.spill is not None:
        spill = law.spill.reshape(len(x), -1, x.shape[1])
        b, sigma = jax.vmap(linear, 1)(spill)
        half += einsum("and,nae->de", spill, b) + einsum("nadm,naem->de", sigma, sigma) / 2
    return args[1].at(u)[1] * (half + half.T) - jax.jvp(Law.covariance, (law,), (slope,))[1]
