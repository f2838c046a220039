"""A filter's likelihood as a fit evaluates it, at any resolution."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._likelihood import resolution
from .._likelihood.breaks import breaks_of
from .._likelihood.observed import Filtered, is_linear
from .._likelihood.resolution import Logs, Resolved, Setting, filtered, run_filter
from .._likelihood.series import Intervals
from .._model.start import Normal, Quadrature
from .._model.traced_model import TracedModel
from .._search.curvature import sizes, wide_steps
from .._search.minimise import Optimum
from .._search.objective import Objective, Plane
from .._search.parameters import Template, Vector
from .._support.compilation import compiled
from .estimate import SeriesProblem, Show, States

FORWARD = 8  # With up to so many free parameters, gradients are taken in forward mode.
LIGHT = 1e-10  # A forecast does not start from a point with less weight.

Slopes = Float[np.ndarray, "parts free"]  # Their sum is the gradient of the loss.


class FilterLikelihood:
    """A problem as a filter sees it."""

    def __init__(self, problem: SeriesProblem):
        self.problem, self.template = problem, problem.parameters.template
        self.first = problem.model(problem.parameters.start)
        breaks = breaks_of(self.first, problem.series.ts, problem.series.first)
        self.intervals, ends = problem.series.intervals(breaks)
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
