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
from .._support.derivatives import nan_where, replace_where, tangent_only
from .._support.numerics import safe_sqrt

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
    """What the walls have absorbed up to one time. A pair holds the lower wall and the upper."""

    absorbed: Float[Array, "*stack 2"]
    rates: Float[Array, "*stack 2"]
    doubts: Float[Array, "*stack 2"]  # About the errors of the rates.
    lived: Float[Array, "*stack"]  # The mean time from t0 to absorption, counted up to now.
    levels: Float[Array, "*stack 2"]  # Where the walls are; infinite if there is none.
    # The mean square distance of the paths that are alive from the mean of all.
    spread: Float[Array, "*stack d"]


class Law(eqx.Module):
    """The law of X at one time."""

    mean: Float[Array, "*stack d"]
    weights: Float[Array, "..."]
    # Zeros that correct the covariance's derivatives, as in time, where those that follow from the
    # law's other numbers are poor.
    covariance_tangent: Float[Array, "*stack d d"] | None = eqx.field(default=None, kw_only=True)
    # The edges that the state cannot pass. If they are given, statistics keep within them.
    domain: Domain | None = eqx.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coefficients, points or nodes."""

    @property
    def exits(self) -> Exits | None:
        """What the walls have absorbed, or None without walls. The law may be a stack."""
        return None

    @property
    def discrete(self) -> bool:
        """Whether the cubature is the law's own few points, and so is rough across a kink."""
        return False

    @abc.abstractmethod
    def uncorrected_covariance(self) -> Float[Array, "d d"]:
        """Return the covariance without `covariance_tangent`, which changes only derivatives."""

    @abc.abstractmethod
    def uncorrected_variance(self) -> Float[Array, " d"]:
        """Return the diagonal of `uncorrected_covariance`, at less cost."""

    @abc.abstractmethod
    def central_moments(self, n: int) -> list[Float[Array, " d"]]:
        """Return E (X − mean)ⁱ for i from 3 to n."""

    @abc.abstractmethod
    def marginal(self, kind: Marginal, query: Query) -> Answer:
        """Return the pdf, the cdf or the quantile function of each component."""

    @abc.abstractmethod
    def cubature(self, rough: bool) -> Cubature:
        """Return points for the mean of a function, which is `rough` if it has kinks or jumps.

        A scalar's points then carry no derivatives, and lie in the middles of their masses.
        """

    @abc.abstractmethod
    def sample(self, keys: Keys) -> tuple[Float[Array, "n d"], Doubts]:
        """Return one draw for each key."""

    def smoothed(self, i: int) -> "Law":
        """Return component i of a `discrete` law as a smooth scalar law."""
        raise NotImplementedError

    @property
    def blurs(self) -> bool:
        """Whether its points are too few for a function that jumps across several components."""
        return False

    def blurred(self) -> "Law":
        """Return this law on many more points, if it `blurs`. The result has no derivatives."""
        return self

    @property
    def roughness(self) -> Float[Array, "*stack"] | None:
        """About how much of the density's mass is misplaced, if the law knows that itself."""
        return None

    def shaped_like(self, other: "Law", where: Bool[Array, ""]) -> Self:
        """Return this law with the other's smooth density in place of its own, `where` asked.

        It is for a mesh that starts from points, whose density at t0 would only show those points.
        """
        return self

    def parts(self, alive: bool) -> list[tuple[Array, "Law"]]:
        """Return the masses and laws that make up this stack, or its paths that are `alive`."""
        return [(jnp.ones_like(self.mean[..., 0]), self)]

    def stand_in(self, failed: Bool[Array, ""]) -> Self:
        """Turn the zeros that replace a failed law's numbers into a valid law."""
        even = failed.astype(self.mean.dtype) / self.weights.size
        return eqx.tree_at(
            lambda a: (a.mean, a.weights), self, (self.mean + failed, self.weights + even)
        )

    def variance(self) -> Float[Array, " d"]:
        variance, tangent = self.uncorrected_variance(), self.covariance_tangent
        return variance if tangent is None else variance + jnp.diagonal(tangent)

    def covariance(self) -> Float[Array, "d d"]:
        covariance, tangent = self.uncorrected_covariance(), self.covariance_tangent
        return covariance if tangent is None else covariance + tangent


L = TypeVar("L", bound=Law)


@functools.partial(compiled, static=(0, 1))
def each_time(function: Callable[..., T], width: int, law: Law, *query: Array) -> T:
    """Map a function over the leading axes, `width` laws at a time. It is NaN where one failed."""
    axes = law.mean.shape[:-1]

    def one(law: Law) -> T:
        law, failed = finite(law)
        return nan_where(function(law, *query), failed)

    results = map_each(one, flattened(law), width)
    return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), results)


def flattened(law: L) -> L:
    """Return the stack with one leading axis for all times and batches."""
    axes = law.mean.shape[:-1]
    if len(axes) == 1:
        return law
    return jax.tree.map(lambda a: a.reshape(math.prod(axes), *a.shape[len(axes) :]), law)


def finite(law: L) -> tuple[L, Bool[Array, ""]]:
    """Return the law, or a finite stand-in if the solve failed, and whether it failed."""
    failed = jnp.isnan(law.mean).any()
    law = jax.tree.map(lambda a: replace_where(a, failed, jnp.zeros_like(a)) if a.size else a, law)
    return law.stand_in(failed), failed


@compiled
def deviation(variance: Array) -> Array:
    """Return the root of a variance.

    Its slope at 0 is infinite. That is given as merely huge, so that its product with 0 is 0.
    """
    failed = jnp.isnan(variance)
    variance = replace_where(variance, failed, jnp.ones_like(variance))
    huge = jnp.finfo(variance.dtype).tiny ** -0.5
    return nan_where(
        safe_sqrt(variance) + jnp.where(variance == 0, huge * tangent_only(variance), 0), failed
    )


def raw_moment(law: Law, n: int) -> Float[Array, " d"]:
    """Return E Xⁿ, from the central moments by the binomial theorem."""
    central = [jnp.ones_like(law.mean), jnp.zeros_like(law.mean), law.variance()]
    central += law.central_moments(n) if n > 2 else []
    return sum(
        (float(math.comb(n, i)) * central[i] * law.mean ** (n - i) for i in range(n + 1)),
        0 * law.mean,
    )
