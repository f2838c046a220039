"""The one form in which every method gives its result."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import einsum
from .._truncation import words as w
from .._truncation.hermite import psi
from .._truncation.index_set import IndexSet
from .._truncation.neighbours import with_tail


class Law(eqx.Module):
    """X at one time: a mixture of expansions, one for each weighted node.

    A single expansion has one node. Positions are kept as offsets from the mean, so that small
    noise on a large state is not rounded away. A `Solution` stacks laws along leading axes.
    """

    mean: Float[Array, " d"]
    weights: Float[Array, " nodes"]
    offsets: Float[Array, "nodes d"]
    coefficients: Float[Array, "nodes alpha d"]
    spill: Float[Array, "nodes alpha*noises d"] | None  # √v σ_α, the tail correction
    indices: IndexSet = eqx.field(static=True)

    @property
    def all_indices(self) -> IndexSet:
        """The rows of `centred`."""
        return self.indices if self.spill is None else with_tail(self.indices)

    @property
    def centred(self) -> Float[Array, "nodes rows d"]:
        """The coefficients of X − mean, tail included."""
        return jnp.concatenate(self._parts(), axis=1)

    def variance(self) -> Float[Array, " d"]:
        squares = sum(jnp.sum(part * part, axis=1) for part in self._parts())
        return jnp.sum(self.weights[:, None] * squares, axis=0)

    def covariance(self) -> Float[Array, "d d"]:
        return einsum("j,jad,jae->de", self.weights, self.centred, self.centred)

    def variance_by_order(self) -> Float[Array, "orders d"]:
        """From order 0, which is the spread between the nodes, with the tail."""
        squares = jnp.sum(self.weights[:, None, None] * self.centred**2, axis=0)
        indices = self.all_indices
        return jax.ops.segment_sum(squares, w.orders(indices._words), indices.order + 1)

    def at(self, xi: Float[Array, "columns points"]) -> Float[Array, "nodes points d"]:
        """X − mean for given Gaussians."""
        values = psi(self.all_indices, jnp.asarray(xi, self.mean.dtype))
        return einsum("jad,aq->jqd", self.centred, values)

    def draw(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        """One sample."""
        indices, (first, second) = self.all_indices, jax.random.split(key)
        xi = jax.random.normal(first, (indices.modes * indices.noises,), self.mean.dtype)
        node = (
            0
            if len(self.weights) == 1
            else jax.random.choice(second, len(self.weights), p=self.weights)
        )
        return self.mean + einsum("ad,a->d", self.centred[node], psi(indices, xi[:, None])[:, 0])

    def _parts(self) -> list[Array]:
        parts = [self.offsets[:, None], self.coefficients[:, 1:]]
        return parts if self.spill is None else [*parts, self.spill]
