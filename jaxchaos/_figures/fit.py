"""The picture of a fit to a series."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from .._fit.bands import bands
from .._fit.result import Fit

SIZE = 10, 6.4
LAYOUT = [["data", "data"], ["residuals", "quantiles"]]
# Bands are drawn for at most so many steps.
MAX_BANDS = 600


def fit(result: Fit, *, level: float = 0.95) -> Figure:
    """The data with the band that the model gives each value one step ahead, and the residuals.

    Residuals are shown as normal scores, over time and against the normal quantiles. If the model
    is right they show no pattern, and lie on the diagonal.

    Args:
        result: What `fit_series` returned.
        level: The probability of the band.
    """
    if not isinstance(result, Fit) or result.residuals is None:
        raise ValueError(f"Only the result of fit_series can be drawn, but got {result!r:.200}.")
    result._ends(level)  # Checks the level.
    return _draw(plt.figure(figsize=SIZE, layout="constrained"), result, level, "X")


def overview(result: Fit, title: str, name: str) -> Figure:
    """The same with a title, in a figure that needs no screen."""
    figure = Figure(figsize=SIZE, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return _draw(figure, result, 0.95, name)


def _draw(figure: Figure, result: Fit, level: float, name: str) -> Figure:
    assert result._series is not None
    likelihood, vector, plan = result._series
    steps, residuals = likelihood.steps, np.asarray(result.residuals, float)
    layout: Any = LAYOUT
    axes = figure.subplot_mosaic(layout, width_ratios=[2, 1], height_ratios=[3, 2])
    ends, scores = steps.t + steps.dt, ndtri(residuals)
    breaks = np.flatnonzero((steps.x[1:] != steps.y[:-1]) | (steps.t[1:] < steps.t[:-1])) + 1
    ax, stride = axes["data"], -(-len(ends) // MAX_BANDS)
    for i, part in enumerate(np.split(np.arange(len(ends)), breaks)):
        some = np.unique(np.append(part[::stride], part[-1]))
        low, high = bands(likelihood, vector, plan, some, level)
        labels = (f"{level * 100:g} % band, one step ahead", "data") if i == 0 else (None, None)
        ax.fill_between(ends[some], low, high, color="C0", alpha=0.35, lw=0, label=labels[0])
        path = np.append(steps.t[part[0]], ends[part]), np.append(steps.x[part[0]], steps.y[part])
        ax.plot(*path, color="0.15", lw=0.7, label=labels[1])
    ax.set_xlabel("t")
    ax.set_ylabel(name, parse_math=False)
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    if result.notes:  # A picture outlives its warning, so it carries its own.
        ax.set_title("see the fit's notes", color="C3", loc="left", fontsize="medium")

    dots: dict[str, Any] = {
        "ls": "",
        "marker": ".",
        "ms": 3 if len(ends) < 2000 else 1.5,
        "rasterized": True,
    }
    edge, outside = ndtri(0.5 + level / 2), np.mean(np.abs(residuals - 0.5) > level / 2)
    ax = axes["residuals"]
    ax.axhspan(-edge, edge, color="C0", alpha=0.2, lw=0)
    ax.plot(ends, scores, color="0.15", **dots)
    ax.set(xlabel="t", ylabel="residual, as a normal score")
    ax.set_title(f"{outside * 100:.1f} % lie outside the band", fontsize="medium")

    ax = axes["quantiles"]
    ax.axline((0, 0), slope=1, color="C0", lw=1)
    ax.plot(ndtri((np.arange(len(ends)) + 0.5) / len(ends)), np.sort(scores), color="0.15", **dots)
    ax.set(xlabel="normal quantile", ylabel="sorted residual")
    return figure
