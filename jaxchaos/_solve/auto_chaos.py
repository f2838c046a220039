"""The expansions that `Auto` tries, one after another."""

import copy
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._chaos.chaos import MAX_COVARIANCE_WORK, MAX_STEPS, Chaos, default_method, default_tolerance
from .._expansion.basis import Legendre
from .._expansion.derived_sets import interior
from .._expansion.index_set import MAX_ORDER, IndexSet
from .._law.method import AbstractMethod, Attempt
from .._model.problem import InitialValueProblem, Status
from .._model.stiffness import STIFF
from .attempts import failed, is_rounding, stiffness_seen, worst_error

MAX_EXPANSIONS = 8
MAX_MODES = 1024
# Coefficients, by the highest degree of the model; for a state of 8 components or fewer.
MAX_AFFINE, MAX_NONLINEAR = 100_000, 1_500
MANY_STEPS = 2**17
# Explicit steps compile so much faster that they win up to this stiffness, or beyond this size.
IMPLICIT, MAX_IMPLICIT_UNKNOWNS = 20_000, 600


def expansions(
    stiff: float, problem: InitialValueProblem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """More order or more modes, by which of the two limits the error, unless it is `stiff`."""
    structure, limit = problem.model.structure, most_coefficients(problem)
    gaussian = structure.gaussian
    start = default_method(structure).indices
    order, modes, tried = start.order, start.modes, []
    steps = MAX_STEPS
    for _ in range(MAX_EXPANSIONS):
        indices = _within(order, modes, structure.noises, limit)
        if indices is None or indices in tried:
            return
        tried.append(indices)
        tolerance = target / 40 if target / 40 < default_tolerance(indices) else None
        yield Chaos(indices, Legendre(), tolerance=tolerance, max_steps=steps)
        errors = [worst_error(attempt) for attempt in attempts]
        if errors[-1] > 10 * target and stiffness_seen(problem, attempts) >= stiff:
            return  # Modes are no cure for noise that is forgotten so quickly.
        if is_rounding(attempts[-1]):
            return
        if int(attempts[-1].outcome.status) == Status.STEPS_EXHAUSTED and steps < MANY_STEPS:
            steps, tried = MANY_STEPS, tried[:-1]
            continue
        if min(errors[:-2], default=math.inf) <= 1.2 * min(errors[-2:]) and len(errors) > 2:
            return
        by_order = 0 if gaussian else min(_outer_share(attempts[-1]), errors[-1])
        by_modes = errors[-1] - by_order if errors[-1] < math.inf else math.inf
        if by_order > max(target / 3, by_modes / 10) or (errors[-1] == math.inf and not gaussian):
            order = min(order + (2 if by_order > 5 * target else 1), MAX_ORDER)
        if by_modes > max(target / 2, by_order / 10):
            growth = np.clip(math.sqrt(2 * by_modes / target), 1.3, 4 if gaussian else 2)
            modes = min(math.ceil(modes * growth), MAX_MODES)


def promising_expansions(
    problem: InitialValueProblem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """The first few, while the target is near enough for them to cost less than short steps."""
    reach = 3 if len(problem.x0) == 2 else 30
    for method in itertools.islice(expansions(STIFF, problem, target, attempts), 3):
        yield method
        if worst_error(attempts[-1]) > reach * target:
            return


def completed_expansions(
    problem: InitialValueProblem, target: float, attempts: list[Attempt]
) -> Iterator[AbstractMethod]:
    """Few modes, and a Gaussian for all that they leave out. Where it pays, steps are implicit."""
    structure = problem.model.structure
    size, noises = structure.size, structure.noises
    if (size * noises) ** 2 > MAX_COVARIANCE_WORK:
        return
    shaped = structure.highest_degree <= 1 and structure.degree("diffusion") > 0
    for order in (3, 5, 7) if shaped else (1,):
        indices = (
            IndexSet.weighted(order, 4, noises=noises) if shaped else IndexSet.full(1, 4, noises)
        )
        solver = None
        small = size * max(len(indices), size + 1) <= MAX_IMPLICIT_UNKNOWNS
        if small and stiffness_seen(problem, attempts) > IMPLICIT:
            import diffrax

            solver = diffrax.Kvaerno5()
        tolerance = min(target / 100, default_tolerance(indices))
        yield Chaos(
            indices,
            Legendre(),
            tail="moments",
            tolerance=tolerance,
            solver=solver,
            max_steps=MANY_STEPS,
        )
        if failed(attempts[-1]):
            return


def larger_expansion(problem: InitialValueProblem, method: Chaos) -> Chaos | None:
    """With more order and more modes, unless that is beyond the budget."""
    old, limit = method.indices, most_coefficients(problem)
    order = old.order if problem.model.structure.gaussian else min(old.order + 3, MAX_ORDER)
    indices = _within(order, min(math.ceil(1.5 * old.modes), MAX_MODES), old.noises, limit)
    if indices is None or len(indices) <= len(old):
        return None
    larger = copy.copy(method)
    larger.indices = indices
    return larger


def _within(order: int, modes: int, noises: int, limit: int) -> IndexSet | None:
    """The weighted set with the usual decay, or as much sparser as the limit demands."""
    best = None
    for decay in 2.0, 1.5, 1.2, 1.0, 0.85, 0.75:
        try:
            indices = IndexSet.weighted(order, modes, decay, noises)
        except ValueError:
            break
        if len(indices) > max(limit, 1 + noises):
            break
        best = indices
    return best


def most_coefficients(problem: InitialValueProblem) -> int:
    structure = problem.model.structure
    stored = 50_000_000 // (structure.size * (1 + structure.noises) * (len(problem.ts) + 10))
    limit = MAX_AFFINE if structure.highest_degree <= 1 else MAX_NONLINEAR
    return max(
        min(int(limit / max(1, structure.size / 8) ** 0.5), stored),
        len(default_method(structure).indices),
    )


def _outer_share(attempt: Attempt) -> float:
    """The largest share of a variance that sits in the two outer orders."""
    law = attempt.outcome.law
    outer = np.sum(np.asarray(law.coefficients)[:, 0, ~interior(law.indices)] ** 2, axis=1)
    variance = np.asarray(attempt.outcome.variance)
    return float(np.nan_to_num(outer / np.where(variance > 0, variance, np.inf), nan=np.inf).max())
