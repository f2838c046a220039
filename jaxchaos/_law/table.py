"""The law of one component as a table, which ends at its walls and edges and holds their atoms."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.chunks import map_chunks
from .._support.numerics import safe_divide
from .cloud import Spans
from .roots import find_root

CHUNK = 4096
CELLS_PER_PIECE, SPAN_CELLS = 128, 2048

Points = Float[Array, " points"]
Places = Float[Array, " places"]
Pieces = Int[Array, " points"]


class Table(eqx.Module):
    """Pieces on which the cdf is a rising cubic, and some spans. Its mass is at most 1."""

    mean: Float[Array, "*stack 1"]  # Of the law that it is part of.
    knots: Float[Array, "*stack knots"]
    weights: Float[Array, "*stack pieces"]
    density: Float[Array, "*stack knots"]
    # On the first and the last piece, the mass within d of the end may go like a power below 1.
    powers: Float[Array, "*stack 2"]
    ends: Float[Array, "*stack 2"]  # Of where the pieces could lie, or infinite.
    spans: Spans
    doubt: Float[Array, "*stack"]  # About how much of its mass is misplaced.

    def part_of(self, share: Array, others: Spans | None) -> "Table":
        """With only this share of its mass, and the other spans."""
        spans = self.spans._replace(masses=share * self.spans.masses)
        spans = spans if others is None else Spans(*map(jnp.append, spans, others))
        scaled = {name: share * getattr(self, name) for name in ("weights", "density", "doubt")}
        return dataclasses.replace(self, spans=spans, **scaled)

    def pdf(self, x: Points) -> Points:
        return map_chunks(lambda y: self._at(y)[1], x, CHUNK)

    def cdf(self, x: Points) -> Points:
        return jnp.minimum(map_chunks(lambda y: self._at(y)[0], x, CHUNK), 1)

    def quantile(self, q: Points) -> Points:
        fixed = jax.lax.stop_gradient(self)
        places = jnp.sort(jnp.concatenate([fixed.knots, fixed.spans.low, fixed.spans.high]))
        below = jax.lax.cummax(fixed._at(places)[0])
        x = map_chunks(lambda q: self._inverse(places, below, q), q * below[-1], CHUNK)
        held = fixed.spans.masses > 0
        low = jnp.minimum(self.ends[0], jnp.where(held, self.spans.low, jnp.inf).min())
        high = jnp.maximum(self.ends[1], jnp.where(held, self.spans.high, -jnp.inf).max())
        # A law that is one point ends there.
        random = fixed.weights.sum() > 0
        return jnp.where(random & (q <= 0), low, jnp.where(random & (q >= 1), high, x))

    def cells(self) -> tuple[Points, Points]:
        """Points and masses for the midpoint rule.

        But for those at an end the cells are fixed, so derivatives pass through their masses.
        """
        count, fixed = len(self.weights), jax.lax.stop_gradient(self.knots)
        shares = np.linspace(0, 1, CELLS_PER_PIECE + 1, dtype=fixed.dtype)[None]
        borders = fixed[:-1, None] + jnp.diff(fixed)[:, None] * shares
        borders = borders.at[0, 0].set(self.knots[0]).at[-1, -1].set(self.knots[-1])
        pieces = jnp.repeat(jnp.arange(count), CELLS_PER_PIECE + 1)
        below = self._within(pieces, borders.ravel())[0].reshape(borders.shape)
        found = [((borders[:, 1:] + borders[:, :-1]) / 2).ravel(), jnp.diff(below).ravel()]
        masses, low, high = self.spans
        narrow = jnp.ones(len(masses), bool)
        if len(masses) > 8:  # The wall moves.
            first = jnp.where(masses > 0, low, high.max()).min()
            last = jnp.where(masses > 0, high, first).max()
            borders = jax.lax.stop_gradient(jnp.linspace(first, last, SPAN_CELLS + 1))
            borders = borders.at[0].set(first).at[-1].set(last)
            narrow = high - low <= 2 * (last - first) / SPAN_CELLS
            wide = self.spans._replace(masses=jnp.where(narrow, 0, masses))
            more = (borders[1:] + borders[:-1]) / 2, jnp.diff(_of_spans(wide, borders)[0])
            found = list(map(jnp.append, found, more))
        atoms = (low + high) / 2, jnp.where(narrow, masses, 0)
        return jnp.append(found[0], atoms[0]), jnp.append(found[1], atoms[1])

    def _at(self, x: Points) -> tuple[Points, Points]:
        """The cdf and the density."""
        first, last = self.knots[0], self.knots[-1]
        inner = jnp.where(x < first, first, jnp.where(x > last, last, x))
        k = jnp.searchsorted(self.knots[1:-1], inner, side="right")
        below, density = self._within(k, inner)
        below += jnp.pad(jnp.cumsum(self.weights), (1, 0))[k]
        below, density = jnp.where(x < first, 0, below), jnp.where(x == inner, density, 0)
        others = _of_spans(self.spans, x)
        return jnp.where(jnp.isnan(x), x, below + others[0]), density + others[1] + 0 * inner

    def _within(self, k: Pieces, x: Points) -> tuple[Points, Points]:
        """The mass of a piece up to x, and the density there."""
        width, mass = self.knots[k + 1] - self.knots[k], self.weights[k]
        s = jnp.where(width > 0, safe_divide(x - self.knots[k], width), 1)
        left, right = (jnp.minimum(self.density[k + n] * width, 3 * mass) for n in (0, 1))
        below = mass * s * s * (3 - 2 * s) + s * (1 - s) * (left * (1 - s) - right * s)
        slope = 6 * mass * s * (1 - s) + left * (1 - s) * (1 - 3 * s) - right * s * (2 - 3 * s)
        upper, power = self._power_of(k)
        s = jnp.where(upper, safe_divide(self.knots[-1] - x, width), s)
        raised = mass * jnp.where(s > 0, jnp.where((power < 1) & (s > 0), s, 1) ** power, 0)
        below = jnp.where(power < 1, jnp.where(upper, mass - raised, raised), below)
        slope = jnp.where(power < 1, power * safe_divide(raised, s), slope)
        return below, safe_divide(slope, width)

    def _power_of(self, k: Pieces) -> tuple[Array, Points]:
        upper = k == len(self.weights) - 1
        return upper, jnp.where(k == 0, self.powers[0], jnp.where(upper, self.powers[1], 1))

    def _inverse(self, places: Places, below: Places, q: Points) -> Points:
        """`below` is the cdf at the `places`, which are all the knots and ends of spans."""
        j = jnp.searchsorted(below, jnp.clip(q, jnp.finfo(q.dtype).tiny, below[-1]))
        before = jnp.maximum(j - 1, 0)
        low, width, rise = places[before], places[j] - places[before], below[j] - below[before]
        masses, first, last = self.spans
        atoms = jnp.where(first[None] == places[j][:, None], (masses * (first == last))[None], 0)
        atom = jax.lax.stop_gradient(atoms).sum(axis=1)
        on_atom = (atom > 0) & (q >= below[j] - atom)
        scale = safe_divide(1, jnp.where(on_atom, 0, rise - atom))
        guess = jax.lax.stop_gradient((q - below[before]) * scale)
        parts = self, low, width, q, scale
        x = low + width * find_root(_miss, parts, guess, 0 * guess, 1 + 0 * guess)
        # Next to an edge a quantile may be far below the rounding of its piece's width.
        k = jnp.searchsorted(self.knots[1:-1], low + width / 2)
        upper, power = self._power_of(k)
        steep = (power < 1) & ~on_atom & (width > 0)
        share = safe_divide(q - self._at(self.knots[k])[0], self.weights[k])
        share = jnp.where(steep, jnp.where(upper, 1 - share, share), 1)
        share = jnp.clip(share, jnp.finfo(q.dtype).tiny ** 0.5, 1) ** safe_divide(1, power)
        distance = (self.knots[k + 1] - self.knots[k]) * share
        x = jnp.where(
            steep, jnp.where(upper, self.knots[-1] - distance, self.knots[0] + distance), x
        )
        return jnp.where(on_atom, first[jnp.argmax(atoms, axis=1)], x)


def _miss(parts: tuple[Table, Array, Array, Array, Array], share: Points) -> tuple[Points, Points]:
    table, low, width, q, scale = parts
    below, density = table._at(low + width * share)
    return (below - q) * scale, density * width * scale


def _of_spans(spans: Spans, x: Points) -> tuple[Points, Points]:
    """The cdf and the density."""
    masses, low, high = (a[None] for a in spans)
    inside = (x[:, None] >= low) & (x[:, None] < high)
    density = inside * safe_divide(masses, high - low)
    below = jnp.where(
        x[:, None] >= high, masses, density * (jnp.where(inside, x[:, None], low) - low)
    )
    return below.sum(axis=1), density.sum(axis=1)
