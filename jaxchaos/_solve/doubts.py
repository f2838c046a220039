"""What a statistic says when the law is not good enough for it.

A plain call warns. Traced code cannot, so there the statistic is NaN.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.law import Doubts, Exits
from .._model.problem import InitialValueProblem
from .._support.checks import concrete_tree, concrete_value, warn
from .._support.numerics import safe_divide

# How far the mean and variance of a density may be from the law's own before it earns a warning,
# and before it is refused. Higher limits, here and below, let more poor results pass in silence,
# and lower ones turn more usable ones to NaN under `jit`.
DISTORTED, FOLDED = 2e-2, 0.25
MISPLACED = 1e-2  # The mass in doubt that earns a warning.
ROUGH_RATE = 0.05  # The same limit for an exit density, as a share of its scale.

_JUDGING = contextvars.ContextVar("judging", default=True)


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
