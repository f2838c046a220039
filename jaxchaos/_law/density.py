"""A scalar law as a density on spectral elements, with the atoms that walls and edges add.

Each element has a coordinate s from 0 to 1, in which its mass per unit of s is a polynomial. That
is held by its values at the Gauss–Lobatto nodes. The pdf and the cdf come from its Legendre series,
and moments from the nodes' quadrature.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._expansion.elements import (
    DEGREE,
    TO_INTEGRAL,
    TO_SERIES,
    WEIGHTS,
    Mesh,
    Positions,
    legendre_at,
    outermost,
)
from .._model.edges import Domain
from .._support.chunks import map_chunks
from .._support.numerics import einsum, safe_divide, safe_sqrt
from .._support.roots import find_root
from .law import Answer, Cubature, Doubts, Exits, Keys, Law, Marginal, Query

CHUNK = 4096  # Queries at a time, which bounds the memory.
# A cubature has two points in each of so many cells. A kink then costs about 1e-8 of the spread. An
# element has at least the second number, and a wall's track the third. More cost calls of f.
CELLS, LEAST_CELLS, TRACK_CELLS = 8192, 128, 2048
# The least and the largest power that the mass next to an edge may go like. The mass there is
# divided by the power, so the least only keeps it finite. A true power below it is taken as that.
POWERS = 1e-9, 50.0


class Spans(NamedTuple):
    """Masses that are spread evenly from `low` to `high`. One of no width is an atom.

    Moments take each mass at its `place`, which is more exact than the middle.
    """

    masses: Float[Array, "*stack spans"]
    place: Float[Array, "*stack spans"]
    low: Float[Array, "*stack spans"]
    high: Float[Array, "*stack spans"]

    @staticmethod
    def atoms(masses: Array, place: Array) -> "Spans":
        return Spans(masses, place, place, place)

    def at(self, x: Positions) -> tuple[Positions, Positions]:
        """Return the cdf and the density of these masses."""
        masses, _, low, high = (a[None] for a in self)
        inside = (x[:, None] >= low) & (x[:, None] < high)
        density = inside * safe_divide(masses, high - low)
        partly = density * (jnp.where(inside, x[:, None], low) - low)
        return jnp.where(x[:, None] >= high, masses, partly).sum(axis=1), density.sum(axis=1)


def together(*spans: Spans) -> Spans:
    """Join several sets of spans into one."""
    return jax.tree.map(lambda *a: jnp.concatenate(a, axis=-1), *spans)


class Density(Law):
    """The mass that each element gives each of its nodes, and some spans.

    A node's mass over its weight in the quadrature is the density there. Next to an edge the
    density is a power of the distance, which no polynomial follows, so the last element is tiny
    and holds just that power.
    """

    weights: Float[Array, "*stack elements nodes"]
    mesh: Mesh
    singular: Float[Array, "*stack 2"]  # 1 where the mesh ends at an edge, and otherwise 0.
    atoms: Spans  # Live paths that an edge holds, or that are still at the start.
    stopped: Spans  # Where the absorbed paths lie.
    doubt: Float[Array, "*stack"]  # About how much of the mass is misplaced.
    record: Exits | None = None

    @property
    def size(self) -> int:
        return self.mesh.size

    @property
    def exits(self) -> Exits | None:
        return self.record

    @property
    def roughness(self) -> Float[Array, "*stack"]:
        return self.doubt

    def uncorrected_variance(self) -> Float[Array, " 1"]:
        return self.moment_about(self.mean[0], 2)[None]

    def uncorrected_covariance(self) -> Float[Array, "1 1"]:
        return self.uncorrected_variance()[None]

    def central_moments(self, n: int) -> list[Float[Array, " 1"]]:
        return [self.moment_about(self.mean[0], i)[None] for i in range(3, n + 1)]

    def moment_about(self, origin: Array, n: int) -> Float[Array, ""]:
        """Return E (X − origin)ⁿ."""
        spans = self._spans
        nodes = jnp.sum(self.weights * self.mesh.places(origin=origin) ** n)
        return nodes + jnp.sum(spans.masses * (spans.place - origin) ** n)

    def centred(self) -> "Density":
        """Return the law with its mean filled in, summed from a heavy place to keep the digits."""
        spans = self._spans
        masses = jnp.append(self.weights.sum(axis=1), spans.masses)
        origin = jnp.append(self.mesh.ends[1:], spans.place)[jnp.argmax(masses)]
        origin = jax.lax.stop_gradient(origin)
        return dataclasses.replace(self, mean=(origin + self.moment_about(origin, 1))[None])

    def unresolved(self) -> Float[Array, ""]:
        """Estimate how much mass is misplaced, by the terms that would follow in each series.

        An element's mass per unit of s is Σ c_n P_n(s), so each |c_n| bounds the mass that its term
        moves. The terms are taken in pairs, as a symmetric density lacks every other one. If the
        last two pairs have the sizes A and B and the decay is geometric, the next has B · B/A. A
        series that does not decay is taken to go on at B.

        An element on an edge holds only a power of the distance. The factor beside that power
        changes across it by about its width over the standard deviation, and so much of its mass is
        counted.

        The factors 1/4 and 3 are tuned, such that the sum is about the density's error as a share
        of its peak. Larger ones would warn sooner, also of densities that are good.
        """
        law = jax.lax.stop_gradient(self)
        maps, count = (TO_SERIES / WEIGHTS)[-4:].astype(law.mean.dtype), len(law.weights)
        terms = jnp.abs(einsum("dn,en->de", maps, law.weights))
        before, last = terms.reshape(2, 2, count).sum(axis=1)
        series = last * jnp.minimum(safe_divide(last, before), 1) / 4
        on_edge = outermost(law.singular > 0, count)
        widths = safe_divide(jnp.diff(law.mesh.ends), safe_sqrt(law.uncorrected_variance()))
        power = 3 * jnp.abs(law.weights.sum(axis=1)) * jnp.minimum(widths, 1)
        return jnp.where(on_edge, power, series).sum()

    def distance(self, other: "Density") -> Float[Array, ""]:
        """Return about ∫ |p − q| for the two densities, from five points in each element."""
        x = self.mesh.places(np.array([0.1, 0.3, 0.5, 0.7, 0.9]))
        gaps = jnp.abs(self._within(x.ravel())[2] - other._within(x.ravel())[2]).reshape(x.shape)
        return jnp.sum(gaps * jnp.diff(self.mesh.places(np.linspace(0, 1, 6))))

    def marginal(self, kind: Marginal, query: Query) -> Answer:
        if kind == "quantile":
            values = self._quantile(query)
        else:
            below, density = map_chunks(lambda x: self._at(x), query, CHUNK)
            values = jnp.clip(below, 0, 1) if kind == "cdf" else jnp.maximum(density, 0)
        return values[:, None], self._doubts

    def cubature(self, rough: bool) -> Cubature:
        """Return points in cells that are fixed but for the ends, so the masses carry slopes."""
        fixed = jax.lax.stop_gradient(self.mesh)
        shares = np.linspace(0, 1, max(CELLS // len(fixed.stretch), LEAST_CELLS) + 1)
        inner = fixed.places(shares)[:, :-1].ravel()[1:]
        # Elements that only fill up the mesh lie on its end, and move with it.
        inner = jnp.where(inner < fixed.ends[-1], inner, self.mesh.ends[-1])
        borders = jnp.concatenate([self.mesh.ends[:1], inner, self.mesh.ends[-1:]])
        spans, parts = self._spans, [self.cells(borders)]
        # A wall has moved, and left its absorbed mass along a track, which gets cells too. With
        # each span as one point, P(X ≤ c) on a track is off by 2e-3 in place of 2e-4.
        if rough and len(self.stopped.masses) > 2:
            first = jnp.where(spans.masses > 0, spans.low, spans.high.max()).min()
            last = jnp.where(spans.masses > 0, spans.high, first).max()
            borders = jax.lax.stop_gradient(jnp.linspace(first, last, TRACK_CELLS + 1))
            borders = borders.at[0].set(first).at[-1].set(last)
            narrow = spans.high - spans.low <= 2 * (last - first) / TRACK_CELLS
            wide = spans._replace(masses=jnp.where(narrow, 0, spans.masses))
            parts.append(((borders[1:] + borders[:-1]) / 2, jnp.diff(wide.at(borders)[0])))
            spans = spans._replace(masses=jnp.where(narrow, spans.masses, 0))
        x, masses = map(jnp.concatenate, zip(*parts, (spans.place, spans.masses), strict=True))
        return Cubature(x[:, None], masses, self._doubts)

    def cells(self, borders: Float[Array, " borders"]) -> tuple[Positions, Positions]:
        """Return Gauss's two points in each cell, with the masses that the cell's halves imply.

        Take the density as a + bs for s in [−1, 1]. The halves then hold a ∓ b/2, and Gauss's
        points at ∓1/√3 get a ∓ b/√3: the mean of the halves, and their difference over √3.
        """
        middles, widths = (borders[1:] + borders[:-1]) / 2, jnp.diff(borders)
        places = jnp.append(jnp.stack([borders[:-1], middles], axis=1), borders[-1])
        element, within, _ = self._within(places)
        # Whole elements cancel before they are added, which keeps the digits of a far tail.
        before = jnp.pad(jnp.cumsum(self.weights.sum(axis=1)), (1, 0))
        halves = (jnp.diff(before[element]) + jnp.diff(within)).reshape(-1, 2)
        sides = np.array([[-1, 1]], borders.dtype) / 3**0.5
        masses = halves.mean(axis=1, keepdims=True) + sides * jnp.diff(halves)
        return (middles[:, None] + sides * widths[:, None] / 2).ravel(), masses.ravel()

    def sample(self, keys: Keys) -> tuple[Float[Array, "n 1"], Doubts]:
        dtype = self.mean.dtype
        q = jax.vmap(lambda key: jax.random.uniform(key, (), dtype, jnp.finfo(dtype).eps))(keys)
        return self.marginal("quantile", q)

    def parts(self, alive: bool) -> list[tuple[Array, Law]]:
        if not alive or self.record is None:
            return super().parts(alive)
        mass = self.weights.sum(axis=(-2, -1)) + self.atoms.masses.sum(axis=-1)
        mass = jnp.where(mass > jnp.finfo(mass.dtype).tiny ** (1 / 3), mass, 0 * mass)
        scale = safe_divide(1, mass)[..., None]
        atoms = jnp.where(scale == 0, 1 / self.atoms.masses.shape[-1], self.atoms.masses * scale)
        living = dataclasses.replace(
            self,
            weights=self.weights * scale[..., None],
            atoms=self.atoms._replace(masses=atoms),
            stopped=jax.tree.map(lambda a: a[..., :0], self.stopped),
        )
        return [(mass, living)]

    def shaped_like(self, other: Law, where: Bool[Array, ""]) -> "Density":
        density = other.marginal("pdf", self.mesh.places().ravel())[0].reshape(self.weights.shape)
        masses = density * self.mesh.slopes() * WEIGHTS.astype(density.dtype)[None]
        where, scale = where & (masses.sum() > 0), safe_divide(self.weights.sum(), masses.sum())
        weights = jnp.where(where, masses * scale, self.weights)
        return dataclasses.replace(self, weights=weights, doubt=jnp.where(where, 0, self.doubt))

    def stand_in(self, failed: Bool[Array, ""]) -> "Density":
        law, count = super().stand_in(failed), len(self.mesh.ends)
        ends = law.mesh.ends + failed * np.linspace(0.5, 1.5, count, dtype=law.mean.dtype)
        return dataclasses.replace(law, mesh=law.mesh._replace(ends=ends))

    @property
    def _spans(self) -> Spans:
        return together(self.atoms, self.stopped)

    @property
    def _doubts(self) -> Doubts:
        return Doubts.only_misplaced(self.doubt[None])

    def _at(self, x: Positions) -> tuple[Positions, Positions]:
        """Return the cdf and the density of the whole law."""
        element, within, density = self._within(x)
        below = jnp.pad(jnp.cumsum(self.weights.sum(axis=1)), (1, 0))[element] + within
        first, last = self.mesh.ends[0], self.mesh.ends[-1]
        below, density = jnp.where(x < first, 0, below), jnp.where(x > last, 0, density)
        others, unknown = self._spans.at(x), jnp.where(jnp.isnan(x), x, 0)
        return below + others[0] + unknown, jnp.where(x < first, 0, density) + others[1] + unknown

    def _within(self, x: Positions) -> tuple[Int[Array, " points"], Positions, Positions]:
        """Return each point's element, its mass up to the point, and the density there."""
        mesh, x = self.mesh, self.mesh.confined(x)
        element = mesh.element_of(x)
        s, slope = mesh.coordinate(element, x)
        maps = np.stack([TO_INTEGRAL, np.pad(TO_SERIES, ((0, 1), (0, 0)))]) / WEIGHTS
        series = einsum("kdn,en->kde", maps.astype(x.dtype), self.weights)[..., element]
        below, density = jnp.sum(series * legendre_at(s, DEGREE + 1)[None], axis=1)

        upper, power, mass, width = self._power_in(element)
        distance = jnp.where(upper, mesh.ends[-1] - x, x - mesh.ends[0])
        share = jnp.where((power > 0) & (distance > 0), safe_divide(distance, width), 1)
        raised = jnp.where(distance > 0, mass * share**power, 0)
        below = jnp.where(power > 0, jnp.where(upper, mass - raised, raised), below)
        density = jnp.where(power > 0, power * safe_divide(raised, distance), density * slope)
        return element, below, density

    def _power_in(
        self, element: Int[Array, " points"]
    ) -> tuple[Array, Positions, Positions, Positions]:
        """Return whether an element is the upper one, its power or 0, its mass and its width.

        On an edge the mass within the distance r is M (r/h)^p, for an element of mass M and width
        h. At the inner end the mass per unit of s is then pM, which gives the power p.
        """
        mesh, masses = self.mesh, self.weights.sum(axis=1)[element]
        upper = mesh.ends[element + 1] == mesh.ends[-1]
        singular = jnp.where(upper, self.singular[1], (element == 0) * self.singular[0]) > 0
        inner = jnp.where(upper, self.weights[element, 0], self.weights[element, -1])
        power = jnp.clip(safe_divide(inner / WEIGHTS[0].item(), masses), *POWERS)
        return upper, jnp.where(singular, power, 0), masses, jnp.diff(mesh.ends)[element]

    def _quantile(self, q: Positions) -> Positions:
        """Return the quantiles. Those at 0 and 1 are the ends of the domain."""
        fixed = jax.lax.stop_gradient(self)
        spans, nodes = fixed._spans, fixed.mesh.places()[:, ::2].ravel()
        places = jnp.sort(jnp.concatenate([nodes, spans.low, spans.high]))
        below = jax.lax.cummax(fixed._at(places)[0])
        x = map_chunks(lambda q: self._inverse(places, below, q), q * below[-1], CHUNK)
        held, (low, high) = spans.masses > 0, cast(Domain, self.domain).ends[:, 0]
        low = jnp.minimum(low, jnp.where(held, self._spans.low, jnp.inf).min())
        high = jnp.maximum(high, jnp.where(held, self._spans.high, -jnp.inf).max())
        random = fixed.weights.sum() > 0  # A law that is one point ends there.
        return jnp.where(random & (q <= 0), low, jnp.where(random & (q >= 1), high, x))

    def _inverse(self, places: Array, below: Array, q: Positions) -> Positions:
        """Invert the cdf, which is `below` at `places` that hold all ends of elements and spans."""
        j = jnp.searchsorted(below, jnp.clip(q, jnp.finfo(q.dtype).tiny, below[-1]))
        before = jnp.maximum(j - 1, 0)
        low, width, rise = places[before], places[j] - places[before], below[j] - below[before]
        masses, _, first, last = self._spans
        atoms = jnp.where(first[None] == places[j][:, None], (masses * (first == last))[None], 0)
        atom = jax.lax.stop_gradient(atoms).sum(axis=1)
        on_atom = (atom > 0) & (q >= below[j] - atom)
        scale = safe_divide(1, jnp.where(on_atom, 0, rise - atom))
        guess = jax.lax.stop_gradient((q - below[before]) * scale)
        parts = self, low, width, q, scale
        x = low + width * find_root(_miss, parts, guess, 0 * guess, 1 + 0 * guess)

        # Next to an edge a quantile may be far below the rounding of its element's width.
        element, ends = self.mesh.element_of(low + width / 2), self.mesh.ends
        upper, power, mass, length = self._power_in(element)
        steep = (power > 0) & ~on_atom & (low >= ends[0]) & (low < ends[-1])
        share = safe_divide(q - self._at(ends[element])[0], mass)
        share = jnp.where(steep, jnp.where(upper, 1 - share, share), 1)
        distance = length * jnp.clip(share, jnp.finfo(q.dtype).tiny ** 0.5, 1) ** safe_divide(
            1, power
        )
        x = jnp.where(steep, jnp.where(upper, ends[-1] - distance, ends[0] + distance), x)
        return jnp.where(on_atom, first[jnp.argmax(atoms, axis=1)], x)


def _miss(
    parts: tuple[Density, Array, Array, Array, Array], share: Positions
) -> tuple[Positions, Positions]:
    """Return the scaled excess of the cdf over q at a share of the bracket, and its slope."""
    law, low, width, q, scale = parts
    below, density = law._at(low + width * share)
    return (below - q) * scale, density * width * scale
