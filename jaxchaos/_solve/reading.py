"""From a method's law to the forms in which statistics read it."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._law.cloud import Cloud
from .._law.forms import Forms
from .._law.law import Law
from .._law.method import AbstractMethod
from .._law.table import Table
from .._law.tabulation import from_points
from .._model.domain import Domain, domain_of, may_have_edges
from .._model.problem import InitialValueProblem
from .._restart.expansion import expansions, with_stand_in
from .._restart.last_step import from_last_step
from .._restart.march import tabulated
from .._restart.restarted import Restarted
from .._support.chunks import map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_derivative, nan_where

TRIED_STATES, TRIED_REACH = 32, 3.0  # Where edges are tried: so many standard deviations out.


def forms_of(
    method: AbstractMethod,
    confined: bool,
    alive: bool,
    problem: InitialValueProblem,
    law: Law | Cloud,
) -> Forms:
    """Of one solve at all its times.

    Args:
        method: That which gave the law.
        confined: Whether every edge counts, or only those that paths may reach.
        alive: Whether a table holds the law of the paths that are alive, or that of all.
        problem: That which was solved.
        law: The law.
    """
    structure, table, law = problem.model.structure, None, without_first_slope(problem, law)
    if may_have_edges(structure) and (confined or structure.degree("diffusion") == math.inf):
        law = dataclasses.replace(law, domain=_domain(problem, law))
    restarted = isinstance(method, Restarted) and isinstance(law, Cloud) and law.earlier is not None
    if structure.sides or (restarted and tabulated(structure)):
        table = _tables(alive, problem.scanned(), law)
    elif restarted:
        law = dataclasses.replace(expansions(method.order, problem, law), domain=law.domain)
    return Forms(law, table, next(iter(structure.sides), None))


def without_first_slope(problem: InitialValueProblem, law: Law | Cloud) -> Law | Cloud:
    """With NaN as its slope in time at `t0`, where a `Start` gives it only for two moments."""
    if problem.start is None or not problem.times_vary:
        return law
    elapsed = jnp.asarray(problem.elapsed)
    nans = nan_derivative(elapsed, elapsed == 0)
    weights = law.weights + nans[..., None]
    return dataclasses.replace(law, mean=law.mean + nans[..., None], weights=weights)


@compiled
def _domain(problem: InitialValueProblem, law: Law | Cloud) -> Domain:
    """The same at each time."""
    mean, std = law.mean, jnp.sqrt(jax.vmap(lambda a: a.variance())(law))
    times, size = mean.shape
    states = mean[-1:]
    if size > 1:
        rows = np.linspace(0, times - 1, TRIED_STATES).round().astype(int)
        z = np.random.default_rng(0).uniform(-TRIED_REACH, TRIED_REACH, (TRIED_STATES, size))
        states = jnp.concatenate(
            [states, problem.x0[None], mean[rows] + std[rows] * z.astype(std.dtype)]
        )

    def refined(domain: Domain, _: None) -> tuple[Domain, None]:
        """One component's edge may rest on another's, as a sum of what is positive does."""
        ends = jax.lax.stop_gradient(domain.ends)
        return domain_of(problem, jnp.clip(states, ends[:1], ends[1:]), std[-1]), None

    ends = jnp.full((2, size), jnp.inf, mean.dtype).at[0].set(-jnp.inf)
    domain, _ = jax.lax.scan(refined, Domain(ends, jnp.zeros_like(ends)), length=min(size, 2))
    return jax.tree.map(lambda a: jnp.broadcast_to(a[None], (times, *a.shape)), domain)


@functools.partial(compiled, static=(0,))
def _tables(alive: bool, problem: InitialValueProblem, clouds: Cloud) -> Table:
    def one(cloud: Cloud) -> Table:
        cloud, failed = with_stand_in(problem, cloud)
        return nan_where(_table(alive, problem, cloud), failed)

    return map_each(one, clouds)


def _table(alive: bool, problem: InitialValueProblem, cloud: Cloud) -> Table:
    sides, parts = problem.model.structure.sides, cloud.parts
    i, own = sides[0].component if sides else 0, cloud if parts is None else parts.clouds[0]
    ends = edges = _edges(cloud, i)
    for side, level in zip(sides, () if parts is None else parts.levels, strict=True):
        n = side.end
        ends = ends.at[n].set(jnp.where(side.sign * (level - edges[n]) >= 0, level, edges[n]))
    table = (
        None if cloud.earlier is None else from_last_step(problem, own, cloud.earlier, edges, ends)
    )
    if table is None or problem.start is not None:
        # Soon after a random start, the noise does not yet span the gaps between the nodes.
        other = from_points(own, i, ends, _vanishes(problem, own, ends))
        better = table is None or ~(table.doubt < other.doubt)
        table = jax.tree.map(lambda a, b: jnp.where(better, a, b), other, table or other)
    return table if parts is None or alive else table.part_of(parts.masses[0], parts.spans)


def _vanishes(problem: InitialValueProblem, alive: Cloud, ends: Array) -> Bool[Array, " 2"]:
    """At each end, whether noise carries paths into an absorbing wall."""
    found, t = jnp.zeros(2, bool), problem.horizon + problem.t0
    for side in problem.model.structure.sides:
        x = alive.mean.at[side.component].set(ends[side.end])
        noisy = (problem.model.diffusion(t, x)[side.component] != 0).any()
        found = found.at[side.end].set(side.absorbs & noisy)
    return found


def _edges(cloud: Cloud, i: int) -> Float[Array, " 2"]:
    if cloud.domain is None:
        return jnp.array([-jnp.inf, jnp.inf], cloud.mean.dtype)
    return cloud.domain.ends[:, i]
