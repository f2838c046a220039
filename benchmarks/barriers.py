"""Right answers between walls: closed forms, and solutions of the backward equation."""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm

import jaxchaos as jc


class Walled(NamedTuple):
    """By Chebyshev collocation, to better than 1e-5. An absorbed path stays on its wall."""

    drift: str
    diffusion: str
    lower: jc.Absorbing | jc.Reflecting
    upper: jc.Absorbing | jc.Reflecting
    x0: float
    ts: list[float]
    mean: list[float]
    variance: list[float]
    absorbed: list[list[float]]  # for each time, below and above

    @property
    def sde(self) -> jc.SDE:
        return jc.SDE.from_formulas(self.drift, self.diffusion, lower=self.lower, upper=self.upper)


WALLED = {
    "decision": Walled(
        "1", "1", jc.Absorbing(-1.0), jc.Absorbing(1.0), 0.0, [0.2, 1, 5],
        [0.19674612, 0.61915735, 0.76145552], [0.19286186, 0.42156513, 0.41999562],
        [[0.00862811, 0.06375357], [0.0897672, 0.66329489], [0.11917427, 0.88058537]],
    ),
    "neuron": Walled(
        "1.2 - x", "0.4", jc.Reflecting(-1.0), jc.Absorbing(1.0), 0.0, [1, 2, 6],
        [0.74665476, 0.94971226, 0.99993505], [0.05441345, 0.01756504, 2.544e-05],
        [[0, 0.3053293], [0, 0.83615441], [0, 0.99978424]],
    ),
    "corridor": Walled(
        "0.05*x", "0.25*x", jc.Absorbing(80.0), jc.Absorbing(130.0), 100.0, [0.1, 0.5, 2],
        [100.50087661, 102.20836017, 104.43095057], [63.29006253, 286.96998927, 578.27403351],
        [[0.00445455, 0.00097828], [0.19326538, 0.14884608], [0.46133807, 0.44635652]],
    ),
    "queue": Walled(
        "-0.5", "1 + 0.2*x", jc.Reflecting(0.0), jc.Reflecting(3.0), 1.0, [0.2, 1, 10],
        [0.91198631, 0.85056037, 0.84513972], [0.26163133, 0.53453555, 0.54776921],
        [[0, 0], [0, 0], [0, 0]],
    ),
}  # fmt: skip


def passage_density(t, level, drift):
    """The inverse Gaussian: of the time at which drift·t + W first reaches a level above 0."""
    return level / t**1.5 * norm.pdf((level - drift * t) / t**0.5)


def passed(t, level, drift):
    """Its integral up to t."""
    image = np.exp(2 * drift * level) * norm.cdf((-drift * t - level) / t**0.5)
    return norm.cdf((drift * t - level) / t**0.5) + image


def surviving_density(x, t, level, drift):
    """That of drift·t + W, on the paths that have stayed below the level."""
    image = np.exp(2 * drift * level) * norm.pdf(x, 2 * level + drift * t, t**0.5)
    return norm.pdf(x, drift * t, t**0.5) - image


def knock_out_call(spot, strike, low, high, rate, sigma, t):
    """Black and Scholes's, undiscounted, by the method of images. One barrier may be far away."""
    width, x, drift = np.log(high / low), np.log(spot / low), rate - sigma**2 / 2
    std, ends, total = sigma * t**0.5, np.array([np.log(max(strike, low) / low), width]), 0
    for n in range(-4, 5):
        for sign in 1, -1:
            start = sign * x + 2 * n * width
            z = (ends - start - drift * t) / std
            shares = np.diff(norm.cdf(z - std))[0], np.diff(norm.cdf(z))[0]
            forward = low * np.exp(start + rate * t)
            weight = sign * np.exp(drift * (start - x) / sigma**2)
            total += weight * (forward * shares[0] - strike * shares[1])
    return total
