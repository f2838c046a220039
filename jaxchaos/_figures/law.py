"""Pictures of a solution."""

import warnings
from collections.abc import Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._solve.solution import Solution
from .._support.checks import AccuracyWarning, whole_number
from .common import (
    BANDS,
    band_colour,
    finished,
    label,
    legend_above,
    new_axes,
    picker,
    rows_at,
    until_the_long_run,
)


def fan(
    sol: Solution,
    *,
    paths: int = 6,
    component: int = 0,
    key: PRNGKeyArray | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Bands of quantiles over time, with the mean and, after `Chaos`, a few paths.

    Args:
        sol: A solution at two or more times.
        paths: How many paths to draw. They hold the expansion's modes only, so they are smooth.
        component: Which component of a vector state.
        key: A JAX key for the paths.
        ax: Where to draw. By default a new figure is made.
    """
    pick, sol = picker(sol, component), until_the_long_run(sol)
    ts = np.asarray(sol.ts)
    if len(ts) < 2:
        raise ValueError("A fan needs several times. Solve at such as jnp.linspace(0, t1, 51).")
    ax = ax or new_axes(1)[0]
    levels = np.array([[(1 - band) / 2, (1 + band) / 2] for band in BANDS])
    edges = pick(sol.quantile(levels))
    for i, band in enumerate(BANDS):
        ax.fill_between(ts, *edges[:, i].T, color=band_colour(i), lw=0, label=f"{band:.0%}")
    if whole_number("paths", paths, 0) and sol.method._has_paths and not sol._problem.endless:
        indices = sol._expansion("paths").indices
        columns = indices.modes * indices.noises
        xi = jax.random.normal(jax.random.key(0) if key is None else key, (paths, columns))
        ax.plot(ts, pick(sol.paths(xi)), color="0.25", lw=0.6)[0].set_label("paths")
    ax.plot(ts, pick(sol.mean), color="C3", lw=1.8, label="mean")
    for side in sol._problem.model.structure.sides:
        levels = np.asarray(sol._chosen._law.exits.levels)[:, side.end]
        # A wall that the law stays far from would only shrink the picture.
        if side.component == component and np.abs(levels[:, None, None] - edges).min() < np.ptp(
            edges
        ):
            ax.plot(ts, levels, color="0.15", lw=1.2, ls="-" if side.absorbs else "--")
    ax.set(xlabel="t", ylabel=label(sol, component), xlim=(ts[0], ts[-1]))
    legend_above(ax)
    return finished(sol, ax)


def density(
    sol: Solution,
    times: ArrayLike | Sequence[float] | None = None,
    *,
    component: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """The density at a few times.

    Args:
        sol: A solution.
        times: Some of its output times. The default is up to four, ending with the last.
        component: Which component of a vector state.
        ax: Where to draw. By default a new figure is made.
    """
    pick, ts = picker(sol, component), np.asarray(sol.ts)
    if times is None:
        random = np.flatnonzero(pick(sol.variance) > 0)
        if len(random) == 0:
            raise ValueError("There is no density to draw, as the variance is 0 at every time.")
        rows = np.unique(
            random[np.ceil(len(random) * np.array([0.1, 0.25, 0.5, 1])).astype(int) - 1]
        )
    else:
        rows = rows_at(sol, times)
    ax = ax or new_axes(1)[0]
    some = sol._at(rows)
    with warnings.catch_warnings():  # These only frame the picture.
        warnings.simplefilter("ignore", AccuracyWarning)
        ends = pick(some.quantile(np.array([0.001, 0.999])))
    margin = 0.05 * np.ptp(ends)
    x = np.linspace(ends.min() - margin, ends.max() + margin, 256)
    shades, absorbed = np.linspace(1, 0.45, len(rows))[::-1], np.asarray(some.absorbed).sum(axis=1)
    for t, values, shade, mass in zip(ts[rows], pick(some.pdf(x)), shades, absorbed, strict=True):
        name = f"t = {t:.4g}" + (f", {mass:.0%} absorbed" if absorbed.any() else "")
        ax.plot(x, values, color=plt.get_cmap("Blues")(shade), label=name)
    ax.set(xlabel=label(sol, component), ylabel="density", xlim=(x[0], x[-1]), ylim=(0, None))
    ax.legend(frameon=False)
    return finished(sol, ax)


def variance(sol: Solution, *, component: int = 0) -> Figure:
    """Where the variance sits at the last time, by order and by mode. It needs `Chaos`.

    Bars that do not fall show which of the two to raise.
    """
    pick = picker(sol, component)
    parts = pick(sol.variance_by_order)[-1], pick(sol.variance_by_mode)[-1]
    axes = new_axes(2)
    for ax, name, part in zip(axes, ("order", "mode"), parts, strict=True):
        ax.bar(np.arange(1, len(part) + 1), np.maximum(part / (part.sum() or 1), 1e-12), color="C0")
        ax.set(xlabel=name, ylabel=f"share of the variance at t = {sol.ts[-1]:.4g}", yscale="log")
        ax.set_ylim(top=1.5)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finished(sol, axes[0])


def exit_density(sol: Solution, *, ax: Axes | None = None) -> Figure:
    """The density of the time of absorption at each wall, and how much each has taken in all.

    Args:
        sol: A solution with an `Absorbing` wall, at two or more times.
        ax: Where to draw. By default a new figure is made.
    """
    picker(sol, 0)
    sol = until_the_long_run(sol)
    ends = [side.end for side in sol._problem.model.structure.sides if side.absorbs]
    if not ends:
        raise ValueError("Nothing is absorbed. Give the SDE a wall, such as upper=Absorbing(1.0).")
    if len(sol.ts) < 2:
        raise ValueError("This needs several times. Solve at such as jnp.linspace(0, t1, 101).")
    ax = ax or new_axes(1)[0]
    ts, rates, absorbed = map(np.asarray, (sol.ts, sol.exit_density, sol.absorbed))
    for end in ends:
        name, colour = ("lower", "upper")[end], ("C1", "C0")[end]
        ax.plot(ts, rates[:, end], color=colour, label=f"{name} wall: {absorbed[-1, end]:.1%}")
        ax.fill_between(ts, rates[:, end], color=colour, alpha=0.15, lw=0)
    ax.set(xlabel="t", ylabel="density of the exit time", xlim=(ts[0], ts[-1]), ylim=(0, None))
    legend_above(ax)
    return finished(sol, ax)
