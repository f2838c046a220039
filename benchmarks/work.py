"""Gradients, a density, the Asian option and Burgers' equation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxchaos as jc

from . import sampling
from .closed_forms import GBM, Burgers
from .harness import Report, duration, figure, jitted, table
from .race import cell
from .references import ASIAN, error, lognormal

FOUR = jc.SDE(lambda t, x, a: a[0] * x - a[1] * x**3, lambda t, x, a: a[2] + a[3] * x)


def gradients(report: Report) -> None:
    args = jnp.array([1.0, 1.0, 0.3, 0.1])
    chosen = jc.solve(FOUR, 0.5, 1.0, args, method=jc.Auto(), max_error=1e-4).method
    methods = {f"`{chosen!r}`, from `Auto`": chosen, "`Chaos()`": jc.Chaos()}
    functions = {
        label: lambda a, m=method: jc.solve(FOUR, 0.5, 1.0, a, method=m, max_error=None).variance[0]
        for label, method in methods.items()
    }
    normals = sampling.sobol_normals(32, 2**14, 0)

    def sampled(a):
        posed = sampling.Problem(
            lambda x: FOUR.drift(0, x, a),
            lambda x: FOUR.diffusion(0, x, a),
            0.5,
            1.0,
            lambda x: jnp.stack([x, x * x]),
            None,
        )
        first, second = sampling.averages(posed, jax.lax.optimization_barrier(normals))
        return second - first**2

    functions["Sobol sampling, 32 steps of 16,384 paths"] = sampled
    steps, finest = (
        1e-4 * np.eye(4),
        {"method": jc.Spectral(4 if report.tiny else 13), "max_error": None},
    )
    exact = np.array(
        [
            np.subtract(
                *(jc.solve(FOUR, 0.5, 1.0, args + s, **finest).variance[0] for s in (h, -h))
            )
            / 2e-4
            for h in steps
        ]
    )
    rows = []
    for label, function in list(functions.items())[-1 if report.tiny else 0 :]:
        (value, _), (slope, size) = jitted(function, args), jitted(jax.grad(function), args)
        missed = np.abs(slope.value - exact).max() / np.abs(exact).max()
        rows.append(
            [
                label,
                duration(value.warm),
                duration(slope.warm),
                f"{figure(slope.warm / value.warm)}×",
                f"{missed:.0e}",
                duration(slope.compile),
                f"{size / 1e3:,.0f} kB",
            ]
        )
    header = ["method", "solve", "gradient", "ratio", "gradient's error", "compilation", "memory"]
    report.write("performance.md", "gradients", table(header, rows))


def asian(tiny: bool) -> list:
    rate, sigma, expiry, price = ASIAN[2]
    sde = jc.SDE(
        lambda t, x, a: jnp.stack([rate * x[0], x[0]]),
        lambda t, x, a: jnp.array([[sigma * x[0]], [0]]),
    )

    def payoff(x):
        return np.exp(-rate * expiry) * jnp.maximum(x[1] / expiry - 2, 0)

    def priced(method, x0):
        return jc.solve(sde, x0, expiry, method=method, max_error=None).expect(payoff)[0]

    x0 = jnp.array([2.0, 0])
    methods = {"picked by hand": jc.Chaos(jc.IndexSet.weighted(5, 6), jc.Legendre())}
    if not tiny:
        methods["from `Auto`"] = jc.solve(sde, x0, expiry, method=jc.Auto(), max_error=2e-4).method
    posed = sampling.Problem(
        lambda x: sde.drift(0, x, None),
        lambda x: jnp.stack([sigma * x[0], 0 * x[0]]),
        np.array([2.0, 0]),
        expiry,
        payoff,
        lambda found, truth=price: float(abs(found / truth - 1)),
    )
    peer = sampling.Sobol(
        posed, sampling.measured_biases(posed, list(range(4, 200, 4)), 2**14), tiny
    )
    cost, rows = peer.cost(2e-4), []
    for label, method in methods.items():
        timing, _ = jitted(functools.partial(priced, method), x0)
        rows.append(
            [
                f"Asian call, to 2e-4, {len(method.indices)} coefficients {label}",
                f"{posed.error(timing.value):.0e}",
                duration(timing.warm),
                duration(timing.compile),
                cell(cost, timing.warm),
            ]
        )
    return rows


def burgers(tiny: bool) -> list:
    model, t1 = Burgers(), 0.8
    mean, variance = model.moments(t1)
    method = jc.solve(model.sde, model.x0, t1, method=jc.Auto(), max_error=1e-3).method

    def moments(x0):
        sol = jc.solve(model.sde, x0, t1, method=method, max_error=None)
        return jnp.stack([sol.mean[0], sol.variance[0] + sol.mean[0] ** 2])

    def judge(found, truth=np.stack([mean, variance + mean**2])):  # noqa: B008
        return float(
            error(found[0], found[1] - found[0] ** 2, truth[0], truth[1] - truth[0] ** 2).max()
        )

    timing, _ = jitted(moments, model.x0)
    posed = sampling.Problem(
        model.drift, lambda x: model.sigma, model.x0, t1, lambda x: jnp.stack([x, x * x]), judge
    )
    # Fewer steps than these are unstable.
    least = int(np.ceil(t1 * model.viscosity * model.size**2 * 16 / 3 / 2 * 1.02))
    peer = sampling.Sobol(
        posed, sampling.measured_biases(posed, [least, 2 * least], 64), tiny, 2**12, 64
    )
    label = f"Burgers, 128 states, to 1e-3, {len(method.indices)} coefficients from `Auto`"
    return [
        label,
        f"{judge(timing.value):.0e}",
        duration(timing.warm),
        duration(timing.compile),
        cell(peer.cost(1e-3), timing.warm),
    ]


def density() -> list:
    x, args = np.linspace(0.2, 3, 100), {"mu": 0.05, "sigma": 0.4}
    exact, method = lognormal(0.05, 0.4, 1, 1).pdf(x), jc.Spectral()
    timing, _ = jitted(
        lambda a: jc.solve(GBM, 1.0, 1.0, a, method=method, max_error=None).pdf(x)[0], args
    )
    missed = np.abs(timing.value - exact).max() / exact.max()
    return [
        "lognormal density at 100 points, `Spectral()`",
        f"{missed:.0e}",
        duration(timing.warm),
        duration(timing.compile),
        "gives no density",
    ]


def others(report: Report) -> None:
    rows = asian(True) if report.tiny else [density(), *asian(False), burgers(False)]
    report.write(
        "performance.md",
        "others",
        table(["work", "error", "jaxchaos", "compilation", "Sobol sampling"], rows),
    )
