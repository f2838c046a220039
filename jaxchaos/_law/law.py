"""What every law can tell, whichever engine made it.

There are three: an `Expansion` in Wiener chaos, a `Cloud` of weighted points, and a `Density` on
spectral elements. A law holds X at one time, and a `Solution` stacks laws along leading axes. The
methods are those of one law, unless they say otherwise.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from .._model.edges import Domain
from .._support.chunks import map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_where, replace_where

Marginal = Literal["pdf", "cdf", "quantile"]
Query = Float[Array, " queries"]
Keys = Shaped[PRNGKeyArray, " n"]
T = TypeVar("T")


class Doubts(NamedTuple):
    """How far an answer is in doubt, in shares of 1 for each component."""

    # How far making an expansion monotone has moved its mean and its variance.
    distortion: Float[Array, "*stack"]
    edge: Float[Array, "*stack"]  # The mass next to an edge that is not resolved, if it matters.
    misplaced: Float[Array, "*stack"]  # The mass that a density may have in the wrong place.

    @staticmethod
    def only_misplaced(mass: Array) -> "Doubts":
        return Doubts(0 * mass, 0 * mass, mass)


Answer = tuple[Float[Array, "queries d"], Doubts]


class Cubature(NamedTuple):
    """Points and masses that stand for a law."""

    x: Float[Array, "*stack points d"]
    masses: Float[Array, "*stack points"]
    doubts: Doubts


class Exits(NamedTuple):
    """What the walls have absorbed by now. Each pair is of the lower wall and the upper."""

    absorbed: Float[Array, "*stack 2"]
    rates: Float[Array, "*stack 2"]
    doubts: Float[Array, "*stack 2"]  # About the errors of the rates.
    lived: Float[Array, "*stack"]  # The mean time from t0 to absorption, counted up to now.
    levels: Float[Array, "*stack 2"]  # Of the walls, infinite where there is none.
    # The mean square distance of the paths that are alive from the mean of all.
    spread: Float[Array, "*stack d"]


class Law(eqx.Module):
    """The law of X at one time."""

    mean: Float[Array, "*stack d"]
    weights: Float[Array, "..."]
    # 0, with what the covariance's derivative in time has beyond that of the law's other numbers.
    covariance_tangent: Float[Array, "*stack d d"] | None = eqx.field(default=None, kw_only=True)
    # Where it is given, statistics keep to it.
    domain: Domain | None = eqx.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coefficients, points or nodes."""

    @property
    def exits(self) -> Exits | None:
        """None without walls. The law may be a stack."""
        return None

    @property
    def discrete(self) -> bool:
        """Whether the cubature is the law's own few points, and so is rough across a kink."""
        return False

    @abc.abstractmethod
    def uncorrected_covariance(self) -> Float[Array, "d d"]:
        """The covariance without its `covariance_tangent`."""

    @abc.abstractmethod
    def uncorrected_variance(self) -> Float[Array, " d"]:
        """Its diagonal, at less cost."""

    @abc.abstractmethod
    def central_moments(self, n: int) -> list[Float[Array, " d"]]:
        """E (X − mean)ⁱ for i from 3 to n."""

    @abc.abstractmethod
    def marginal(self, kind: Marginal, query: Query) -> Answer:
        """The pdf, the cdf or the quantile function of each component."""

    @abc.abstractmethod
    def cubature(self, rough: bool) -> Cubature:
        """For the mean of a function, which is `rough` if it has kinks or jumps.

        A scalar's points then carry no derivatives, and lie in the middles of their masses.
        """

    @abc.abstractmethod
    def sample(self, keys: Keys) -> tuple[Float[Array, "n d"], Doubts]:
        """One draw for each key."""

    def smoothed(self, i: int) -> "Law":
        """Component i of a `discrete` law, as a law that is not."""
        raise NotImplementedError

    @property
    def blurs(self) -> bool:
        """Whether its points are too few for a function that jumps across several components."""
        return False

    def blurred(self) -> "Law":
        """Return a law that `blurs` on many more points. It has no derivatives."""
        return self

    @property
    def roughness(self) -> Float[Array, "*stack"] | None:
        """About how much of the density's mass is misplaced, if the law knows that itself."""
        return None

    def shaped_like(self, other: "Law", where: Bool[Array, ""]) -> Self:
        """With the density of a smooth law, `where` this one's own would only show its points."""
        return self

    def parts(self, alive: bool) -> list[tuple[Array, "Law"]]:
        """Masses and laws that make up this stack, or its paths that are `alive`."""
        return [(jnp.ones_like(self.mean[..., 0]), self)]

    def stand_in(self, failed: Bool[Array, ""]) -> Self:
        """After a failure all numbers are set to 0. This makes them a law again."""
        even = failed.astype(self.mean.dtype) / self.weights.size
        return eqx.tree_at(
            lambda a: (a.mean, a.weights), self, (self.mean + failed, self.weights + even)
        )

    def variance(self) -> Float[Array, " d"]:
        own, tangent = self.uncorrected_variance(), self.covariance_tangent
        return own if tangent is None else own + jnp.diagonal(tangent)

    def covariance(self) -> Float[Array, "d d"]:
        own, tangent = self.uncorrected_covariance(), self.covariance_tangent
        return own if tangent is None else own + tangent


L = TypeVar("L", bound=Law)


@functools.partial(compiled, static=(0, 1))
def each_time(function: Callable[..., T], width: int, law: Law, *query: Array) -> T:
    """The function over the leading axes, `width` laws at a time. It is NaN where one failed."""
    axes = law.mean.shape[:-1]

    def one(law: Law) -> T:
        law, failed = finite(law)
        return nan_where(function(law, *query), failed)

    results = map_each(one, flattened(law), width)
    return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), results)


def flattened(law: L) -> L:
    """With one leading axis for all times and batches."""
    axes = law.mean.shape[:-1]
    if len(axes) == 1:
        return law
    return jax.tree.map(lambda a: a.reshape(math.prod(axes), *a.shape[len(axes) :]), law)


def finite(law: L) -> tuple[L, Bool[Array, ""]]:
    """Whether the solve failed, and then a stand-in on which statistics stay finite."""
    failed = jnp.isnan(law.mean).any()
    law = jax.tree.map(lambda a: replace_where(a, failed, jnp.zeros_like(a)) if a.size else a, law)
    return law.stand_in(failed), failed
