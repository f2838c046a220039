"""The law as weighted points: what the methods that take short steps give."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._model.domain import Domain
from .._support.numerics import einsum


class Spans(NamedTuple):
    """Masses that are spread evenly over intervals. One of no width is an atom."""

    masses: Float[Array, "*stack spans"]
    low: Float[Array, "*stack spans"]
    high: Float[Array, "*stack spans"]


class Parts(NamedTuple):
    """A law between walls: the paths that are alive, and then those that each wall has absorbed."""

    masses: Float[Array, "*stack parts"]
    clouds: tuple["Cloud", ...]
    spans: Spans  # Where across the walls the absorbed paths lie.
    levels: Float[Array, "*stack walls"]
    rates: Float[Array, "*stack absorbing"]
    doubts: Float[Array, "*stack absorbing"]  # About the errors of the rates.
    unseen: Float[Array, "*stack"]  # About the mass whose steps were too long to follow a wall.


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
    parts: Parts | None = None
    domain: Domain | None = None

    @property
    def positive(self) -> tuple[Float[Array, "d own"], Float[Array, " own"]]:
        """The offsets and weights of the law that needs no negative weights."""
        weights = self.weights[: self.size]
        return self.offsets[:, : self.size], weights / weights.sum()

    def component(self, i: int) -> "Cloud":
        """The points of one component alone."""
        tangent = jax.tree.map(lambda a: a[i, i][None, None], self.covariance_tangent)
        return Cloud(
            self.mean[i, None], self.weights, self.offsets[i, None], self.size, None, tangent
        )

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


def mixed(
    masses: Float[Array, " parts"],
    clouds: Sequence[Cloud],
    earlier: PyTree = None,
    parts: Parts | None = None,
) -> Cloud:
    """The mixture of some clouds."""
    means = jnp.stack([cloud.mean for cloud in clouds])
    heaviest = means[jnp.argmax(masses)]
    shift = einsum("p,pd->d", masses, means - heaviest[None])
    weights = [mass * cloud.weights for mass, cloud in zip(masses, clouds, strict=True)]
    offsets = [(cloud.mean - heaviest - shift)[:, None] + cloud.offsets for cloud in clouds]

    def positive_first(arrays: list[Array]) -> Array:
        halves = (jnp.split(a, [cloud.size], -1) for a, cloud in zip(arrays, clouds, strict=True))
        return jnp.concatenate([a for half in zip(*halves, strict=True) for a in half], -1)

    size = sum(cloud.size for cloud in clouds)
    weights, offsets = positive_first(weights), positive_first(offsets)
    return Cloud(heaviest + shift, weights, offsets, size, earlier, None, parts)
