"""The weights w exp(t L) at many times, for a generator that does not change.

A short step h is a Taylor polynomial, and is squared until it spans the horizon. What is squared is
F = exp(h L) − 1, as F ← 2 F + F², so that a rate of 1e-20 is not rounded away next to the 1. The
rows of F sum to 0, and are reset to that each time, since their rounding would double too.

A time is a sum of steps h · 2^k by its binary digits, so all times share the squarings. The highest
few digits are walked step by step instead. The cost grows only with the logarithm of the horizon.

For scaling and squaring see Moler and Van Loan, "Nineteen dubious ways to compute the exponential
of a matrix, twenty-five years later", SIAM Review 45, 2003.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._expansion.elements import Mesh, both_ends, outermost
from .._law.density import Spans
from .._model.problem import InitialValueProblem
from .._support.chunks import for_whole_batch, when
from .._support.derivatives import Perturbation, bounded_loop, with_jvp
from .._support.numerics import safe_divide
from .frame import Flags, Frame
from .generator import Matrix, generator
from .snapshot import Snapshot, by_element

MOST_SQUARINGS = 120  # The horizon may be 1e36 times the fastest time of the mesh.
# This bounds h times the largest sum along a row of |L|. Doubling it would spare a squaring, but
# four terms of the series are stable only up to 2.8. A law that the mesh resolves changes so much
# more slowly that their error does not show.
FIRST_STEP = 2.0

Rows = Float[Array, "time size"]


def at_once(
    problem: InitialValueProblem,
    frame: Frame,
    mesh: Mesh,
    at_limits: Flags,
    start: Float[Array, "*starts nodes"],
    elapsed: Float[Array, " time"],
) -> Snapshot:
    """Return the laws at these times, from one row of weights or from one for each time.

    A further node counts the time that is lived: its weight grows by the mass that is alive.
    """
    t, absorbs = jnp.asarray(problem.t0), frame.absorbs & at_limits
    parts = generator(frame, t, mesh, at_limits)
    matrix = parts.matrix()
    alive = (~outermost(absorbs, len(matrix))).astype(matrix.dtype)
    counting = jnp.pad(jnp.column_stack([matrix, alive]), ((0, 1), (0, 0)))
    start = jnp.concatenate([start, jnp.zeros_like(start[..., :1])], axis=-1)

    def snapshot(row: Array) -> Snapshot:
        weights, absorbed = by_element(row[:-1], parts.shares, absorbs)
        rates = jnp.where(absorbs, both_ends(matrix.T) @ row[:-1], 0)
        stopped = Spans.atoms(absorbed, both_ends(mesh.ends))
        return Snapshot(t, mesh, weights, absorbed, stopped, rates, row[-1])

    return jax.vmap(snapshot)(_evolved(counting, start, elapsed, problem.times_vary))


def _evolved(
    matrix: Matrix,
    start: Float[Array, "*starts size"],
    elapsed: Float[Array, " time"],
    times_vary: bool,
) -> Rows:
    """Return the weights at these times, from one start or from one for each.

    The matrix's last column counts the time that is spent on each node, and its last row is 0. That
    column is left out of the rows' sums.
    """
    fixed, horizon = jax.lax.stop_gradient((matrix, elapsed.max()))
    needed = jnp.ceil(jnp.log2(horizon * jnp.abs(fixed[:, :-1]).sum(axis=1).max() / FIRST_STEP))
    spared = _spared(len(elapsed), len(matrix))
    count = jnp.where(needed <= MOST_SQUARINGS, needed - spared, 0).clip(0).astype(jnp.int32)
    count = for_whole_batch(count)
    steps = jnp.asarray(2.0 ** np.arange(MOST_SQUARINGS + 1), horizon.dtype)[count + spared]
    step = horizon / steps
    ticks = jnp.round(safe_divide(jax.lax.stop_gradient(elapsed), horizon) * steps)

    small = step * matrix
    square = small @ small
    first = small + square / 2 + square @ (small / 6 + square / 24)
    rows = _doubled(first, jnp.broadcast_to(start, (len(elapsed), len(matrix))), ticks, count)

    # What is left of each time is less than a step, and carries the derivatives in that time.
    left = elapsed - jax.lax.stop_gradient(elapsed)
    left += jax.lax.stop_gradient(jnp.clip(elapsed - ticks * step, -step, step))
    rows = jnp.where(needed > MOST_SQUARINGS, jnp.nan, rows)
    if len(elapsed) == 1 and not times_vary:
        return rows

    def term(total: Rows, n: Array) -> tuple[Rows, None]:
        return rows + left[:, None] / n * (total @ matrix), None

    return jax.lax.scan(term, rows, jnp.arange(4, 0, -1, dtype=rows.dtype))[0]


def _round(state: tuple[Matrix, Rows, Array]) -> tuple[Matrix, Rows, Array]:
    """Take the step where a time has this binary digit, and then double the step."""
    change, rows, ticks = state
    halves = jnp.floor(ticks / 2)
    if len(rows) > 1:  # A single time is the horizon, whose only digit is the last.
        digits = (ticks - 2 * halves)[:, None]
        needed = (digits > 0).any()  # Equal times have no digits but the last.
        rows = when(needed, lambda rows: rows + digits * (rows @ change), rows)
    change = 2 * change + change @ change
    diagonal = np.eye(len(change), dtype=change.dtype)
    return change - diagonal * (change @ (1 - diagonal[-1]))[:, None], rows, halves


def _spared(times: int, size: int) -> int:
    """Return how many of the last squarings give way to plain steps of the rows.

    A squaring costs size³ and a step times · size², and each squaring that is spared doubles the
    steps. They are held to a quarter of one squaring's cost.
    """
    return max(size // (4 * times), 1).bit_length() - 1


def _stepped(change: Matrix, rows: Rows, ticks: Array) -> Rows:
    """Take as many plain steps with each row as its `ticks` say."""

    def step(rows: Rows, number: Array) -> tuple[Rows, None]:
        return rows + (number < ticks)[:, None] * (rows @ change), None

    return jax.lax.scan(step, rows, jnp.arange(2 ** _spared(*rows.shape), dtype=ticks.dtype))[0]


def _plain(first: Matrix, rows: Rows, ticks: Array, count: Int[Array, ""]) -> Rows:
    """Square `count` times and step, in a loop that has no reverse derivative."""
    return _stepped(*jax.lax.fori_loop(0, count, lambda _, a: _round(a), (first, rows, ticks)))


def _reversible(first: Matrix, rows: Rows, ticks: Array, count: Int[Array, ""]) -> Rows:
    """Square `count` times and step, in a loop that can be differentiated in reverse."""
    return _stepped(*bounded_loop(_round, (first, rows, ticks), count, MOST_SQUARINGS))


def _slopes(perturbed: Perturbation) -> tuple[Rows, Rows]:
    return jax.jvp(
        lambda a: _reversible(*perturbed.inputs(a)), (perturbed.values,), (perturbed.tangents,)
    )


_doubled = with_jvp(_plain, _slopes)
