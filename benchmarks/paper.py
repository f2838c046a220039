"""The paper's Table 1 and Figure 1, and the two rates of its theorem."""

import time

import numpy as np
from matplotlib.figure import Figure

import jaxchaos as jc

from .closed_forms import GBM, PAPER_ARGS, gbm_coefficients, gbm_variance, integrals
from .harness import Report, table
from .published import TABLE

BASES = "KarhunenLoeve", "Haar", "Trigonometric"
TS = np.linspace(0, 1, 129)


def table_and_figure(report: Report) -> None:
    began, rows, worst = time.perf_counter(), [], 0.0
    picture = Figure(figsize=(11, 3.8), layout="constrained")
    axes = picture.subplots(1, 3, sharey=True)
    for row in TABLE[:1] if report.tiny else TABLE:
        indices, errors = row.indices, []
        for basis, ax in zip(BASES, axes, strict=True):
            method = jc.Chaos(indices, getattr(jc, basis)(), tail=False)
            variance = np.asarray(
                jc.solve(GBM, 1.0, TS, PAPER_ARGS, method=method, max_error=None).variance
            )
            exact = np.sum(gbm_coefficients(indices.indices, basis, TS[-1:])[0, 1:] ** 2)
            worst = max(worst, abs(variance[-1] / exact - 1))
            errors.append(np.abs(variance - gbm_variance(TS)))
            if row.kind == "full" and (row.order, row.modes) in (
                (1, 2),
                (2, 4),
                (3, 8),
                (4, 8),
                (5, 8),
                (5, 16),
            ):
                ax.plot(TS, errors[-1], label=f"p = {row.order}, k = {row.modes}")
                ax.set(title=basis, xlabel="t", yscale="log", ylim=(1e-3, 10))
        found = [value for e in errors for value in (e[-1], e.max())]
        cells = [f"{a:.3f} ({b:.2f})" for a, b in zip(found, row.printed, strict=False)]
        rows.append(
            [
                row.modes,
                row.order,
                row.kind,
                f"{len(indices):,}",
                *cells,
                *(f"{a:.3f}" for a in found[4:]),
            ]
        )
    if worst > 1e-5:
        raise AssertionError(f"A variance is off its closed form by {worst:.1e}.")
    axes[0].set_ylabel("absolute error of the variance")
    picture.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    report.save(picture, "figure1")
    header = [
        "k",
        "p",
        "set",
        "size",
        *(f"{b} {w}" for b in ("KL", "Haar", "trig.") for w in ("t = 1", "max")),
    ]
    note = (
        f"All {3 * len(rows)} solves took {time.perf_counter() - began:.0f} s with "
        "compilation. At t = 1 "
        f"their variances match the closed form of the same truncation to a relative {worst:.0e}."
    )
    report.write("paper.md", "table", table(header, rows) + "\n\n" + note)


def rates(report: Report) -> None:
    """The logistic equation, against fine simulation on the same Brownian paths."""
    sigma, x0, (count, steps) = 0.3, 0.5, (200, 256) if report.tiny else (4000, 4096)
    grid = np.linspace(0, 1, steps + 1)
    increments = np.random.default_rng(0).normal(size=(steps, count)) / steps**0.5
    # Given W, the equation is Bernoulli's: X = G / (1/x0 + ∫G), with G geometric.
    growth = np.exp(
        (1 - sigma**2 / 2) * grid[:, None]
        + sigma * np.cumsum(np.pad(increments, ((1, 0), (0, 0))), 0)
    )
    area = np.cumsum(growth[1:] + growth[:-1], 0) / (2 * steps)
    rows = np.arange(1, 128, 2) * steps // 128
    simulated = growth[rows] / (1 / x0 + area[rows - 1])
    sde = jc.SDE.from_formulas("x*(1 - x)", f"{sigma}*x")

    def paths(indices, basis, times):
        xi = increments.T @ np.diff(integrals(basis, grid, indices.modes), axis=0) * steps
        method = jc.Chaos(indices, getattr(jc, basis)(), tail=False)
        return np.asarray(jc.solve(sde, x0, times, method=method, max_error=None).paths(xi))

    picture = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = picture.subplots(1, 2)
    modes, slopes = np.array([2, 4] if report.tiny else [2, 4, 8, 16, 32]), []
    for basis in ["Haar"] if report.tiny else ["Trigonometric", "Haar"]:
        sets = [jc.IndexSet.weighted(7, int(k), 0.5) for k in modes]
        errors = [
            np.mean((paths(s, basis, np.append(grid[rows], 1))[:-1] - simulated) ** 2) for s in sets
        ]
        left.loglog(modes, errors, "o-", label=basis)
        slopes.append(f"{np.polyfit(np.log(modes), np.log(errors), 1)[0]:.2f} in the {basis} basis")
    left.loglog(modes, 2 * errors[0] * modes[0] / modes, "k:", label="1/k")
    left.set(xlabel="modes k", ylabel="mean-square error, averaged over time")
    left.set_xticks(modes, map(str, modes))
    left.minorticks_off()
    # At t = 1 the cosine basis leaves so little to the modes that the order shows.
    orders, final = [1] if report.tiny else [1, 2, 3, 4], growth[-1] / (1 / x0 + area[-1])
    errors = [
        np.mean((paths(jc.IndexSet.full(p, 8), "Cosine", 1.0)[0] - final) ** 2) for p in orders
    ]
    terms = np.array([jc.error_bound(jc.IndexSet.full(p, 8), jc.Cosine())[0] for p in orders])
    right.semilogy(orders, errors, "o-", label="Cosine, k = 8")
    right.semilogy(orders, 2 * terms * errors[0] / terms[0], "k:", label="1/(p + 1)!")
    right.set(xlabel="order p", ylabel="mean-square error at t = 1", xticks=orders)
    for ax in left, right:
        ax.legend(frameon=False)
    report.save(picture, "rates")
    by_order = ", ".join(f"{e:.1e}" for e in errors)
    report.write(
        "paper.md",
        "rates",
        f"The fitted exponent of k is {' and '.join(slopes)}. From p = 1 up the errors "
        f"are {by_order}.",
    )
