"""Reading a statistic from a law: what is added to the law before, and how it is judged after.

Before, the law gets the edges of its domain, which no solve needs. After, a statistic that read the
law where that is in doubt gives a warning. Traced code cannot warn, so there it is NaN.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.cloud import Cloud
from .._law.law import Doubts, Exits, Law
from .._model.edges import Domain, domain_of, may_have_edges
from .._model.problem import InitialValueProblem
from .._support.checks import concrete_tree, concrete_value, warn
from .._support.compilation import compiled
from .._support.derivatives import add_nans, nan_derivative
from .._support.numerics import safe_divide

# The edges of a vector's domain are sought from so many states, up to so many standard deviations
# from the mean. More states see more of how an edge depends on the other components, and cost more.
TRIED_STATES, TRIED_REACH = 32, 3.0

# How far the mean and variance of a density may be from the law's own before it earns a warning,
# and before it is refused. Higher limits, here and below, let more poor results pass in silence,
# and lower ones turn more usable ones to NaN under `jit`.
DISTORTED, FOLDED = 2e-2, 0.25
MISPLACED = 1e-2  # The mass in doubt that earns a warning.
ROUGH_RATE = 0.05  # The same limit for an exit density, as a share of its scale.
_JUDGING = contextvars.ContextVar("judging", default=True)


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
    weights = add_nans(law.weights, jnp.expand_dims(nans, range(nans.ndim, law.weights.ndim)))
    return dataclasses.replace(law, mean=add_nans(law.mean, nans[..., None]), weights=weights)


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


@contextlib.contextmanager
def unjudged() -> Iterator[None]:
    """Switch off the warnings and the NaN of statistics, for solves that are only compared."""
    token = _JUDGING.set(False)
    try:
        yield
    finally:
        _JUDGING.reset(token)


def judged(problem: InitialValueProblem, doubts: Doubts) -> Array:
    """Return a factor for each time and component: 1, or NaN where the statistic is refused."""
    refused, seen = doubts.distortion > FOLDED, concrete_tree(doubts)
    if _JUDGING.get() and seen is None:
        in_doubt = jnp.maximum(doubts.edge, doubts.misplaced)
        refused = (doubts.distortion > DISTORTED) | (in_doubt > MISPLACED)
    elif _JUDGING.get():
        _warn_of(problem, *seen)
    return jnp.where(refused, jnp.nan, 1).astype(doubts.distortion.dtype)


def _warn_of(
    problem: InitialValueProblem, distortion: np.ndarray, edge: np.ndarray, misplaced: np.ndarray
) -> None:
    if (distortion > DISTORTED).any():
        warn(
            f"The density misses the mean or variance by up to {np.nanmax(distortion):.0%}, as X "
            "does not rise steadily along any one Gaussian; beyond "
            f"{FOLDED:.0%} it is NaN. Use Auto() or Auto(statistic=...), or else sample()."
        )
    if (edge > MISPLACED).any():
        scalar = problem.x0.shape[-1] == 1
        finer = "Use method=jaxchaos.Auto(), or else Spectral with many elements."
        cure = finer if scalar else "Moments are not affected."
        if not scalar and edge.shape[-1] == problem.x0.shape[-1]:
            i = int(np.argmax((edge > MISPLACED).reshape(-1, edge.shape[-1]).any(axis=0)))
            name = problem.states[i] if problem.states else f"component {i}"
            cure = f"That concerns {name}: its moments and the other components are not affected."
        warn(
            "The law is not resolved next to an edge of its domain, where this statistic reads "
            f"it. {cure}"
        )
    if (misplaced > MISPLACED).any():
        warn(
            f"The law is not resolved: up to {np.nanmax(misplaced):.0%} of its mass may be "
            "misplaced. Use a finer method, or Auto(statistic=...)."
        )


def judged_rates(problem: InitialValueProblem, exits: Exits) -> Float[Array, "*batch time 2"]:
    """Return the rates of absorption, which are judged as any other statistic is."""
    rates = jnp.where(exits.rates < 0, 0, exits.rates)
    shares = rate_shares(exits, problem.elapsed, MISPLACED)
    seen = concrete_value(shares)
    if _JUDGING.get() and seen is None:
        return rates * jnp.where(shares > ROUGH_RATE, jnp.nan, 1).astype(rates.dtype)
    if _JUDGING.get() and seen is not None and seen.max() > ROUGH_RATE:
        warn(
            f"The exit density may be off by {seen.max():.0%} of its peak. Use a finer method, or "
            "Auto(statistic=lambda sol: sol.exit_density)."
        )
    return rates


@jax.jit
def rate_shares(exits: Exits, elapsed: Array, least: float) -> Float[Array, "*batch time 2"]:
    """Return the doubts of the exit rates as shares of a typical rate.

    That is the highest rate at any output, or the mean rate over the horizon if that is more. In
    the mean, a mass of at least `least` counts as absorbed.
    """
    elapsed = jnp.where(elapsed < jnp.inf, elapsed, exits.lived)
    fixed = jax.lax.stop_gradient((jnp.abs(exits.rates), exits.doubts, exits.absorbed, elapsed))
    rate, doubt, mass, elapsed = map(jnp.nan_to_num, fixed)
    mean = jnp.maximum(mass[..., -1, :].sum(-1), least) / jnp.maximum(elapsed[..., -1], 1e-30)
    return safe_divide(doubt, jnp.maximum(rate.max(axis=(-2, -1)), mean)[..., None, None])
