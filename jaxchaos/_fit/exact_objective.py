"""An exactly observed scalar's likelihood as a fit evaluates it: a chunk of steps at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._likelihood import bridge, refinement
from .._likelihood.breaks import reaches_jumps
from .._likelihood.log_likelihood import densities
from .._likelihood.refinement import Indices, Refinement, Values, chunk_size, in_chunks
from .._likelihood.series import Column, Steps
from .._likelihood.transition import domain_faults, euler
from .._model.traced_model import TracedModel
from .._search.objective import Objective
from .._search.parameters import Template, Vector
from .._support.chunks import chunks_of
from .._support.numerics import full_precision
from .._support.types import AnyArray
from .estimate import SeriesProblem

# The work of one evaluation, in whole steps, that each level of refinement may add.
BUDGET = 60_000
LONG = 20_000  # Steps, from which on running takes longer than compiling.


class Group(NamedTuple):
    """Steps with as many substeps, of which 0 is Euler's rule, and how often each counts."""

    substeps: int
    which: Indices
    weight: float = 1.0


class ExactLikelihood:
    """A problem as its steps. Chunks of one size share a program for each count of substeps."""

    def __init__(self, problem: SeriesProblem):
        self.parameters, self.first = problem.parameters, problem.model(problem.parameters.start)
        self.steps, self.ends, self.label = problem.series.steps()
        self.every = np.arange(len(self.ends))
        self.jumps = bool(reaches_jumps(self.first, *self.steps.extents()))

    def model(self, vector: AnyArray) -> TracedModel:
        return self.first.with_args(jax.tree.leaves(self.parameters.template(vector)))

    def objective(
        self, groups: list[Group], show: Callable[[float], None], spans: Vector | None = None
    ) -> Objective:
        """The negative log-likelihood.

        With `spans`, steps that are cut get their gradient from differences that wide. Beside the
        edge of a domain their value is accurate but finely kinked, which spoils its exact slope.
        A jump in x does that to whole steps too.
        """
        parameters, model = self.parameters, self.first
        least = 1 if self.jumps else 2
        cut = [group for group in groups if group.substeps >= least and spans is not None]
        pieces = [
            (self.steps.take(i), weight * real, n)
            for n, which, weight in groups
            if n < least or spans is None
            for i, real in chunks_of(which, _size(n))
        ]

        def of_cut(vector: Vector) -> float:
            return -sum(w * float(self.densities(vector, i, n).sum()) for n, i, w in cut)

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
            model = self.model(vector)
            parts = (w * densities(model, self.steps.take(i), n).sum() for n, i, w in groups)
            return -sum(parts, jnp.zeros(()))

        limits = parameters.start, parameters.low, parameters.high
        kinked = any(group.substeps >= least for group in groups)
        return Objective(value_and_gradient, traced, *limits, show, len(self.steps.x), 0, kinked)

    def plan(self, vector: Vector, show: Callable[[str], None], negligible: float) -> Refinement:
        compute, every = functools.partial(self.densities, vector), self.every
        budget = max(BUDGET, 2 * len(every))
        return refinement.refine(
            compute, compute(every, 1), compute(every, 0), budget, negligible, show
        )

    def densities(self, vector: Vector, which: Indices, substeps: int) -> Values:
        if substeps > 1:
            return in_chunks(
                refinement.log_density, self.model(vector), self.steps, which, substeps
            )
        return self._whole(vector, self.steps, which, substeps)[0]

    def probabilities(self, vector: Vector, plan: Refinement, which: Indices, ys: Column) -> Values:
        """For some steps, the probability of ending below `ys`."""
        steps, result = self.steps.take(which)._replace(y=ys), np.zeros(len(which))
        for substeps in np.unique(plan.substeps[which]).tolist():
            some = np.flatnonzero(plan.substeps[which] == substeps)
            if substeps == 1:
                result[some] = self._whole(vector, steps, some, 1)[1]
            else:
                result[some] = in_chunks(
                    bridge.probability, self.model(vector), steps, some, substeps
                )
        return result

    def _whole(
        self, vector: Vector, steps: Steps, which: Indices, substeps: int
    ) -> Float[np.ndarray, "2 some"]:
        """Log-densities and cdfs. The gradient's program is slower, but it is compiled already."""
        if substeps and len(self.every) > LONG:
            return in_chunks(_both, self.model(vector), steps, which, substeps).T
        parts = []
        for i, real in chunks_of(which, _size(substeps)):
            inputs = self.first, self.parameters.template, steps.take(i), 1.0 * real, substeps
            parts.append(np.asarray(_chunk(vector, *inputs)[0][1])[:, real])
        return np.concatenate(parts, axis=1)


def _size(substeps: int) -> int:
    return chunk_size(substeps) if substeps else 2048


@functools.partial(jax.jit, static_argnums=5)
@functools.partial(jax.value_and_grad, has_aux=True)
@full_precision
def _chunk(
    vector: Array,
    model: TracedModel,
    template: Template,
    steps: Steps,
    weights: Float[Array, " step"],
    substeps: int,
) -> tuple[Array, Float[Array, "2 step"]]:
    """A chunk's negative log-likelihood, beside each step's log-density and, if whole, its cdf."""
    model = model.with_args(jax.tree.leaves(template(vector)))
    both = jax.vmap(lambda step: _both(model, step, substeps), out_axes=1)(steps)
    return -jnp.sum(weights * both[0]), both


def _both(model: TracedModel, step: Steps, substeps: int) -> Float[Array, " 2"]:
    both = (
        bridge.log_density_and_cdf(model, step, substeps, True)
        if substeps
        else (euler(model, step), 0.0)
    )
    return jnp.where(domain_faults(model, step).any(), jnp.nan, jnp.stack(both))
