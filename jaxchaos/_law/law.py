"""The law as expansions."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._expansion import multi_indices as mi
from .._expansion.derived_sets import with_gaussians, with_tail
from .._expansion.hermite import psi
from .._expansion.index_set import IndexSet
from .._model.domain import Domain
from .._support.numerics import einsum, safe_divide


class Law(eqx.Module):
    """X at one time: a mixture of expansions, one for each weighted node.

    A single expansion has one node. Positions are kept as offsets from the mean, so that small
    noise on a large state is not rounded away. A `Solution` stacks laws along leading axes.
    """

    mean: Float[Array, "*stack d"]
    weights: Float[Array, "*stack nodes"]
    offsets: Float[Array, "*stack nodes d"]
    coefficients: Float[Array, "*stack nodes alpha d"]
    tail: Float[Array, "*stack nodes tail d"] | None  # The tail correction: √v σ_α for each noise.
    indices: IndexSet = eqx.field(static=True)
    # In place of the tail: the rows of d further Gaussians.
    remainder: Float[Array, "*stack d d"] | None = None
    # 0, with what the covariance's derivative in time has beyond that of the coefficients.
    covariance_tangent: Float[Array, "*stack d d"] | None = None
    domain: Domain | None = None  # Where it is given, statistics keep to it.

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def all_indices(self) -> IndexSet:
        """The rows of `centred`."""
        if self.remainder is not None:
            return with_gaussians(self.indices, self.remainder.shape[-1])
        return self.indices if self.tail is None else with_tail(self.indices)

    @property
    def centred(self) -> Float[Array, "nodes rows d"]:
        """The coefficients of X − mean, tail included."""
        rows = jnp.concatenate(self._parts(), axis=1)
        if self.covariance_tangent is None:
            return rows
        growth = safe_divide(jnp.diagonal(self.covariance_tangent), self._spread())
        return rows * jnp.sqrt(1 + growth)[None, None]

    def variance(self) -> Float[Array, " d"]:
        return self._spread() + (
            0 if self.covariance_tangent is None else jnp.diagonal(self.covariance_tangent)
        )

    def covariance(self) -> Float[Array, "d d"]:
        rows = jnp.concatenate(self._parts(), axis=1)
        own = einsum("j,jad,jae->de", self.weights, rows, rows)
        return own if self.covariance_tangent is None else own + self.covariance_tangent

    def variance_by_order(self) -> Float[Array, "orders d"]:
        """From order 0, which is the spread between the nodes, with the tail."""
        squares = jnp.sum(self.weights[:, None, None] * self.centred**2, axis=0)
        indices = self.all_indices
        return jax.ops.segment_sum(squares, mi.orders(indices._factors), indices.order + 1)

    def at(self, xi: Float[Array, "columns points"]) -> Float[Array, "nodes points d"]:
        """X − mean for given Gaussians."""
        values = psi(self.all_indices, jnp.asarray(xi, self.mean.dtype))
        return einsum("jad,aq->jqd", self.centred, values)

    def _spread(self) -> Float[Array, " d"]:
        squares = sum(jnp.sum(part * part, axis=1) for part in self._parts())
        return jnp.sum(self.weights[:, None] * squares, axis=0)

    def _parts(self) -> list[Array]:
        tail = self.tail if self.remainder is None else self.remainder[None]
        parts = [self.offsets[:, None], self.coefficients[:, 1:]]
        return parts if tail is None else [*parts, tail]
