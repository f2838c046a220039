"""Geometric Brownian motion against SciPy, one solve and a batch."""

import functools

import jax
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxchaos as jc

from .closed_forms import GBM, PAPER_ARGS, gbm_coefficients
from .harness import Report, duration, figure, jitted, table, timed

ACCURACY = 1e-5


class WithSciPy:
    """The same propagator as one CSR matrix, whose entries are refreshed at each time."""

    def __init__(self, indices: jc.IndexSet):
        rows = indices.indices
        place = {row.tobytes(): i for i, row in enumerate(rows)}
        child, self.mode = np.nonzero(rows)
        parent = [
            place[(rows[i] - (np.arange(indices.modes) == j)).tobytes()]
            for i, j in zip(child, self.mode, strict=True)
        ]
        self.weight = np.sqrt(2 * rows[child, self.mode])
        starts = np.searchsorted(child, np.arange(len(rows) + 1))
        self.matrix = sparse.csr_array((self.weight.copy(), parent, starts), shape=(len(rows),) * 2)
        self.rates = (np.arange(indices.modes) + 0.5) * np.pi
        self.exact = gbm_coefficients(rows, "KarhunenLoeve", np.ones(1))[0]

    def solve(
        self, method: str, tolerance: float, mu: float = 1.0, sigma: float = 1.0
    ) -> np.ndarray:
        def field(t, x):
            np.multiply(
                self.weight, (sigma * np.cos(self.rates * t)).take(self.mode), out=self.matrix.data
            )
            return mu * x + self.matrix @ x

        start = np.eye(1, len(self.exact))[0]
        return solve_ivp(field, (0, 1), start, method, rtol=tolerance, atol=tolerance).y[:, -1]

    def error(self, x: np.ndarray) -> float:
        """The L² distance to the exact coefficients, in standard deviations."""
        return float(np.linalg.norm(x - self.exact) / np.linalg.norm(self.exact[1:]))

    def tuned(self) -> functools.partial:
        """The fastest method and tolerance that are accurate enough."""
        candidates = []
        for method in "RK45", "DOP853":
            tries = (functools.partial(self.solve, method, t) for t in 10 ** -np.arange(3, 10, 0.5))
            candidates.append(next(solve for solve in tries if self.error(solve()) < ACCURACY))
        return min(candidates, key=lambda solve: timed(solve, 0.1).warm)


def paper(order: int, modes: int) -> dict:
    return {
        "method": jc.Chaos(jc.IndexSet.full(order, modes), jc.KarhunenLoeve(), tail=False),
        "max_error": None,
    }


def single(report: Report) -> None:
    rows = []
    for order, modes in [(3, 8), (5, 8), (5, 16)][: 1 if report.tiny else 3]:
        options = paper(order, modes)
        peer = WithSciPy(options["method"].indices)
        theirs = timed(peer.tuned())
        timing, size = jitted(
            lambda a, o=options: jc.solve(GBM, 1.0, 1.0, a, **o).coefficients[0], PAPER_ARGS
        )
        plain = timed(lambda o=options: jc.solve(GBM, 1.0, 1.0, PAPER_ARGS, **o).variance)
        rows.append(
            [
                f"{len(peer.exact):,}",
                f"{duration(timing.warm)} ({peer.error(timing.value):.0e})",
                duration(plain.warm),
                duration(timing.compile),
                f"{size / 1e3:,.0f} kB",
                f"{duration(theirs.warm)} ({peer.error(theirs.value):.0e})",
                f"{figure(theirs.warm / timing.warm)}×",
            ]
        )
    header = [
        "coefficients",
        "jaxchaos (error)",
        "without `jit`",
        "compilation",
        "memory",
        "SciPy (error)",
        "ratio",
    ]
    report.write("performance.md", "affine", table(header, rows))


def batch(report: Report) -> None:
    size, options = 16 if report.tiny else 1024, paper(3, 8)
    args = {"mu": np.linspace(0.5, 1, size), "sigma": np.linspace(0.5, 1, size)}
    peer = WithSciPy(options["method"].indices)
    solve = peer.tuned()
    loop = timed(lambda: [solve(*pair) for pair in zip(*args.values(), strict=True)]).warm
    mapped = jax.jit(jax.vmap(lambda a: jc.solve(GBM, 1.0, 1.0, a, **options).coefficients))
    calls = {
        "`solve_batch`": lambda: jc.solve_batch(GBM, 1.0, 1.0, args, **options).coefficients,
        "`jit(vmap(solve))`": lambda: mapped(args),
    }
    rows = []
    for label, call in calls.items():
        timing = timed(call, 1)
        missed = peer.error(timing.value[-1, 0])
        rows.append(
            [
                label,
                f"{missed:.0e}",
                duration(timing.warm),
                f"{duration(loop)} ({figure(loop / timing.warm)}×)",
            ]
        )
    report.write(
        "performance.md",
        "batch",
        table([f"{size:,} solves", "error", "jaxchaos", "a loop over SciPy"], rows),
    )
