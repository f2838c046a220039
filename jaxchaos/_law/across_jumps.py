"""NaN for the derivatives of a law that reaches a jump in x which its method does not follow."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._model.problem import InitialValueProblem
from .._model.state_jumps import reaches_jump
from .._model.traced_model import Name
from .._support.compilation import compiled
from .._support.derivatives import Probe, nan_derivative_in
from .outcome import Outcome, with_slopes

REACH = 4.0  # In standard deviations, beyond the way from the start.


def nan_across_jumps(outcome: Outcome, problem: InitialValueProblem, *names: Name) -> Outcome:
    """The same values. `names` are the functions whose jumps the method misses."""
    broken = tuple(filter(problem.model.structure.possible_jumps, names))
    return _marked(broken, outcome, problem) if broken else outcome


@functools.partial(compiled, static=(0,))
def _marked(names: tuple[Name, ...], outcome: Outcome, problem: InitialValueProblem) -> Outcome:
    def nans(probe: Probe, problem: InitialValueProblem, parts: PyTree) -> PyTree:
        fixed, mean, std = jax.lax.stop_gradient(problem), parts[0].mean, jnp.sqrt(parts[1])
        reached = jnp.stack([_reached(fixed, name, mean, std) for name in names]).any()
        return nan_derivative_in(problem, probe[0], parts, jnp.broadcast_to(reached, len(mean)))

    return with_slopes(outcome, nans, problem)


def _reached(problem: InitialValueProblem, name: Name, mean: Array, std: Array) -> Bool[Array, ""]:
    scales = REACH * std + jnp.abs(mean - problem.x0[None])
    ts = jnp.concatenate([problem.ts, problem.t0 + jnp.asarray(problem.elapsed) / 2])
    twice = (jnp.concatenate([a, a]) for a in (mean, scales))
    return reaches_jump(problem.model, name, ts, *twice)
