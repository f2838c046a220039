"""Maximum likelihood by a filter.

Only a coarse filter is differentiated. What a finer one adds is small and smooth, and enters as a
plane through its values.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._likelihood import resolution
from .._likelihood.breaks import reaches_jumps, with_stops
from .._likelihood.filter import ONE_CELL, levels_of
from .._likelihood.observed import Filtered, check_densities, check_start, is_linear
from .._likelihood.resolution import Logs, Resolved, Setting, filtered, run_filter
from .._likelihood.series import Intervals
from .._model.start import Normal, Quadrature
from .._model.traced_model import TracedModel
from .._search.curvature import MAX_PARAMETERS, sizes, wide_steps
from .._search.minimise import Optimum, minimise
from .._search.objective import Objective, Plane
from .._search.optimisers import Optimiser
from .._search.parameters import Template, Vector
from .._search.quasi_newton import scoring
from .._steps.step import follows_jumps
from .._support.compilation import compiled
from .estimate import NOT_FINITE, Bands, Estimate, SeriesProblem, Show, States
from .fit import progress

FORWARD = 8  # With up to so many free parameters, gradients are taken in forward mode.
LIGHT = 1e-10  # A forecast does not start from a point with less weight.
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

Slopes = Float[np.ndarray, "parts free"]  # Their sum is the gradient of the loss.


class FilterLikelihood:
    """A problem as a filter sees it."""

    def __init__(self, problem: SeriesProblem):
        self.problem, self.template = problem, problem.parameters.template
        self.first = problem.model(problem.parameters.start)
        intervals, ends = problem.series.intervals()
        self.intervals = with_stops(self.first, intervals)
        self.ends: Int[np.ndarray, " time"] = np.asarray(ends)
        self.forward = len(problem.parameters.start) <= FORWARD
        self.differentiated: set[int] = set()
        self.last: tuple = (None,)
        self.known: dict[tuple[bytes, Setting], Logs] = {}

    def model(self, vector: Vector) -> TracedModel:
        return self.first.with_args(jax.tree.leaves(self.template(vector)))

    def logs(self, vector: Vector, setting: Setting) -> Logs:
        """A gradient's program is slower, but may be compiled already."""
        if (key := (vector.tobytes(), setting)) not in self.known:
            self.known[key] = (
                self._with_gradient(vector, setting)[0]
                if self.forward and setting.level in self.differentiated
                else filtered(self.model(vector), self.intervals, setting).logs
            )
        return self.known[key]

    def _with_gradient(self, vector: Vector, setting: Setting) -> tuple[Logs, Slopes]:
        self.differentiated.add(setting.level)
        level, steps = setting
        if self.last[0] != (key := (vector.tobytes(), setting)):
            program, steps = (_forward, np.int32(steps)) if self.forward else (_reverse, steps)
            slopes, logs = program(vector, self.first, self.template, self.intervals, level, steps)
            self.last = key, (np.asarray(logs), -np.asarray(slopes).reshape(-1, len(vector)))
        return self.last[1]

    def scores(self, setting: Setting, vector: Vector) -> Float[np.ndarray, "terms free"]:
        """In forward mode, the gradient of each observation's part in the loss."""
        return self._with_gradient(vector, setting)[1][self.ends]

    def objective(self, setting: Setting, show: Callable[[float], None]) -> Objective:
        def value_and_gradient(vector: Vector) -> tuple[float, Vector]:
            logs, slopes = self._with_gradient(vector, setting)
            return -float(logs.sum()), slopes.sum(axis=0)

        def traced(vector: Array) -> Array:
            return -_logs(vector, self.first, self.template, self.intervals, *setting).sum()

        parameters, series = self.problem.parameters, self.problem.series
        limits = parameters.start, parameters.low, parameters.high
        dear = not is_linear(self.first.structure)
        return Objective(value_and_gradient, traced, *limits, show, series.numbers, dear=dear)

    def resolved(self, vector: Vector, show: Show) -> Resolved:
        known = functools.partial(self.logs, vector)
        structure, count = self.first.structure, len(self.intervals.t)
        return resolution.resolve(structure, count, known, show, None, resolution.DOUBTFUL)

    def states(self, vector: Vector, law: Filtered) -> States:
        mean, covariance = (np.asarray(a)[self.ends] for a in (law.mean, law.covariance))
        shape, t = self.first.structure.state_shape, jnp.asarray(self.problem.series.ts[-1])
        if law.last is None or not np.isfinite(covariance[-1]).all():
            # Rounding may have left a variance of 0 just below it.
            sizes, axes = np.linalg.eigh(np.nan_to_num(covariance[-1]))
            spread = ((axes * sizes.clip(0)) @ axes.T).reshape(shape * 2)
            return States(mean, covariance, Normal(mean[-1].reshape(shape), None, spread))
        points, weights = mean[-1] + np.asarray(law.last.offsets).T, np.asarray(law.last.weights)
        defined = jax.jit(jax.vmap(TracedModel.defined, (None, None, 0)))
        kept = np.asarray(defined(self.model(vector), t, points)) & (weights > LIGHT)
        last = Quadrature(points[kept].reshape(-1, *shape), weights[kept])
        return States(mean, covariance, last)

    def plane(self, coarse: Setting, fine: Setting, found: Optimum, gap: float) -> Plane:
        """What the fine filter adds to the coarse one's loss. At the optimum that is `gap`."""
        vector, objective = found.point.vector, self.objective(coarse, lambda _: None)
        if not self.forward or found.hessian is None:
            slopes = (
                self._with_gradient(vector, setting)[1].sum(axis=0) for setting in (fine, coarse)
            )
            return Plane(vector, gap, np.subtract(*slopes))
        steps = wide_steps(objective, found.point, found.hessian) / 3
        steps = np.where(steps > 0, steps, 1e-3 * sizes(objective, found.point, None))
        steps *= np.where(objective.high - vector > vector - objective.low, 1, -1)
        ahead = np.clip(vector + np.diag(steps), objective.low, objective.high)
        gaps = np.array([np.sum(self.logs(a, coarse) - self.logs(a, fine)) for a in ahead])
        return Plane(vector, gap, np.nan_to_num((gaps - gap) / (np.diag(ahead) - vector)))


def _logs(
    vector: Array,
    model: TracedModel,
    template: Template,
    intervals: Intervals,
    level: int,
    steps: Array | int,
) -> Float[Array, " step"]:
    model = model.with_args(jax.tree.leaves(template(vector)))
    return jnp.asarray(run_filter(model, intervals, level, steps).logs)


_forward = compiled(jax.jacfwd(lambda *a: (logs := _logs(*a), logs), has_aux=True), (4,))
_reverse = compiled(jax.grad(lambda *a: ((logs := _logs(*a)).sum(), logs), has_aux=True), (4, 5))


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
    if reaches_jumps(follows_jumps(model), model, *states):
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
