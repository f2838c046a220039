"""Refining a batch: a method is found on a few members, and run on all that still fall short."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._law.method import AbstractMethod
from .auto import Auto
from .choice import Choice, selected
from .ladder import ladder_of
from .members import Batch
from .solution import Solution

# Each round compiles a method or two. After so many, or so many in a row that bring no member
# within `max_error`, the rest are taken to be beyond any method.
ROUNDS, PATIENCE = 8, 3

Rows = Int[np.ndarray, " _"]
# What is kept of each member, and its largest error.
Results = tuple[PyTree, Float[Array, " members"]]


class Group(NamedTuple):
    method: AbstractMethod
    rows: Rows  # The members that it was run on, in rising order.
    results: Results


class Groups(NamedTuple):
    """For each member, the number of the group that gave its least error."""

    groups: list[Group]
    chosen: Int[np.ndarray, " members"]


def refined(
    run: Callable[[AbstractMethod, Rows], Results], batch: Batch, auto: Auto, max_error: float
) -> Groups:
    """Of a concrete batch. Coefficients need one index set, so without restarts all run again."""
    every, groups, idle = np.arange(batch.size), list[Group](), 0
    errors, aims = np.full(batch.size, np.inf), np.full(batch.size, max_error)
    chosen, searched = np.zeros(batch.size, int), np.zeros(batch.size, bool)

    def tried(method: AbstractMethod, rows: Rows) -> None:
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
        for in_vain, _, pilot, method in sorted(offers):
            if not in_vain or not groups:
                tried(method, np.flatnonzero(errors > aims))
            elif auto.restart and not auto._withholds:  # Its best try is of no use to the others.
                tried(method, np.array([pilot]))
        idle = 0 if np.sum(errors > aims) < before else idle + 1
    used, chosen = np.unique(chosen, return_inverse=True)
    return Groups([groups[n] for n in used], chosen)


def _pilots(short: Rows, errors: Float[np.ndarray, " members"], idle: int) -> Rows:
    """Two typical members, so that one that is hard by chance does not set the cost of the rest.

    Those that failed come last. After a round in vain, the one that is nearest to the goal goes.
    """
    finite = short[np.isfinite(errors[short])]
    short = finite[np.argsort(errors[finite], kind="stable")] if len(finite) else short
    if idle:
        return short[[0 if idle == 1 or len(finite) else -1]]
    return np.unique(short[[len(short) // 3, 2 * len(short) // 3]])


def joined(found: Groups, solutions: bool, max_error: float) -> Results:
    """Each member's results from its group. Of `solutions` every group's law is kept."""
    every, chosen = np.arange(len(found.chosen)), jnp.asarray(found.chosen, jnp.int32)
    if len(found.groups) == 1 and len(found.groups[0].rows) == len(every):
        return found.groups[0].results

    def spread(group: Group) -> Results:
        places = np.searchsorted(group.rows, every).clip(max=len(group.rows) - 1)
        return jax.tree.map(lambda a: a[places], group.results)

    parts, errors = zip(*map(spread, found.groups), strict=True)
    if solutions:
        return _as_one(list(parts), chosen, max_error), selected(chosen, errors)
    if len({tuple(a.shape for a in jax.tree.leaves(part)) for part in parts}) > 1:
        raise ValueError(
            "The members need different methods, and what keep returns has another shape after "
            "each. Pass one method for all, such as Chaos() or Auto(restart=False)."
        )
    return selected(chosen, parts), selected(chosen, errors)


def _as_one(parts: list[Solution], chosen: Int[Array, " members"], max_error: float) -> Solution:
    shared = selected(chosen, [dataclasses.replace(a, method=None, _law=None) for a in parts])
    method = ladder_of([part.method for part in parts], max_error)
    return dataclasses.replace(shared, method=method, _law=Choice.among(parts, chosen))
