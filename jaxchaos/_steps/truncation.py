"""Full truncation: the drift reads a count that a step has taken below 0 as 0.

The scheme is a usual one for Heston's variance. In a reaction network the noise of a species dies
away at 0, and a step may overshoot that by a little. Without noise and with the drift continued
below 0, such a point would start a negative epidemic that blows up. An affine drift is left as it
is: it cannot blow up, and so keeps the mean exact.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.problem import InitialValueProblem
from .._model.traced_model import TracedModel
from .._support.types import State, Time
from .nodes import as_rows, stacked

GENERIC = 0.37  # Keeps the time and the state at which the model is tried off round numbers.


class Truncated(TracedModel):
    floors: State  # 0 for each component that cannot be negative, and −∞ for the others.

    def drift(self, t: Time, x: State) -> State:
        rows = zip(as_rows(self.floors[:, None]), as_rows(x[:, None]), strict=True)
        kept = stacked([jnp.where(a < floor, 0, a) for floor, a in rows])
        return TracedModel.drift(self, t, kept[:, 0])


def truncated(problem: InitialValueProblem) -> TracedModel:
    """The model, with full truncation where it may matter.

    A component is a count if the model is not defined just below 0, or if 0 absorbs it.
    """
    model, structure = problem.model, problem.model.structure
    if structure.degree("diffusion") < math.inf or structure.degree("drift") <= 1:
        return model
    fixed = jax.lax.stop_gradient(problem)
    t, x0 = GENERIC * fixed.horizon + fixed.t0, jnp.asarray(fixed.x0)
    inside = jnp.where(x0 == 0, GENERIC * jnp.minimum(jnp.abs(x0).max() + (x0 == 0).all(), 1), x0)

    def is_count(i: Array) -> Array:
        tiny = jnp.finfo(x0.dtype).eps * inside[i]
        xs = jax.vmap(inside.at[i].set)(jnp.stack([-tiny, 0 * tiny, tiny]))
        defined = jax.vmap(fixed.model.defined, (None, 0))(t, xs)
        noisy = (jax.vmap(fixed.model.diffusion, (None, 0))(t, xs[1:])[:, i] != 0).any(axis=1)
        absorbs = ~noisy[0] & noisy[1] & (fixed.model.drift(t, xs[1])[i] == 0)
        return (x0[i] >= 0) & defined[2] & (~defined[0] | absorbs)

    counts = jax.lax.map(is_count, jnp.arange(len(x0)), batch_size=64)
    floors = jnp.where(counts, 0, -jnp.inf).astype(x0.dtype)
    return Truncated(model.constants, model.args, structure, floors)
