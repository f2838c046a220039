"""The picture that `jaxchaos solve` draws."""

import numpy as np
from matplotlib.figure import Figure

from .._solve.solution import Solution
from .joint import joint
from .law import density, exit_density, fan

MAX_ROWS = 6  # The most components that are drawn, and the most lines of the title.


def overview(sol: Solution, title: str) -> Figure:
    """Draw each component's fan and densities, the joint density of two, and the exit times."""
    variance = np.asarray(sol.variance).reshape(len(sol.ts), -1)[:, :MAX_ROWS]
    rows, random = variance.shape[1], variance.max(axis=0) > 0
    pair = np.flatnonzero(variance[-1] > 0)[:2].tolist()
    lines = title.split("\n")
    lines = lines[:MAX_ROWS] + ["…"] * (len(lines) > MAX_ROWS)
    timed = len(sol.ts) > 1
    exits = sol._problem.model.structure.absorbing > 0 and timed
    if not timed and not random.any():
        raise ValueError("There is nothing to draw: in the long run all paths end in one place.")
    columns = timed + int(random.any()) + (len(pair) == 2) + exits
    size = max(10, 2 + 4 * columns), 0.9 + 2.7 * rows + 0.2 * len(lines)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    for i in range(rows):
        if timed:
            fan(sol, component=i, ax=figure.add_subplot(grid[i, 0]))
        if random[i]:
            density(sol, component=i, ax=figure.add_subplot(grid[i, int(timed)]))
    if len(pair) == 2:
        joint(sol, components=(pair[0], pair[1]), ax=figure.add_subplot(grid[:2, 1 + timed]))
    if exits:
        exit_density(sol, ax=figure.add_subplot(grid[:2, -1]))
    figure.suptitle("\n".join(lines))
    return figure
