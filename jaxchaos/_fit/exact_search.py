"""Maximum likelihood for an exactly observed scalar: Euler's optimum, then the accurate one."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._likelihood import refinement, resolution
from .._likelihood.refinement import Refinement
from .._search.curvature import MAX_PARAMETERS, wide_steps
from .._search.minimise import Optimum, minimise, without_hessian
from .._search.objective import Objective, Plane
from .._search.optimisers import Optimiser
from .._search.parameters import Vector
from .bands import bands
from .estimate import Bands, Estimate, SeriesProblem, Show, States
from .exact_objective import LONG, ExactLikelihood, Group
from .exact_start import by_euler
from .filter_objective import FilterLikelihood
from .fit import progress

# The estimated error of the log-likelihood that earns a warning, that is not worth refining, and
# that is not for a network.
DOUBTFUL, NEGLIGIBLE, LOOSE = 0.1, 0.02, 1.0
REFINEMENTS = 3
MAX_DIFFERENCED = 8
WORK = 1_500_000  # Of the accurate search's steps together.
SAMPLE, MAX_BANDS = 2048, 600  # Steps.


@dataclasses.dataclass(frozen=True)
class ExactEstimate(Estimate):
    plan: Refinement
    groups: list[Group]
    spans: Vector | None
    plane: Plane | None

    def objective(self, show: Callable[[float], None]) -> Objective:
        return (
            ExactLikelihood(self.problem).objective(self.groups, show, self.spans).plus(self.plane)
        )

    def bands(self, level: float) -> Bands:
        own = ExactLikelihood(self.problem)
        some = np.unique(np.linspace(0, len(own.every) - 1, MAX_BANDS).round().astype(int))
        ends = bands(own, self.found.point.vector, self.plan, some, level)
        return Bands(own.ends[some], np.stack(ends, axis=-1)[:, None])

    def states(self) -> States:
        xs = np.asarray(self.problem.series.columns)
        last = xs[-1].reshape(self.problem.model(self.found.point.vector).structure.state_shape)
        if not (missing := np.isnan(xs)).any():
            return States(xs, np.zeros((len(xs), 1, 1)), last)
        observation = self.problem.observation.through_filter()
        own = FilterLikelihood(self.problem._replace(observation=observation))
        vector = self.found.point.vector
        setting = own.resolved(vector, lambda _: None).setting
        law = resolution.filtered(own.model(vector), own.intervals, setting)
        mean, covariance, start = own.states(vector, law)
        last = start if missing[-1, 0] else last
        return States(np.where(missing, mean, xs), missing[..., None] * covariance, last)


def maximise(problem: SeriesProblem, optimiser: Optimiser, steps: int, show: Show) -> Estimate:
    """The accurate likelihood is refined until its steps are short enough at its own optimum."""
    own, report = ExactLikelihood(problem), progress(show, "log-likelihood", -1)
    refinement.check_domain(own.first, own.steps, own.label)
    objective, found = by_euler(own, optimiser, steps, show)
    # A network's estimate is too loose to gain from substeps that change little.
    flexible, spared, turn = objective.flexible, LOOSE if objective.flexible else NEGLIGIBLE, 0
    plan = own.plan(found.point.vector, show, spared)
    whole = plan._replace(substeps=np.ones_like(plan.substeps))
    if flexible and np.linalg.norm(_change(own, found.point.vector, whole, plan)) < LOOSE:
        plan = whole
    while True:
        spans, plane, turn = None, None, turn + 1
        if found.hessian is not None and len(found.hessian) <= MAX_DIFFERENCED:
            spans = wide_steps(objective, found.point, found.hessian)
        every = [Group(*group) for group in plan.groups()]
        groups = _thinned(own, every, plan, found.point.vector)
        objective = dataclasses.replace(own.objective(groups, report, spans), flexible=flexible)
        found = _search(own, objective, groups, found, optimiser, steps)
        if groups is not every:
            vector, loss, gradient = own.objective(every, report, spans)(found.point.vector)
            plane = Plane(vector, loss - found.point.loss, gradient - found.point.gradient)
            found = _search(own, objective.plus(plane), groups, found, optimiser, steps)
        needed = own.plan(found.point.vector, show, spared)
        change = _change(own, found.point.vector, plan, needed)
        if np.linalg.norm(change) <= spared * turn or turn == REFINEMENTS:
            break
        plan = needed._replace(substeps=np.maximum(plan.substeps, needed.substeps))
    total = float(needed.values.sum()) if flexible else -found.point.loss
    plan = needed if flexible else plan._replace(errors=needed.errors + change)
    show("Computing the residuals")
    below, error = np.full((len(problem.series.ts), 1), np.nan), refinement.total_error(plan)
    below[own.ends, 0] = own.probabilities(found.point.vector, plan, own.every, own.steps.y)
    doubts = [] if error <= DOUBTFUL else [refinement.advice(plan, own.label)]
    return ExactEstimate(problem, found, total, error, doubts, below, plan, groups, spans, plane)


def _search(
    own: ExactLikelihood,
    objective: Objective,
    groups: list[Group],
    earlier: Optimum,
    optimiser: Optimiser,
    steps: int,
) -> Optimum:
    start = objective(earlier.point.vector)
    if start.loss == math.inf:
        raise RuntimeError(
            "The likelihood is not finite at Euler's estimate: the model is too stiff or too "
            "singular there for steps this long. Bound the parameters, or try another model."
        )
    # From Euler's optimum few steps are needed, and a search that runs away must end soon.
    work = sum(len(which) * refinement.cost(n) for n, which, _ in groups if n)
    allowed = min(steps, max(WORK // work, 25))
    if without_hessian(objective):
        allowed = max(steps // (20 if len(start.vector) > MAX_PARAMETERS else 60), 1)
    return minimise(objective, start, optimiser, allowed, own.parameters.template, earlier)


def _thinned(
    own: ExactLikelihood, groups: list[Group], plan: Refinement, vector: Vector
) -> list[Group]:
    """A long series by Euler's rule, corrected at its oddest steps and at a sample of the rest."""
    whole = np.flatnonzero(plan.substeps == 1)
    if len(whole) <= LONG:
        return groups
    order = whole[np.argsort(-np.abs(plan.values[whole] - own.densities(vector, whole, 0)))]
    odd, rest = order[:SAMPLE], np.sort(order[SAMPLE:])
    sample = rest[np.linspace(0, len(rest) - 1, SAMPLE).astype(int)]
    corrections = [Group(n, sample, (2 * n - 1) * len(rest) / SAMPLE) for n in (0, 1)]
    return [Group(1, odd), Group(0, rest), *corrections, *(a for a in groups if a.substeps > 1)]


def _change(
    own: ExactLikelihood, vector: Vector, plan: Refinement, needed: Refinement
) -> Float[np.ndarray, " step"]:
    """What the finer choice would change at the steps that were fitted with a coarser one."""
    short, change = np.flatnonzero(needed.substeps > plan.substeps), np.zeros(len(own.every))
    for substeps, which in plan.groups():
        if len(which := np.intersect1d(which, short)):
            change[which] = np.abs(needed.values[which] - own.densities(vector, which, substeps))
    return change
