"""The default solver: diffrax's Tsit5, with a step that is cut down to what an ODE needs.

The pair of orders 5 and 4 is from Tsitouras, "Runge–Kutta pairs of order 5(4) satisfying only the
first column simplifying assumption", Computers & Mathematics with Applications 62, 2011.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._support.numerics import einsum, kahan_add
from .._support.types import AnyArray, Time

Rows = Float[Array, "rows d *members"]
Slopes = Float[Array, "7 rows d *members"]

TABLEAU = diffrax.Tsit5.tableau
_SHARES = np.array([np.pad(row, (0, 7 - len(row))) for row in ([], *TABLEAU.a_lower)])
_TIMES = np.array([0, *TABLEAU.c])


class Stages(NamedTuple):
    """What a step hands to the controller in place of a bare error."""

    error: Rows
    slopes: Slopes


class _Memory(NamedTuple):
    slope: Rows  # The last of a step is the first of the next, except after a stop.
    carry: Rows | None  # What rounding to float32 has left out of y.


class LeanTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsit5 for explicit stages alone.

    `diffrax.Tsit5` also serves implicit and stochastic stages, at twice the kernels for each.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.Tsit5.interpolation_cls

    stops: Float[Array, " stops"]
    margin: float = eqx.field(static=True)  # Stages keep this far from a stop.
    # Reverse mode needs a fixed number of stages, so it never reuses a slope.
    reversible: bool = eqx.field(static=True)

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def func(self, terms: diffrax.AbstractTerm, t0: ArrayLike, y0: Rows, args: PyTree) -> Rows:
        return terms.vf(jnp.asarray(t0), y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: Rows, args: PyTree
    ) -> _Memory:
        zeros = jnp.zeros_like(y0)
        return _Memory(zeros, zeros if y0.dtype == np.float32 else None)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: ArrayLike,
        t1: ArrayLike,
        y0: Rows,
        args: PyTree,
        solver_state: _Memory,
        made_jump: ArrayLike,
    ) -> tuple[Rows, Stages, dict[str, Array], _Memory, diffrax.RESULTS]:
        t0, t1, made_jump = map(jnp.asarray, (t0, t1, made_jump))
        low, high = self._inside(t0, t1, made_jump) if len(self.stops) else (None, None)
        y1, slopes = _stages(
            lambda u, y: terms.vf(jnp.clip(u, low, high), y, args),
            t0,
            t1,
            y0,
            solver_state.slope,
            0 if self.reversible else 1 - made_jump.astype(int),
        )
        carry = solver_state.carry
        if carry is not None:
            y1, carry = kahan_add(y0, (t1 - t0) * _combined(TABLEAU.b_sol, slopes), carry)
        stages = Stages((t1 - t0) * _combined(TABLEAU.b_error, slopes), slopes)
        dense = {"y0": y0, "y1": y1, "k": (t1 - t0) * slopes}
        return y1, stages, dense, _Memory(slopes[-1], carry), diffrax.RESULTS.successful

    def _inside(self, t0: Time, t1: Time, after_stop: Bool[Array, ""]) -> tuple[Time, Time]:
        """Return a step's ends, moved off any stop so that each side of a jump keeps its values."""
        near = jnp.minimum(self.margin, (t1 - t0) / 2) + jnp.finfo(t0.dtype).eps * t0
        return t0 + near * after_stop, t1 - near * ((self.stops == t1).any() | (t1 == 1))


def interpolate(t0: Time, t1: Time, y0: Rows, slopes: Slopes, u: Time) -> Rows:
    """Return y at u within a step. It is linear in the slopes, so their factor t1 − t0 can wait."""
    rise = LeanTsit5.interpolation_cls(t0=t0, t1=t1, y0=0 * y0, y1=y0, k=slopes)
    return y0 + (t1 - t0) * rise.evaluate(jnp.where(u < t0, t0, u))


def _stages(
    field: Callable[[Time, Rows], Rows],
    t0: Time,
    t1: Time,
    y0: Rows,
    slope: Rows,
    first: Array | int,
) -> tuple[Rows, Slopes]:
    """Return a step's result and slopes. Unless `first` is 0, `slope` is the first stage's."""
    shares, times = (jnp.asarray(a, y0.dtype) for a in (_SHARES, _TIMES))

    def stage(i: Array, state: tuple[Rows, Slopes]) -> tuple[Rows, Slopes]:
        y = y0 + (t1 - t0) * _combined(shares[i], state[1])
        slope = field(jnp.where(times[i] == 1, t1, t0 + times[i] * (t1 - t0)), y)
        return y, jax.lax.dynamic_update_index_in_dim(
            state[1], slope, i, 0, allow_negative_indices=False
        )

    return jax.lax.fori_loop(first, 7, stage, (y0, jnp.broadcast_to(slope, (7, *y0.shape))))


def _combined(shares: Float[AnyArray, "7"], slopes: Slopes) -> Rows:
    # XLA would split a written-out sum between threads, at a loss.
    flat = einsum("s,sn->n", jnp.asarray(shares, slopes.dtype), slopes.reshape(7, -1))
    return flat.reshape(slopes.shape[1:])
