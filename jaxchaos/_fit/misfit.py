"""What the residuals say against a model: the likely cause, and the option that cures it.

Each test fires by chance about once in a thousand fits. In a long series it also needs a size
that matters.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc, ndtri

from .._likelihood.observed import Observation
from .._likelihood.series import Series

FEWEST, LAGS = 20, 10
CHANCE = 5e-4
SCORE = 3.3  # Standard errors.
CORRELATED, HEAVY, SPREAD = 0.03, 0.3, 0.05

HIDDEN = "add a hidden state, with observe= and x0= (--equation, --observe)"

Scores = Float[np.ndarray, " values"]
Numbers = Int[np.ndarray, " values"]


def misfit(
    below: Float[np.ndarray, "time columns"], series: Series, given: Observation
) -> list[str]:
    """Notes, from each value's cdf."""
    notes = []
    for column, own in enumerate(below.T):
        seen = np.flatnonzero(~np.isnan(own) & ~series.first)
        if len(seen) < FEWEST:
            continue
        z, groups = ndtri(np.clip(own[seen], 1e-16, 1 - 1e-16)), np.cumsum(series.first)[seen]
        found = _memory(z, groups, given), _tails(z, groups, series, seen) or _spread(z)
        title = f"The residuals of column {column + 1}" if below.shape[1] > 1 else "The residuals"
        notes += [f"{title} {finding}" for finding in found if finding]
    return notes


def _correlations(z: Scores, groups: Numbers) -> tuple[Float[np.ndarray, " lags"], bool]:
    """At the first lags, and whether together they are beyond chance, by Ljung and Box's test."""
    z, lags = z - z.mean(), np.arange(1, min(LAGS, len(z) // 5) + 1)
    products = [z[n:] * z[:-n] * (groups[n:] == groups[:-n]) for n in lags]
    found = np.array([a.sum() for a in products]) / (z @ z or 1)
    statistic = len(z) * (len(z) + 2) * np.sum(found**2 / (len(z) - lags))
    beyond = chdtrc(len(lags), statistic) < CHANCE / 2 or abs(found[0]) * len(z) ** 0.5 > SCORE
    return found, bool(beyond and np.abs(found).max() > CORRELATED)


def _memory(z: Scores, groups: Numbers, given: Observation) -> str | None:
    found, beyond = _correlations(z, groups)
    if not beyond:
        return None
    lag = int(np.argmax(np.abs(found))) if abs(found[0]) * len(z) ** 0.5 < 3 else 0
    if lag == 0 and found[0] < 0:
        cause = "noise in the measurements"
        cure = "Give it as noise= (--noise), which may be a parameter to fit"
        if given.noise is not None:
            cause, cure = "more measurement noise than was given", "Make noise= a fitted parameter"
    else:
        cause = "a trend, a season or a state that the model lacks, or data that were smoothed"
        cure = f"Let the drift depend on t, or {HIDDEN}"
    return (
        f"are correlated ({found[lag]:.2f} at lag {lag + 1}), so the estimates and their errors "
        f"may be far off. The likely cause is {cause}. {cure}."
    )


def _tails(z: Scores, groups: Numbers, series: Series, seen: Numbers) -> str | None:
    count, scaled = len(z), (z - z.mean()) / (z.std() or 1)
    excess, worst = np.mean(scaled**4) - 3, int(np.argmax(np.abs(scaled)))
    # A sample's kurtosis has a long upper tail, the more so the smaller the sample is.
    heavy = excess > max(SCORE * (24 / count) ** 0.5 + 30 * count**-0.75, HEAVY)
    far = abs(scaled[worst]) > -ndtri(CHANCE / 2 / count)
    sizes, clustered = _correlations(np.abs(scaled), groups)
    if not (heavy or far):
        return None
    if clustered and sizes.sum() > 0:
        cause = "a volatility that changes"
        cure = f"Let the diffusion depend on x or t, or for the volatility {HIDDEN}"
    else:
        cause = "jumps or wrong values"
        cure = "Write NaN for a wrong value, or let the diffusion or noise= depend on the state"
    return (
        f"have heavy tails (excess kurtosis {excess:.2g}; the largest is {series.name(seen[worst])}"
        f"), so the standard errors are too small. The likely cause is {cause}. {cure}."
    )


def _spread(z: Scores) -> str | None:
    size = np.sqrt(np.mean(z * z))
    if abs(size - 1) <= max((SCORE + 0.5) / (2 * len(z)) ** 0.5, SPREAD):
        return None
    return (
        f"are {size:.2g} times as large as the model expects. The likely cause is a diffusion or a "
        "noise= that is held at a wrong value. Make it a fitted parameter."
    )
