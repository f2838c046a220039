"""Maximum likelihood by a filter.

Only a coarse filter is differentiated. What a finer one adds is small and smooth, and enters as a
plane through its values.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._likelihood import resolution
from .._likelihood.levels import ONE_CELL, levels_of
from .._likelihood.missed import reaches_jumps
from .._likelihood.observed import is_linear
from .._likelihood.possible import check_densities, check_start
from .._likelihood.resolution import Setting, filtered
from .._restart.crossing import follows_jumps
from .._search.curvature import MAX_PARAMETERS
from .._search.minimise import Optimum, minimise
from .._search.objective import Objective, Plane
from .._search.optimisers import Optimiser
from .._search.parameters import Vector
from .._search.scoring import scoring
from .estimate import NOT_FINITE, Bands, Estimate, SeriesProblem, Show, States
from .filter_objective import FilterLikelihood
from .fit import progress

TURNS = 4
# With more pairs of cells in all intervals, one cell is searched first, for so many steps.
DEAR, FIRST_STEPS = 200_000, 70
# The error of a typical log-density up to which a filter's curvature is that of the truth.
COARSE = 0.05
# A finer filter moves the estimate by at most the length of what it changes, in standard errors.
NEGLIGIBLE = 0.05
NEAR = 0.5  # After a move of at most so many standard errors, a plane still holds.
MISSED_JUMP = (
    "The state crosses a jump of the model that the search's gradient misses, so the estimates and "
    "their errors may be off. Smooth the jump, as with jnp.tanh((x - a) / width)."
)


@dataclasses.dataclass(frozen=True)
class FilterEstimate(Estimate):
    searched: Setting
    plane: Plane | None
    resolved: Setting
    law: States

    def objective(self, show: Callable[[float], None]) -> Objective:
        return FilterLikelihood(self.problem).objective(self.searched, show).plus(self.plane)

    def bands(self, level: float) -> Bands:
        own, tails = (
            FilterLikelihood(self.problem),
            tuple(0.5 + side * float(level) / 2 for side in (-1, 1)),
        )
        setting = self.resolved._replace(level=min(self.resolved.level, 1))
        found = filtered(own.model(self.found.point.vector), own.intervals, setting, tails)
        later = np.flatnonzero(~self.problem.series.first)
        return Bands(later, np.asarray(found.quantiles)[own.ends[later]])

    def states(self) -> States:
        return self.law


def maximise(problem: SeriesProblem, optimiser: Optimiser, steps: int, show: Show) -> Estimate:
    own, series = FilterLikelihood(problem), problem.series
    check_start(own.first, series, problem.observation.observe is None)
    report = progress(show, "log-likelihood", -1)
    search = functools.partial(_search, own, report, optimiser, steps)
    setting, plane, found = _first_setting(own, optimiser), None, None
    if setting.level == ONE_CELL:
        found = _search(own, report, None, min(steps, FIRST_STEPS), setting, None, None)
        setting = setting._replace(level=0)
    found, trusted = search(setting, None, found), setting
    fine = own.resolved(found.point.vector, show)
    for _ in range(TURNS):
        logs = functools.partial(own.logs, found.point.vector)
        # Cells change the shape of a density, which moves an estimate far less than it could.
        default = fine.setting._replace(level=min(fine.setting.level, 1))
        near = np.linalg.norm(logs(fine.setting) - logs(default)) <= NEAR
        enough = default if near else fine.setting
        gaps = logs(setting) - logs(enough)
        settled = plane is not None and enough <= trusted and _distance(found, plane.around) <= NEAR
        if settled or not NEGLIGIBLE < np.linalg.norm(gaps) < math.inf:
            break
        finer = setting
        if np.sqrt(np.mean(gaps**2)) > COARSE:  # More steps first, as they compile nothing.
            finer = max(setting, setting._replace(steps=fine.coarse_steps))
            finer = max(setting, default) if finer == setting else finer
        plane = own.plane(setting, enough, found, float(gaps.sum())) if finer == setting else None
        setting, trusted, found = finer, enough, search(finer, plane, found)
        fine = own.resolved(found.point.vector, show)
    model = own.model(found.point.vector)
    law = filtered(model, own.intervals, fine.setting)
    doubts = resolution.doubts(own.first.structure, fine, series, own.ends)
    states = own.intervals.t, own.intervals.dt, law.mean, law.std
    if reaches_jumps(model, *states, follows_jumps(model)):
        doubts.append(MISSED_JUMP)
    total, below = float(np.sum(fine.logs)), np.asarray(law.below)[own.ends]
    ending = setting, plane, fine.setting, own.states(found.point.vector, law)
    return FilterEstimate(problem, found, total, fine.error, doubts, below, *ending)


def _search(
    own: FilterLikelihood,
    report: Callable[[float], None],
    optimiser: Optimiser,
    steps: int,
    setting: Setting,
    plane: Plane | None,
    earlier: Optimum | None,
) -> Optimum:
    """From the `earlier` optimum, unless the caller's start is better."""
    objective = own.objective(setting, report).plus(plane)
    start = objective(objective.start)
    if earlier is not None and (near := objective(earlier.point.vector)).loss <= start.loss:
        allowed = steps if len(start.vector) <= MAX_PARAMETERS else max(steps // 20, 1)
        return minimise(objective, near, optimiser, allowed, own.template, earlier)
    if start.loss == math.inf:
        raise ValueError(NOT_FINITE)
    if optimiser is None and own.forward:
        start = scoring(objective, start, functools.partial(own.scores, setting))
    return minimise(objective, start, optimiser, steps, own.template)


def _first_setting(own: FilterLikelihood, optimiser: Optimiser) -> Setting:
    """The cheapest filter that is worth compiling, with enough steps to be finite at the start."""
    structure, level = own.first.structure, 0
    if optimiser is None and not is_linear(structure):
        cells = levels_of(structure)[0].grid.cells
        level = ONE_CELL if cells > 1 and cells**2 * len(own.intervals.t) > DEAR else 0
    for steps in 4, 16, 64:
        objective = own.objective(Setting(level, steps), lambda _: None)
        if objective(objective.start).loss < math.inf:
            return Setting(level, steps)
    law = filtered(own.first, own.intervals, Setting(level, 64))
    check_densities(law, own.problem.series, own.ends)
    raise ValueError(NOT_FINITE)


def _distance(found: Optimum, vector: Vector) -> float:
    """In standard errors."""
    move = found.point.vector - vector
    return 0.0 if found.hessian is None else math.sqrt(abs(move @ found.hessian @ move))
