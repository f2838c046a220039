"""What a statistic says when the law is not good enough for it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._law.forms import Doubts
from .._model.problem import InitialValueProblem
from .._support.checks import concrete_value, warn

# How far the mean and variance of a density may be from the law's own before it earns a warning,
# and before it is refused.
DISTORTED, FOLDED = 2e-2, 0.25
MISPLACED = 1e-2  # The mass in doubt that earns a warning.
ROUGH_RATE = 0.05  # Likewise for an exit density, as a share of its scale.


def judged(problem: InitialValueProblem, doubts: Doubts) -> Array:
    """1, or NaN where a density is far off. Where a doubt can be seen from Python, it warns."""
    distortion, edge, table = map(concrete_value, doubts)
    if distortion is not None and (distortion > DISTORTED).any():
        warn(
            f"The density misses the mean or variance by up to {np.nanmax(distortion):.0%}, as X "
            "does not rise steadily along any one Gaussian; beyond "
            f"{FOLDED:.0%} it is NaN. Use Restarted with many segments or Auto(statistic=...), or "
            "else sample()."
        )
    if edge is not None and (edge > MISPLACED).any():
        scalar = len(problem.x0) == 1
        cure = "Use method=jaxchaos.Auto()." if scalar else "Moments are not affected."
        if not scalar and edge.shape[-1] == len(problem.x0):
            i = int(np.argmax((edge > MISPLACED).reshape(-1, edge.shape[-1]).any(axis=0)))
            name = problem.states[i] if problem.states else f"component {i}"
            cure = f"That concerns {name}: its moments and the other components are not affected."
        warn(
            "The law is not resolved next to an edge of its domain, where this statistic reads "
            f"it. {cure}"
        )
    if table is not None and (table > MISPLACED).any():
        warn(
            f"The law is not resolved next to a wall or an edge: up to {np.nanmax(table):.0%} of "
            "its mass may be misplaced. Use a finer method or Auto(statistic=...); where paths "
            "stick at an edge, put an Absorbing wall on it."
        )
    return jnp.where(doubts.distortion > FOLDED, jnp.nan, 1).astype(doubts.distortion.dtype)


def judge_rates(
    problem: InitialValueProblem,
    rates: Float[Array, "*batch time walls"],
    doubts: Float[Array, "*batch time walls"],
    absorbed: Float[Array, "*batch time walls"],
) -> None:
    """Their scale is the highest rate, or the mean one over the horizon."""
    seen = list(map(concrete_value, (rates, doubts, absorbed, problem.elapsed)))
    if any(a is None for a in seen):
        return
    rate, doubt, mass, elapsed = (np.nan_to_num(np.asarray(a)) for a in seen)
    mean = np.maximum(mass.sum(axis=-1)[..., -1], MISPLACED) / np.maximum(elapsed[..., -1], 1e-30)
    share = (doubt.max(axis=(-2, -1)) / np.maximum(rate.max(axis=(-2, -1)), mean)).max()
    if share > ROUGH_RATE:
        warn(
            f"The exit density may be off by {share:.0%} of its peak. Use a finer method, or "
            "Auto(statistic=lambda sol: sol.exit_density)."
        )
