"""Scalar models whose laws are known without jaxchaos, chosen to be hard for a mesh.

The laws are Gaussians and their images under a map, noncentral χ², stationary densities
exp(∫ 2b / σ²) / σ², and Brownian motion at a wall by the method of images.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy import exp, inf, log, sqrt
from scipy import special, stats

import jaxchaos as jc

from .references import cir, lognormal

LEVELS = np.array([1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])


class Known(NamedTuple):
    """A law's moments, and its density and cdf at some places."""

    mean: float
    variance: float
    x: np.ndarray
    pdf: np.ndarray
    cdf: np.ndarray


class Case(NamedTuple):
    sde: jc.SDE
    x0: float | jc.Start
    ts: tuple[float, ...]
    law: Callable[[float], Known]


def frozen(law) -> Known:
    x = law.ppf(LEVELS)
    return Known(law.mean(), law.var(), x, law.pdf(x), LEVELS)


def by_density(density, cuts, atoms=(), place=lambda y: y, slope=np.ones_like) -> Known:
    """That of `place(Y)`. Y has this density, up to a factor unless there are `atoms`."""
    z, w = np.polynomial.legendre.leggauss(20)
    ends = np.unique([np.linspace(a, b, 401) for a, b in itertools.pairwise(cuts)])
    y = ends[:-1, None] + np.diff(ends)[:, None] * (z + 1) / 2
    masses = density(y) * np.diff(ends)[:, None] * w / 2
    total = 1 if atoms else masses.sum()
    x = np.append(place(y), [at for at, _ in atoms])
    weights = np.append(masses / total, [mass for _, mass in atoms])
    mean, below = weights @ x, np.cumsum(masses.sum(axis=1)) / total
    rows = np.searchsorted(below, LEVELS * below[-1]).clip(0, len(below) - 2)
    rows = rows[~np.isin(ends[rows + 1], cuts)]
    at = ends[rows + 1]
    cdf = below[rows] + sum(mass * (where <= place(at)) for where, mass in atoms)
    return Known(mean, weights @ (x - mean) ** 2, place(at), density(at) / total / slope(at), cdf)


def relaxing(rate, level, sigma, x0, t, variance=0.0):
    """The mean and the standard deviation of Ornstein and Uhlenbeck's process."""
    spread = variance * exp(-2 * rate * t) - sigma**2 * np.expm1(-2 * rate * t) / (2 * rate)
    return level + (x0 - level) * exp(-rate * t), sqrt(spread)


def mapped(mean, std, place, slope) -> Known:
    return by_density(stats.norm(mean, std).pdf, mean + std * np.array([-14, 14]), (), place, slope)


def ou(rate, level, sigma, x0, *ts) -> Case:
    sde = formulas(f"{rate}*({level} - x)", f"{sigma}")
    return Case(sde, x0, ts, lambda t: frozen(stats.norm(*relaxing(rate, level, sigma, x0, t))))


def gbm(mu, sigma, x0, *ts) -> Case:
    return Case(
        formulas(f"{mu}*x", f"{sigma}*x"), x0, ts, lambda t: frozen(lognormal(mu, sigma, x0, t))
    )


def root(kappa, theta, sigma, x0, *ts) -> Case:
    sde = formulas(f"{kappa}*({theta} - x)", f"{sigma}*sqrt(x)")
    return Case(sde, x0, ts, lambda t: frozen(cir(kappa, theta, sigma, x0, t)))


def settled(drift, diffusion, x0, ts, law, **walls) -> Case:
    """At times by which the law is the stationary one."""
    return Case(formulas(drift, diffusion, **walls), x0, ts, lambda _: law())


def wells(drift, potential, sigma, x0, *ts, cuts=(-4, 0, 4)) -> Case:
    lowest = potential(np.linspace(cuts[0], cuts[-1], 10_001)).min()

    def law():
        return by_density(lambda x: exp(-2 * (potential(x) - lowest) / sigma**2), cuts)

    return settled(drift, f"{sigma}", x0, ts, law)


def gaussian(drift, diffusion, x0, ts, mean, variance) -> Case:
    sde = jc.SDE(lambda t, x, _: drift(t, x), lambda t, x, _: diffusion(t) + 0 * x)
    return Case(sde, x0, ts, lambda t: frozen(stats.norm(mean(t), sqrt(variance(t)))))


def ruin(drift, x0, t) -> Known:
    """Brownian motion with a drift, absorbed at 0."""
    free, image = (stats.norm(a + drift * t, sqrt(t)) for a in (x0, -x0))
    gone = free.cdf(0) + exp(-2 * drift * x0) * image.sf(0)
    cuts = 0, x0 + max(drift * t, 0) + 12 * sqrt(t)
    return by_density(
        lambda x: free.pdf(x) - exp(-2 * drift * x0) * image.pdf(x), cuts, [(0, gone)]
    )


def queue(drift, x0, t, shift=0.0) -> Known:
    """The same, reflected at 0, and then shifted."""
    free, image = (stats.norm(a - drift * t * sign, sqrt(t)) for a, sign in ((x0, -1), (-x0, 1)))

    def density(x):
        return free.pdf(x) + exp(2 * drift * x) * (image.pdf(x) - 2 * drift * image.sf(x))

    return by_density(density, (0, x0 + 12 * sqrt(t)), place=lambda x: x + shift)


def branching(x0, t) -> Known:
    """dX = 2 √X dW, which stays at 0 once it is there."""

    def density(r):
        return (
            sqrt(x0) / t * exp(-((sqrt(x0) - r) ** 2) / (2 * t)) * special.ive(1, sqrt(x0) * r / t)
        )

    cuts = 0, sqrt(x0) + 12 * sqrt(t)
    return by_density(density, cuts, [(0, exp(-x0 / (2 * t)))], np.square, lambda r: 2 * r)


def two_speeds(t) -> Known:
    """σ is 1 below 0 and 3 above (Keilson and Wellner's oscillating Brownian motion)."""

    def density(x):
        sigma = np.where(x < 0, 1, 3)
        return exp(-x * x / (2 * t * sigma**2)) / sigma**2

    return by_density(density, np.array([-12, 0, 36]) * sqrt(t))


def splitting(t) -> Known:
    """Beneš's drift tanh x from 0: two Gaussians that part."""
    end = t + 12 * sqrt(t)
    return by_density(lambda x: np.cosh(x) * exp(-x * x / (2 * t)), (-end, end))


def pulse(t, start=0.3, width=0.002):
    return (np.exp(np.clip(t, start, start + width) - t) - np.exp(start - t)) / width


def quartic(x):
    return x**4 / 4 - x**2 / 2


formulas = jc.SDE.from_formulas

CASES = {
    "relaxing": ou(1, 0, 1, 1.0, 0.1, 1, 100),
    "early and late": ou(2, 1, 0.5, 0.0, 1e-8, 1e-4, 0.01, 1, 1e6, inf),
    "tiny": ou(1, 2e-4, 1e-4, 1e-4, 0.5, 5),
    "huge": ou(0.01, 1e6, 3e4, 2e6, 10, 1000, inf),
    "small noise on a large state": ou(1, 1e6, 1e-2, 1e6, 1, inf),
    "stiff": ou(1e4, 1, 10, 0.0, 1, 10),
    "stiff, weak noise": ou(1000, 1, 0.01, 0.0, 1, inf),
    "weak noise, travelling": ou(1, 0, 1e-3, 1.0, 1),
    "repelled": ou(-0.3, 0, 1, 1.0, 1, 10),
    "drifting": Case(
        formulas("3", "0.5"), 0.0, (0.5, 4), lambda t: frozen(stats.norm(3 * t, sqrt(t) / 2))
    ),
    "lognormal": gbm(0.05, 0.2, 100.0, 0.01, 1, 10),
    "lognormal, variance 2": gbm(0.1, 1, 1.0, 2),
    "lognormal, variance 10": gbm(0.1, 1, 1.0, 10),
    "root, far from its edge": root(1, 1, 0.2, 0.5, 0.2, 3, inf),
    "root, within Feller's condition": root(2, 0.04, 0.3, 0.06, 1, 10, inf),
    "root, next to Feller's condition": root(0.5, 0.06, 0.22, 0.04, 1),
    "root, beyond Feller's condition": root(1, 0.04, 0.5, 0.04, 0.1, 1, inf),
    "root, far beyond it": root(0.5, 0.04, 1, 0.04, 1, inf),
    "root, growing": root(-0.5, -2, 1, 1.0, 1, 10),
    "root, from its edge": Case(
        formulas("1 - x", "sqrt(x)"),
        0.0,
        (0.01, 2),
        lambda t: frozen(stats.gamma(2, scale=-np.expm1(-t) / 2)),
    ),
    "root, edge at 2": settled(
        "3 - x", "sqrt(2*x - 4)", 4.0, (60, inf), lambda: frozen(stats.gamma(1, 2))
    ),
    "branching": Case(formulas("0", "2*sqrt(x)"), 1.0, (0.2, 3), lambda t: branching(1, t)),
    "Bessel": Case(
        formulas("1/x", "1"),
        0.5,
        (0.1, 4),
        lambda t: by_density(
            lambda x: x * (exp(-((x - 0.5) ** 2) / (2 * t)) - exp(-((x + 0.5) ** 2) / (2 * t))),
            (0, 0.5 + 12 * sqrt(t)),
        ),
    ),
    "two edges": settled(
        "0.6 - 1.5*x", "sqrt(2*x*(1 - x))", 0.3, (50, inf), lambda: frozen(stats.beta(0.6, 0.9))
    ),
    "logistic growth": settled(
        "x*(1 - x/500)",
        "0.6*x",
        5.0,
        (200, inf),
        lambda: frozen(stats.gamma(2 / 0.36 - 1, scale=90)),
    ),
    "Student's tails, power 10": settled(
        "-x", "0.5*sqrt(1 + x^2)", 1.0, (60, inf), lambda: frozen(stats.t(9, scale=1 / 3))
    ),
    "Student's tails, power 5": settled(
        "-1.5*x", "sqrt(1 + x^2)", 0.0, (60, inf), lambda: frozen(stats.t(4, scale=0.5))
    ),
    "inverse gamma": settled(
        "1 - x",
        "0.7*x",
        1.0,
        (100, inf),
        lambda: frozen(stats.invgamma(1 + 2 / 0.49, scale=2 / 0.49)),
    ),
    "sinh of a Brownian motion": Case(
        formulas("x/2", "sqrt(1 + x^2)"),
        0.0,
        (0.1, 1.5),
        lambda t: mapped(0, sqrt(t), np.sinh, np.cosh),
    ),
    "Gompertz": Case(
        formulas("x*(0.32 - log(x))", "0.8*x"),
        0.01,
        (0.3, 2, inf),
        lambda t: mapped(*relaxing(1, 0, 0.8, log(0.01), t), exp, exp),
    ),
    "splitting": Case(formulas("tanh(x)", "1"), 0.0, (1, 10), splitting),
    "two wells": wells("x - x^3", quartic, 0.5, 0.3, 1000, inf),
    "two wells, tilted": wells(
        "x - x^3 + 0.02", lambda x: quartic(x) - 0.02 * x, 0.25, -1.0, 1e7, inf
    ),
    "two wells, rare crossings": wells("x - x^3", quartic, 0.13, -1.0, 1e17, inf),
    "two wells, weak noise": wells(
        "x - x^3 + 1e-4",
        lambda x: quartic(x) - 1e-4 * x,
        0.02,
        -1.0,
        inf,
        cuts=(-1.2, -0.8, 0.8, 1.2),
    ),
    "three wells": wells(
        "-x*(x^2 - 1)*(x^2 - 4)", lambda x: x**6 / 6 - 5 * x**4 / 4 + 2 * x**2, 1, 0.0, 1e5, inf
    ),
    "quartic, from far out": wells("-x^3", lambda x: x**4 / 4, 1, 50.0, 40, inf),
    "a jump of the drift": settled(
        "-sign(x - 0.3)", "1", 1.0, (200, inf), lambda: frozen(stats.laplace(0.3, 0.5))
    ),
    "a kink of the drift": wells(
        "-x - 3*max(x - 0.2, 0)",
        lambda x: x * x / 2 + 1.5 * np.maximum(x - 0.2, 0) ** 2,
        1,
        0.0,
        50,
        inf,
        cuts=(-9, 0.2, 9),
    ),
    "a jump of the noise": Case(formulas("0", "2 + sign(x)"), 0.0, (0.1, 1), two_speeds),
    "Gaussian start": Case(
        formulas("-x", "0.1"),
        jc.Start.normal(2.0, std=0.7),
        (0, 1e-3, 0.5, 20),
        lambda t: frozen(stats.norm(*relaxing(1, 0, 0.1, 2, t, 0.49))),
    ),
    "ruin": Case(
        formulas("0.5", "1", lower=jc.Absorbing(0.0)), 1.0, (0.01, 1, 20), lambda t: ruin(0.5, 1, t)
    ),
    "ruin, from next to the wall": Case(
        formulas("-1", "1", lower=jc.Absorbing(0.0)), 0.01, (0.001, 1), lambda t: ruin(-1, 0.01, t)
    ),
    "queue": Case(
        formulas("-2", "1", lower=jc.Reflecting(0.0)), 1.0, (0.1, 3), lambda t: queue(-2, 1, t)
    ),
    "pressed against a wall": settled(
        "-50",
        "0.1",
        1.0,
        (1, inf),
        lambda: frozen(stats.expon(scale=1e-4)),
        lower=jc.Reflecting(0.0),
    ),
    "pushed by a wall": Case(
        formulas("0", "1", lower=jc.Reflecting(lambda t, _: t)),
        0.5,
        (0.3, 2),
        lambda t: queue(-1, 0.5, t, t),
    ),
    "forced": gaussian(
        lambda t, x: 2 * jnp.sin(3 * t) - x,
        lambda t: 0.5,
        0.0,
        (0.5, 5),
        lambda t: (np.sin(3 * t) - 3 * np.cos(3 * t) + 3 * exp(-t)) / 5,
        lambda t: -np.expm1(-2 * t) / 8,
    ),
    "a short pulse": gaussian(
        lambda t, x: 500.0 * ((t > 0.3) & (t < 0.302)) - x,
        lambda t: 0.5,
        0.0,
        (0.5, 1),
        pulse,
        lambda t: -np.expm1(-2 * t) / 8,
    ),
    "noise that switches": gaussian(
        lambda t, x: 0 * x,
        lambda t: jnp.where(t < 1, 0.3, 1.0),
        0.0,
        (0.5, 1, 2),
        lambda t: 0,
        lambda t: 0.09 * min(t, 1) + max(t - 1, 0),
    ),
    "bridge": gaussian(
        lambda t, x: -x / (1 - t), lambda t: 1, 0.0, (0.5, 0.9), lambda t: 0, lambda t: t * (1 - t)
    ),
}


def errors(case: Case, sol: jc.Solution) -> np.ndarray:
    """At each time: that of the moments, of the density as a share of its peak, and of the cdf.

    Where the density is infinite, the peak is its largest value at the places tried.
    """
    rows = []
    for i, law in enumerate(map(case.law, case.ts)):
        mean, variance = float(sol.mean[i]), float(sol.variance[i])
        x = np.resize(law.x, len(LEVELS))
        pdf, cdf = (np.asarray(f(x))[i, : len(law.x)] for f in (sol.pdf, sol.cdf))
        moments = np.maximum(
            abs(mean - law.mean) / sqrt(law.variance), abs(variance / law.variance - 1)
        )
        rows.append(
            [moments, np.abs(pdf - law.pdf).max() / law.pdf.max(), np.abs(cdf - law.cdf).max()]
        )
    return np.array(rows)
