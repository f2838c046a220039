"""Bias, and coverage of the 95 % intervals, of five likelihoods on simulated CIR series.

All see the same exact samples and start from the same guess. pymle gives no standard errors, so
its densities and the exact one are maximised by SciPy, with Wald intervals from their Hessians.
"""

import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize, stats

import jaxchaos as jc

TRUTH = {"kappa": 1.0, "theta": 0.06, "sigma": 0.12}
STEP = 0.25

Density = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def run(tiny: bool) -> list[dict]:
    """A row for each likelihood and parameter. `seconds` is the median time of one fit."""
    count, length = (3, 100) if tiny else (200, 400)
    rng, truth = np.random.default_rng(0), np.array([*TRUTH.values()])
    samples, ts = [_simulate(rng, length) for _ in range(count)], STEP * np.arange(length + 1)
    rows = []
    for name, density in {"jaxchaos": None, "exact": _exact, **_pymle()}.items():
        fits, seconds = [], []
        for xs in samples:
            began = time.perf_counter()
            fits.append(_ours(ts, xs) if density is None else _maximise(density, ts, xs))
            seconds.append(time.perf_counter() - began)
        misses, errors = np.array(fits)[:, 0] - truth, np.array(fits)[:, 1]
        # A fit without a standard error counts as not covering.
        covered = np.abs(misses) <= stats.norm.ppf(0.975) * errors
        rows += [
            {
                "likelihood": name,
                "parameter": parameter,
                "bias": float(misses[:, i].mean()),
                "coverage": float(covered[:, i].mean()),
                "seconds": float(np.median(seconds)),
            }
            for i, parameter in enumerate(TRUTH)
        ]
    return rows


def _law(params: np.ndarray, x: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The scale, degrees of freedom and noncentrality of the next value's χ²."""
    kappa, theta, sigma = params
    scale = sigma**2 * -np.expm1(-kappa * STEP) / (4 * kappa)
    return scale, 4 * kappa * theta / sigma**2, x * np.exp(-kappa * STEP) / scale


def _simulate(rng: np.random.Generator, length: int) -> np.ndarray:
    xs = [np.asarray(TRUTH["theta"])]
    for _ in range(length):
        scale, degrees, centre = _law(np.array([*TRUTH.values()]), xs[-1])
        xs.append(scale * rng.noncentral_chisquare(degrees, centre))
    return np.array(xs)


def _exact(params: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    scale, degrees, centre = _law(params, x)
    return stats.ncx2.pdf(y, degrees, centre, scale=scale)


def _pymle() -> dict[str, Density]:
    from pymle.core import TransitionDensity as densities
    from pymle.models.CIR import CIR

    def wrap(kind: type) -> Density:
        model = CIR()

        def density(params: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
            model.params = params
            return kind(model)(x0=x, xt=y, t0=0.0, dt=STEP)

        return density

    return {
        "pymle Euler": wrap(densities.EulerDensity),
        "pymle Kessler": wrap(densities.KesslerDensity),
        "pymle Aït-Sahalia": wrap(densities.AitSahaliaDensity),
    }


def _ours(ts: np.ndarray, xs: np.ndarray) -> np.ndarray:
    cir = jc.models.cir
    with jax.enable_x64(True):
        fit = jc.fit_series(cir.sde, ts, xs, cir.guess(ts, xs), bounds=cir.bounds)
    return np.array([[tree[name] for name in TRUTH] for tree in (fit.params, fit.standard_errors)])


def _maximise(density: Density, ts: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """The estimates and their standard errors. The search runs on the logarithms."""

    def loss(logs: np.ndarray) -> float:
        values = np.nan_to_num(density(np.exp(logs), xs[:-1], xs[1:]))
        return -np.sum(np.log(np.maximum(values, 1e-30)))  # pymle's own floor.

    guess = jc.models.cir.guess(ts, xs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        best = optimize.minimize(loss, np.log([guess[name] for name in TRUTH]), method="BFGS").x
        steps = 1e-3 * np.eye(len(best))
        hessian = [
            [
                sum(i * j * loss(best + i * a + j * b) for i in (-1, 1) for j in (-1, 1))
                for a in steps
            ]
            for b in steps
        ]
        variances = np.diag(np.linalg.pinv(np.array(hessian) / 4e-6))
        return np.exp(best) * np.array([np.ones(len(best)), np.sqrt(variances)])
