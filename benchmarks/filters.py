"""The likelihood of a hidden state, beside a bootstrap particle filter and an unscented filter.

The model is Duffing's oscillator, of which the position is seen through noise. The truth is the
Fokker–Planck equation on a Fourier grid. Both peers are jitted, and split a step into moves of x,
kicks of the force and the exact damping with its noise, which is of weak order 2.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from scipy import linalg, stats

import jaxchaos as jc

from .harness import Report, duration, figure, table, timed

DUFFING = jc.SDE.from_equations("dx = v*dt\ndv = (a*x - x^3 - c*v)*dt + sigma*dW")
TRUTH = {"a": 1.0, "c": 0.5, "sigma": 0.5, "s": 0.2}
X0, STEP = np.array([1.0, 0.0]), 0.5
SEEN = {"observe": lambda t, x, a: x[0], "noise": lambda t, x, a: a["s"], "x0": X0}
CIR_TRUTH = {"kappa": 1.2, "theta": 2.5, "sigma": 0.8, "s": 0.3}
PEER_STEPS = 6


def _moved(x, v, z, h):
    x, decay = x + h / 2 * v, np.exp(-TRUTH["c"] * h)
    push = h / 2 * (TRUTH["a"] * x - x**3)
    spread = TRUTH["sigma"] * np.sqrt((1 - decay**2) / (2 * TRUTH["c"]))
    v = decay * (v + push) + spread * z + push
    return x + h / 2 * v, v


def duffing_series(rng: np.random.Generator, length: int) -> np.ndarray:
    state, ys = X0, [np.nan]
    for _ in range(length):
        for z in rng.normal(size=50):
            state = _moved(*state, z, STEP / 50)
        ys.append(rng.normal(state[0], TRUTH["s"]))
    return np.array(ys)


def on_a_grid(ys: np.ndarray, args: dict = TRUTH, count: int = 96, steps: int = 32) -> float:
    """Transport in x alternates with the exact flow in v. The start has a width of one cell."""
    line = np.linspace(-3, 3, count, endpoint=False)
    waves, h = 2 * np.pi * np.fft.fftfreq(count, 6 / count), STEP / steps
    slope, bend = (linalg.circulant(np.fft.ifft((1j * waves) ** n).real) for n in (1, 2))
    drifts = (args["a"] * line - line**3)[:, None] - args["c"] * line[None]
    flows = linalg.expm(h * (args["sigma"] ** 2 / 2 * bend - slope[None] * drifts[:, None]))
    half = np.exp(-1j * waves[:, None] * line[None] * h / 2)
    # The band-limited point at X0.
    p = np.outer(*(np.fft.ifft(np.exp(-1j * waves * (a - line[0]))).real for a in X0))
    total = 0.0
    for y in ys[1:]:
        for _ in range(steps):
            p = np.fft.ifft(half * np.fft.fft(p, axis=0), axis=0).real
            p = (flows @ p[..., None])[..., 0]
            p = np.fft.ifft(half * np.fft.fft(p, axis=0), axis=0).real
        p *= stats.norm.pdf(y, line, args["s"])[:, None]
        total, p = total + np.log(p.sum()), p / p.sum()
    return total


@functools.partial(jax.jit, static_argnums=0)
def particle_filter(count: int, key: jax.Array, ys: jax.Array) -> jax.Array:
    """With systematic resampling. Its increments are three-point ones, from a few random bits."""

    def advance(state, inputs):
        (x, v), (key, y) = state, inputs
        bits = jax.random.bits(key, (count + 1,), jnp.uint64)
        for k in range(PEER_STEPS):
            digit = (bits[1:] >> (10 * k)) & 1023
            z = 3**0.5 * (1.0 * (digit < 171) - (digit > 852))
            x, v = _moved(x, v, z, STEP / PEER_STEPS)
        logs = norm.logpdf(y, x, TRUTH["s"])
        total = logsumexp(logs)
        ends = jnp.floor(count * jnp.cumsum(jnp.exp(logs - total)) + bits[0] / 2.0**64).astype(int)
        parents = jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))
        return (x[parents], v[parents]), total - np.log(count)

    start = tuple(jnp.full(count, a) for a in X0)
    return jax.lax.scan(advance, start, (jax.random.split(key, len(ys) - 1), ys[1:]))[1].sum()


@jax.jit
def unscented_filter(ys: jax.Array) -> jax.Array:
    """Sigma points in the state and in the noise of each step."""
    points = 3**0.5 * np.hstack([np.eye(3), -np.eye(3)])

    def step(_, law):
        mean, covariance = law
        first = jnp.sqrt(covariance[0, 0] + 1e-18)
        link = covariance[0, 1] / first
        second = jnp.sqrt(jnp.maximum(covariance[1, 1] - link**2, 0))
        x, v = mean[0] + first * points[0], mean[1] + link * points[0] + second * points[1]
        moved = jnp.stack(_moved(x, v, points[2], STEP / PEER_STEPS))
        return moved.mean(axis=1), jnp.cov(moved, bias=True)

    def advance(law, y):
        mean, covariance = jax.lax.fori_loop(0, PEER_STEPS, step, law)
        variance = covariance[0, 0] + TRUTH["s"] ** 2
        gain = covariance[0] / variance
        law = mean + gain * (y - mean[0]), covariance - variance * jnp.outer(gain, gain)
        return law, norm.logpdf(y, mean[0], jnp.sqrt(variance))

    return jax.lax.scan(advance, (jnp.array(X0), jnp.zeros((2, 2))), ys[1:])[1].sum()


def race(report: Report) -> None:
    """Root mean square errors over several series."""
    count, length = (1, 20) if report.tiny else (6, 300)
    rng, ts = np.random.default_rng(0), STEP * np.arange(length + 1)
    series = [duffing_series(rng, length) for _ in range(count)]
    truths = np.array([on_a_grid(ys) for ys in series])
    ours = functools.partial(jc.log_likelihood, DUFFING, ts, **SEEN)
    compiled = jax.jit(lambda ys, args: ours(ys, args).sum())
    keys = iter(jax.random.split(jax.random.key(0), 10_000))
    filters = {
        "jaxchaos, a plain call with its check": lambda ys: ours(ys, TRUTH).sum(),
        "jaxchaos under `jit`": lambda ys: compiled(ys, TRUTH),
        "unscented filter": unscented_filter,
    }
    for size in [1_000] if report.tiny else [1_000, 10_000, 100_000]:
        filters[f"{size:,} particles"] = lambda ys, n=size: particle_filter(n, next(keys), ys)
    rows = []
    for name, function in filters.items():
        timing, repeats = timed(functools.partial(function, series[0])), 1 + 2 * ("part" in name)
        misses = [[function(ys) for ys in series] - truths for _ in range(repeats)]
        error = np.sqrt(np.mean(np.square(misses)))
        rows.append([name, figure(error), duration(timing.warm), duration(timing.compile)])
    header = ["filter", "error of the total", "warm", "compilation"]
    report.write("performance.md", "filters", table(header, rows))


def cir_series(rng: np.random.Generator, length: int) -> np.ndarray:
    kappa, theta, sigma, noise = CIR_TRUTH.values()
    scale, xs = sigma**2 * -np.expm1(-kappa / 4) / (4 * kappa), [theta]
    for _ in range(length):
        centre = xs[-1] * np.exp(-kappa / 4) / scale
        xs.append(scale * rng.noncentral_chisquare(4 * kappa * theta / sigma**2, centre))
    return rng.normal(xs, noise)


def coverage(report: Report) -> None:
    """Every fit starts at 1.5 times the truth. One without a standard error does not cover."""
    count, length = (1, 40) if report.tiny else (100, 300)
    cases = {
        "noisy CIR": (jc.models.cir.sde, CIR_TRUTH, cir_series, 0.25, {"noise": SEEN["noise"]}),
        "Duffing": (DUFFING, TRUTH, duffing_series, STEP, SEEN),
    }
    rng, rows = np.random.default_rng(1), []
    for name, (sde, truth, simulate, step, seen) in list(cases.items())[: 1 if report.tiny else 2]:
        ts, start = step * np.arange(length + 1), {key: 1.5 * a for key, a in truth.items()}
        covered, seconds, warned = [], [], 0
        for _ in range(count):
            ys, began = simulate(rng, length), time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                ends = jc.fit_series(sde, ts, ys, start, **seen).intervals(0.95)
            seconds.append(time.perf_counter() - began)
            covered.append([ends[key][0] <= a <= ends[key][1] for key, a in truth.items()])
            warned += bool(caught)
        shares = zip(truth, np.mean(covered, axis=0), strict=True)
        listed = ", ".join(f"{key} {share:.2f}" for key, share in shares)
        rows.append([name, listed, warned, duration(seconds[0]), duration(np.median(seconds))])
    header = ["model", "coverage", "fits that warned", "the first fit", "the median fit"]
    report.write("performance.md", "noisy", table(header, rows))
