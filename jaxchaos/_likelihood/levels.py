"""The filter's cells for a model, from coarse to fine.

Given the components in which a model is not linear, the others are nearly Gaussian. So the grid
of the cells needs an axis only for each of the first.
"""

import collections
import functools

from .._jaxprs.components import components_read, nonlinear_pairs
from .._model.traced_model import Structure
from .filter import Level
from .regrouping import Grid

MAX_STATES, MAX_AXES = 8, 4
ONE_CELL = -1  # The number of a level below all these, which gives a fit its start.
# By the number of axes, the windows along each. One is a single cell.
COUNTS = {1: (16, 24, 36, 54, 80), 2: (7, 10, 14, 19), 3: (1, 6, 8), 4: (1, 5)}
# A noise that depends on the state makes a linear component a mixture of scales. Fine levels give
# that an axis too, of few windows that reach far.
LINEAR_COUNTS, LINEAR_REACH = (0, 0, 9, 11), 8.5


@functools.lru_cache(maxsize=256)
def nonlinear_components(structure: Structure) -> tuple[int, ...]:
    """Few components, given which the whole model is linear."""
    jaxprs = structure.jaxprs
    pairs = nonlinear_pairs(jaxprs["drift"]) | nonlinear_pairs(jaxprs["observe"])
    scaling = components_read(jaxprs["diffusion"]) | components_read(jaxprs["noise"])
    chosen = sorted(scaling.union(*(pair for pair in pairs if len(pair) == 1)))
    while pairs := {pair for pair in pairs if pair.isdisjoint(chosen)}:
        counts = collections.Counter(sorted(i for pair in pairs for i in pair))
        chosen.append(counts.most_common(1)[0][0])
    if "masses" in jaxprs:  # A start at some points need not be Gaussian in any direction.
        chosen += [i for i in range(structure.size) if i not in chosen][: max(3 - len(chosen), 0)]
    return tuple(chosen) or (0,)


@functools.lru_cache(maxsize=256)
def levels_of(structure: Structure) -> tuple[Level, ...]:
    """At least two. The first is for comparison, and the second is the default."""
    if structure.size > MAX_STATES:
        raise ValueError(
            f"The likelihood of a nonlinear model takes at most {MAX_STATES} states, but this one "
            f"has {structure.size}. Use fewer, or fit_moments."
        )
    axes = nonlinear_components(structure)[:MAX_AXES]
    mixed = structure.size == 2 and len(axes) == 1 and structure.degree("diffusion") > 0
    counts, levels = COUNTS[len(axes)], []
    for n, count in enumerate(counts[: len(LINEAR_COUNTS) if mixed else None]):
        # Only a scalar surely has noise that smooths out the windows within a short stretch.
        overlap = 0.6 if n > 1 and structure.size > 1 else 0.5
        grid = Grid(axes, (count,) * len(axes), (_reach(count, len(axes)),) * len(axes), overlap)
        stretches = 2 ** (n + 1 + (structure.size == 1))  # A scalar's cells are cheap to make anew.
        if mixed and LINEAR_COUNTS[n]:
            stretches //= 2
            reaches = _reach(counts[n - 1], 2), LINEAR_REACH
            grid = Grid((*axes, 1 - axes[0]), (counts[n - 1], LINEAR_COUNTS[n]), reaches, overlap)
        levels.append(Level(grid if count > 1 else Grid(), stretches))
    return tuple(levels)


def _reach(count: int, axes: int) -> float:
    """One axis can spare windows for outliers."""
    return 0.5 + 1.2 * count**0.5 if axes == 1 else 2.4 + 0.5 * count**0.5
