"""Full truncation: the drift reads a count that a step has taken below 0 as 0.

The scheme is a usual one for Heston's variance (Lord, Koekkoek and van Dijk, "A comparison of
biased simulation schemes for stochastic volatility models", Quantitative Finance 10, 2010).

In a reaction network the noise of a species dies away at 0, and a step may overshoot that by a
little. Without noise and with the drift continued below 0, such a point would start a negative
epidemic that blows up. An affine drift is left as it is: it cannot blow up, and so keeps the mean
exact.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.edges import probed_across
from .._model.problem import InitialValueProblem
from .._model.traced_model import TracedModel
from .._support.types import State, Time
from .nodes import as_rows, stacked

GENERIC = 0.37  # Keeps the time and the state at which the model is tried off round numbers.


class Truncated(TracedModel):
    """A model whose drift reads a component as 0 where it lies below its floor."""

    floors: State  # 0 for each component that cannot be negative, and −∞ for the others.

    def drift(self, t: Time, x: State) -> State:
        rows = zip(as_rows(self.floors[:, None]), as_rows(x[:, None]), strict=True)
        kept = stacked([jnp.where(a < floor, 0, a) for floor, a in rows])
        return TracedModel.drift(self, t, kept[:, 0])


def truncated(problem: InitialValueProblem) -> TracedModel:
    """Return the model, with full truncation where it may matter.

    A component is a count if 0 is an edge for it, beyond which the model is not defined or on which
    it stays. An edge that holds at the one state that is tried might otherwise do so by chance.
    """
    model, structure = problem.model, problem.model.structure
    if structure.degree("diffusion") < math.inf or structure.degree("drift") <= 1:
        return model
    fixed = jax.lax.stop_gradient(problem)
    t, x0 = GENERIC * fixed.horizon + fixed.t0, jnp.asarray(fixed.x0)
    inside = jnp.where(x0 == 0, GENERIC * jnp.minimum(jnp.abs(x0).max() + (x0 == 0).all(), 1), x0)

    def is_count(i: Array) -> Array:
        probe = jnp.finfo(x0.dtype).eps ** 0.5 * inside[i]
        edge = probed_across(fixed.model, i, 0 * probe, probe, t, inside)
        below, above = (fixed.model.defined(t, inside.at[i].set(a)) for a in (-probe, probe))
        absorbs = edge.vanishes & (edge.inward[0] == 0)
        return (x0[i] >= 0) & above & edge.holds & (~below | absorbs)

    counts = jax.lax.map(is_count, jnp.arange(len(x0)), batch_size=64)
    floors = jnp.where(counts, 0, -jnp.inf).astype(x0.dtype)
    return Truncated(model.constants, model.args, structure, floors)
