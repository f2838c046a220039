"""What the residuals say against a model: the likely cause, and the option that cures it.

If the model is right, each value's cdf given the past is uniform and independent of the others
(Rosenblatt, "Remarks on a multivariate transformation", Annals of Mathematical Statistics, 1952).
Its normal score z is then standard Gaussian. The tests look at the correlations of z, its tails and
its spread.

Each test fires by chance about once in a thousand fits. In a long series it also needs a size that
matters.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc, ndtri

from .._likelihood.observed import Observation
from .._likelihood.series import Series

# A column with fewer values is not tested, as the tests' laws hold only for long series. More lags
# see a longer memory, and dilute a short one.
FEWEST, LAGS = 20, 10
# The chance of a false alarm that a test may have, and the same limit in standard errors. A higher
# chance or a lower score finds more faults, and raises more false alarms.
CHANCE = 5e-4
SCORE = 3.3
# The least correlation, excess kurtosis and relative error of the spread that earn a note. Higher
# figures pass over more of the small faults that a long series shows.
CORRELATED, HEAVY, SPREAD = 0.03, 0.3, 0.05

HIDDEN = "add a hidden state, with observe= and x0= (--equation, --observe)"

Scores = Float[np.ndarray, " values"]
Numbers = Int[np.ndarray, " values"]


def misfit(
    below: Float[np.ndarray, "time columns"], series: Series, given: Observation
) -> list[str]:
    """Return the notes on a fit, from each value's cdf given the values before it."""
    notes = []
    for column, cdfs in enumerate(below.T):
        seen = np.flatnonzero(~np.isnan(cdfs) & ~series.first)
        if len(seen) < FEWEST:
            continue
        z, groups = ndtri(np.clip(cdfs[seen], 1e-16, 1 - 1e-16)), np.cumsum(series.first)[seen]
        findings = _memory(z, groups, given), _tails(z, groups, series, seen) or _spread(z)
        title = f"The residuals of column {column + 1}" if below.shape[1] > 1 else "The residuals"
        notes += [f"{title} {finding}" for finding in findings if finding]
    return notes


def _correlations(z: Scores, groups: Numbers) -> tuple[Float[np.ndarray, " lags"], bool]:
    """Return the correlations at the first lags, and whether they are beyond chance.

    Ljung and Box's statistic n (n + 2) Σ rₖ² / (n − k) is χ² with a degree of freedom for each lag
    (Biometrika, 1978). The first lag is also tested alone. Pairs from different series, as `groups`
    labels them, are left out.
    """
    z, lags = z - z.mean(), np.arange(1, min(LAGS, len(z) // 5) + 1)
    products = [z[n:] * z[:-n] * (groups[n:] == groups[:-n]) for n in lags]
    correlations = np.array([a.sum() for a in products]) / (z @ z or 1)
    statistic = len(z) * (len(z) + 2) * np.sum(correlations**2 / (len(z) - lags))
    beyond = (
        chdtrc(len(lags), statistic) < CHANCE / 2 or abs(correlations[0]) * len(z) ** 0.5 > SCORE
    )
    return correlations, bool(beyond and np.abs(correlations).max() > CORRELATED)


def _memory(z: Scores, groups: Numbers, given: Observation) -> str | None:
    """Return a note if the scores are correlated.

    Noise in a measurement enters two successive increments with opposite signs, so a negative
    correlation at lag 1 points to it.
    """
    by_lag, beyond = _correlations(z, groups)
    if not beyond:
        return None
    lag = int(np.argmax(np.abs(by_lag))) if abs(by_lag[0]) * len(z) ** 0.5 < 3 else 0
    if lag == 0 and by_lag[0] < 0:
        cause = "noise in the measurements"
        cure = "Give it as noise= (--noise), which may be a parameter to fit"
        if given.noise is not None:
            cause, cure = "more measurement noise than was given", "Make noise= a fitted parameter"
    else:
        cause = "a trend, a season or a state that the model lacks, or data that were smoothed"
        cure = f"Let the drift depend on t, or {HIDDEN}"
    return (
        f"are correlated ({by_lag[lag]:.2f} at lag {lag + 1}), so the estimates and their errors "
        f"may be far off. The likely cause is {cause}. {cure}."
    )


def _tails(z: Scores, groups: Numbers, series: Series, seen: Numbers) -> str | None:
    """Return a note if the scores have a high kurtosis, or one lies too far out.

    The excess kurtosis of n Gaussians has the standard error √(24 / n). Large scores that come in
    clusters point to a changing volatility, and lone ones to jumps.
    """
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
    """Return a note if the scores' root mean square is not 1. Its standard error is 1/√(2n)."""
    size = np.sqrt(np.mean(z * z))
    if abs(size - 1) <= max((SCORE + 0.5) / (2 * len(z)) ** 0.5, SPREAD):
        return None
    return (
        f"are {size:.2g} times as large as the model expects. The likely cause is a diffusion or a "
        "noise= that is held at a wrong value. Make it a fitted parameter."
    )
