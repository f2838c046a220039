"""NaN for the derivatives of a law that reaches a break in x which its method misses."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._model.problem import InitialValueProblem
from .._model.state_jumps import Search, nan_at_breaks, searches
from .._support.compilation import compiled
from .._support.derivatives import Probe
from .outcome import Outcome, with_slopes

REACH = 4.0  # In standard deviations, beyond the way from the start.


def nan_across_jumps(outcome: Outcome, problem: InitialValueProblem, followed: bool) -> Outcome:
    """The same values. `followed` says whether the method follows the drift's known jumps."""
    wanted = searches(problem.model, followed)
    return _marked(wanted, outcome, problem) if wanted else outcome


@functools.partial(compiled, static=(0,))
def _marked(wanted: tuple[Search, ...], outcome: Outcome, problem: InitialValueProblem) -> Outcome:
    def nans(probe: Probe, problem: InitialValueProblem, parts: PyTree) -> PyTree:
        fixed, mean, std = jax.lax.stop_gradient(problem), parts[0].mean, jnp.sqrt(parts[1])
        ts, xs = jnp.append(fixed.t0, fixed.ts), jnp.concatenate([fixed.x0[None], mean])
        scales = REACH * jnp.concatenate([std[:1], std])
        return nan_at_breaks(wanted, (fixed.model, ts, xs, scales), problem, probe[0], parts)

    return with_slopes(outcome, nans, problem)
