"""A scalar model between its limits, in a coordinate in which they stand still.

A limit is a wall, or an edge of the model's own domain. Where a wall moves, x = shift + scale · u
follows it, and by Itô's rule u has the drift (b − dx/dt) / scale and the noise σ / scale. At t0,
and without a moving wall, u is x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.edges import domain_of, may_have_edges
from .._model.problem import InitialValueProblem
from .._model.traced_model import TracedModel
from .._support.numerics import safe_norm
from .._support.types import Time

INWARD = np.array([1, -1])  # The way into the domain, from the lower limit and from the upper.
# Two walls that meet are kept this share of their first distance apart, where nothing is alive any
# more. A smaller share would follow them further, and make the last steps stiffer.
NARROWEST = 1e-6

Pair = Float[Array, " 2"]
Flags = Bool[Array, " 2"]


class Frame(NamedTuple):
    """The model, and its lower and upper limit."""

    model: TracedModel
    limits: Pair  # At t0. They are infinite where there is none.
    walls: Flags  # Whether a limit is a wall,
    absorbs: Flags  # and one that absorbs.
    edges: Flags  # Whether it is an edge. A wall may stand on one.
    reached: Flags  # Whether it is an edge that paths can reach.

    @property
    def moves(self) -> bool:
        return "levels" in self.model.structure.timed

    def placed(self, t: Time, u: Array) -> Array:
        """Return the x of u at time t."""
        if not self.moves:
            return u
        first, anchor, scale = self._map(t)
        return anchor + scale * (u - first)

    def located(self, t: Time, x: Array) -> Array:
        """Return the u of x at time t."""
        if not self.moves:
            return x
        first, anchor, scale = self._map(t)
        return first + (x - anchor) / scale

    def coefficients(self, t: Time, u: Array) -> tuple[Array, Array]:
        """Return the drift and a = σ² / 2 of u, without the part from the frame's speed."""
        (b, a), scale = coefficients(self.model, t, self.placed(t, u)), self.scale(t)
        return b / scale, a / scale**2

    def scale(self, t: Time) -> Array | float:
        return self._map(t)[2] if self.moves else 1.0

    def _map(self, t: Time) -> tuple[Array, Array, Array]:
        """Return a limit at t0 and at t, and the scale. With one limit the frame only shifts."""
        finite = jnp.isfinite(self.limits)
        first = jnp.where(finite, self.limits, 0)
        now = jnp.where(self.walls, self.model.both_levels(t), first)
        both, i = finite.all(), jnp.argmax(finite)
        scale = jnp.where(both, now[1] - now[0], 1) / jnp.where(both, first[1] - first[0], 1)
        return first[i], now[i], jnp.maximum(scale, NARROWEST)


def coefficients(model: TracedModel, t: Time, x: Array) -> tuple[Array, Array]:
    """Return b and a = σ² / 2, in the shape of `x`."""
    b, sigma = (jax.vmap(f, (None, 0))(t, x.reshape(-1, 1)) for f in (model.drift, model.diffusion))
    return b.reshape(x.shape), jnp.sum(sigma * sigma, axis=(1, 2)).reshape(x.shape) / 2


@jax.jit
def frame_of(problem: InitialValueProblem) -> Frame:
    """Return the frame between the walls or edges that are nearest to the start."""
    model, x0, horizon = problem.model, jnp.asarray(problem.x0), problem.horizon
    inward, t = INWARD.astype(x0.dtype), problem.clock.inside(jnp.zeros_like(horizon), horizon, 0.0)
    edges, reached = jnp.asarray(-np.inf * inward), jnp.zeros(2, bool)
    if may_have_edges(model.structure):
        # Edges are sought as far as the start may get. One on an edge is carried in by its drift.
        fixed, x, start, span = jax.lax.stop_gradient((model, x0, t, horizon.clip(0, 1e30)))
        drift, noise = fixed.drift(start, x), safe_norm(fixed.diffusion(start, x), 1)
        scale = jnp.minimum(noise * jnp.sqrt(span) + jnp.abs(drift) * span, 10 * (1 + jnp.abs(x)))
        if problem.start is not None:
            scale += jax.lax.stop_gradient(jnp.sqrt(problem.start._variance()))
        inside = jnp.where(noise > 0, x, x + 1e-3 * jnp.sign(drift) * scale)
        domain = domain_of(problem, inside[None], scale)
        edges, reached = domain.ends[:, 0], domain.reached[:, 0] > 0
    levels = model.both_levels(t)
    walls = jnp.isfinite(levels) & (inward * levels >= inward * edges)
    limits = jnp.where(walls, levels, edges)
    on_edge = jnp.isfinite(edges) & (limits == edges)
    absorbs = walls & model.structure.absorbs & (reached | ~on_edge)
    return Frame(model, limits, walls, absorbs, on_edge, on_edge & reached)
