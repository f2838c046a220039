"""The index set of an expansion where the user names none, and the next larger one."""

import functools
import math

import numpy as np

from .._expansion.index_set import MAX_ORDER, IndexSet, interior
from .._law.method import Attempt
from .._model.problem import InitialValueProblem
from .._model.traced_model import Structure

# A search adds no modes beyond these, as each one makes the ODE's steps shorter.
MAX_MODES = 1024
# The most coefficients that a search gives an affine model and any other, of up to 8 components.
# Higher limits reach smaller errors, and take longer to give way to another method.
MAX_AFFINE, MAX_NONLINEAR = 100_000, 1_500


@functools.cache
def smallest(noises: int) -> IndexSet:
    return IndexSet.full(1, 1, noises)


@functools.lru_cache(maxsize=64)
def moderate(structure: Structure) -> IndexSet:
    """Return a set that is good to about 1e-2 on a moderate horizon, at a moderate cost."""
    affine, noises = structure.highest_degree <= 1, structure.noises
    if structure.gaussian:
        return IndexSet.full(1, max(1, min(32, 4096 // noises)), noises)
    limit = (2000 if affine else 200) * min(noises, 2) / max(1, math.sqrt(structure.size / 8))
    best = smallest(noises)
    for order, modes in (2, 2), (3, 4), (4, 4), (5, 6), (6, 8), (7, 12), (8, 12):
        indices = IndexSet.weighted(order, modes, noises=noises)
        if len(indices) > limit:
            break
        best = indices
    return best


def larger(problem: InitialValueProblem, target: float, attempt: Attempt) -> IndexSet | None:
    """Return a set with more order or more modes, by which of the two limits the attempt's error.

    This is a heuristic. The variance in the outer orders stands for the error from the order, and
    the rest of the error is put down to the modes. Each is raised if it takes up a good part of the
    target and is at least a tenth of the other. The modes' error falls about like 1/k², so they
    grow by the root that brings it to half the target, within limits.
    """
    law, error, gaussian = attempt.outcome.law, attempt.worst, problem.model.structure.gaussian
    order, modes = law.indices.order, law.indices.modes
    by_order = 0 if gaussian else min(_outer_share(attempt), error)
    by_modes = error - by_order if error < math.inf else math.inf
    # The share of the variance tells nothing of a failure, or of what a statistic needs, so then
    # the order grows too. Without this, a lognormal law's eighth moment stalls at an error of 1e-3.
    unknown = not gaussian and (error == math.inf or attempt.statistic_error > target)
    if unknown or by_order > max(target / 3, by_modes / 10):
        order = min(
            order + (2 if by_order > 5 * target or attempt.statistic_error else 1), MAX_ORDER
        )
    if by_modes > max(target / 2, by_order / 10):
        growth = np.clip(math.sqrt(2 * by_modes / target), 1.3, 4 if gaussian else 2)
        modes = min(math.ceil(modes * growth), MAX_MODES)
    return affordable(problem, order, modes)


def affordable(problem: InitialValueProblem, order: int, modes: int) -> IndexSet | None:
    """Return the weighted set with the usual decay, or as much sparser as the budget demands."""
    structure, best = problem.model.structure, None
    stored = 50_000_000 // (structure.size * (1 + structure.noises) * (len(problem.ts) + 10))
    limit = MAX_AFFINE if structure.highest_degree <= 1 else MAX_NONLINEAR
    limit = max(min(limit / max(1, structure.size / 8) ** 0.5, stored), len(moderate(structure)))
    for decay in 2.0, 1.5, 1.2, 1.0, 0.85, 0.75:
        try:
            indices = IndexSet.weighted(order, modes, decay, structure.noises)
        except ValueError:
            break
        if len(indices) > limit:
            break
        best = indices
    return best


def _outer_share(attempt: Attempt) -> float:
    """Return the largest share of a variance that sits in the two outer orders."""
    law, variance = attempt.outcome.law, np.asarray(attempt.outcome.variance)
    outer = np.sum(np.asarray(law.coefficients)[:, 0, ~interior(law.indices)] ** 2, axis=1)
    return float(np.nan_to_num(outer / np.where(variance > 0, variance, np.inf), nan=np.inf).max())
