"""The filter's cells for a model, from coarse to fine.

Given the components in which a model is not linear, the others are often nearly Gaussian. So the
first two grids have an axis only for each of the first. Finer ones add one more, as another
component may yet be a mixture of scales, or have two branches.
"""

import collections
import functools

from .._jaxprs.components import Components, components_read, nonlinear_pairs
from .._model.traced_model import Structure
from .filter import Level
from .regrouping import Grid

MAX_STATES, MAX_AXES = 8, 4
ONE_CELL = -1  # The number of a level below all these, which gives a fit its start.
# By the number of nonlinear components, the windows along each axis. No axis is a single cell.
COUNTS = {
    1: ((16,), (24,), (36,), (54,), (80,)),
    2: ((7, 7), (10, 10), (14, 14), (19, 19)),
    3: ((), (6, 6, 6), (8, 8, 8)),
    4: ((), (5, 5, 5, 5)),
}
# From the third level on, if there is a further component.
WITH_LINEAR = {1: ((20, 9), (30, 13)), 2: ((10, 10, 6),)}
SCALES_REACH = 8.5  # Of its axis, if the noise depends on the state.


def _pairs(structure: Structure) -> set[Components]:
    return nonlinear_pairs(structure.jaxprs["drift"]) | nonlinear_pairs(structure.jaxprs["observe"])


@functools.lru_cache(maxsize=256)
def nonlinear_components(structure: Structure) -> tuple[int, ...]:
    """Few components, given which the whole model is linear."""
    jaxprs, pairs = structure.jaxprs, _pairs(structure)
    scaling = components_read(jaxprs["diffusion"]) | components_read(jaxprs["noise"])
    chosen = sorted(scaling.union(*(pair for pair in pairs if len(pair) == 1)))
    while pairs := {pair for pair in pairs if pair.isdisjoint(chosen)}:
        counts = collections.Counter(sorted(i for pair in pairs for i in pair))
        chosen.append(counts.most_common(1)[0][0])
    if "masses" in jaxprs:  # A start at some points need not be Gaussian in any direction.
        chosen += [i for i in range(structure.size) if i not in chosen][: max(3 - len(chosen), 0)]
    return tuple(chosen)


@functools.lru_cache(maxsize=256)
def levels_of(structure: Structure) -> tuple[Level, ...]:
    """At least two. The first is for comparison, and the second is the default."""
    if structure.size > MAX_STATES:
        raise ValueError(
            f"The likelihood of a nonlinear model takes at most {MAX_STATES} states, but this one "
            f"has {structure.size}. Use fewer, or fit_moments."
        )
    own = (nonlinear_components(structure) or (0,))[:MAX_AXES]
    coupled = frozenset().union(*_pairs(structure))
    others = sorted(set(range(structure.size)) - set(own), key=lambda i: (i not in coupled, i))
    table, levels = COUNTS[len(own)], []
    table = (*table[:2], *WITH_LINEAR[len(own)]) if others and len(own) in WITH_LINEAR else table
    for n, counts in enumerate(table):
        # One axis alone can spare windows for outliers.
        reaches = [0.5 + 1.2 * a**0.5 if len(counts) == 1 else 2.4 + 0.5 * a**0.5 for a in counts]
        more = len(counts) > len(own)
        if more and len(own) == 1 and structure.degree("diffusion") > 0:
            reaches[-1] = SCALES_REACH
        # Only a scalar surely has noise that smooths out the windows within a short stretch.
        overlap = 0.6 if n > 1 and structure.size > 1 else 0.5
        grid = Grid((*own, *others)[: len(counts)], counts, tuple(reaches), overlap)
        # Each level is finer in time too: two that are alike there can agree, and both be wrong.
        levels.append(Level(grid, 4 * n if more else 2 ** (n + 1 + (structure.size == 1))))
    return tuple(levels)
