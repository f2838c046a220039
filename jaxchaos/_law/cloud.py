"""The law as weighted points: what the methods that take short steps give."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._support.numerics import einsum


class Cloud(eqx.Module):
    """X at one time, as offsets from its mean. A `Solution` stacks clouds along leading axes.

    The first `size` points are a law by themselves. Any others have negative weights, and
    extrapolate it to steps of length 0.
    """

    mean: Float[Array, "*stack d"]
    weights: Float[Array, "*stack points"]
    offsets: Float[Array, "*stack d points"]
    size: int = eqx.field(static=True)
    # What its method needs to give a scalar state's law as expansions, if it can.
    earlier: PyTree = None
    covariance_tangent: Float[Array, "*stack d d"] | None = None  # As in `Law`.

    @property
    def positive(self) -> tuple[Float[Array, "d own"], Float[Array, " own"]]:
        """The offsets and weights of the law that needs no negative weights."""
        weights = self.weights[: self.size]
        return self.offsets[:, : self.size], weights / weights.sum()

    def variance(self) -> Float[Array, " d"]:
        own = self.central_moment(2)
        return (
            own if self.covariance_tangent is None else own + jnp.diagonal(self.covariance_tangent)
        )

    def covariance(self) -> Float[Array, "d d"]:
        own = einsum("dq,eq->de", self.offsets * self.weights[None], self.offsets)
        return own if self.covariance_tangent is None else own + self.covariance_tangent

    def central_moment(self, n: int) -> Float[Array, " d"]:
        return jnp.sum(self.weights[None] * self.offsets**n, axis=1)
