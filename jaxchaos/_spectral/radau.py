"""The weights of a model that changes in time, by steps of Radau's collocation method.

Over a step the weights are a polynomial in t that solves dw/dt = w L(t) at the Radau points. With s
points that has order 2s − 1, and it damps whatever the mesh cannot resolve. Steps end at the
model's breaks. They are shortest at first, since the start may be one point.

The method is Radau IIA, from Hairer and Wanner, "Solving Ordinary Differential Equations II", 1991.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from .._expansion.elements import DEGREE, ENDS, NODES, Mesh, both_ends, parted
from .._law.density import Spans, together
from .._model.breaks import STOP_ULPS
from .._model.clock import Clock
from .._model.problem import InitialValueProblem
from .._support.derivatives import add_nans, checkpoint
from .._support.types import Time
from .frame import INWARD, Flags, Frame
from .generator import Generator, generator
from .levels import Window, middles
from .mesh import Layout, at_time
from .snapshot import Snapshot, by_element, density_of, first_weights

# Each further stage adds 2 to the order, and the cost of a step grows with the cube of their
# number.
STAGES = 4
# Radau's points on [0, 1] are the roots of P_s − P_(s−1), with Legendre's P. The last is 1.
POINTS = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
# Butcher's matrix A integrates the polynomial through the points from 0 to each. Its last row is
# the quadrature over the whole step.
BUTCHER = (POINTS[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(POINTS[:, None] ** (_POWERS - 1))
# When the law goes to another mesh, it is cut into so many cells between two ends. More move it
# more exactly, and cost time at each jump.
CELLS = 16

Weights = Float[Array, " size"]


class State(NamedTuple):
    """What one step hands to the next."""

    t: Time  # Just before the end of the last step.
    weights: Weights
    lived: Time


class Steps(NamedTuple):
    """A grid of steps. Their number is data, so one compilation serves all that have room."""

    taken: Int[Array, ""]
    ends: Float[Array, " room+1"]  # As fractions of the horizon. The last one is repeated.
    skip: Bool[Array, ""]  # Whether a break is not among them.

    def window(self, clock: Clock, first: Time, last: Time) -> Window:
        """Return the window that reads the model in the middle of each step."""
        shares = jnp.diff(self.ends) / self.ends[-1]
        grid, rows = (
            self.ends / self.ends[-1] * last,
            jnp.arange(len(shares)).clip(0, self.taken - 1),
        )
        ends = jax.vmap(lambda begin, h: clock.inside(begin, h, 1.0))(grid[:-1], jnp.diff(grid))
        borders = jnp.append(clock.inside(grid[0], grid[1], 0.0), ends)[jnp.stack([rows, rows + 1])]
        return Window(first, last, clock.t0 + middles(grid)[rows], borders, shares[:, None, None])


def steps_to(last: Time, problem: InitialValueProblem, count: Int[Array, ""], room: int) -> Steps:
    """Return `count` steps up to the fraction `last` of the horizon.

    They are even in the root of the time, and end at each break if they are enough. The pieces
    between breaks share half of them equally, so that a short pulse gets steps of its own.
    """
    stops = jnp.zeros(0, last.dtype) if problem.breaks is None else problem.breaks.stops
    close, clock = 2 * STOP_ULPS * np.finfo(last.dtype).eps, jax.lax.stop_gradient(problem.clock)
    # Stops are rounded, which would change the length of a pulse alike in a solve and its check. In
    # float32 one of 0.002 would leave an error of 8e-4 in place of 2e-5, and above the estimate.
    if clock.jumps is not None:
        exact = clock.jumps.first[jax.vmap(clock.piece)(stops.clip(0, 1))]
        exact = (exact - clock.t0) / clock.horizon
        stops = jnp.where(jnp.abs(exact - stops) < close / 2, exact, stops)
    stops = jnp.where(stops < last - close, stops, last)
    pieces = jnp.sum(stops < last, dtype=jnp.int32) + 1
    knots = jnp.concatenate([jnp.zeros_like(last)[None], stops[: room - 1], last[None]])
    each = jnp.where(pieces <= count, jnp.maximum(count // (2 * pieces), 1), 0)
    roots = jnp.sqrt(knots / last)
    numbers = each * jnp.minimum(jnp.arange(len(knots), dtype=jnp.int32), pieces)
    numbers += jnp.round(roots * (count - each * pieces).astype(last.dtype)).astype(jnp.int32)
    wanted = jnp.minimum(jnp.arange(room + 1, dtype=jnp.int32), count)
    ends = last * jnp.interp(wanted.astype(last.dtype), numbers.astype(last.dtype), roots) ** 2
    i = jnp.searchsorted(numbers, wanted, side="right") - 1
    return Steps(count, jnp.where(numbers[i] == wanted, knots[i], ends), pieces > count)


def stepped(
    problem: InitialValueProblem,
    frame: Frame,
    layout: Layout,
    steps: Steps,
    elapsed: Float[Array, " time"],
    wanted: Bool[Array, " time"],
) -> Snapshot:
    """Return the laws at the `wanted` times.

    Each takes a step of its own from the last end before it, so the outputs do not change the grid.
    One scan makes both kinds of step, in the order of time, and only those of the grid move its
    state.
    """
    clock = problem.clock.following(problem.model, smooth=False, unsure=steps.skip)
    elapsed = elapsed if clock.nans is None else add_nans(elapsed, clock.nans)
    room, absorbs = len(steps.ends) - 1, frame.absorbs & layout.at_limits
    grid = jax.vmap(clock.on_grid, (0, None))(steps.ends, False)
    slack = STOP_ULPS * np.finfo(grid.dtype).eps * problem.horizon
    branch = jnp.sum(grid[None, 1:-1] < elapsed[:, None] - slack, axis=1).clip(0, steps.taken - 1)
    numbers = jnp.concatenate([branch, np.arange(room - 1)])
    order = jnp.argsort(numbers, stable=True)
    goals = jnp.concatenate([elapsed, grid[1:-1]])
    turns = grid[numbers], goals, jnp.append(wanted, np.arange(1, room) < steps.taken)

    def advance(state: State, begin: Time, goal: Time) -> tuple[State, Snapshot]:
        return _step(clock, frame, layout, absorbs, state, begin, goal - begin)

    def turn(state: State, inputs: tuple) -> tuple[State, Snapshot]:
        index, begin, goal, needed = inputs
        skipped = jax.tree.map(jnp.zeros_like, like)
        later, now = jax.lax.cond(needed, advance, lambda *_: skipped, state, begin, goal)
        return jax.tree.map(functools.partial(jnp.where, index < len(elapsed)), state, later), now

    t = clock.inside(grid[0], grid[1], 0.0)
    first = State(t, first_weights(problem, at_time(frame, layout, t)), jnp.zeros_like(t))
    advance = jax.jit(advance)
    like = advance.eval_shape(first, t, t)
    inputs = order, *(a[order] for a in turns)
    _, snapshots = jax.lax.scan(checkpoint(turn, prevent_cse=False), first, inputs)
    rows = jnp.argsort(order)
    now = jax.tree.map(lambda a: a[rows[: len(elapsed)]], snapshots)
    if not frame.moves or not frame.model.structure.absorbing:
        return now

    # The absorbed paths lie where the wall was: at the start, in each step before, and in the last.
    at_once = jnp.where(absorbs, both_ends(first.weights), 0), both_ends(layout.mesh.ends)
    track = jax.tree.map(lambda a: a[rows[len(elapsed) :]], snapshots.stopped)

    def stopped(last: Spans, branch: Int[Array, ""]) -> Spans:
        masses = track.masses * (np.arange(room - 1) < branch)[:, None]
        before = jax.tree.map(jnp.ravel, track._replace(masses=masses))
        return together(Spans.atoms(*at_once), before, last)

    return now._replace(stopped=jax.vmap(stopped)(now.stopped, branch))


def _step(
    clock: Clock, frame: Frame, layout: Layout, absorbs: Flags, state: State, begin: Time, h: Time
) -> tuple[State, Snapshot]:
    """Take one step. If a wall moves, the snapshot's `stopped` has this step's exits alone."""
    dtype, walls = h.dtype, np.flatnonzero(frame.model.structure.absorbs)

    def stage(t: Time) -> tuple[Generator, Mesh]:
        def nodes(t: Time) -> tuple[Array, Mesh]:
            mesh = at_time(frame, layout, t)
            return frame.placed(t, mesh.places()), mesh

        _, speeds, mesh = jax.jvp(nodes, (t,), (jnp.ones_like(t),), has_aux=True)
        return generator(frame, t, mesh, layout.at_limits, speeds), mesh

    first, weights, overtaken = clock.inside(begin, h, 0.0), state.weights, []
    if clock.jumps is not None and (frame.moves or len(layout.switches)):
        weights, *overtaken = _across_jump(frame, layout, absorbs, state, first)
    ts = jnp.stack([clock.inside(begin, h, c) for c in (*POINTS[:-1].tolist(), 1.0)])
    generators, meshes = jax.vmap(stage)(ts)
    stages = _collocated(h * generators.blocks, weights)

    each, shares = jax.vmap(parted)(stages), h * BUTCHER[-1].astype(dtype)
    rates = jnp.sum(
        each[:, ENDS] * jnp.stack([generators.blocks[:, i, :, i] for i in ENDS], 1), axis=2
    )
    rates = jnp.where(absorbs[None], rates, 0)
    alive = jnp.sum(each * generators.shares, axis=(1, 2))
    later = State(ts[-1], stages[-1], state.lived + shares @ alive)

    mesh = jax.tree.map(lambda a: a[-1], meshes)
    living, absorbed = by_element(later.weights, generators.shares[-1], absorbs)
    stopped = Spans.atoms(absorbed, frame.placed(later.t, both_ends(mesh.ends)))
    if frame.moves and len(walls):
        # Each stage stands for its share of the step.
        borders = [clock.inside(begin, h, c) for c in np.cumsum(BUTCHER[-1])[:-1].tolist()]
        level = jax.vmap(lambda t: frame.placed(t, both_ends(mesh.ends))[walls])
        borders = level(jnp.stack([first, *borders, ts[-1]]))
        low, high = (f(borders[:-1], borders[1:]) for f in (jnp.minimum, jnp.maximum))
        track = Spans(shares[:, None] * rates[:, walls], level(ts), low, high)
        stopped = together(jax.tree.map(jnp.ravel, track), *overtaken)
    return later, Snapshot(later.t, mesh, living, absorbed, stopped, rates[-1], later.lived)


def _collocated(blocks: Float[Array, "stages elements nodes nodes"], weights: Weights) -> Array:
    """Return the weights W_i at the stages, from W_i = w + Σ_j A_ij W_j h L_j.

    The nodes within an element meet only its two ends, so they are eliminated element by element.
    What is left is Schur's complement, a small system for the ends.
    """
    dtype, count, inner = weights.dtype, blocks.shape[1], STAGES * (DEGREE - 1)
    # Rows and columns are (node, stage), with an element's ends last.
    nodes = np.r_[1:DEGREE, 0, DEGREE]
    system = -jnp.einsum("ij,jenm->eminj", BUTCHER.astype(dtype), blocks[:, :, nodes][..., nodes])
    system = system.reshape(count, inner + 2 * STAGES, -1)
    given = jnp.repeat(parted(weights)[:, 1:-1], STAGES, axis=1)[..., None]
    interior = np.eye(inner, dtype=dtype)[None] + system[:, :inner, :inner]
    solved = jnp.linalg.solve(interior, jnp.concatenate([system[:, :inner, inner:], given], axis=2))
    left = (
        jnp.pad(system[:, inner:, inner:], ((0, 0), (0, 0), (0, 1)))
        - system[:, inner:, :inner] @ solved
    )

    places = STAGES * np.arange(count)[:, None] + np.arange(2 * STAGES)
    matrix = jnp.eye(STAGES * (count + 1), dtype=dtype)
    matrix = matrix.at[places[:, :, None], places[:, None]].add(left[..., :-1])
    ends = jnp.linalg.solve(
        matrix, jnp.repeat(weights[::DEGREE], STAGES).at[places].add(left[..., -1])
    )
    within = solved[..., -1] - jnp.einsum("eik,ek->ei", solved[..., :-1], ends[places])
    ends, within = ends.reshape(-1, 1, STAGES), within.reshape(count, -1, STAGES)
    stages = jnp.concatenate([ends[:-1], within], axis=1).reshape(-1, STAGES)
    stages = jnp.concatenate([stages, ends[-1]]).T
    # Rounding in a stiff system changes the total. In float32, a model that relaxes 1e4 times over
    # the horizon would be off by 1e-2 in place of 1e-4.
    return stages * (weights.sum() / stages.sum(axis=1, keepdims=True))


def _across_jump(
    frame: Frame, layout: Layout, absorbs: Flags, state: State, t: Time
) -> tuple[Weights, Spans]:
    """Return the weights on the mesh at t, and the paths that a wall overtook as it jumped.

    Those stop in place. The old law is cut into small cells, whose masses are put on the new mesh.
    """
    old, new = (at_time(frame, layout, a) for a in (state.t, t))
    before, after = frame.placed(state.t, old.ends), frame.placed(t, new.ends)
    inward, dtype = INWARD.astype(t.dtype), t.dtype
    reach = jnp.where(inward * both_ends(after - before) > 0, both_ends(after), both_ends(before))
    strips = jnp.sort(jnp.stack([both_ends(before), reach.clip(before[0], before[-1])], axis=1))
    places = strips[:, :1] + jnp.diff(strips) * NODES.astype(dtype)[None]

    def moved() -> tuple[Weights, Float[Array, "2 nodes"]]:
        living, absorbed = by_element(
            state.weights, generator(frame, state.t, old, layout.at_limits).shares, absorbs
        )
        none = Spans.atoms(absorbed[:0], absorbed[:0])
        law = density_of(
            frame, layout.at_limits, Snapshot(state.t, old, living, absorbed, none, absorbed, t)
        )
        cuts = jnp.sort(jnp.concatenate([before, after.clip(before[0], before[-1])]))
        cuts = (
            cuts[:-1, None] + jnp.diff(cuts)[:, None] * np.arange(CELLS, dtype=dtype)[None] / CELLS
        )
        x, masses = law.cells(jnp.append(cuts, before[-1]))
        x, masses = jnp.append(x, law.atoms.place), jnp.append(masses, law.atoms.masses)
        beyond = absorbs[:, None] & (inward[:, None] * (x[None] - both_ends(after)[:, None]) < 0)
        meshes = Mesh(strips, 0 * strips[:, :1])
        taken = jax.vmap(Mesh.deposit, (0, None, 0))(meshes, x, beyond * masses[None])
        # A wall's node also takes its share of the mass next to it.
        weights = new.deposit(frame.located(t, x), masses)
        share = jnp.where(absorbs, both_ends(weights) - taken.sum(axis=1), 0)
        return weights.at[ENDS].add(absorbed), taken.at[ENDS, ENDS[::-1]].add(share)

    jumped = (jnp.abs(after - before) > np.finfo(dtype).eps ** 0.5 * (before[-1] - before[0])).any()
    weights, taken = jax.lax.cond(jumped, moved, lambda: (state.weights, jnp.zeros_like(places)))
    borders = jnp.concatenate(
        [places[:, :1], (places[:, 1:] + places[:, :-1]) / 2, places[:, -1:]], 1
    )
    return weights, jax.tree.map(jnp.ravel, Spans(taken, places, borders[:, :-1], borders[:, 1:]))
