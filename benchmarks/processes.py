"""What needs a process of its own: waiting times from a cold start, and peak memory."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .harness import Report, duration, figure, table

PRELUDE = """
import time, jax, numpy as np, jaxchaos as jc
jax.config.update("jax_enable_x64", True)
gbm = jc.SDE.from_formulas("mu*x", "sigma*x")
"""
LARGE = """
method = jc.Chaos(jc.IndexSet.full(5, 32), jc.KarhunenLoeve(), tail=False)
sol = jc.solve(gbm, 1, 1, {"mu": 1, "sigma": 1}, method=method, max_error=None)
sol.variance.block_until_ready()
"""
MANY = """
values = np.linspace(0.1, 0.3, {})
method = jc.Chaos(jc.IndexSet.full(3, 2))
jc.solve_batch(gbm, 1, 1, dict(mu=values, sigma=values), method=method, keep=lambda s: s.variance)
"""
FIRST = 'jc.solve(jc.SDE.from_formulas("-sin(x)", "0.7"), 1, np.linspace(0, 1, 101))'
GRADIENT = """
sde = jc.SDE.from_formulas("-sin(x)", "s")
jax.grad(lambda s: jc.solve(sde, 1, 1, {"s": s}).expect(lambda x: jax.nn.relu(x - 1))[0])(0.7)
"""
# The prices are Schroder's (1989) for a diffusion of 1.3 x^0.6.
CEV = """
from scipy.stats import ncx2
strikes, ts = np.linspace(80, 120, 5), np.array([0.25, 0.5, 1.0])
scale = (0.16 * 1.3**2 * ts)[:, None]
a, c = strikes**0.8 / scale, 100**0.8 / scale
prices = 100 * ncx2.sf(a, 4.5, c) - strikes * ncx2.cdf(c, 2.5, a)
def loss(params):
    sol = jc.solve(jc.models.cev.sde, 100.0, ts, {"mu": 0.0, **params})
    return ((sol.expect(lambda x: jax.nn.relu(x - strikes)) - prices) ** 2).sum()
fit = jc.fit(loss, {"sigma": 0.5, "gamma": 0.8}, bounds={"sigma": (0, None), "gamma": (0.1, 1)})
assert abs(fit.params["gamma"] - 0.6) < 1e-4
"""
SWEEP = """
sde = jc.SDE.from_equations("dx = v*dt\\ndv = (-k*x - x^3 - c*v)*dt + s*dW")
values = np.random.default_rng(0).uniform([1, 0.1, 0.1], [10, 0.5, 0.5], (1000, 3))
sweep = lambda args: jc.solve_batch(sde, [1, 0], 10, args)
assert {}(sweep)(dict(zip("kcs", values.T))).ok.all()
"""
BARE = "import jax.numpy; jax.numpy.ones(3).block_until_ready()"


# A child starts with its parent's peak memory, so a small process stands between.
WATCH = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3))
"""


def measure(arguments: list[str], settings: dict[str, str]) -> tuple[float, float]:
    """The seconds and the peak megabytes of a new Python process."""
    command = [sys.executable, "-c", WATCH, *arguments]
    seconds, megabytes = subprocess.check_output(command, env=os.environ | settings).split()
    return float(seconds), float(megabytes)


def series(path: Path, rows: int) -> str:
    """Daily rates from a CKLS model, by fine Euler steps."""
    x, values, h = 5.0, [], 1 / 252 / 4
    for z in np.random.default_rng(0).normal(size=4 * rows):
        x += 0.3 * (5 - x) * h + 0.4 * abs(x) ** 0.6 * h**0.5 * z
        values.append(x)
    np.savetxt(path, values[::4], header="rate", comments="")
    return str(path)


def jobs(folder: Path) -> Iterator[tuple[str, list[str], dict[str, str]]]:
    """Each with its label, its arguments and its environment."""
    command, cache = ["-m", "jaxchaos"], {"JAXCHAOS_CACHE": str(folder / "solve")}
    yield "`jaxchaos --help`", [*command, "--help"], cache
    solve = [*command, *"solve --drift -sin(x) --diffusion s --x0 1 --t1 10 --set".split()]
    yield "`jaxchaos solve`, a new nonlinear model to t = 10", [*solve, "s=0.7"], cache
    yield "the same with another parameter value", [*solve, "s=0.65"], cache
    yield "a first `solve` with all defaults, at 101 times", ["-c", PRELUDE + FIRST], {}
    yield "a first gradient of an `expect`", ["-c", PRELUDE + GRADIENT], {}
    yield "`fit` of CEV to 15 prices, with no options", ["-c", PRELUDE + CEV], {}
    yield "1,000 Duffing oscillators to t = 10, likewise", ["-c", PRELUDE + SWEEP.format("")], {}
    yield "the same under `jit`", ["-c", PRELUDE + SWEEP.format("jax.jit")], {}
    yield "one solve of 435,897 coefficients (p = 5, k = 32)", ["-c", PRELUDE + LARGE], {}
    for size in 100_000, 1_000_000:
        label = f"`solve_batch`, {size:,} solves of 10 coefficients"
        yield label, ["-c", PRELUDE + MANY.format(size)], {}
    for rows in 300, 15_000, 150_000:
        fit = [*command, "fit", series(folder / f"{rows}.csv", rows), "--model", "ckls"]
        cache = {"JAXCHAOS_CACHE": str(folder / str(rows))}
        yield f"`jaxchaos fit`, CKLS on {rows:,} simulated days", [*fit, "--dt", "1/252"], cache


def run(report: Report) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for label, *job in itertools.islice(jobs(Path(folder)), 1 if report.tiny else None):
            (bare, _), (seconds, megabytes) = measure(["-c", BARE], {}), measure(*job)
            rows.append([label, duration(seconds), figure(seconds / bare), f"{megabytes:,.0f} MB"])
    header = ["a new process", "whole time", "in imports of JAX", "peak memory"]
    report.write("performance.md", "processes", table(header, rows))
