"""Mean and variance of the vector models, against Sobol sampling and diffrax."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxchaos as jc

from . import sampling
from .harness import Report, against, duration, table, timed
from .race import cell
from .references import VECTORS, error

LOG_HESTON = """
    dy = -v/2*dt + sqrt(v)*(-0.7*dW1 + sqrt(0.51)*dW2)
    dv = 2*(0.04 - v)*dt + 0.3*sqrt(v)*dW1
"""
RING = "\n".join(
    f"dx{i} = ((x{(i - 1) % 6} + x{(i + 1) % 6})/2 - x{i}^3)*dt + 0.5*dW{i}" for i in range(6)
)
OWN = {"heston": (LOG_HESTON, [0, 0.04]), "ring": (RING, [1, 0.5, 0, -0.5, 0, 0.5])}
# The error to reach, and steps at which the peers' bias stands clear of their noise.
CASES = [
    ("duffing", 1e-3, 64),
    ("van_der_pol", 1e-3, 128),
    ("fitzhugh_nagumo", 1e-3, 128),
    ("lotka_volterra", 1e-3, 64),
    ("sir", 1e-3, 32),
    ("heston", 1e-3, 8),
    ("lorenz", 1e-2, 96),
    ("lorenz", 3e-3, 96),
    ("seir", 1e-2, 32),
    ("ring", 1e-2, 32),
]


def model(name: str) -> tuple[jc.SDE, np.ndarray, dict]:
    if name in OWN:
        return jc.SDE.from_equations(OWN[name][0]), np.array(OWN[name][1], float), {}
    named = jc.models.get(name)
    return named.sde, np.array(named.x0), named.args


def problem(name: str) -> sampling.Problem:
    (sde, x0, args), (t1, mean, variance) = model(name), VECTORS[name]
    exact = np.array([mean, np.add(variance, np.square(mean))])
    floor = {"sir": [1e-12, 1e-12], "heston": [-np.inf, 1e-12]}.get(name)

    def over_paths(function):
        return lambda x: function(x) if x.ndim == 1 else jax.vmap(function, -1, -1)(x)

    def diffusion(x):
        return sde.diffusion(0.0, x if floor is None else jnp.maximum(x, np.array(floor)), args).T

    def judge(found, truth=exact):
        spreads = (a[1] - a[0] ** 2 for a in (found, truth))
        return float(error(found[0], next(spreads), truth[0], next(spreads)).max())

    return sampling.Problem(
        over_paths(lambda x: sde.drift(0.0, x, args)),
        over_paths(diffusion),
        x0,
        t1,
        lambda x: jnp.stack([x, x * x]),
        judge,
        len(diffusion(x0)),
    )


def one_path_noise(posed: sampling.Problem, steps: int) -> float:
    """From the scatter between small blocks of random paths."""
    program = jax.jit(functools.partial(sampling.averages, posed))
    rng = np.random.default_rng(0)
    runs = np.array([program(rng.normal(size=(1, steps, posed.noises, 256))) for _ in range(32)])
    return 16 * float(np.sqrt(np.mean([posed.error(a, runs.mean(axis=0)) ** 2 for a in runs])))


def ours(name: str, target: float) -> tuple[jc.Solution, float, float]:
    """The solution, the seconds of its search, and those of a repeat without the estimate."""
    (sde, x0, args), began = model(name), time.perf_counter()
    sol = jc.solve(sde, x0, VECTORS[name][0], args, method=jc.Auto(), max_error=target)
    search, options = time.perf_counter() - began, {"method": sol.method, "max_error": None}
    return sol, search, timed(lambda: jc.solve(sde, x0, sol.ts, args, **options).mean, 2).warm


def run(report: Report) -> None:
    rows, ratios = [], []
    for name, target, steps in [("heston", 3e-2, 8)] if report.tiny else CASES:
        jax.clear_caches()
        (sol, search, seconds), posed = ours(name, target), problem(name)
        missed = error(sol.mean[0], sol.variance[0], *VECTORS[name][1:]).max()
        counts = [int(n) for n in np.unique(np.round(steps * 2 ** np.arange(0, 6, 0.25)))]
        biases = sampling.measured_biases(posed, counts, 2**15)
        sobol = sampling.Sobol(posed, biases, report.tiny, 2**13)
        noise = one_path_noise(posed, sobol.probe)
        costs = (
            sobol.cost(target),
            sampling.sampled_cost(sampling.by_diffrax, posed, biases, noise, target, 2),
        )
        if len(posed.x0) == 2:
            ratios.append(costs[0].seconds / seconds)
        errors = (f"{a:.0e}" for a in (target, sol.error[0], missed))
        times = duration(search), duration(seconds), *(cell(cost, seconds) for cost in costs)
        rows.append([name, *errors, f"`{sol.method!r}`", *times])
    header = ["model", "asked", "estimate", "true error", "method", "`Auto`", "a repeat"]
    body = table([*header, "Sobol sampling", "diffrax"], rows)
    summary = against("Sobol sampling on two states", ratios)
    report.write("performance.md", "vectors", f"{body}\n\n{summary}")
