"""What needs a process of its own: waiting times from a cold start, and peak memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .harness import Report, duration, table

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


# A child starts with its parent's peak memory, so a small process stands between.
WATCH = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3))
"""


def measure(arguments: list[str], cache: str) -> list[str]:
    """The whole time and peak memory of a new Python process."""
    command, environment = (
        [sys.executable, "-c", WATCH, *arguments],
        os.environ | {"JAXCHAOS_CACHE": cache},
    )
    seconds, megabytes = map(float, subprocess.check_output(command, env=environment).split())
    return [duration(seconds), f"{megabytes:,.0f} MB"]


def series(path: Path, rows: int) -> str:
    """Daily rates from a CKLS model, by fine Euler steps."""
    x, values, h = 5.0, [], 1 / 252 / 4
    for z in np.random.default_rng(0).normal(size=4 * rows):
        x += 0.3 * (5 - x) * h + 0.4 * abs(x) ** 0.6 * h**0.5 * z
        values.append(x)
    np.savetxt(path, values[::4], header="rate", comments="")
    return str(path)


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as cache:
        solve = [
            "-m",
            "jaxchaos",
            "solve",
            "--drift",
            "-sin(x)",
            "--diffusion",
            "s",
            "--x0",
            "1",
            "--t1",
            "10",
        ]
        jobs = {"`jaxchaos --version`": ["-m", "jaxchaos", "--version"]}
        if not report.tiny:
            jobs |= {
                "`jaxchaos solve`, a new nonlinear model to t = 10": [*solve, "--set", "s=0.7"],
                "the same with another parameter value": [*solve, "--set", "s=0.65"],
                "a first `solve` with all defaults, at 101 times": ["-c", PRELUDE + FIRST],
                "one solve of 435,897 coefficients (p = 5, k = 32)": ["-c", PRELUDE + LARGE],
            }
            for size in 100_000, 1_000_000:
                jobs[f"`solve_batch`, {size:,} solves of 10 coefficients"] = [
                    "-c",
                    PRELUDE + MANY.format(size),
                ]
            for rows in 300, 15_000, 150_000:
                file = series(Path(cache) / f"{rows}.csv", rows)
                jobs[f"`jaxchaos fit`, CKLS on {rows:,} simulated days"] = [
                    "-m",
                    "jaxchaos",
                    "fit",
                    file,
                    "--model",
                    "ckls",
                    "--dt",
                    "1/252",
                ]
        rows = [
            [label, *measure(arguments, f"{cache}/{label if 'fit' in label else 'solve'}")]
            for label, arguments in jobs.items()
        ]
    report.write(
        "performance.md", "processes", table(["a new process", "whole time", "peak memory"], rows)
    )
