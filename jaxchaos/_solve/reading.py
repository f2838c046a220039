"""A law made ready for its statistics: with the edges of its domain, which no solve needs."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.cloud import Cloud
from .._law.law import Law
from .._model.edges import Domain, domain_of, may_have_edges
from .._model.problem import InitialValueProblem
from .._support.compilation import compiled
from .._support.derivatives import nan_derivative

# The edges of a vector's domain are sought from so many states, up to so many standard deviations
# from the mean. More states see more of how an edge depends on the other components, and cost more.
TRIED_STATES, TRIED_REACH = 32, 3.0


def confined_law(everywhere: bool, problem: InitialValueProblem, law: Law) -> Law:
    """Return the law of one solve, at all its times, with the edges of its domain.

    Unless `everywhere` is set, they are sought only where σ is no polynomial, so that paths may
    reach them.
    """
    structure, law = problem.model.structure, without_first_slope(problem, law)
    wanted = everywhere or structure.degree("diffusion") == math.inf
    if law.domain is None and wanted and may_have_edges(structure):
        return dataclasses.replace(law, domain=_domain(problem, law))
    return law


def without_first_slope(problem: InitialValueProblem, law: Law) -> Law:
    """Return the law with NaN as its slope in time at `t0`, after a `Start`.

    Such a start gives that slope only for the first two moments.
    """
    if problem.start is None or not problem.times_vary:
        return law
    elapsed = jnp.asarray(problem.elapsed)
    nans = nan_derivative(elapsed, elapsed == 0)
    weights = law.weights + jnp.expand_dims(nans, range(nans.ndim, law.weights.ndim))
    return dataclasses.replace(law, mean=law.mean + nans[..., None], weights=weights)


@compiled
def _domain(problem: InitialValueProblem, law: Law) -> Domain:
    """Find the edges of the model's domain, and repeat them for each output time."""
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
        """Seek the edges again from within the last ones, as one may rest on another's."""
        ends = jax.lax.stop_gradient(domain.ends)
        return domain_of(problem, jnp.clip(states, ends[:1], ends[1:]), std[-1]), None

    ends = jnp.full((2, size), jnp.inf, mean.dtype).at[0].set(-jnp.inf)
    domain, _ = jax.lax.scan(refined, Domain(ends, jnp.zeros_like(ends)), length=min(size, 2))
    return jax.tree.map(lambda a: jnp.broadcast_to(a[None], (times, *a.shape)), domain)


@compiled
def with_smooth_start(problem: InitialValueProblem, law: Law, ts: Float[Array, " time"]) -> Law:
    """Return the law with the shape of the smoothed starting points at `t0`.

    Many points stand for a smooth law, also at t0, where no noise has joined them yet.
    """
    assert problem.start is not None
    offsets, masses = problem.start._points(0)
    start = Cloud(jnp.asarray(problem.x0), masses, offsets, len(masses))
    return jax.vmap(lambda at_time, t: at_time.shaped_like(start, t == problem.t0))(law, ts)
