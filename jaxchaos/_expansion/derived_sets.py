"""Index sets that are derived from another one."""

import functools

import numpy as np
from jaxtyping import Bool

from . import multi_indices as mi
from .index_set import IndexSet

SMALL = 400


@functools.lru_cache(maxsize=32)
def with_tail(indices: IndexSet) -> IndexSet:
    """The set, then each α times one further Gaussian per noise: the dropped modes, lumped."""
    factors, noises = indices._factors, indices.noises
    added = np.tile(indices.modes * noises + np.arange(noises, dtype=np.int32), len(factors))
    extended = mi.canonical(np.column_stack([np.repeat(factors, noises, axis=0), added]))
    return IndexSet._of(mi.stack([factors, extended]), indices.modes + 1, noises)


@functools.lru_cache(maxsize=32)
def with_gaussians(indices: IndexSet, count: int) -> IndexSet:
    """The set, then so many further Gaussians in the first order."""
    noises = indices.noises
    added = indices.modes * noises + np.arange(count, dtype=np.int32)
    modes = indices.modes + -(-count // noises)
    return IndexSet._of(mi.stack([indices._factors, added[:, None]]), modes, noises)


def interior(indices: IndexSet) -> Bool[np.ndarray, " size"]:
    """Which α lie two orders below some other. The first order always counts."""
    _, power, parent = indices._parents()
    inside = np.ones(len(indices), bool)
    for _ in range(2):
        inside = np.bincount(parent[inside][power[inside] > 0], minlength=len(indices)) > 0
    return inside | (mi.orders(indices._factors) <= 1)


@functools.lru_cache(maxsize=32)
def comparison_set(indices: IndexSet) -> IndexSet:
    """A set that differs enough in order and in modes to show the error of this one.

    It is two orders lower, since symmetry can empty every second order, and has half the modes.
    Where either is too small to be lowered, it is raised. In a small set a raised order raises
    the modes too: otherwise what one change gains could hide what the other loses.
    """
    noises = indices.noises
    leading = int(np.cumprod(indices._used.all(axis=1)).sum())
    modes = min(leading - 2, -(-leading // 2)) if leading > 2 else leading + 4
    modes = max(2 * leading, modes) if indices.order <= 2 and len(indices) <= SMALL else modes
    factors = (
        indices._factors[interior(indices)] if indices.order > 2 < leading else indices._factors
    )
    if min(indices.order, leading) <= 2:
        order = indices.order + 2 if indices.order <= 2 else max(indices.order - 2, 4)
        more = IndexSet.weighted(order + (noises == 1), modes, 0.75, noises)
        factors = factors[interior(indices)] if indices.order > 5 else factors
        factors = mi.stack([factors, more._factors])
        factors = factors[np.sort(np.unique(mi.keys(factors), return_index=True)[1])]
    return IndexSet._of(mi.canonical(factors[factors.max(axis=1) < modes * noises]), modes, noises)
