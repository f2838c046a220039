"""The likelihood of an exactly observed scalar: Σ log p(xᵢ | xᵢ₋₁), by the Markov property.

Its resolution says which of the `ways` each step is taken in. A fit's first guess is Euler's
Gaussian for all steps.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float, Int

from ..._model.traced_model import TracedModel
from ..._support.checks import concrete_tree, is_concrete, warn
from ..._support.compilation import compiled
from ..._support.derivatives import nan_where
from ..._support.numerics import cast
from ..breaks import crossed_jumps, reaches_jumps, with_stops
from ..likelihood import (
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
from ..observed import Observation
from ..series import Column, Label, Series, Steps
from . import ways
from .short import Terms, diffusion
from .ways import EULER, Plan, Way

# The error of the sum that is not worth a dearer way, the same for a loose fit, and the error that
# earns a warning. An error of 0.02 changes a likelihood ratio by 2 %.
NEGLIGIBLE, LOOSE, DOUBTFUL = 0.02, 1.0, 0.1
LONG = 20_000  # Steps, from which on running takes longer than compiling.
# A long series is searched on twice so many steps. More make its standard errors more exact.
SAMPLE = 2048
# From this share of steps that are too long on, none is taken as a short one. The others then pass
# only by chance, and fail as the search moves. A lower share would cost more steps a mesh.
MANY = 0.2
# What one search may cost, in short steps, and the steps that it gets in any case. From Euler's
# optimum few are needed, so this only ends a search that runs away.
WORK, LEAST_STEPS = 1_500_000, 25
MAX_BANDS = 600  # Steps that get a band. A picture shows no more.

Indices = Int[np.ndarray, " some"]


class Group(NamedTuple):
    """Steps that are taken in one way, and how often each counts."""

    way: Way
    which: Indices
    weight: float = 1.0


Groups = list[Group]


class ExactLikelihood(Likelihood[Groups]):
    """It has a term for each step between two values that are there."""

    def __init__(self, family: Family, series: Series, observation: Observation):
        super().__init__(family, series, observation)
        steps, self.ends, _ = series.steps()
        self.steps, self.every = with_stops(family.first, steps), np.arange(len(self.ends))
        self.ways = ways.ways_for(family.first.structure)
        self._resolved_at: tuple = (None,)  # The last such parameters, and the first way's terms.
        self.jumps = bool(reaches_jumps(False, family.first, *self.steps.extents()))

    @property
    def label(self) -> Label:
        return self.series.steps()[2]

    @staticmethod
    def of_model(
        model: TracedModel, series: Series, observation: Observation, substeps: int | None
    ) -> Float[Array, " step"]:
        steps, ends, label = series.steps()
        logs = jnp.zeros(len(series.ts), model.structure.dtype)
        if len(ends):
            steps = with_stops(model, jax.tree.map(lambda a: cast(a, logs.dtype), steps))
            logs = logs.at[ends].set(_of_steps(model, steps, label, substeps))
        return jnp.where(jnp.isnan(series.columns[1:, 0]), 0, logs[1:])

    def logs(self, vector: Vector, resolution: Groups) -> Logs:
        logs = np.zeros(len(self.every))
        for way, which, weight in resolution:
            logs[which] += weight * self._terms(vector, way, which).logs
        return logs

    def with_gradient(self, vector: Vector, resolution: Groups) -> tuple[float, Vector]:
        chunks = [
            _chunk(vector, self.family, self.steps.take(rows), weight * real, way)
            for way, which, weight in resolution
            for rows, real in ways.host_chunks(way, self.steps, which)
        ]
        totals, gradients = [total for (total, _), _ in chunks], [slopes for _, slopes in chunks]
        return float(np.sum(totals)), np.sum(gradients, axis=0)

    def traced(self, vector: Float[Array, " free"], resolution: Groups) -> Float[Array, ""]:
        model, total = self.family(vector), jnp.zeros(())
        for way, which, weight in resolution:
            steps = self.steps.take(which[np.argsort(self.steps.x[which], kind="stable")])
            total += weight * ways.where_wanted(way, False, model, steps, None).logs.sum()
        return total

    def traits(self, resolution: Groups) -> Traits:
        work = sum(len(which) * way.cost for way, which, _ in resolution)
        if not work:  # Euler's Gaussian reads the model only at the data.
            return Traits()
        crosses = self.jumps and any(group.way not in ways.MESHES for group in resolution)
        # Next to an edge, the nodes of a tube come and go.
        kinked = crosses or any(group.way is ways.TUBE for group in resolution)
        return Traits(max(WORK // work, LEAST_STEPS), kinked=kinked, crosses_jumps=crosses)

    def first_guess(self, vector: Vector) -> Groups:
        ways.check_domain(self.family(vector), self.steps, self.label)
        return [Group(EULER, self.every)]

    def judged(self, vector: Vector) -> tuple[float, float]:
        logs, _, errors = self._terms(vector, self.ways[0], self.every)
        return float(logs.sum()), float(np.linalg.norm(errors[np.isfinite(errors)]))

    def first_task(self, vector: Vector, loose: bool) -> Task[Groups]:
        return self._task(vector, self.resolved(vector, loose, lambda _: None))

    def resolved(self, vector: Vector, loose: bool, show: Show) -> Resolved[Groups]:
        """If the short steps' errors together are negligible, no dearer way is compiled."""
        show("Checking the length of each step")
        short, count = self._terms(vector, self.ways[0], self.every), len(self.every)
        self._resolved_at = vector.copy(), short
        plan, negligible = Plan(np.zeros(count, int), short), LOOSE if loose else NEGLIGIBLE
        if ways.total_error(np.asarray(short.errors)) > negligible:
            aim = negligible / count
            if np.mean(short.errors > max(aim, ways.AIMS[8])) > MANY and count <= LONG:
                short = short._replace(errors=np.maximum(short.errors, ways.LIMIT))
            plan = ways.improved(self.ways, self.family(vector), self.steps, short, aim)
        numbers, (logs, _, errors) = jax.tree.map(np.asarray, plan)
        groups = [Group(self.ways[n], np.flatnonzero(numbers == n)) for n in np.unique(numbers)]
        return Resolved(groups, logs, errors, ways.total_error(errors))

    def next_task(
        self, vector: Vector, last: Task[Groups], resolved: Resolved[Groups]
    ) -> Task[Groups]:
        return self._task(vector, resolved)

    def _task(self, vector: Vector, resolved: Resolved[Groups]) -> Task[Groups]:
        """A long series is searched by Euler's rule, with a control variate for its error.

        That error is taken in full at the steps where it is largest, and on a sample of the rest.
        """
        (way, which, _), *others = wanted = resolved.resolution
        if len(which) <= LONG or way is not self.ways[0]:
            return Task(wanted, wanted)
        misses = np.abs(resolved.logs[which] - self._terms(vector, EULER, which).logs)
        odd, rest = map(np.sort, np.split(which[np.argsort(-misses)], [SAMPLE]))
        sample, weight = rest[np.linspace(0, len(rest) - 1, SAMPLE).astype(int)], len(rest) / SAMPLE
        correction = Group(way, sample, weight), Group(EULER, sample, -weight)
        return Task([Group(way, odd), Group(EULER, rest), *correction, *others], wanted)

    def check_maximum(self, vector: Vector) -> None:
        logs = self._terms(vector, EULER, self.every).logs
        sizes = np.maximum(np.abs(self.steps.x), np.abs(self.steps.y))
        with np.errstate(divide="ignore"):
            noiseless = logs + np.log(sizes) > -math.log(1e-13)  # As narrow as their rounding.
        if noiseless.mean() > 0.25:
            raise ValueError(
                "The drift alone explains the series to its last digit, so the likelihood grows "
                "without limit as the noise vanishes. Check the data, or fit it with fit_moments."
            )

    def doubts(self, vector: Vector, resolved: Resolved[Groups]) -> list[str]:
        if resolved.error <= DOUBTFUL:
            return []
        advice = ways.advice(resolved.errors, self.label)
        return [f"The log-likelihood may be off by {resolved.error:.2g}. {advice}"]

    def residuals(self, vector: Vector, resolution: Groups) -> Float[np.ndarray, "time columns"]:
        below = np.full((len(self.series.ts), 1), np.nan)
        below[self.ends, 0] = self._ending_at(vector, resolution, self.every, self.steps.y).below
        return below

    def bands(self, vector: Vector, resolution: Groups, level: float) -> Bands:
        """Each end is a root of the normal score of the cdf, which is nearly straight."""
        from scipy.optimize import elementwise
        from scipy.special import ndtri

        some = np.unique(np.linspace(0, len(self.every) - 1, MAX_BANDS).round().astype(int))
        which, scores = np.meshgrid(some, ndtri(0.5 + np.array([-level, level]) / 2), indexing="ij")
        model, steps = self.family(vector), self.steps.take(which.ravel())
        sigma = jax.vmap(functools.partial(diffusion, model))(steps.t, steps.x)
        noise = (np.abs(sigma) * np.sqrt(steps.dt)).reshape(which.shape)

        def miss(y: np.ndarray, which: np.ndarray, score: np.ndarray) -> np.ndarray:
            rows = np.broadcast_to(which, y.shape).astype(int).ravel()
            trial = self.steps.take(rows)._replace(y=y.ravel())
            # Beyond the model's domain lies all of the law, or none of it.
            outside = ways.faults(model, trial).any(axis=(1, 2))
            below = self._ending_at(
                vector, resolution, rows, np.where(outside, trial.x, trial.y)
            ).below
            below = np.where(outside, trial.y > trial.x, below)
            return ndtri(below.clip(1e-15, 1 - 1e-15)).reshape(y.shape) - score

        guess, inputs = self.steps.x[which] + scores * noise, (which, scores)
        bracket = elementwise.bracket_root(
            miss, guess - noise, guess + noise, args=inputs, maxiter=12
        )
        root = elementwise.find_root(
            miss, bracket.bracket, args=inputs, tolerances={"fatol": 1e-3}, maxiter=25
        )
        return Bands(self.ends[some], np.where(np.abs(root.f_x) < 0.05, root.x, np.nan)[:, None])

    def states(self, vector: Vector, resolution: Groups) -> States:
        """The state is the series itself, and is NaN in its gaps."""
        xs = np.asarray(self.series.columns)
        last = xs[-1].reshape(self.family.first.structure.state_shape)
        return States(xs, np.zeros((len(xs), 1, 1)), last)

    def _terms(self, vector: Vector, way: Way, which: Indices, ys: Column | None = None) -> Terms:
        """Return the terms of some steps, which may be given other ends."""
        if way is self.ways[0] and ys is None and np.array_equal(vector, self._resolved_at[0]):
            return jax.tree.map(lambda a: a[which], self._resolved_at[1])
        steps = self.steps.take(which)
        steps = steps if ys is None else steps._replace(y=ys)
        if way is ways.OPEN_TUBE or (way.cost and len(self.every) > LONG):
            return ways.where_wanted(way, False, self.family(vector), steps, None)

        def solved(chunk: Steps) -> Terms:
            """The gradient's program is slower, but it is compiled already."""
            return _chunk(vector, self.family, chunk, np.ones(way.width), way)[0][1]

        return ways.on_host(solved, way, steps, np.arange(len(which)))

    def _ending_at(self, vector: Vector, resolution: Groups, which: Indices, ys: Column) -> Terms:
        """Return the terms of some steps with these ends, each by a way that gives its cdf."""
        terms = np.zeros((3, len(which)))
        for way, members, _ in resolution:
            some, way = np.isin(which, members), ways.OPEN_TUBE if way is ways.TUBE else way
            terms[:, some] = self._terms(vector, way, which[some], ys[some])
        return Terms(*terms)


@functools.partial(compiled, static=(4,))
@functools.partial(jax.value_and_grad, has_aux=True)
def _chunk(
    vector: Array, family: Family, steps: Steps, weights: Float[Array, " step"], way: Way
) -> tuple[Array, Terms]:
    """Return a chunk's log-likelihood, beside each step's terms."""
    terms = ways.terms_by(way, False, family(vector), steps)
    return jnp.sum(weights * terms.logs), terms


def _of_steps(
    model: TracedModel, steps: Steps, label: Label, substeps: int | None
) -> Float[Array, " step"]:
    """Return the log-densities. Where Python can read the inputs, it plans and warns itself."""
    order = ways.ways_for(model.structure)
    unchecked = substeps == 1 and steps.stops is None
    if (plain := concrete_tree((model, steps))) is None:
        if unchecked:
            logs = ways.where_wanted(order[0], False, model, steps, None).logs
            return jnp.asarray(logs + crossed_jumps(model, *steps.extents()))
        return ways.traced_logs(order, model, steps)
    with eval_context():
        ways.check_domain(plain[0], plain[1], label)
        plan = ways.planned(order[:1] if unchecked else order, *plain)
        lost = np.asarray(ways.unresolved(plain[0], plain[1], plan)) & (not unchecked)
        numbers, (logs, _, errors) = jax.tree.map(np.asarray, plan)
    if lost.any():
        count = f"{lost.sum():,} of {len(lost):,} steps cannot be resolved, and are NaN."
        warn(f"{count} {ways.advice(np.where(lost, errors, 0), label)}")
    if not is_concrete(model, steps):
        logs = jnp.zeros_like(logs)
        for number in np.unique(numbers[~lost]):
            logs += ways.logs_where(order[number], model, steps, (numbers == number) & ~lost)
    return nan_where(jnp.asarray(logs), jnp.asarray(lost))
