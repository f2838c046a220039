"""New cells for a law: its products with Gaussian windows on a grid that follows it.

Each old cell is split among all windows in closed form, to first order in its skew, and keeps its
mass, mean and covariance. So no result jumps as a parameter moves, and the new cells overlap.
"""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.numerics import added, damping, materialised
from .cells import (
    Cells,
    from_moments,
    least_mass,
    least_variance,
    monomials,
    product,
    root_and_inverse,
    squared_skew,
    symmetric,
    transposed,
    turned,
)

# The distance at which a cell's skew is read is damped, so that skew × distance stays below this.
# More follows the skew further into the tails, where a series of first order no longer holds.
MOST_BEND = 1.5

# For each component, an array over the old cells and the windows.
Pairs = list[Float[Array, "old #new"]]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Windows on a regular grid, of which those within an ellipsoid are kept.

    The axes are those of the law's Cholesky factor: each is the part of one component that the
    earlier components do not explain.
    """

    components: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    reaches: tuple[float, ...] = ()  # To the outermost windows, in the law's standard deviations.
    # A window's standard deviation over the gap between two. The sum of all windows ripples by
    # 2 exp(−2π² overlap²), which is 1.4 % at 0.5 and 0.2 % at 0.6. Wider windows resolve less.
    overlap: float = 0.5

    @functools.cached_property
    def centres(self) -> Float[np.ndarray, "axes cells"]:
        """Return the windows' centres, in their own standard deviations."""
        half = np.array(self.counts).reshape(-1, 1) / 2
        places = np.array(list(np.ndindex(self.counts))).T + 0.5 - half
        return places[:, np.linalg.norm(places / (half - 0.2), axis=0) <= 1] / self.overlap

    @property
    def cells(self) -> int:
        return self.centres.shape[1]

    @property
    def widths(self) -> Float[np.ndarray, " axes"]:
        """Return the windows' standard deviations, in those of the law."""
        return self.overlap * 2 * np.array(self.reaches) / (np.array(self.counts) - 1)


def regrouped(cells: Cells, grid: Grid) -> Cells:
    """Return a cell for each window. The work is done where the windows have the variance 1."""
    size, dtype = len(cells.mean), cells.mean.dtype
    others = [i for i in range(size) if i not in grid.components]
    order, back = np.array([*grid.components, *others]), np.argsort([*grid.components, *others])
    mass, mean, root = cells.mass / cells.mass.sum(), cells.mean[order], cells.root[order]
    middle = jnp.sum(mean * mass[None], 1, keepdims=True)
    mean -= middle
    seconds = mean[:, None] * mean[None] + product(root, transposed(root))
    axes, inverse = root_and_inverse(jnp.sum(seconds * mass[None, None], 2, keepdims=True))
    widths = np.append(grid.widths, np.ones(len(others))).astype(dtype)
    axes, inverse = materialised((axes * widths[None, :, None], inverse / widths[:, None, None]), 0)
    scaled = Cells(
        mass, *materialised((product(inverse, mean), product(inverse, root)), 0), cells.skew
    )
    new = _merged(scaled, grid.centres.astype(dtype))
    mean, root = middle + product(axes, new.mean), product(axes, new.root)
    return Cells(new.mass, mean[back], root[back], new.skew)


def _parts(cells: Cells, centres: np.ndarray) -> tuple[Array, Pairs, Pairs, Array]:
    """Multiply each old cell by each window of variance 1, in the cell's own variable z.

    A cell is x = m + Rz. A window at c reads the rows B of R, and is exp(−|g − Bz|²/2) with the gap
    g = c − m. For a Gaussian z, completing the square gives a Gaussian part with

        covariance C = (1 + BᵀB)⁻¹      mean ẑ = C Bᵀ g      log-weight −(|ẑ|² + |g − Bẑ|²) / 2

    A skew S multiplies the density of z by 1 + h(z), with h = Σ Sᵢⱼₖ (zᵢzⱼzₖ − 3 zᵢδⱼₖ) / 6. This
    is the first term of Edgeworth's series. To first order in S it adds the part's mean of h to the
    log-weight, and C times that of ∇h to the mean (Gaussian integration by parts). These are

        S(ẑ, ẑ, ẑ) / 6 + ẑ · τ / 2        C (S(ẑ, ẑ) + τ) / 2        τᵢ = Σ Sᵢⱼₖ (C − 1)ⱼₖ

    Whatever is the same for all windows is left out, as `_merged` restores each cell's mass and
    mean. In the terms with S, ẑ is damped. The results are the weights, the means, the damped ẑ,
    and C.
    """
    size, skew, seen = len(cells.mean), cells.skew, cells.root[: len(centres)]
    eye, pairs = np.eye(size, dtype=skew.dtype)[..., None], monomials(size, 2)
    half = root_and_inverse(product(transposed(seen), seen) + eye)[1]
    covariance = materialised(product(transposed(half), half), 0)
    gain = product(covariance, transposed(seen))
    trace = product(
        skew.reshape(size, size * size, -1), (covariance - eye).reshape(size * size, -1)
    )
    gain, trace, strength = materialised((gain, trace, squared_skew(skew) / MOST_BEND**2), 0)
    gaps = [centre[None] - mean[:, None] for centre, mean in zip(centres, cells.mean, strict=False)]
    z = _applied(gain, gaps)
    misses, far = [a - b for a, b in zip(gaps, _applied(seen, z), strict=True)], _dot(z, z)
    logs, factor = -(far + _dot(misses, misses)) / 2, damping(far * strength[:, None])
    z, logs, factor = materialised((z, logs, factor), 0)
    near = [a * factor for a in z]
    squares = [(1 + (i != j)) * near[i] * near[j] for i, j in pairs]
    bends = _applied(skew[:, *np.transpose(pairs)], squares)
    logs += _dot(bends, near) / 6 + _applied(trace[None], near)[0] / 2
    means = [a + b / 2 for a, b in zip(z, _applied(covariance, bends), strict=True)]
    logs, means, near = materialised((logs, means, near), 0)
    weights = jnp.exp(logs - jax.lax.stop_gradient(logs.max(1, keepdims=True)))
    return materialised(weights, 0), means, near, covariance


def _merged(cells: Cells, centres: np.ndarray) -> Cells:
    """Return a cell for each window, from the parts of all old cells.

    Further integrations by parts, as in `_parts`, give a part the covariance C + C S(ẑ) C, and as
    third moments S with C applied to each axis.

    The windows do not sum to a constant, and the skew is taken only to first order. So the parts of
    an old cell, with weights that sum to 1, have a mean `first` and a covariance `spread` = LLᵀ
    that are not quite 0 and 1. Putting x = m + R L⁻¹ (z − first) in place of m + Rz makes up for
    both.

    The parts under one window are then added by their moments about its centre. A part at x, with
    the covariance c and the central third moments t, has

        E[XᵢXⱼ] = xᵢxⱼ + cᵢⱼ        E[XᵢXⱼXₖ] = xᵢxⱼxₖ + xᵢcⱼₖ + xⱼcᵢₖ + xₖcᵢⱼ + tᵢⱼₖ
    """
    size, dtype, pairs = len(cells.mean), cells.mean.dtype, monomials(len(cells.mean), 2)
    weights, means, near, inner = _parts(cells, centres)
    unit = 1 / weights.sum(1)

    def averages(rows: Iterable[Array]) -> Array:
        return jnp.stack([(weights * row).sum(1) * unit for row in rows])

    mixture = averages(means), averages(means[i] * means[j] for i, j in pairs), averages(near)
    first, second, tilt, unit = materialised((*mixture, unit), 0)
    spread = symmetric(second, size, 2) - first[:, None] * first[None] + inner
    spread += product(product(inner, product(cells.skew, tilt)), inner)
    # This map gives the parts of a cell its mean and covariance exactly, beyond the grid too.
    root = materialised(product(cells.root, root_and_inverse(materialised(spread, 0))[1]), 0)
    narrow = materialised(product(root, inner), 0)
    slopes = materialised(turned(narrow, cells.skew, 2), 0)
    mapped = product(narrow, transposed(root)), turned(narrow, slopes, 1), product(root, first)
    covariance, third, shift, unit = materialised((*mapped, unit * cells.mass), 0)
    places = np.vstack([centres, np.zeros((size - len(centres), centres.shape[1]), dtype)])
    rows = zip(cells.mean - shift, places, _applied(root, means), strict=True)
    x = [mean[:, None] - place[None] + move for mean, place, move in rows]
    c = {p: covariance[p][:, None] + _applied(slopes[p][None], near)[0] for p in pairs}
    weights, x, c = materialised((weights * unit[:, None], x, c), 0)
    cubes = [
        x[i] * (x[j] * x[k] + c[j, k]) + x[j] * c[i, k] + x[k] * c[i, j] + third[i, j, k][:, None]
        for i, j, k in monomials(size, 3)
    ]
    terms = x, [x[i] * x[j] + c[i, j] for i, j in pairs], cubes
    sums = [jnp.stack([(weights * row).sum(0) for row in rows]) for rows in terms]
    mass, sums = materialised((weights.sum(0), sums), 0)
    moments = [a / (mass + least_mass(dtype))[None] for a in sums]
    new = from_moments(mass, moments, least_variance(dtype))
    return new._replace(mean=new.mean + places)


def _applied(matrices: Float[Array, "rows columns old"], vectors: Pairs) -> Pairs:
    """Multiply each old cell's matrix into its vector under each window."""
    return [_dot((entry[:, None] for entry in row), vectors) for row in matrices]


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return added(p * q for p, q in zip(a, b, strict=True))
