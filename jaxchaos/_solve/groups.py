"""The members of a batch, and the groups of them that share a method.

A search for each member would compile a method for each. So `refined` works in rounds: it searches
on one or two pilot members, and runs the methods that it finds on all members that still fall
short. One such run is a `Group`. Each member keeps the result of the group that gave it the least
error, and `joined` puts those results together in the batch's order.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._law.method import AbstractMethod
from .._model.problem import InitialValueProblem, flat_start, make_problem, may_move_jumps
from .._model.sde import SDE
from .._model.start import Start
from .._support.checks import is_concrete, real_array
from .._support.types import AnyArray, Args
from .auto import Auto
from .choice import Choice, selected
from .ladder import ladder_of
from .solution import Solution

# After so many rounds, or so many in a row that bring no member within `max_error`, the rest are
# taken to be beyond any method. More rounds serve a more varied batch, but each compiles a method
# or two, also where the rest are hopeless.
ROUNDS, PATIENCE = 8, 3

# The start and the leaves of `args`, of one member or of several. None stands for what is shared.
Members = tuple[AnyArray | Start | None, list[AnyArray | None]]
Rows = Int[np.ndarray, " _"]
# What is kept of each member, and its largest error.
Results = tuple[PyTree, Float[Array, " members"]]


class Batch(eqx.Module):
    """A problem, and what each member has in place of its start and of its leaves of `args`."""

    members: Members
    shared: InitialValueProblem

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    def problem(self, member: Members) -> InitialValueProblem:
        """Return the problem of one member, from its start and its leaves of `args`."""
        (x0, leaves), shared = member, self.shared
        problem = dataclasses.replace(shared, model=shared.model.with_args(leaves))
        if x0 is None or not jax.tree.leaves(x0):
            return problem
        whole: Any = eqx.combine(x0, shared.start) if isinstance(x0, Start) else x0
        mean, start = flat_start(whole, shared.x0.dtype)
        return dataclasses.replace(problem, x0=mean, start=start)

    def member(self, i: Int[np.ndarray, "..."] | int) -> Members:
        """Return the inputs of the member with this number, or of several."""
        return jax.tree.map(lambda a: a[i], self.members)


def make_batch(
    sde: SDE, x0: ArrayLike | Start, ts: ArrayLike, args: Args, t0: ArrayLike, in_axes: PyTree
) -> Batch:
    """Check the inputs of `solve_batch`, and move the batch to the first axis."""
    x0 = x0 if isinstance(x0, float | int | Start) else real_array("x0", x0)
    ts = ts if isinstance(ts, float | int) else real_array("ts", ts)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        axes = jax.tree.broadcast(in_axes, (x0, args), is_leaf=lambda axis: axis is None)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"in_axes must match the structure of (x0, args), as in jax.vmap: {error}"
        ) from None
    members = jax.tree.map_with_path(_batch_first, (x0, args), axes)
    sizes = {len(leaf) for leaf in jax.tree.leaves(members)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The batch needs one size above 0, but in_axes={in_axes!r} finds "
            f"{sorted(sizes) or 'none'}. Give every mapped array the same length, and mark shared "
            "ones None."
        )
    # A stand-in is checked as `solve` would check it: a real member may hold NaN.
    start, values = jax.tree.map(
        lambda leaf, mine: leaf if mine is None else np.ones(mine.shape[1:], mine.dtype),
        (x0, args),
        members,
    )
    leaves = jax.tree.structure(args).flatten_up_to(members[1])
    problem = make_problem(sde, start, ts, values, t0)
    times_vary = problem.times_vary or may_move_jumps(problem.model, leaves)
    return Batch((members[0], leaves), dataclasses.replace(problem, times_vary=times_vary))


def _batch_first(path: jax.tree_util.KeyPath, leaf: ArrayLike, axis: object) -> AnyArray | None:
    """Return a leaf with its batch axis first, or None if the members share it."""
    if axis is None or isinstance(leaf, bool) or not eqx.is_array_like(leaf):
        return None
    if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
        name = ("x0", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
        raise ValueError(
            f"{name} has shape {np.shape(leaf)}, so no axis {axis!r} to run over the batch. Give "
            "it as an array with a value for each member, or mark it None in in_axes, as in "
            "in_axes=(None, {'a': 0, 'b': None})."
        )
    if is_concrete(leaf):
        return np.moveaxis(np.asarray(leaf), axis, 0)
    return jnp.moveaxis(leaf, axis, 0)


class Group(NamedTuple):
    """One run of one method on some members."""

    method: AbstractMethod
    rows: Rows  # The members that it was run on, in rising order.
    results: Results


class Groups(NamedTuple):
    """The runs of a batch, and for each member the number of the one with its least error."""

    groups: list[Group]
    chosen: Int[np.ndarray, " members"]


def refined(
    run: Callable[[AbstractMethod, Rows], Results], batch: Batch, auto: Auto, max_error: float
) -> Groups:
    """Run ever finer methods on a concrete batch, until each member is accurate or hopeless.

    `errors` holds each member's least error so far, and `aims` the error that is wanted of the
    method that gave it. `idle` counts the rounds in a row that brought no member within its aim.
    """
    every, groups, idle = np.arange(batch.size), list[Group](), 0
    errors, aims = np.full(batch.size, np.inf), np.full(batch.size, max_error)
    chosen, searched = np.zeros(batch.size, int), np.zeros(batch.size, bool)

    def tried(method: AbstractMethod, rows: Rows) -> None:
        """Run a method on those of the rows that have not had it, and keep what is better.

        Without restarts the result has coefficients, which need one index set. So all members run
        again, and all take the new result unless more of them fall short with it.
        """
        for group in groups:
            rows = np.setdiff1d(rows, group.rows) if group.method == method else rows
        if not len(rows):
            return
        rows = rows if auto.restart else every
        groups.append(Group(method, rows, run(method, rows)))
        new = np.nan_to_num(groups[-1].results[1], nan=np.inf, posinf=1e30)
        better = new < errors[rows]
        if not auto.restart:
            better[:] = np.sum(new > max_error) <= np.sum(errors > max_error)
        errors[rows[better]], chosen[rows[better]] = new[better], len(groups) - 1
        aims[rows[better]] = auto._aim(method, batch.shared, max_error)

    for method in auto._openers(batch.shared, max_error):
        tried(method, np.flatnonzero(errors > aims))
    for _ in range(ROUNDS):
        if idle == PATIENCE or not len(short := np.flatnonzero((errors > aims) & ~searched)):
            break
        pilots, before = _pilots(short, errors, idle), np.sum(errors > aims)
        searched[pilots], offers = True, []
        for pilot in pilots.tolist():
            problem = batch.problem(batch.member(pilot))
            attempt = auto._search(problem, max_error, lean=True)
            method = attempt.method._for_batch(problem, max_error)
            offers.append((attempt.worst > max_error, method._footprint(problem), pilot, method))
        # Methods that served their pilot run first, and of those the smaller one.
        for in_vain, _, pilot, method in sorted(offers):
            if not in_vain or not groups:
                tried(method, np.flatnonzero(errors > aims))
            elif auto.restart and not auto._withholds:  # Its best try is of no use to the others.
                tried(method, np.array([pilot]))
        idle = 0 if np.sum(errors > aims) < before else idle + 1
    used, chosen = np.unique(chosen, return_inverse=True)
    return Groups([groups[n] for n in used], chosen)


def _pilots(short: Rows, errors: Float[np.ndarray, " members"], idle: int) -> Rows:
    """Pick the members to search on, among those that fall short.

    They lie a third and two thirds of the way up the errors, so that a member that is hard by
    chance does not set the cost of the rest. Members whose error is not finite are picked only when
    no others are left. After a round in vain, only the member nearest to the goal is picked.
    """
    finite = short[np.isfinite(errors[short])]
    short = finite[np.argsort(errors[finite], kind="stable")] if len(finite) else short
    if idle:
        return short[[0 if idle == 1 or len(finite) else -1]]
    return np.unique(short[[len(short) // 3, 2 * len(short) // 3]])


def joined(runs: Groups, solutions: bool, max_error: float) -> Results:
    """Return each member's results from its group, in the order of the batch.

    If the results are `solutions`, the laws of all groups are kept in a `Choice`.
    """
    every, chosen = np.arange(len(runs.chosen)), jnp.asarray(runs.chosen, jnp.int32)
    if len(runs.groups) == 1 and len(runs.groups[0].rows) == len(every):
        return runs.groups[0].results

    def spread(group: Group) -> Results:
        """Stretch a group's results to the whole batch. Other members' rows are never read."""
        places = np.searchsorted(group.rows, every).clip(max=len(group.rows) - 1)
        return jax.tree.map(lambda a: a[places], group.results)

    parts, errors = zip(*map(spread, runs.groups), strict=True)
    if solutions:
        return _as_one(list(parts), chosen, max_error), selected(chosen, errors)
    if len({tuple(a.shape for a in jax.tree.leaves(part)) for part in parts}) > 1:
        raise ValueError(
            "The members need different methods, and what keep returns has another shape after "
            "each. Pass one method for all, such as Chaos() or Auto(restart=False)."
        )
    return selected(chosen, parts), selected(chosen, errors)


def _as_one(parts: list[Solution], chosen: Int[Array, " members"], max_error: float) -> Solution:
    """Merge the groups' solutions into one, whose method is the ladder of theirs."""
    shared = selected(chosen, [dataclasses.replace(a, method=None, _law=None) for a in parts])
    method = ladder_of([part.method for part in parts], max_error)
    return dataclasses.replace(shared, method=method, _law=Choice.among(parts, chosen))
