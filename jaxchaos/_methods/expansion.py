"""Running a propagator over the horizon."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile import compiled
from .._law.law import Law
from .._model.model import Equations
from .._model.problem import Problem
from .._model.sde import Packed
from .._numerics import root
from .._ode.control import blurred_excess, excess
from .._ode.integrate import integrate, integrate_with
from .._ode.stepping import Result, Settings
from .._projection.choose import choose
from .._propagator import Propagator
from .._truncation.basis import AbstractBasis
from .._truncation.index_set import IndexSet
from .base import Outcome, conclude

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


def check_memory(indices: IndexSet, problem: Problem, tail: bool) -> None:
    """Refuse a result that would not fit, before anything is built."""
    size, noises = problem.model.equations.size, indices.noises
    entries = len(indices) * size * (len(problem.ts) * (1 + tail * noises) + 20 + noises)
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
    args = problem.model, jnp.asarray(problem.t0), problem.horizon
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
    propagator, fractions = plan.propagator, problem.fractions
    y0 = jnp.asarray(problem.x0)[None]
    result = advance(plan, propagator, problem, y0, jnp.zeros_like(fractions[0]), fractions)
    args = problem.model, jnp.asarray(problem.t0), problem.horizon

    def law(inputs: tuple[Array, Array]) -> Law:
        u, x = inputs
        spill = None
        if propagator.tail:
            spread = root(propagator.leftover(u, problem.horizon))
            spill = propagator.diffusion(u, x, args) * spread[None, None]
            spill = spill.swapaxes(1, 2).reshape(1, -1, x.shape[1])
        return Law(x[0], jnp.ones(1, x.dtype), jnp.zeros_like(x[:1]), x[None], spill, plan.indices)

    small = result.ys.size * len(plan.indices) < 20_000_000
    laws = (jax.vmap(law) if small else functools.partial(jax.lax.map, law))((fractions, result.ys))
    reached = result.reached * problem.horizon + problem.t0
    return conclude(problem, laws, result.status, result.steps, reached)
