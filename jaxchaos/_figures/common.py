"""What the pictures of a solution share."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from .._solve.solution import Solution
from .._support.checks import whole_number

BANDS = 0.98, 0.8, 0.5  # The probabilities of the shaded regions, widest first.


def band_colour(number: int) -> tuple[float, ...]:
    return plt.get_cmap("Blues")(0.15 + 0.17 * number)


def rows_at(sol: Solution, times: ArrayLike | Sequence[float]) -> np.ndarray:
    """Return the positions of these times among the solution's outputs."""
    ts = np.asarray(sol.ts)
    rows = np.abs(np.nan_to_num(ts)[None] - np.nan_to_num(np.reshape(times, (-1, 1)))).argmin(
        axis=1
    )
    if not np.allclose(ts[rows], np.ravel(times), rtol=1e-5):
        raise ValueError(f"times must be among the solution's output times, but got {times}.")
    return rows


def until_the_long_run(sol: Solution) -> Solution:
    """Return the solution at its finite times, which are all that an axis can show."""
    finite = np.isfinite(np.asarray(sol.ts))
    return sol if finite.all() or sol.ts.ndim > 1 else sol._at(np.flatnonzero(finite))


def new_axes(count: int) -> list[Axes]:
    size = 6 if count == 1 else 9, 3.6
    return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def picker(sol: Solution, component: int) -> Callable[[ArrayLike], np.ndarray]:
    """Check a component's number, and return a function that takes it from any result."""
    if sol.ts.ndim > 1:
        raise ValueError("Draw one member of a batch: jax.tree.map(lambda a: a[i], sol).")
    size = sol.mean.size // len(sol.ts)
    if whole_number("component", component, 0) >= size:
        raise ValueError(f"component must be below {size}, but got {component}.")
    return lambda values: (
        np.asarray(values)[..., component] if sol.mean.ndim > 1 else np.asarray(values)
    )


def label(sol: Solution, component: int) -> str:
    if sol._problem.states:
        return sol._problem.states[component]
    return f"X[{component}]" if sol.mean.ndim > 1 else "X"


def legend_above(ax: Axes, title: str | None = None) -> None:
    ax.legend(
        title=title,
        frameon=False,
        ncols=5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        columnspacing=1,
        handlelength=1.2,
    )


def finished(sol: Solution, ax: Axes) -> Any:
    """Return the figure, marked if the solution is not ok: a picture outlives its warning."""
    if not np.all(sol.ok):
        text = f"not ok: estimated error {np.max(sol.error):.1g}"
        ax.text(0.02, 0.03, text, color="C3", transform=ax.transAxes)
    return ax.figure
