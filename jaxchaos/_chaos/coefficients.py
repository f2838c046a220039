"""Running a propagator over the horizon."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._expansion.basis import AbstractBasis
from .._expansion.index_set import IndexSet
from .._law.law import Law
from .._law.outcome import Outcome, conclude, has_failed
from .._model.problem import Problem
from .._model.traced_model import Equations
from .._support.compilation import compiled
from .._support.derivatives import isolated
from .._support.pytrees import Packed
from .integration import integrate, integrate_with
from .projections.choice import choose
from .propagator import Propagator
from .step_control import blurred_excess, excess
from .stepping import Result, Settings
from .tail import growth_in_time, law_at, unresolved_moves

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

    doubt = unresolved_moves(plan.indices.modes, y0[0], *args) if problem.moving else 0

    def law(inputs: tuple[Array, Array]) -> Law:
        u, x = inputs
        found = law_at(plan.propagator, plan.indices, u, x, args)
        if not problem.moving:
            return found
        growth = jnp.full((y0.size, y0.size), doubt, x.dtype)
        if len(fractions) > 1:
            growth += growth_in_time(plan.propagator, plan.indices, u, x, args)
        return dataclasses.replace(found, growth=growth)

    small = result.ys.size * len(plan.indices) < 20_000_000
    laws = (jax.vmap(law) if small else functools.partial(jax.lax.map, law))((fractions, result.ys))
    reached = result.reached * problem.horizon + problem.t0
    return conclude(problem, laws, result.status, result.steps, reached)
