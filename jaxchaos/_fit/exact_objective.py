"""An exactly observed scalar's likelihood as a fit evaluates it: a chunk of steps at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._likelihood import exact
from .._likelihood.breaks import reaches_jumps, with_stops
from .._likelihood.exact import Plan, Way
from .._likelihood.series import Column, Steps
from .._likelihood.transition import Terms
from .._model.traced_model import TracedModel
from .._search.objective import Objective
from .._search.parameters import Template, Vector
from .._support.chunks import chunks_of
from .._support.compilation import compiled
from .._support.types import AnyArray
from .estimate import SeriesProblem

LONG = 20_000  # Steps, from which on running takes longer than compiling.
MANY = 0.2  # From this share of steps that are too long on, a fit takes none as a short one.

Values = Float[np.ndarray, " step"]
Indices = Int[np.ndarray, " some"]


class Group(NamedTuple):
    """Steps that are taken in one way, and how often each counts."""

    way: Way
    which: Indices
    weight: float = 1.0


class ExactLikelihood:
    """A problem as its steps. Chunks of one size share a program for each way."""

    def __init__(self, problem: SeriesProblem):
        self.parameters, self.first = problem.parameters, problem.model(problem.parameters.start)
        steps, self.ends, self.label = problem.series.steps()
        self.steps, self.ways = with_stops(self.first, steps), exact.ways_for(self.first.structure)
        self.every = np.arange(len(self.ends))
        self.jumps = bool(reaches_jumps(False, self.first, *self.steps.extents()))

    def model(self, vector: AnyArray) -> TracedModel:
        return self.first.with_args(jax.tree.leaves(self.parameters.template(vector)))

    def objective(
        self, groups: list[Group], show: Callable[[float], None], spans: Vector | None = None
    ) -> Objective:
        """The negative log-likelihood.

        At a jump in x the likelihood is finely kinked, which spoils its exact slope. The gradient
        is then from differences that are as wide as the `spans`, if there are any.
        """
        parameters, model = self.parameters, self.first
        cut = [group for group in groups if self.jumps and group.way.cost and spans is not None]
        # Next to an edge, the nodes of a tube come and go.
        kinked = any(a.way is exact.TUBE or (self.jumps and a.way.cost) for a in groups)
        pieces = [
            (self.steps.take(i), weight * real, way)
            for way, which, weight in groups
            if not (cut and way.cost)
            for i, real in chunks_of(self._by_start(which), way.width)
        ]

        def of_cut(vector: Vector) -> float:
            return -sum(w * float(self.terms(vector, way, i).logs.sum()) for way, i, w in cut)

        def value_and_gradient(vector: Vector) -> tuple[float, Vector]:
            parts = [_chunk(vector, model, parameters.template, *piece) for piece in pieces]
            loss = np.sum([part[0][0] for part in parts]) + of_cut(vector)
            gradient = np.sum([0 * vector, *(part[1] for part in parts)], axis=0)
            if cut and spans is not None and np.isfinite(loss):
                for i, move in enumerate(np.diag(spans)):
                    left, right = np.clip(
                        [vector - move, vector + move], parameters.low, parameters.high
                    )
                    gradient[i] += (of_cut(right) - of_cut(left)) / (right[i] - left[i])
            return loss, gradient

        def traced(vector: AnyArray) -> Array:
            model, total = self.model(vector), jnp.zeros(())
            for way, which, weight in groups:
                steps = self.steps.take(self._by_start(which))
                total -= weight * exact.where_wanted(way, False, model, steps, None).logs.sum()
            return total

        limits = parameters.start, parameters.low, parameters.high
        return Objective(value_and_gradient, traced, *limits, show, len(self.steps.x), 0, kinked)

    def plan(self, vector: Vector, negligible: float) -> Plan:
        """If the short steps' errors together are `negligible`, no dearer way is compiled."""
        short = self.terms(vector, self.ways[0], self.every)
        if exact.total_error(np.asarray(short.errors)) <= negligible:
            return Plan(np.zeros(len(self.every), int), short)
        # Where many steps are too long, the others pass by chance, and fail as the search moves.
        aim = negligible / len(self.every)
        if np.mean(short.errors > max(aim, exact.AIMS[8])) > MANY and len(self.every) <= LONG:
            short = short._replace(errors=np.maximum(short.errors, exact.LIMIT))
        plan = exact.improved(self.ways, self.model(vector), self.steps, short, aim)
        return jax.tree.map(np.asarray, plan)

    def groups(self, plan: Plan) -> list[Group]:
        numbers = np.unique(plan.numbers)
        return [Group(self.ways[n], np.flatnonzero(plan.numbers == n)) for n in numbers]

    def terms(self, vector: Vector, way: Way, which: Indices, ys: Column | None = None) -> Terms:
        """Of some steps, which may be given other ends."""
        steps = self.steps.take(which)
        steps = steps if ys is None else steps._replace(y=ys)
        if way is exact.OPEN_TUBE or (way.cost and len(self.every) > LONG):
            return exact.where_wanted(way, False, self.model(vector), steps, None)
        # The gradient's program is slower, but it is compiled already.
        terms, inputs = np.zeros((3, len(which))), (self.first, self.parameters.template)
        for rows, real in chunks_of(np.argsort(steps.x, kind="stable"), way.width):
            terms[:, rows] = _chunk(vector, *inputs, steps.take(rows), 1.0 * real, way)[0][1]
        return Terms(*terms)

    def probabilities(self, vector: Vector, plan: Plan, which: Indices, ys: Column) -> Values:
        """For some steps, the probability of ending below `ys`."""
        result = np.zeros(len(which))
        for number in np.unique(plan.numbers[which]):
            some, way = np.flatnonzero(plan.numbers[which] == number), self.ways[number]
            way = exact.OPEN_TUBE if way is exact.TUBE else way
            result[some] = self.terms(vector, way, which[some], ys[some]).below
        return result

    def _by_start(self, which: Indices) -> Indices:
        """Steps that begin near each other share a chunk, and so a mesh."""
        return which[np.argsort(self.steps.x[which], kind="stable")]


@functools.partial(compiled, static=(5,))
@functools.partial(jax.value_and_grad, has_aux=True)
def _chunk(
    vector: Array,
    model: TracedModel,
    template: Template,
    steps: Steps,
    weights: Float[Array, " step"],
    way: Way,
) -> tuple[Array, Terms]:
    """A chunk's negative log-likelihood, beside each step's terms."""
    terms = exact.terms_by(way, False, model.with_args(jax.tree.leaves(template(vector))), steps)
    return -jnp.sum(weights * terms.logs), terms
