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

# A cell's skew bends its density up to where their product with the distance is this large.
MOST_BEND = 1.5

# For each component, an array over the old cells and the windows.
Pairs = list[Float[Array, "old #new"]]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Windows within an ellipsoid. Each axis is a component's part that earlier ones leave."""

    components: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    reaches: tuple[float, ...] = ()  # In the law's standard deviations.
    # Their standard deviation over the gap. At 0.5 their sum ripples by 1.4 %, at 0.6 by 0.2 %.
    overlap: float = 0.5

    @functools.cached_property
    def centres(self) -> Float[np.ndarray, "axes cells"]:
        """In the windows' standard deviations."""
        half = np.array(self.counts).reshape(-1, 1) / 2
        places = np.array(list(np.ndindex(self.counts))).T + 0.5 - half
        return places[:, np.linalg.norm(places / (half - 0.2), axis=0) <= 1] / self.overlap

    @property
    def cells(self) -> int:
        return self.centres.shape[1]

    @property
    def widths(self) -> Float[np.ndarray, " axes"]:
        return self.overlap * 2 * np.array(self.reaches) / (np.array(self.counts) - 1)


def regrouped(cells: Cells, grid: Grid) -> Cells:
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
    own = Cells(
        mass, *materialised((product(inverse, mean), product(inverse, root)), 0), cells.skew
    )
    new = _merged(own, grid.centres.astype(dtype))
    mean, root = middle + product(axes, new.mean), product(axes, new.root)
    return Cells(new.mass, mean[back], root[back], new.skew)


def _parts(cells: Cells, centres: np.ndarray) -> tuple[Array, Pairs, Pairs, Array]:
    """Each old cell under each window of unit variance, in the cell's own Gaussians.

    They are its weight, its mean, the damped mean without skew, and the covariance without skew.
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
    """A cell for each window, from the parts of all old ones."""
    size, dtype, pairs = len(cells.mean), cells.mean.dtype, monomials(len(cells.mean), 2)
    weights, means, near, inner = _parts(cells, centres)
    unit = 1 / weights.sum(1)

    def averages(rows: Iterable[Array]) -> Array:
        return jnp.stack([(weights * row).sum(1) * unit for row in rows])

    found = averages(means), averages(means[i] * means[j] for i, j in pairs), averages(near)
    first, second, tilt, unit = materialised((*found, unit), 0)
    spread = symmetric(second, size, 2) - first[:, None] * first[None] + inner
    spread += product(product(inner, product(cells.skew, tilt)), inner)
    # This map gives the parts of a cell its mean and covariance exactly, beyond the grid too.
    root = materialised(product(cells.root, root_and_inverse(materialised(spread, 0))[1]), 0)
    narrow = materialised(product(root, inner), 0)
    slopes = materialised(turned(narrow, cells.skew, 2), 0)
    found = product(narrow, transposed(root)), turned(narrow, slopes, 1), product(root, first)
    covariance, third, shift, unit = materialised((*found, unit * cells.mass), 0)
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
    return [_dot((entry[:, None] for entry in row), vectors) for row in matrices]


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return added(p * q for p, q in zip(a, b, strict=True))
