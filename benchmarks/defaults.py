"""Calls with no options, plain and under `jit`: their true errors, and what they cost."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxchaos as jc

from . import vectors
from .harness import Report, duration, table, timed
from .references import MODELS, TIMES, VECTORS, cir, error

CIR = {"kappa": 3.0, "theta": 0.04, "sigma": 0.2}

# A function, its input, and the true error of its result.
Case = tuple[Callable, object, Callable]


def scalars() -> Iterator[Case]:
    for model in MODELS.values():
        yield functools.partial(jc.solve, model.sde, ts=TIMES), model.x0, model.error


def two_states() -> Iterator[Case]:
    for name, (t, mean, variance) in VECTORS.items():
        sde, x0, args = vectors.model(name)
        if len(x0) == 2:
            solve = functools.partial(jc.solve, sde, ts=t, args=args)
            yield solve, x0, lambda sol, a=(mean, variance): error(sol.mean[0], sol.variance[0], *a)


def series(dt: float, count: int, **options: int) -> Iterator[Case]:
    rng, xs, law = np.random.default_rng(0), [CIR["theta"]], functools.partial(cir, *CIR.values())
    for _ in range(count):
        xs.append(law(xs[-1], dt).rvs(random_state=rng))
    ts, xs = dt * np.arange(count + 1), np.array(xs)
    exact = law(xs[:-1], dt).logpdf(xs[1:]).sum()
    logs = functools.partial(jc.log_likelihood, jc.models.cir.sde, ts, xs, **options)
    yield logs, CIR, lambda logs: abs(logs.sum() - exact)


WORK = {
    "2,500 days of CIR with `substeps=1`": functools.partial(series, 1 / 252, 2500, substeps=1),
    "2,500 days of CIR": functools.partial(series, 1 / 252, 2500),
    "200 years of CIR": functools.partial(series, 1.0, 200),
    "the seven scalar models to t = 10": scalars,
    "the six models of two states": two_states,
}


def run(report: Report) -> None:
    rows = []
    for name, cases in list(WORK.items())[: 1 if report.tiny else None]:
        for call, transform in ("plain", lambda f: f), ("`jit`", jax.jit):
            found = []
            for function, given, missed in cases():
                jax.clear_caches()
                timing = timed(functools.partial(transform(function), given))
                found.append([np.max(missed(timing.value)), timing.warm, timing.compile])
            _, *seconds = np.median(found, axis=0)
            rows.append([name, call, f"{np.max(found, axis=0)[0]:.0e}", *map(duration, seconds)])
    header = ["work", "call", "largest true error", "warm", "compilation"]
    report.write("performance.md", "defaults", table(header, rows))
