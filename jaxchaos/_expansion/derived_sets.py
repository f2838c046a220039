"""Index sets that are derived from another one.

Some add Gaussians that stand for what an expansion lacks, so that the corrected law is again an
expansion. Another gives the second solve from which the error of the first is estimated.
"""

import functools

import numpy as np
from jaxtyping import Bool

from . import multi_indices as mi
from .index_set import IndexSet

# A set of order 2 or less with up to so many coefficients is compared with one of twice the modes.
# A higher limit gives more sets this safer estimate of their error, at the cost of a larger solve.
SMALL_SET = 400


@functools.lru_cache(maxsize=32)
def with_tail(indices: IndexSet) -> IndexSet:
    """Return the set, followed by each of its α times one further Gaussian for each noise.

    That Gaussian lumps the noise's dropped modes together, and takes the place of one more mode.
    """
    factors, noises = indices._factors, indices.noises
    added = np.tile(indices.modes * noises + np.arange(noises, dtype=np.int32), len(factors))
    extended = mi.canonical(np.column_stack([np.repeat(factors, noises, axis=0), added]))
    return IndexSet._of(mi.stack([factors, extended]), indices.modes + 1, noises)


@functools.lru_cache(maxsize=32)
def with_gaussians(indices: IndexSet, count: int) -> IndexSet:
    """Return the set, followed by the first order of `count` further Gaussians."""
    noises = indices.noises
    added = indices.modes * noises + np.arange(count, dtype=np.int32)
    modes = indices.modes + -(-count // noises)
    return IndexSet._of(mi.stack([indices._factors, added[:, None]]), modes, noises)


def interior(indices: IndexSet) -> Bool[np.ndarray, " size"]:
    """Return which α are a parent of a parent of some other, or have an order of at most 1."""
    _, power, parent = indices._parents()
    inside = np.ones(len(indices), bool)
    for _ in range(2):
        inside = np.bincount(parent[inside][power[inside] > 0], minlength=len(indices)) > 0
    return inside | (mi.orders(indices._factors) <= 1)


@functools.lru_cache(maxsize=32)
def comparison_set(indices: IndexSet) -> IndexSet:
    """Return a set that differs enough in order and in modes to show the error of this one.

    The choice is a heuristic. The set is two orders lower, since symmetry can empty every second
    order, and has half the modes. Where either is too small to be lowered, it is raised. In a small
    set a raised order raises the modes too: otherwise what one change gains could hide what the
    other loses.
    """
    noises = indices.noises
    # This counts the modes before the first one that some noise leaves out.
    leading = int(np.cumprod(indices._used.all(axis=1)).sum())
    modes = min(leading - 2, -(-leading // 2)) if leading > 2 else leading + 4
    modes = max(2 * leading, modes) if indices.order <= 2 and len(indices) <= SMALL_SET else modes
    factors = (
        indices._factors[interior(indices)] if indices.order > 2 < leading else indices._factors
    )
    if min(indices.order, leading) <= 2:
        # The added orders or modes come from a weighted set, and rows that occur twice are dropped.
        order = indices.order + 2 if indices.order <= 2 else max(indices.order - 2, 4)
        more = IndexSet.weighted(order + (noises == 1), modes, 0.75, noises)
        factors = factors[interior(indices)] if indices.order > 5 else factors
        factors = mi.stack([factors, more._factors])
        factors = factors[np.sort(np.unique(mi.keys(factors), return_index=True)[1])]
    return IndexSet._of(mi.canonical(factors[factors.max(axis=1) < modes * noises]), modes, noises)
