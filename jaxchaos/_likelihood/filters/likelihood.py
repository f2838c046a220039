"""The likelihood of a hidden state: each term is the density of a filter's forecast.

Its resolution is a `Setting` of cells and steps. A fit's first guess is a single cell, which is a
Gaussian filter with a skew. Only a coarse filter is differentiated: what a finer one adds is small
and smooth, so the fit takes it as linear in the parameters.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float, Int

from ..._model.start import Normal, Quadrature
from ..._model.traced_model import Structure, TracedModel
from ..._steps.step import follows_jumps
from ..._support.checks import concrete_tree, is_concrete, warn
from ..._support.compilation import compiled
from ..._support.progress import activity
from ..._support.types import AnyArray
from ..breaks import reaches_jumps, with_stops
from ..likelihood import (
    NOT_FINITE,
    Bands,
    Family,
    Likelihood,
    Logs,
    Resolved,
    Show,
    States,
    Task,
    Traits,
    Vector,
)
from ..observed import Filtered, Observation, check_densities, check_start, is_linear
from ..series import Intervals, Series
from .cell_filter import MAX_AXES, ONE_CELL, levels_of, nonlinear_components
from .resolution import (
    DOUBTFUL,
    Setting,
    checked_logs,
    default_setting,
    filtered,
    resolve,
    run_filter,
    traced_logs,
)

# With up to so many free parameters, gradients are taken in forward mode. That compiles faster and
# gives the gradient of each term, but its cost grows with their number.
FORWARD = 8
# With more pairs of cells in all intervals, a search on one cell is worth its own compilation. It
# takes at most so many steps, as it only has to come near.
DEAR, FIRST_STEPS = 200_000, 70
FIRST_SETTINGS = 4, 16, 64  # The steps that are tried until the likelihood is finite.
STABLE = 16  # With fewer steps, a filter's NaN may be their fault.
# The error of a typical term up to which a coarse filter has the curvature of a fine one. A larger
# one would spare the gradients of finer filters, and make standard errors less exact.
COARSE = 0.05
# Cells beyond the default change the shape of a density, which hardly moves an estimate. A search
# ignores them while the length of what they change is below this.
SHAPE = 0.5
LIGHT = 1e-10  # A forecast does not start from a point with less weight.

MISSED_JUMP = (
    "The state crosses a jump of the model that the search's gradient misses, so the estimates and "
    "their errors may be off. Smooth the jump, as with jnp.tanh((x - a) / width)."
)

Slopes = Float[np.ndarray, "parts free"]  # Their sum is the gradient.


class FilterLikelihood(Likelihood[Setting]):
    """It has a term for each interval, which is 0 where nothing is seen at its end."""

    def __init__(self, family: Family, series: Series, observation: Observation):
        super().__init__(family, series, observation)
        intervals, ends = series.intervals()
        self.intervals = with_stops(family.first, intervals)
        self.ends: Int[np.ndarray, " time"] = np.asarray(ends)
        self._differentiated: set[int] = set()  # The levels whose gradient is compiled.
        self._known: dict[tuple[bytes, Setting], Logs] = {}
        self._last_law: tuple = (None,)  # Each of these two begins with its inputs.
        self._last_slopes: tuple = (None,)

    @staticmethod
    def of_model(
        model: TracedModel, series: Series, observation: Observation, substeps: int | None
    ) -> Float[Array, " step"]:
        structure = model.structure
        intervals, ends = series.intervals()
        intervals = with_stops(model, intervals.cast(structure.dtype))
        setting = default_setting(structure, substeps)
        traced = functools.partial(traced_logs, model, intervals)
        if (plain := concrete_tree((model, intervals, series.ts, series.xs))) is None:
            logs = traced(setting) if substeps else checked_logs(model, intervals)
            return jnp.asarray(logs)[ends[1:]]
        concrete, (model, intervals, ts, xs) = is_concrete(model, intervals), plain
        series = series._replace(ts=ts, xs=xs)
        with eval_context():  # A call on constants inside `jit` is checked too.
            check_start(model, series, observation.observe is None)

        def known(setting: Setting) -> np.ndarray:
            law = filtered(model, intervals, setting)
            if substeps or is_linear(structure) or setting.steps >= STABLE:
                check_densities(law, series, np.asarray(ends))
            return np.asarray(law.logs)

        if substeps is not None:
            return jnp.asarray((known if concrete else traced)(setting)[ends[1:]], structure.dtype)
        with activity() as show:
            best = resolve(structure, len(intervals.t), known, show, None if concrete else traced)
        for doubt in _doubts(structure, best.error, best.errors, series, ends):
            warn(doubt)
        return jnp.asarray(best.logs[ends[1:]], structure.dtype)

    def logs(self, vector: Vector, resolution: Setting) -> Logs:
        """A gradient's program is slower, but may be compiled already."""
        if (key := (vector.tobytes(), resolution)) not in self._known:
            if len(vector) <= FORWARD and resolution.level in self._differentiated:
                self._known[key] = self._with_slopes(vector, resolution)[0]
            else:
                self._known[key] = np.asarray(self._law(vector, resolution).logs)
        return self._known[key]

    def with_gradient(self, vector: Vector, resolution: Setting) -> tuple[float, Vector]:
        logs, slopes = self._with_slopes(vector, resolution)
        return float(logs.sum()), slopes.sum(axis=0)

    def traced(self, vector: Float[Array, " free"], resolution: Setting) -> Float[Array, ""]:
        return _logs(vector, self.family, self.intervals, *resolution).sum()

    def traits(self, resolution: Setting) -> Traits:
        most_steps = FIRST_STEPS if resolution.level == ONE_CELL else math.inf
        return Traits(most_steps, dear=not is_linear(self.family.first.structure))

    def scores(self, vector: Vector, resolution: Setting) -> Float[np.ndarray, "terms free"] | None:
        return (
            self._with_slopes(vector, resolution)[1][self.ends] if len(vector) <= FORWARD else None
        )

    def first_guess(self, vector: Vector) -> Setting | None:
        structure = self.family.first.structure
        check_start(self.family(vector), self.series, self.observation.observe is None)
        cells = 1 if is_linear(structure) else levels_of(structure)[0].grid.cells
        dear = cells > 1 and cells**2 * len(self.intervals.t) > DEAR
        return self._finite(vector, ONE_CELL) if dear else None

    def judged(self, vector: Vector) -> tuple[float, float]:
        settings = (Setting(0, steps) for steps in FIRST_SETTINGS)
        totals = (self.with_gradient(vector, setting)[0] for setting in settings)
        return next(filter(math.isfinite, totals), math.nan), 0.0

    def first_task(self, vector: Vector, loose: bool) -> Task[Setting]:
        setting = self._finite(vector, 0)
        return Task(setting, setting)

    def resolved(self, vector: Vector, loose: bool, show: Show) -> Resolved[Setting]:
        structure, logs = self.family.first.structure, functools.partial(self.logs, vector)
        best = resolve(structure, len(self.intervals.t), logs, show, None, DOUBTFUL)
        return Resolved(best.setting, np.asarray(best.logs), best.errors, best.error)

    def next_task(
        self, vector: Vector, last: Task[Setting], resolved: Resolved[Setting]
    ) -> Task[Setting]:
        logs, finest = functools.partial(self.logs, vector), resolved.resolution
        default = finest._replace(level=min(finest.level, 1))
        alike = np.linalg.norm(logs(finest) - logs(default)) <= SHAPE
        wanted = max(last.wanted, default if alike else finest)
        # More steps come before more cells, as they compile nothing.
        searched = last.searched
        for finer in max(searched, searched._replace(steps=finest.steps)), max(searched, default):
            if not np.sqrt(np.mean((logs(searched) - logs(wanted)) ** 2)) <= COARSE:
                searched = finer
        return Task(searched, wanted)

    def doubts(self, vector: Vector, resolved: Resolved[Setting]) -> list[str]:
        model, law = self.family(vector), self._law(vector, resolved.resolution)
        doubts = _doubts(model.structure, resolved.error, resolved.errors, self.series, self.ends)
        states = self.intervals.t, self.intervals.dt, law.mean, law.std
        return doubts + [MISSED_JUMP] * bool(reaches_jumps(follows_jumps(model), model, *states))

    def residuals(self, vector: Vector, resolution: Setting) -> Float[np.ndarray, "time columns"]:
        return np.asarray(self._law(vector, resolution).below)[self.ends]

    def bands(self, vector: Vector, resolution: Setting, level: float) -> Bands:
        tails = tuple(0.5 + side * float(level) / 2 for side in (-1, 1))
        default = resolution._replace(level=min(resolution.level, 1))
        law = filtered(self.family(vector), self.intervals, default, tails)
        later = np.flatnonzero(~self.series.first)
        return Bands(later, np.asarray(law.quantiles)[self.ends[later]])

    def states(self, vector: Vector, resolution: Setting) -> States:
        model, law = self.family(vector), self._law(vector, resolution)
        mean, covariance = (np.asarray(a)[self.ends] for a in (law.mean, law.covariance))
        shape, t = model.structure.state_shape, jnp.asarray(self.series.ts[-1])
        if law.last is None or not np.isfinite(covariance[-1]).all():
            # Rounding may have left a variance of 0 just below it.
            sizes, axes = np.linalg.eigh(np.nan_to_num(covariance[-1]))
            spread = ((axes * sizes.clip(0)) @ axes.T).reshape(shape * 2)
            return States(mean, covariance, Normal(mean[-1].reshape(shape), None, spread))
        points, weights = mean[-1] + np.asarray(law.last.offsets).T, np.asarray(law.last.weights)
        defined = jax.jit(jax.vmap(TracedModel.defined, (None, None, 0)))
        kept = np.asarray(defined(model, t, points)) & (weights > LIGHT)
        return States(mean, covariance, Quadrature(points[kept].reshape(-1, *shape), weights[kept]))

    def _finite(self, vector: Vector, level: int) -> Setting:
        """Return these cells with enough steps for the likelihood and its gradient to be finite."""
        for steps in FIRST_SETTINGS:
            if np.isfinite(np.hstack(self.with_gradient(vector, Setting(level, steps)))).all():
                return Setting(level, steps)
        check_densities(
            self._law(vector, Setting(level, FIRST_SETTINGS[-1])), self.series, self.ends
        )
        raise ValueError(NOT_FINITE)

    def _law(self, vector: Vector, setting: Setting) -> Filtered:
        if self._last_law[0] != (key := (vector.tobytes(), setting)):
            self._last_law = key, filtered(self.family(vector), self.intervals, setting)
        return self._last_law[1]

    def _with_slopes(self, vector: Vector, setting: Setting) -> tuple[Logs, Slopes]:
        if self._last_slopes[0] != (key := (vector.tobytes(), setting)):
            (level, steps), forward = setting, len(vector) <= FORWARD
            program, steps = (_forward, np.int32(steps)) if forward else (_reverse, steps)
            slopes, logs = map(
                np.asarray, program(vector, self.family, self.intervals, level, steps)
            )
            self._last_slopes = key, (logs, slopes.reshape(-1, len(vector)))
            self._differentiated.add(level)
        return self._last_slopes[1]


def _logs(
    vector: Array, family: Family, intervals: Intervals, level: int, steps: Array | int
) -> Float[Array, " step"]:
    return jnp.asarray(run_filter(family(vector), intervals, level, steps).logs)


_forward = compiled(jax.jacfwd(lambda *a: (logs := _logs(*a), logs), has_aux=True), (3,))
_reverse = compiled(jax.grad(lambda *a: ((logs := _logs(*a)).sum(), logs), has_aux=True), (3, 4))


def _doubts(
    structure: Structure, error: float, errors: Logs, series: Series, ends: AnyArray
) -> list[str]:
    """Say why the terms cannot be trusted. `ends` are the intervals of the observations."""
    if not error <= DOUBTFUL:
        worst = int(np.searchsorted(ends, np.argmax(np.abs(errors))))
        return [
            f"The log-likelihood may be off by {error:.2g}, most of all at {series.name(worst)}, "
            "even with the finest filter. The cause may be a value far from what the model "
            "expects, a state next to where its noise vanishes (use its logarithm), a drift that "
            "jumps, or observations too far apart. Check the parameters and the unit of time."
        ]
    if not is_linear(structure) and (count := len(nonlinear_components(structure))) > MAX_AXES:
        return [
            f"The model is nonlinear in {count} components, and the filter can check only "
            f"{MAX_AXES}. The log-likelihood is right only if the others stay nearly Gaussian."
        ]
    return []
