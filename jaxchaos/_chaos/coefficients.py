"""The expansion at each output time, from integrating the propagator over the horizon."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._expansion.basis import AbstractBasis
from .._expansion.index_set import IndexSet
from .._law.expansion import Expansion
from .._law.outcome import Outcome, checked_outcome, has_failed
from .._model.problem import InitialValueProblem
from .._model.traced_model import Structure
from .._support.compilation import compiled
from .._support.derivatives import add_nans, isolate_failure
from .._support.pytrees import Partitioned
from .integration import integrate
from .ode import Field, Settings, Trajectory, error_ratio, pointwise_error_ratio
from .projections import choose_projection
from .propagator import Propagator
from .tail import law_at, tangent_in_time, unresolved_moves
from .user_options import Options

# The most numbers in the result and the stepper's work space.
MAX_ENTRIES = 500_000_000
# A model that reads t takes at least so many steps. More notice a narrower pulse, and cost time.
TIMED_STEPS = 61


class Plan(NamedTuple):
    """A propagator, and how it is integrated. `options` are a user's objects from diffrax."""

    propagator: Propagator
    options: Partitioned | None
    indices: IndexSet
    settings: Settings


def make_plan(
    indices: IndexSet,
    basis: AbstractBasis,
    structure: Structure,
    *,
    tail: bool,
    projection: str | None,
    tolerance: float,
    max_steps: int,
    options: Options,
) -> Plan:
    """Build the tables for a model, or find them built."""
    dtype = structure.dtype
    degrees = (structure.degree(name, tail) for name in ("drift", "diffusion"))
    projections = [choose_projection(indices, degree, projection, dtype) for degree in degrees]
    tolerance = max(tolerance, 16 * float(np.finfo(dtype).eps))
    jumps = tuple(basis.jumps(indices.modes).tolist())
    propagator = Propagator(indices, basis, projections, tail, structure)
    measure = pointwise_error_ratio if propagator.pointwise else error_ratio
    # No step may pass over a whole wave of the last mode, or over a pulse in the model.
    least = max(4, indices.modes / 2, TIMED_STEPS * structure.reads_time)
    settings = Settings(len(indices), tolerance, 1 / least, max_steps, jumps, measure)
    given = any(value is not None for value in options)
    return Plan(propagator, Partitioned(options) if given else None, indices, settings)


def footprint(indices: IndexSet, problem: InitialValueProblem, tail: bool | str) -> int:
    """Count the numbers in the result and in the stepper's work space."""
    size, noises, times = problem.model.structure.size, indices.noises, len(problem.ts)
    expansion = len(indices) * size * (times * (1 + (tail is True) * noises) + 20 + noises)
    return expansion + (tail == "moments") * size**2 * (2 * times + 20)


def check_memory(indices: IndexSet, problem: InitialValueProblem, tail: bool | str) -> None:
    """Refuse a result that would not fit, before anything is built."""
    size, entries = problem.model.structure.size, footprint(indices, problem, tail)
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{len(indices):,} coefficients of {size:,} component(s) at {len(problem.ts):,} times "
            f"need {entries:,} numbers, too large for memory: the limit is {MAX_ENTRIES:,}. Ask "
            "for fewer times, or use a smaller truncation."
        )


def integrate_plan(
    plan: Plan, field: Field, problem: InitialValueProblem, y0: Array, start: Array, outputs: Array
) -> Trajectory:
    """Integrate `field` from the fraction `start` of the horizon on."""
    args = problem.model, problem.clock
    # Under a caller's jit the tables are constants, which XLA would spend seconds folding.
    field = jax.lax.optimization_barrier(field)
    return integrate(field, y0, args, start, outputs, plan.settings, plan.options)


@compiled
def expand(plan: Plan, problem: InitialValueProblem) -> Outcome:
    """Return the expansion at each output time."""
    return isolate_failure(_expand, has_failed)(plan, problem)


def _expand(plan: Plan, problem: InitialValueProblem) -> Outcome:
    args = problem.model, problem.clock.following(problem.model, not plan.settings.jumps)
    fractions = args[1].fractions(jnp.asarray(problem.elapsed))
    y0 = jnp.asarray(problem.x0)[None]
    result = integrate_plan(plan, plan.propagator, problem, y0, jnp.zeros_like(y0[0, 0]), fractions)

    def law(inputs: tuple[Array, Array]) -> Expansion:
        u, x = inputs
        expansion = law_at(plan.propagator, plan.indices, u, x, args)
        if not problem.times_vary:
            return expansion
        tangent = jnp.zeros((y0.size, y0.size), x.dtype)
        if len(fractions) > 1:
            tangent += tangent_in_time(plan.propagator, plan.indices, u, x, args)
        return dataclasses.replace(expansion, covariance_tangent=tangent)

    # All times are done at once while that takes little memory, and otherwise one by one.
    small = result.ys.size * len(plan.indices) < 20_000_000
    laws = (jax.vmap(law) if small else functools.partial(jax.lax.map, law))((fractions, result.ys))
    if (tangent := laws.covariance_tangent) is not None:
        nans = unresolved_moves(plan.indices.modes, y0[0], *args)
        laws = dataclasses.replace(laws, covariance_tangent=add_nans(tangent, nans))
    reached = result.reached * problem.horizon + problem.t0
    return checked_outcome(problem, laws, result.status, result.steps, reached)
