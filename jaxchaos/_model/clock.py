"""The time at each fraction of the horizon.

Methods work in the fraction u. A jump in t would pass through their fixed points as the horizon
or the jump's own time changes, and no derivative would show it. So each jump keeps its u, and the
time between two jumps is stretched.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jaxprs.switches import Switches, crossing
from .._support.derivatives import Probe, add_nans, nan_derivative, tangent_only, zero_valued
from .._support.numerics import safe_divide
from .._support.types import Time
from .breaks import STOP_ULPS, Breaks, Jumps
from .traced_model import TracedModel


class Clock(NamedTuple):
    """The map from u to t. A model that does not read t has no breaks."""

    t0: Time
    horizon: Time
    breaks: Breaks | None = None
    moves: Float[Array, " pieces+1"] | None = None  # 0, with the derivatives of each end's time.
    nans: Time | None = None  # 0, with NaN for the derivatives that would miss a jump.
    # Whether dt/du is continuous. A step in it is one in the noise, which suits only a basis or a
    # grid that has steps itself.
    smooth: Bool[Array, ""] | None = None

    @property
    def jumps(self) -> Jumps | None:
        return self.breaks and self.breaks.jumps

    def following(
        self, model: TracedModel, smooth: bool, unsure: Bool[Array, ""] | bool = False
    ) -> "Clock":
        """Return the clock that carries the derivatives of the jumps' times.

        Where `unsure`, the derivatives that would move a jump are NaN.
        """
        if self.breaks is None:
            return self
        switches, jumps = model.structure.switches, self.jumps
        if jumps is None:
            return self
        u, brackets = jumps.ends[1:-1], (jumps.last[:-1], jumps.first[1:])
        values = switches.relevant(model.values)
        moves = zero_valued(functools.partial(_moves, switches), u, *brackets, *values)
        moves = jnp.concatenate([tangent_only(self.t0)[None], moves, moves[:1]])
        moves = jnp.where(jumps.ends < 1, moves, tangent_only(self.t0) + tangent_only(self.horizon))
        nans = nan_derivative(moves, jumps.incomplete | unsure).sum()
        moves = moves.at[1:].set(add_nans(moves[1:], nans))
        return self._replace(moves=moves, nans=nans, smooth=jnp.asarray(smooth))

    def piece(self, u: Time) -> Array:
        """Return the number of jumps up to `u`."""
        return jnp.int32(0) if self.jumps is None else self.jumps.piece(u)

    def elapsed(self, u: Time, piece: Array) -> tuple[Time, Time]:
        """Return t − t0 and its slope in u, within this piece between two jumps.

        Let T be the horizon, and δ the change under a perturbation. The even map t = t0 + u T moves
        the end u_k of a piece by δt0 + u_k δT. Its jump moves by δτ_k, and so has the excess e_k =
        δτ_k − δt0 − u_k δT. With s = (u − u_k) / (u_{k+1} − u_k), the map

            t − t0 = u T + e_k + (e_{k+1} − e_k) g(s)

        keeps both ends on their jumps for any g that goes from 0 to 1. It is g = s, or for a
        `smooth` clock 3s² − 2s³, whose slope is 0 at both ends. Each e has the value 0, so only the
        derivatives differ from those of the even map.
        """
        if self.jumps is None or self.moves is None:
            return u * self.horizon, self.horizon
        ends, moves = (
            jax.lax.dynamic_slice_in_dim(a, piece, 2) for a in (self.jumps.ends, self.moves)
        )
        # What each end moves beyond an even stretch of the whole.
        first, last = moves - tangent_only(self.t0) - ends * tangent_only(self.horizon)
        width, smooth = ends[1] - ends[0], jnp.asarray(self.smooth)
        s, rise = (u - ends[0]) / width, last - first
        blend = first + rise * jnp.where(smooth, s * s * (3 - 2 * s), s)
        slope = rise * jnp.where(smooth, 6 * s * (1 - s), 1) / width
        return u * self.horizon + blend, self.horizon + slope

    def at(self, u: Time) -> tuple[Time, Time]:
        """Return t and dt/du. Rounding never takes t across a jump."""
        piece = self.piece(u)
        elapsed, rate = self.elapsed(u, piece)
        t = self.t0 + elapsed
        if self.jumps is None:
            return t, rate
        kept = jnp.clip(t, self.jumps.first[piece], self.jumps.last[piece])
        return jax.lax.stop_gradient(kept) + tangent_only(t), rate

    def on_grid(self, u: Time, pinned: Bool[Array, ""] | bool) -> Time:
        """Return t − t0 at a point of a fixed grid.

        A `pinned` point keeps its t under differentiation, unless it is at a jump.
        """
        piece = self.piece(u)
        stretched, _ = self.elapsed(u, piece)
        if self.breaks is None:
            return stretched
        move = jnp.where(u == 0, tangent_only(self.t0), 0)
        if self.jumps is not None and self.moves is not None:
            move = jnp.where(u == self.jumps.ends[piece], self.moves[piece], 0)
        kept = u * jax.lax.stop_gradient(self.horizon) + move - tangent_only(self.t0)
        return jnp.where(pinned, kept, stretched)

    def inside(self, elapsed: Time, duration: Time, share: Time | float) -> Time:
        """Return the t at this share of a step that begins at `elapsed`.

        The ends are moved slightly inward, so that a step reads its own side of a break.
        """
        t = self.t0 + (elapsed + share * duration)
        if self.breaks is None:
            return t
        margin = jnp.finfo(t.dtype).eps * (2 * STOP_ULPS * self.horizon + 8 * jnp.abs(self.t0))
        margin = jnp.minimum(margin, duration / 4) * ((share == 0) * 1 - (share == 1))
        return t + jax.lax.stop_gradient(margin)

    def fractions(self, elapsed: Float[Array, " time"]) -> Float[Array, " time"]:
        """Return the u of each output. That of the last is the constant 1."""

        def inverse(elapsed: Time) -> Time:
            u = start = jax.lax.stop_gradient(safe_divide(elapsed, self.horizon))
            for _ in range(1 if self.moves is None else 2):  # Newton's steps, for the derivatives.
                reached, rate = self.elapsed(u, self.piece(start))
                u += tangent_only(safe_divide(elapsed - reached, rate))
            return u

        last = jnp.ones(1, elapsed.dtype)
        return (
            jnp.concatenate([jax.vmap(inverse)(elapsed[:-1]), last]) if elapsed[1:].size else last
        )


def _moves(switches: Switches, probe: Probe, low: Array, high: Array, *values: Array) -> Array:
    """Return zeros with the derivatives of the time of the jump in each bracket."""
    return jax.vmap(lambda a, b: crossing(switches, probe[2:], values, a, b)[1])(low, high)
