"""Weighted points between walls, and the density of the component that meets them.

The smoothing of `cloud` assumes a law without ends, and would leak mass through a wall. So that one
component is smoothed here, into a `Density` on a mesh that ends at the walls.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._expansion.elements import WEIGHTS, Mesh, Positions, legendre_at
from .._model.edges import Domain
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .cloud import Cloud, Draws, mixed, smooth_law
from .conditionals import conditionals
from .density import Density, Spans
from .law import Answer, Doubts, Exits, Keys, Law, Marginal, Query

ELEMENTS = 32  # More cost time, and gain nothing once the smoothing limits the density.
# The degree of the polynomial that corrects the smoothing. A higher one mends finer errors, and
# takes up more of the points' noise.
DEGREE = 5
# Mirror images reach about so many standard deviations beyond a wall. Longer ones keep their own
# end further from the wall, and make a wider law, which the windows resolve less finely.
FADING = 1.0
REACH = 7.0  # The density ends at the quantiles of so many standard deviations.

Pair = Float[Array, " 2"]


class Walled(Cloud):
    """A cloud of all paths, with separate clouds of the living and of each wall's absorbed."""

    masses: Float[Array, "*stack parts"] = eqx.field(kw_only=True)
    clouds: tuple[Cloud, ...] = eqx.field(kw_only=True)
    stopped: Spans = eqx.field(kw_only=True)  # Where across the walls the absorbed paths lie.
    record: Exits = eqx.field(kw_only=True)
    # 1 where noise carries paths into an absorbing wall, so that the density is 0 there.
    vanishes: Float[Array, "*stack 2"] = eqx.field(kw_only=True)
    # About the mass whose steps were too long to follow a wall.
    unseen: Float[Array, "*stack"] = eqx.field(kw_only=True)
    component: int = eqx.field(kw_only=True, static=True)

    @property
    def exits(self) -> Exits:
        return self.record

    def marginal(self, kind: Marginal, query: Query) -> Answer:
        across = self._across().marginal(kind, query)
        return across if len(self.mean) == 1 else self._with(super().marginal(kind, query), across)

    def sample(self, keys: Keys) -> tuple[Draws, Doubts]:
        q = self._levels(keys)
        across = self._across().marginal("quantile", q[:, self.component])
        return across if len(self.mean) == 1 else self._with(self._at_levels(q), across)

    def smoothed(self, i: int) -> Law:
        return self._across() if i == self.component else super().smoothed(i)

    def parts(self, alive: bool) -> list[tuple[Array, Law]]:
        if not alive and self.mean.shape[-1] == 1:
            return super().parts(alive)
        first = self.clouds[0]
        living = dataclasses.replace(
            self,
            **{name: getattr(first, name) for name in ("mean", "weights", "offsets", "count")},
            covariance_tangent=None,
            masses=jnp.ones_like(self.masses[..., :1]),
            clouds=(first,),
            stopped=jax.tree.map(lambda a: a[..., :0], self.stopped),
        )
        laws = [living] if alive else [living, *self.clouds[1:]]
        return [(self.masses[..., n], law) for n, law in enumerate(laws)]

    def stand_in(self, failed: Bool[Array, ""]) -> "Walled":
        clouds = tuple(cloud.stand_in(failed) for cloud in self.clouds)
        return dataclasses.replace(super().stand_in(failed), clouds=clouds)

    def _with(self, others: Answer, across: tuple[Array, Doubts]) -> Answer:
        """Put the answer for the component that meets the walls among those of the others."""
        return jax.tree.map(lambda a, b: a.at[..., self.component].set(b[..., 0]), others, across)

    def _across(self) -> Density:
        """Return the law of the component that meets the walls, absorbed paths included."""
        i, ends, alive = self.component, self.record.levels, self.clouds[0]
        if self.domain is not None:
            ends = _inside(ends, self.domain.ends[:, i])
        cloud = Cloud(alive.mean[i, None], alive.weights, alive.offsets[i, None], alive.count)
        law, share = _density(cloud, ends, self.vanishes > 0), self.masses[0]
        return dataclasses.replace(
            law,
            mean=self.mean[i, None],
            weights=share * law.weights,
            atoms=law.atoms._replace(masses=share * law.atoms.masses),
            stopped=self.stopped,
            doubt=share * law.doubt,
            covariance_tangent=jax.tree.map(lambda a: a[i, i][None, None], self.covariance_tangent),
        )


def _density(cloud: Cloud, ends: Pair, vanishes: Bool[Array, " 2"]) -> Density:
    """Return the density p of a scalar cloud between walls, at some of which it `vanishes`.

    Smoothing needs a law that goes on through the walls. So p is written as s q, where s is a known
    factor that rises like the distance from each wall at which p vanishes, and tends to 1. Dividing
    the weights by s gives points of q, which does not vanish. With its mirror images added, q is
    even about each wall. That law is smoothed and multiplied by s, which gives a first density p̃.

    Mirroring makes q flat at a wall, which is wrong if there is a drift. To mend that, let F be the
    cdf of p̃, and g the density of F(X) on [0, 1]. Then p(x) = p̃(x) g(F(x)) exactly. In the
    orthonormal Legendre polynomials φ, g has the coefficients E φ(F(X)), which are sums over the
    points. Its first terms are kept, as in Neyman's smooth test (Skandinavisk Aktuarietidskrift 20,
    1937), and the last two of them serve as a heuristic for the misplaced mass. Without g, a
    drifting Brownian motion's density is off by up to 3e-2 of its peak in place of 1e-2.

    Derivatives pass through those coefficients and the walls' levels, but not the smoothing.
    """
    fixed, unit = jax.lax.stop_gradient((cloud, safe_sqrt(cloud.variance()[0])))

    def slope(x: Positions, least: float) -> Positions:
        """Return the factor s. On a wall it is about `least`, so that it can divide."""
        gaps = safe_divide(x[None] - jnp.where(vanishes, ends, 0)[:, None], unit) ** 2 + least**2
        return jnp.where(vanishes[:, None], safe_sqrt(gaps / (1 + gaps)), 1).prod(axis=0)

    weights = fixed.weights / slope(fixed.mean + fixed.offsets[0], 0.02)
    shift = jnp.sum(weights * fixed.offsets[0]) / weights.sum()
    fixed = Cloud(fixed.mean + shift, weights / weights.sum(), fixed.offsets - shift, fixed.count)
    wider = _with_images(*jax.lax.stop_gradient((fixed, ends)))
    smooth = smooth_law(wider.mean[0], wider.offsets[0], wider.weights, wider.count)
    std = safe_sqrt(wider.variance()[0])
    std = jnp.where(std > 0, std, 1)
    mixture = conditionals(smooth.indices, smooth.weights, smooth.centred[..., 0] / std)

    # Half of the elements follow the quantiles, and the others are even.
    scores = np.linspace(-REACH, REACH, 4 * ELEMENTS + 1, dtype=ends.dtype)
    x = _inside(wider.mean + std * mixture.rough_quantile(jnp.asarray(scores)), ends)
    y = jax.lax.cummax(jax.lax.stop_gradient(x))
    index = jnp.pad(jnp.cumsum(jnp.diff(y) > 0, dtype=y.dtype), (1, 0))
    index = safe_divide(index, index[-1]) + safe_divide(y - y[0], y[-1] - y[0])
    inner = jnp.interp(np.linspace(0, 2, ELEMENTS + 1, dtype=y.dtype)[1:-1], index, y)
    mesh = Mesh(jnp.concatenate([x[:1], inner, x[-1:]]), jnp.zeros(ELEMENTS, y.dtype))
    nodes, volumes = mesh.places().ravel(), mesh.slopes() * WEIGHTS.astype(y.dtype)[None]

    # A law that is narrower than the rounding of its place is one point.
    random = unit > 4 * jnp.finfo(y.dtype).eps * jnp.abs(cloud.mean[0])
    none = jnp.zeros_like(ends)

    def law_of(density: Positions, doubt: Array) -> Density:
        masses = density.reshape(volumes.shape) * volumes
        total = masses.sum()
        held = random & (total > jnp.finfo(y.dtype).tiny ** (1 / 3))
        atoms = Spans.atoms((~held).astype(y.dtype)[None], _inside(cloud.mean, ends))
        masses, stopped = masses * safe_divide(1, held * total), Spans(*[none[:0]] * 4)
        domain = Domain(ends[:, None], 1 + none[:, None])
        return Density(cloud.mean, masses, mesh, none, atoms, stopped, held * doubt, domain=domain)

    density = mixture.tails((nodes - wider.mean) / std)[2] * slope(nodes, 0)
    rough, norms = law_of(density, none[0]), np.sqrt(2 * np.arange(DEGREE + 1, dtype=y.dtype) + 1)

    def polynomials(x: Positions) -> Float[Array, "degrees points"]:
        return legendre_at(rough.marginal("cdf", x)[0][:, 0], DEGREE) * norms[:, None]

    coefficients = einsum("kq,q->k", polynomials(cloud.mean + cloud.offsets[0]), cloud.weights)
    factor = jnp.maximum(einsum("k,kq->q", coefficients, polynomials(nodes)), 0)
    return law_of(density * factor, jnp.linalg.norm(jax.lax.stop_gradient(coefficients[-2:])) / 4)


def _with_images(cloud: Cloud, ends: Pair) -> Cloud:
    """Return the cloud mixed with its mirror image in each wall, which fades with the distance."""
    x, std = cloud.offsets[0], safe_sqrt(cloud.variance()[0])
    masses, clouds = [jnp.ones_like(std)], [cloud]
    for end in jnp.clip(ends - cloud.mean, -1e3 * std, 1e3 * std):
        weights = cloud.weights * jnp.exp(-(safe_divide(x - end, FADING * std) ** 4))
        mass = jnp.maximum(weights.sum(), 0)
        image = jnp.clip(2 * end - x, x.min() - 2 * FADING * std, x.max() + 2 * FADING * std)
        centre = safe_divide(jnp.sum(weights * image), mass)
        masses.append(mass)
        clouds.append(
            Cloud(
                cloud.mean + centre, safe_divide(weights, mass), (image - centre)[None], cloud.size
            )
        )
    return mixed(jnp.stack(masses) / sum(masses), clouds)


def _inside(x: Array, ends: Pair) -> Array:
    """Clip x to the ends. On an end, it has the derivatives of that end."""
    return jnp.where(x <= ends[0], ends[0], jnp.where(x >= ends[1], ends[1], x))
