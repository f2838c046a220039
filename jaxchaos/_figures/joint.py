"""The joint density of two components, as a kernel estimate from the law's points or draws."""

import functools

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from .._solve.solution import Solution
from .common import BANDS, band_colour, finished, label, legend_above, new_axes, picker, rows_at

# The bins along each axis, and the draws from a law that has no points. More show finer detail, and
# take longer.
BINS, DRAWS = 240, 2**17
OUTSIDE = 1e-3  # The mass beyond each side of the picture, before its margin.
# The widths of the kernel that are tried, in standard deviations.
WIDTHS = np.geomspace(0.06, 0.4, 12)
# The mass by which two halves of the points may differ after smoothing. A higher figure gives a
# sharper picture with more noise.
ROUGH = 0.025

Grid = Float[np.ndarray, "bins bins"]


def joint(
    sol: Solution,
    time: float | None = None,
    *,
    components: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Figure:
    """The joint density of two components, as the smallest regions of a given probability.

    It is smoothed from points, which blurs fine detail. More cells or paths sharpen it.

    Args:
        sol: A solution with a vector state.
        time: One of its output times. The default is the last.
        components: Those on the horizontal and the vertical axis.
        ax: Where to draw. By default a new figure is made.
    """
    if np.shape(components) != (2,) or components[0] == components[1] or sol.mean.ndim < 2:
        raise ValueError(
            f"A joint density needs two different components of a vector state, such as (0, 1), "
            f"but got {components!r} of {sol.mean.shape[-1] if sol.mean.ndim > 1 else 1}. For one "
            "component use density."
        )
    picks = [picker(sol, component) for component in components]
    one = sol._at(np.array([-1]) if time is None else rows_at(sol, time))
    if not all(pick(one.variance)[0] > 0 for pick in picks):
        raise ValueError(
            f"There is no joint density at t = {one.ts[0]:g}, where a component has no variance or "
            "the solve failed. Pick another time or other components."
        )
    points, weights = _points(one)
    x, y, values, masses = _smoothed(np.stack([pick(points) for pick in picks]), weights)
    order = np.argsort(-values.ravel())
    within = np.searchsorted(np.cumsum(masses.ravel()[order]), np.multiply(BANDS, masses.sum()))
    levels = np.append(values.ravel()[order][within], 2 * values.max())
    ax = ax or new_axes(1)[0]
    colours = list(map(band_colour, range(len(BANDS))))
    ax.contourf(x, y, values, levels, colors=colours)
    for band, colour in zip(BANDS, colours, strict=True):
        ax.fill([], [], color=colour, label=f"{band:.0%}")
    ax.plot(*(pick(one.mean) for pick in picks), "o", color="C3", ms=4, label="mean")
    shown = [a[values >= levels[0]] for a in (x, y)]
    xlim, ylim = ((a.min() - 0.08 * np.ptp(a), a.max() + 0.08 * np.ptp(a)) for a in shown)
    ax.set(xlabel=label(sol, components[0]), ylabel=label(sol, components[1]), xlim=xlim, ylim=ylim)
    legend_above(ax, f"t = {one.ts[0]:.4g}")
    return finished(sol, ax)


def _points(one: Solution) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
    """Return points and weights that stand for the law at the one time."""
    law = jax.tree.map(lambda a: a[0], one._chosen._law)
    if law.discrete:
        x, masses, _ = law.cubature(rough=False)
        return np.asarray(x, float), np.asarray(masses, float)
    count = min(DRAWS, 2**25 // law.mean.size)
    return np.asarray(one.sample(jax.random.key(0), count)[0], float), np.full(count, 1 / count)


def _smoothed(
    points: Float[np.ndarray, "2 n"], weights: Float[np.ndarray, " n"]
) -> tuple[Grid, Grid, Grid, Grid]:
    """Return the coordinates of a grid, the density on it and its cells' masses.

    The points are whitened, so that the kernel K has the law's own correlation. It is the narrowest
    at which the two halves of the points agree. What it missed is smoothed and added back, which is
    Tukey's twicing: K + K (1 − K) = 1 − (1 − K)². The bias then falls with the fourth power of the
    width in place of the second.
    """
    mean = (points @ weights)[:, None]
    covariance = (points - mean) * weights @ (points - mean).T
    root = np.linalg.cholesky(covariance + 1e-4 * np.diag(np.diag(covariance)))
    z = np.linalg.solve(root, points - mean)
    ends = np.quantile(
        z, [OUTSIDE, 1 - OUTSIDE], axis=1, weights=np.maximum(weights, 0), method="inverted_cdf"
    )
    edges = np.linspace(ends[0] - 0.6, ends[1] + 0.6, BINS + 1).T
    steps = edges[:, 1] - edges[:, 0]
    counts = [
        np.histogram2d(a[0], a[1], (edges[0], edges[1]), weights=w)[0]
        for a, w in zip(np.array_split(z, 2, axis=1), np.array_split(weights, 2), strict=True)
    ]
    halves = [np.zeros((BINS, BINS))] * 2
    for width in WIDTHS:
        blurred = functools.partial(gaussian_filter, sigma=width / steps, mode="constant")
        halves = [2 * once - blurred(once) for once in map(blurred, counts)]
        if np.abs(np.subtract(*(a / a.sum() for a in halves))).sum() < ROUGH:
            break
    masses = np.maximum(halves[0] + halves[1], 0)
    grid = np.stack(np.meshgrid(*((a[1:] + a[:-1]) / 2 for a in edges), indexing="ij"))
    x, y = mean[..., None] + np.einsum("ij,jab->iab", root, grid)
    return x, y, masses / (steps.prod() * np.linalg.det(root)), masses
