"""The picture of a fit to a series."""

from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from .._fit.result import Fit, normal_score
from .._likelihood.likelihood import Bands
from .._likelihood.series import Series

WIDTH, ROW = 10, 2.1  # Inches.
MAX_ROWS = 4  # The most columns that are drawn, and the most states.
LEGEND: dict[str, Any] = {"frameon": False, "ncols": 2, "loc": "lower right", "borderaxespad": 0}


def fit(result: Fit, *, level: float = 0.95) -> Figure:
    """The data with the band that the model gives each value one step ahead, and the residuals.

    Where the state is hidden or noisy, its filtered mean and spread are drawn too. Residuals are
    shown as normal scores, over time and against the normal quantiles. If the model is right they
    show no pattern, and lie on the diagonal. Up to four columns and four states are drawn.

    Args:
        result: What `fit_series` returned.
        level: The probability of the bands.
    """
    if not isinstance(result, Fit) or result.residuals is None:
        raise ValueError(f"Only the result of fit_series can be drawn, but got {result!r:.200}.")
    normal_score(level)
    return _draw(plt.figure(layout="constrained"), result, level, None)


def overview(result: Fit, title: str, columns: str | Sequence[str]) -> Figure:
    """Draw a fit as `fit` does, with a title, in a figure that needs no screen."""
    figure = Figure(layout="constrained")
    figure.suptitle(title, parse_math=False)
    return _draw(figure, result, 0.95, [columns] if isinstance(columns, str) else columns)


def _draw(figure: Figure, result: Fit, level: float, columns: Sequence[str] | None) -> Figure:
    """Draw a row for each column of data, one for each hidden state, and one for the residuals."""
    estimate = result._estimate
    assert estimate is not None
    sde, observation, series, _ = estimate.problem
    count, exact = series.columns.shape[1], observation.exact(series)
    filtered = None if exact else result.filtered
    size = 0 if filtered is None else filtered.mean[0].size
    states = sde.states if len(sde.states or ()) == size else None
    data = [f"data {i}" if i else "data" for i in range(min(count, MAX_ROWS))]
    hidden = [f"state {i}" for i in range(min(size, MAX_ROWS))]
    layout: Any = [*([name, name] for name in data + hidden), ["residuals", "quantiles"]]
    heights = [1.5 if len(layout) == 2 else 1] * (len(layout) - 1) + [1]
    figure.set_size_inches(WIDTH, ROW * sum(heights) + 1.15)
    axes = figure.subplot_mosaic(layout, width_ratios=[2, 1], height_ratios=heights)
    with jax.enable_x64(True):
        bands = estimate.bands(level)
    names = columns or [
        ("X" if exact else "observed") + f" {i + 1}" * (count > 1) for i in range(count)
    ]
    for i, name in enumerate(data):
        _data(axes[name], series, bands, i, level, exact)
        axes[name].set_ylabel(names[i], parse_math=False)
    for i, name in enumerate(hidden):
        assert filtered is not None
        mean, std = (np.reshape(a, (-1, size))[:, i] for a in (filtered.mean, filtered.std))
        _state(axes[name], series, np.asarray(mean), normal_score(level) * np.asarray(std))
        axes[name].set_ylabel(
            states[i] if states else f"X[{i}]" if size > 1 else "X", parse_math=False
        )
    for name in data[:1] + hidden[:1]:
        axes[name].legend(**LEGEND, bbox_to_anchor=(1, 1))
    axes[(data + hidden)[-1]].set_xlabel("t")
    if result.notes:  # A picture outlives its warning, so it carries its own.
        axes["data"].set_title("see the fit's notes", color="C3", loc="left", fontsize="medium")
    _residuals(
        axes["residuals"], axes["quantiles"], series, np.asarray(result.residuals, float), level
    )
    return figure


def _parts(series: Series) -> list[np.ndarray]:
    """Return the rows of each of the joined series."""
    return np.split(np.arange(len(series.ts)), np.flatnonzero(series.first)[1:])


def _data(ax: Axes, series: Series, bands: Bands, column: int, level: float, exact: bool) -> None:
    style: dict[str, Any] = {"lw": 0.7} if exact else {"ls": "", "marker": ".", "ms": 3}
    for i, part in enumerate(_parts(series)):
        in_part = np.isin(bands.observations, part)
        labels = (f"{level * 100:g} % band, one step ahead", "data") if i == 0 else (None, None)
        ts, (low, high) = series.ts[bands.observations[in_part]], bands.ends[in_part, column].T
        ax.fill_between(ts, low, high, color="C0", alpha=0.35, lw=0, label=labels[0])
        seen = part[~np.isnan(series.columns[part, column])]
        ax.plot(series.ts[seen], series.columns[seen, column], c="0.15", label=labels[1], **style)


def _state(ax: Axes, series: Series, mean: np.ndarray, reach: np.ndarray) -> None:
    for i, part in enumerate(_parts(series)):
        ts, low, high = series.ts[part], (mean - reach)[part], (mean + reach)[part]
        ax.fill_between(ts, low, high, color="C1", alpha=0.35, lw=0)
        ax.plot(ts, mean[part], color="C1", lw=1, label=None if i else "filtered state")


def _residuals(
    over_time: Axes, sorted_: Axes, series: Series, residuals: np.ndarray, level: float
) -> None:
    residuals = residuals.reshape(len(residuals), -1)
    seen = ~np.isnan(residuals)
    ts, scores = series.ts[~series.first][np.nonzero(seen)[0]], ndtri(residuals[seen])
    size, edge = 3 if len(ts) < 2000 else 1.5, normal_score(level)
    dots: dict[str, Any] = {"ls": "", "marker": ".", "ms": size, "rasterized": True, "c": "0.15"}
    over_time.axhspan(-edge, edge, color="C0", alpha=0.2, lw=0)
    over_time.plot(ts, scores, **dots)
    over_time.set(xlabel="t", ylabel="residual, as a normal score")
    outside = np.mean(np.abs(scores) > edge)
    over_time.set_title(f"{outside * 100:.1f} % lie outside the band", fontsize="medium")
    sorted_.axline((0, 0), slope=1, color="C0", lw=1)
    sorted_.plot(ndtri((np.arange(len(ts)) + 0.5) / len(ts)), np.sort(scores), **dots)
    sorted_.set(xlabel="normal quantile", ylabel="sorted residual")
